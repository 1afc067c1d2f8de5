"""Matrices held as U Vᵀ, and the truncated factorisations that make them."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from solvers.matrices.operator import EPS, Matrix, Operator, norm, symmetric_part
from solvers.support.errors import RankError

SKETCH_COLUMNS = 16

Factors = tuple[np.ndarray, np.ndarray]


class LowRankMatrix(Operator):
    """The square matrix U Vᵀ."""

    def __init__(self, U: np.ndarray, V: np.ndarray) -> None:
        super().__init__(len(U))
        self.U, self.V = U, V

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return self.U @ (self.V.T @ block)

    def _transpose(self) -> "LowRankMatrix":
        return LowRankMatrix(self.V, self.U)

    def toarray(self) -> np.ndarray:
        return self.U @ self.V.T


def count_kept(weights: np.ndarray, error: float) -> int:
    """How many of the falling `weights` to keep, so that the rest have 2-norm within `error`."""
    return int(np.count_nonzero(np.cumsum(weights[::-1] ** 2) > error**2))


def left_singular(matrix: np.ndarray) -> Factors:
    """Left singular vectors and singular values."""
    if matrix.shape[1] > matrix.shape[0] > 0:
        matrix = np.linalg.qr(matrix.T, mode="r").T
    try:
        return np.linalg.svd(matrix, full_matrices=False)[:2]
    except np.linalg.LinAlgError:
        # Divide and conquer fails on rare matrices that QR iteration handles.
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[:2]


def orthonormaliser(gram: np.ndarray, resolution: float, least: float = 0.0) -> Factors:
    """From the Gram matrix UᵀU: a T that makes UT orthonormal, and U's falling singular values.

    Values up to `least`, or up to `resolution` times the largest, are left out.
    """
    squares, vectors = np.linalg.eigh(gram)
    sizes = np.sqrt(np.maximum(squares[::-1], 0.0))
    count = np.count_nonzero(sizes > max(least, resolution * sizes.max(initial=0.0)))
    return vectors[:, ::-1][:, :count] / sizes[:count], sizes[:count]


def eigen_factors(U: np.ndarray, V: np.ndarray, error: float) -> Factors:
    """Eigenvectors W and values d with W diag(d) Wᵀ within `error` of (U Vᵀ + V Uᵀ)/2.

    W comes from U and V themselves, which spares forming the orthogonal factor. So its columns
    are orthonormal only as far as their values stand above the rounding of the whole.
    """
    first, second = np.hsplit(np.linalg.qr(np.hstack([U, V]), mode="r"), 2)
    rounding = EPS * norm(np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0))
    values, vectors = np.linalg.eigh(symmetric_part(first @ second.T))
    order = np.argsort(-np.abs(values))
    kept = order[: count_kept(values[order], error)]
    kept = kept[np.abs(values[kept]) > rounding]
    scaled = vectors[:, kept] / (2 * values[kept])
    return U @ (second.T @ scaled) + V @ (first.T @ scaled), values[kept]


def factorise(block: Matrix, error: float, max_rank: int | None = None) -> Factors:
    """U and V with U Vᵀ within about `error` of a block in any format, in the Frobenius norm."""
    if sp.issparse(block):
        return _factorise_sparse(sp.csr_array(block), max_rank)
    rng = np.random.default_rng(0)
    basis = np.zeros((block.shape[0], 0))
    while basis.shape[1] < min(block.shape):
        columns = max(SKETCH_COLUMNS, basis.shape[1] // 2)
        sketch = block @ rng.standard_normal((block.shape[1], columns))
        rounding = 8 * EPS * norm(sketch)
        sketch -= basis @ (basis.T @ sketch)
        if norm(sketch) <= max(error * columns**0.5 / 2, rounding):
            break
        check_rank(basis.shape[1], max_rank)
        basis = np.linalg.qr(np.hstack([basis, sketch]))[0]
    coefficients = (block.T @ basis).T
    vectors, values = left_singular(coefficients)
    vectors = vectors[:, : count_kept(values, error / 2)]
    check_rank(vectors.shape[1], max_rank)
    return basis @ vectors, coefficients.T @ vectors


def check_rank(rank: int, max_rank: int | None) -> None:
    if max_rank is not None and rank > max_rank:
        raise RankError(f"an off-diagonal block has a rank above {max_rank}")


def _factorise_sparse(block: sp.csr_array, max_rank: int | None) -> Factors:
    """Exact: one factor selects the rows or columns that are in use, whichever are fewer."""
    rows, columns = (np.unique(index) for index in block.nonzero())
    if len(columns) < len(rows):
        return _factorise_sparse(block.T.tocsr(), max_rank)[::-1]
    check_rank(len(rows), max_rank)
    selection = np.zeros((block.shape[0], len(rows)))
    selection[rows, np.arange(len(rows))] = 1.0
    return selection, block[rows].T.toarray()
