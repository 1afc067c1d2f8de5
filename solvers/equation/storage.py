"""Matrices as arrays for a small plant, where that is far quicker, and else as sparse arrays."""

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL
from solvers.equation.mass import LARGEST_OPERATOR
from solvers.matrices.convert import to_dense, to_entries
from solvers.matrices.operator import Matrix
from solvers.matrices.spectrum import has_entries
from solvers.support.errors import InputError


def stored(M: Matrix) -> Matrix:
    if M.shape[0] <= SMALL:
        return to_dense(M)
    if min(M.shape) > LARGEST_OPERATOR and not has_entries(M):
        raise InputError("with a singular E, a large A or B must be a sparse matrix or an array")
    return M if isinstance(M, sp.csr_array) else sp.csr_array(to_entries(M))


def from_entries(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Matrix:
    if max(shape) > SMALL:
        return sp.csr_array((values, (rows, columns)), shape)
    M = np.zeros(shape)
    M[rows, columns] = values
    return M


def selection(is_chosen: np.ndarray) -> Matrix:
    """The diagonal matrix with ones at the chosen places."""
    chosen = np.flatnonzero(is_chosen)
    return from_entries(np.ones(len(chosen)), chosen, chosen, (len(is_chosen), len(is_chosen)))
