"""Number the equations of a plant so that each stands on the diagonal with its own state."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from solvers.matrices.scaling import row_sizes, scaled


def diagonal_order(H: sp.csr_array, E_d: sp.csr_array, is_differential: np.ndarray) -> np.ndarray:
    """An order of H's rows. The differential ones are matched by E_d, and then the constraints."""
    order, rows = np.full(H.shape[0], -1), np.flatnonzero(is_differential)
    try:
        order[_matched_columns(E_d[rows])] = rows
        rows, states, sizes = np.flatnonzero(~is_differential), np.flatnonzero(order < 0), abs(H)
        # A constraint does not hold its multiplier, but the two share their neighbours.
        links = sizes[rows][:, states]
        indirect = sizes[rows][:, order >= 0] @ sizes[order[order >= 0]][:, states]
        links = links + scaled(indirect, 1.0 * (row_sizes(links) == 0))
        order[states[_matched_columns(sp.csr_array(links))]] = rows
    except ValueError:  # There is no matching.
        return np.arange(len(order))
    return order


def _matched_columns(M: sp.csr_array) -> np.ndarray:
    """A column for each row, with the largest product of entries. Scaling does not change it."""
    costs = abs(M)
    costs.eliminate_zeros()
    if not costs.nnz:
        return np.arange(M.shape[0])
    # Whole numbers keep the search from cycling on ties.
    costs.data = np.round(16 * (np.log(costs.data.max()) - np.log(costs.data))) + 1
    return min_weight_full_bipartite_matching(costs)[1]
