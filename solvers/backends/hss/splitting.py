"""Write a matrix of any format as two diagonal blocks plus a low-rank coupling."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import diagonal_of, to_dense, to_sparse
from solvers.matrices.errors import RankError
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.hss.node import Node, block_diagonal, couplings, half
from solvers.matrices.low_rank import (
    Factors,
    LowRankMatrix,
    check_rank,
    count_kept,
    factorise,
    left_singular,
)
from solvers.matrices.operator import Matrix, norm
from solvers.support.errors import StructureError

# A dense array with at most this many non-zeros a row is quicker to use as a sparse one.
SPARSE_ROW = 16
# Dense blocks inside an HSS leaf are split to this relative error.
FINEST = 1e-14


def splittable(matrix: Matrix, name: str, tol: float, leaf_size: int, max_rank: int) -> Matrix:
    """The matrix in a form that `split` takes. Sparse matrices are cheapest as they are."""
    size = matrix.shape[0]
    is_full = isinstance(matrix, np.ndarray) and _is_full(matrix)
    diagonal = None if is_full else diagonal_of(matrix)
    if diagonal is not None:
        return BandedMatrix.from_diagonal(diagonal)
    if size <= leaf_size or (isinstance(matrix, HSSMatrix) and _halves_evenly(matrix.root)):
        return matrix
    if isinstance(matrix, LowRankMatrix) and 2 * matrix.U.shape[1] <= max_rank:
        return matrix
    with of_low_rank(name):
        if is_full:
            return HSSMatrix.from_dense(matrix, tol=tol, leaf_size=leaf_size, max_rank=max_rank)
        sparse = to_sparse(matrix)
        if sparse is None:
            return HSSMatrix.from_products(matrix, tol=tol, leaf_size=leaf_size, max_rank=max_rank)
        # The top block tells at once, before any half is solved in vain.
        split(sparse, max_rank)
    return sparse


def coupling_rank(matrix: Matrix, name: str, tol: float, max_rank: int) -> int:
    """The rank of the two largest off-diagonal blocks, found without compressing the matrix."""
    if isinstance(matrix, LowRankMatrix):
        return min(matrix.U.shape[1], matrix.shape[0] // 2)
    if isinstance(matrix, HSSMatrix):
        return matrix.rank
    size, k = matrix.shape[0], half(matrix.shape[0])
    entries: Matrix = matrix if isinstance(matrix, np.ndarray) else to_sparse(matrix)
    with of_low_rank(name):
        if entries is not None:
            error = tol * norm(entries if isinstance(entries, np.ndarray) else entries.data)
            blocks = entries[:k, k:], entries[k:, :k]
            return max(factorise(block, error, max_rank)[0].shape[1] for block in blocks)
        for columns in (16, max_rank + 1):
            sketch = np.zeros((size, columns))
            sketch[k:] = np.random.default_rng(0).standard_normal((size - k, columns))
            image = matrix @ sketch
            rank = count_kept(left_singular(image[:k])[1], tol * norm(image))
            if rank < columns:
                break
        check_rank(rank, max_rank)
    return rank


@contextmanager
def of_low_rank(name: str) -> Iterator[None]:
    """Refuse the equation if a rank outgrows its limit."""
    try:
        yield
    except RankError as error:
        raise StructureError(
            f"hss needs quasiseparable matrices, but {name} has no such structure: {error}; number "
            "coupled states close together, raise max_rank, or use solver 'dissection' or 'dense'"
        ) from None


def split(matrix: Matrix, max_rank: int | None) -> tuple[Matrix, Matrix, Factors]:
    """The halves, and (U, V) such that the matrix is their block diagonal plus U Vᵀ."""
    size, k = matrix.shape[0], half(matrix.shape[0])
    first: Matrix
    second: Matrix
    if isinstance(matrix, BandedMatrix):
        first, second = map(BandedMatrix, np.hsplit(matrix.diagonals, [k]))
        return first, second, (np.zeros((size, 0)), np.zeros((size, 0)))
    if isinstance(matrix, LowRankMatrix):
        U, V = matrix.U, matrix.V
        first, second = LowRankMatrix(U[:k], V[:k]), LowRankMatrix(U[k:], V[k:])
        upper, lower = (U[:k], V[k:]), (U[k:], V[:k])
    elif isinstance(matrix, HSSMatrix) and matrix.root.children:
        first, second, upper, lower = matrix.split()
    else:
        matrix = matrix if sp.issparse(matrix) else to_dense(matrix)
        error = 0.0 if sp.issparse(matrix) else FINEST * norm(matrix)
        first, second = matrix[:k, :k], matrix[k:, k:]
        upper, lower = (factorise(b, error, max_rank) for b in (matrix[:k, k:], matrix[k:, :k]))
    U = block_diagonal([upper[0], lower[0]])
    return first, second, (U, couplings(lower[1], upper[1]))


def _is_full(matrix: np.ndarray) -> bool:
    """Whether it has too many non-zeros to be sparse. The first rows mostly tell."""
    most = SPARSE_ROW * len(matrix)
    return any(np.count_nonzero(rows) > most for rows in (matrix[: 8 * SPARSE_ROW], matrix))


def _halves_evenly(root: Node) -> bool:
    return all(node.children[0].size == half(node.size) for node in root.walk() if node.children)
