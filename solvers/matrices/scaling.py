"""Scale or select a matrix's rows and columns in the format that it has, and choose a scaling."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_entries, to_sparse
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import EPS, Matrix, SymmetricOperator, product

# A state that decays this many times faster than an ordinary one is taken for a penalty row.
PENALTY = 1e9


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


def off_diagonal(M: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(M - sp.diags_array(M.diagonal()))


def fields_of(couplings: sp.csr_array) -> np.ndarray:
    """A label for each state. States that these symmetric couplings connect form one field."""
    return connected_components(couplings != 0, directed=False)[1]


def field_maxima(values: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """For each state, the largest of the non-negative values in its field."""
    largest = np.zeros(fields.max() + 1)
    np.maximum.at(largest, fields, values)
    return largest[fields]


def penalty_rows(rates: np.ndarray, quantile: float) -> np.ndarray:
    """Which states a penalty holds, if this quantile of the positive rates is an ordinary one."""
    positive = rates[np.isfinite(rates) & (rates > 0)]
    ordinary = np.quantile(positive, quantile) if len(positive) else np.inf
    return np.isfinite(rates) & (rates > PENALTY * ordinary)


def osborne(
    sizes: Matrix,
    d: np.ndarray,
    slack: float,
    goal: float,
    steps: int,
    f: np.ndarray | float = 0.0,
    q: np.ndarray | float = 0.0,
    rates: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Osborne's iteration from d, until row and column sums of D⁻¹|A|D agree to the factor `goal`.

    `sizes` is |A|. If the sums agree to the factor `slack` at the start, d itself is returned.
    With the diagonals f and q of F and Q, the Hamiltonian is balanced. `rates` replace zero sums.
    """
    transposed = sizes.T
    for step in range(steps):
        sums = sizes @ d / d + f / d**2, transposed @ (1 / d) * d + q * d**2
        rows, columns = (np.where(each > 0, each, rates) for each in sums)
        ratios = np.divide(rows, columns, out=np.ones(len(d)), where=(rows > 0) & (columns > 0))
        if max(ratios.max(), 1 / ratios.min()) <= (goal if step else slack):
            break
        # All states move at once, so each goes only part of the way.
        d = d * ratios**0.3
    return d
