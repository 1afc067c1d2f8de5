"""Find a plant's physical fields, each of which gets basis vectors of its own."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

# A group with a smaller share of the states is not a field of its own.
SMALLEST_SHARE = 0.05
# The labels of twin fields, where there are any.
POSITIONS, VELOCITIES = 0, 1


class Fields(NamedTuple):
    """`labels` names each state's field. `twins` are positions and their velocities, or None."""

    labels: np.ndarray
    twins: tuple[np.ndarray, np.ndarray] | None


def off_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(matrix - sp.diags_array(matrix.diagonal()))


def mutual(matrix: sp.csr_array) -> sp.csr_array:
    """√(aᵢⱼaⱼᵢ) for the states that act on each other with one sign, as under diffusion."""
    couplings = off_diagonal(matrix)
    roots = couplings.sign().multiply(abs(couplings).sqrt())
    pairs = sp.csr_array(roots.multiply(roots.T).maximum(0))
    pairs.eliminate_zeros()
    return pairs


def find_fields(A: sp.csr_array, groups: np.ndarray, has_input: np.ndarray) -> Fields:
    """Large `groups` are fields. The other states are told apart by whether they have an input."""
    size = len(groups)
    twins = _twins(A)
    # A few actuators mark places, not fields.
    is_driven = has_input if has_input.mean() > 2 * SMALLEST_SHARE else np.zeros(size, bool)
    is_large = np.bincount(groups)[groups] > max(SMALLEST_SHARE * size, 1)
    labels = np.where(is_large, groups, -1 - is_driven)
    if twins is not None:
        labels[twins[0]], labels[twins[1]] = -4, -3
    return Fields(np.unique(labels, return_inverse=True)[1], twins)


def groups_of(pairs: sp.csr_array) -> np.ndarray:
    return np.asarray(connected_components(pairs, directed=False)[1])


def _twins(A: sp.csr_array) -> tuple[np.ndarray, np.ndarray] | None:
    """The states whose rate is a multiple of one other state, and those others."""
    pattern = sp.csr_array(A != 0)
    positions = np.flatnonzero((np.diff(pattern.indptr) == 1) & (A.diagonal() == 0))
    velocities = pattern.indices[pattern.indptr[positions]]
    is_matching = len(np.unique(np.r_[positions, velocities])) == 2 * len(positions)
    is_many = len(positions) > SMALLEST_SHARE * A.shape[0]
    return (positions, velocities) if is_matching and is_many else None
