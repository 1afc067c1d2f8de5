"""Scale a matrix's rows and columns, or take some of them, in the format that it has."""

import numpy as np
import scipy.sparse as sp

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_entries, to_sparse
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import EPS, Matrix, SymmetricOperator, product


def scaled(M: Matrix, left: np.ndarray, right: np.ndarray | None = None) -> Matrix:
    """diag(left) M diag(right). A symmetric format is kept if `right is left`."""
    right = np.ones(M.shape[1]) if right is None else right
    rows, columns = left[:, None], right[:, None]
    if isinstance(M, np.ndarray):
        return rows * M * right
    if sp.issparse(M):
        M = sp.csr_array(M)
        values = np.repeat(left, np.diff(M.indptr)) * M.data * right[M.indices]
        return sp.csr_array((values, M.indices.copy(), M.indptr.copy()), shape=M.shape)
    if isinstance(M, BandedMatrix):
        return BandedMatrix.from_diagonal(left) @ M @ BandedMatrix.from_diagonal(right)
    if isinstance(M, LowRankMatrix):
        return LowRankMatrix(rows * M.U, columns * M.V)
    if isinstance(M, HSSMatrix):
        return M.scaled(left, right)
    if isinstance(M, SymmetricOperator) and right is left:
        return SymmetricOperator(len(left), lambda block: rows * (M @ (rows * block)))
    return product(BandedMatrix.from_diagonal(left), M, BandedMatrix.from_diagonal(right))


def submatrix(M: Matrix, rows: np.ndarray, columns: np.ndarray | None = None) -> Matrix:
    """The rows and columns with these indices; by default, every column."""
    columns = np.arange(M.shape[1]) if columns is None else columns
    if isinstance(M, np.ndarray):
        return M[np.ix_(rows, columns)]
    if isinstance(M, BandedMatrix) or sp.issparse(M):
        return sp.csr_array(M.tocsr()[rows][:, columns])
    if isinstance(M, LowRankMatrix) and len(rows) == len(columns):
        return LowRankMatrix(M.U[rows], M.V[columns])
    down, across = (sp.eye_array(size, format="csr") for size in M.shape)
    return product(down[rows], M, across[:, columns])


def placed(block: Matrix, shape: tuple[int, int], row: int = 0, column: int = 0) -> sp.csr_array:
    """A sparse array that holds the block at this row and column."""
    sparse = sp.csr_array(to_entries(block))
    starts = np.pad(sparse.indptr, (row, shape[0] - row - sparse.shape[0]), "edge")
    return sp.csr_array((sparse.data, sparse.indices + column, starts), shape)


def main_diagonal(M: Matrix) -> np.ndarray | None:
    """The entries (i, i), or None for a matrix that has products only."""
    if isinstance(M, LowRankMatrix):
        return np.einsum("ij,ij->i", M.U, M.V)
    return M.diagonal() if hasattr(M, "diagonal") else None


def power_of_two(values: np.ndarray) -> np.ndarray:
    """The nearest powers of two, by which scaling is exact."""
    return np.exp2(np.round(np.log2(values)))


def row_norms(block: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", block, block))


def multiple_of(M: Matrix, N: Matrix) -> float | None:
    """The c with M = cN in every entry, to rounding, if there is one."""
    first, second = (X if isinstance(X, np.ndarray) else to_sparse(X) for X in (M, N))
    if first is None or second is None or first.shape != second.shape:
        return None
    largest = int(np.abs(second.diagonal()).argmax())
    if not second.diagonal()[largest]:
        return None
    factor = float(first.diagonal()[largest] / second.diagonal()[largest])
    if isinstance(first, np.ndarray) != isinstance(second, np.ndarray):
        first, second = sp.csr_array(first), sp.csr_array(second)
    excess = abs(first - factor * second) - 16 * EPS * abs(first)
    return factor if excess.max() <= 0 else None


def row_sizes(M: Matrix) -> np.ndarray:
    """The sums of each row's magnitudes; from products alone, an estimate of its 2-norm."""
    if isinstance(M, BandedMatrix):
        return np.abs(M.diagonals).sum(axis=0)
    if isinstance(M, np.ndarray) or sp.issparse(M):
        return abs(M) @ np.ones(M.shape[1])
    return row_norms(M @ np.random.default_rng(3).standard_normal((M.shape[1], 8))) / 8**0.5
