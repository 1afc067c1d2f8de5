"""Renumber the states, for an equation that is banded in another numbering.

Such are a shuffled chain, a ring, and several fields on a line that are stored one after another.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

from solvers.equation.equation import Equation
from solvers.equation.state import Reordering
from solvers.matrices.convert import to_sparse
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import Matrix, Operator
from solvers.matrices.scaling import multiple_of, submatrix
from solvers.transforms.chain import TransformStep

# A wider band is that of a mesh in the plane, whose backends take any numbering. A higher limit
# would only make their survey longer.
WIDEST_BAND = 32


def find_reordering(equation: Equation, earlier: Reordering | None) -> Reordering | None:
    """A numbering that at least halves the bandwidth and leaves a narrow one, or None."""
    old = equation.coefficients
    if earlier and earlier.source is old and _still_fits(earlier, to_sparse(equation.A)):
        return earlier
    graph = _graph(equation)
    if graph is None:
        return None
    if earlier and _still_fits(earlier, graph):
        order, bandwidth = earlier.order, earlier.bandwidth
    else:
        order = min(_level_orders(graph), key=lambda order: _bandwidth(graph, order))
        bandwidth, given = (_bandwidth(graph, each) for each in (order, np.arange(equation.size)))
        if not given or bandwidth > min(given / 2, WIDEST_BAND):
            return None
    # If B and S are multiples of R, each state's input moves with it, and they stay multiples.
    own = old.B is not None and all(
        M is None or multiple_of(M, old.R) is not None for M in (old.B, old.S)
    )
    reordered = old.changed(submatrix, order, order, order if own else None)
    return Reordering(old, reordered, order, bandwidth)


def reordering_step(equation: Equation, reordering: Reordering) -> TransformStep:
    """The step to the equation in the new numbering."""
    order = reordering.order
    A = submatrix(equation.A, order, order)
    if isinstance(A, sp.csr_array):
        A.sum_duplicates()
    return TransformStep(
        Equation.of(A, reordering.reordered, equation.products, equation.spectrum),
        lambda X: submatrix(X, order, order),
        lambda X: _Renumbered(X, order),
        "the states renumbered",
    )


class _Renumbered(Operator):
    """The symmetric matrix whose rows and columns `order` are X."""

    is_symmetric = True

    def __init__(self, X: Matrix, order: np.ndarray) -> None:
        super().__init__(len(order))
        self._X, self._order = X, order

    def _apply(self, block: np.ndarray) -> np.ndarray:
        image = np.empty(block.shape)
        image[self._order] = self._X @ block[self._order]
        return image


def _graph(equation: Equation) -> sp.csr_array | None:
    """Which states A, E, F or Q couple. None if no numbering can give that a narrow band."""
    size = equation.size
    graph = sp.eye_array(size, format="csr", dtype=bool)
    for name in "AEFQ":
        matrix = getattr(equation, name)
        # A low rank is the same in any numbering.
        if matrix is None or isinstance(matrix, LowRankMatrix):
            continue
        sparse = to_sparse(matrix)
        if sparse is None or sparse.count_nonzero() > (2 * WIDEST_BAND + 1) * size:
            return None
        graph = graph + (sparse != 0)
    return sp.csr_array(graph + graph.T)


def _level_orders(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The reverse Cuthill–McKee order, and a second sweep from where that one ended.

    A sweep that starts in the middle of a chain runs both ways, which doubles the band. The place
    where it ends is an end of the chain (George and Liu).
    """
    size = graph.shape[0]
    first = reverse_cuthill_mckee(graph, symmetric_mode=True)
    parts = connected_components(graph, directed=False)[1]
    ends = first[np.unique(parts[first], return_index=True)[1]]
    # One further node, joined to an end of each connected part, lets one sweep cover them all.
    links = sp.csr_array((np.ones(len(ends), bool), (0 * ends, ends)), shape=(1, size))
    joined = sp.block_array([[graph, links.T], [links, None]], format="csr")
    second = breadth_first_order(joined, size, return_predecessors=False)[1:]
    return first, second[np.argsort(parts[second], kind="stable")]


def _bandwidth(matrix: sp.csr_array, order: np.ndarray) -> int:
    place = np.empty(len(order), int)
    place[order] = np.arange(len(order))
    rows, columns = matrix.nonzero()
    return int(np.abs(place[rows] - place[columns]).max(initial=0))


def _still_fits(earlier: Reordering, matrix: sp.csr_array | None) -> bool:
    return (
        matrix is not None
        and matrix.shape[0] == len(earlier.order)
        and _bandwidth(matrix, earlier.order) <= earlier.bandwidth
    )
