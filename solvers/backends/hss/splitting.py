"""Write a matrix of any format as two diagonal blocks plus a low-rank coupling."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import diagonal_of, to_dense, to_sparse
from solvers.matrices.formats import to_hss
from solvers.matrices.hss.matrix import LOSSLESS_TOL, HSSMatrix
from solvers.matrices.hss.node import Node, block_diagonal, couplings, half
from solvers.matrices.low_rank import Factors, LowRankMatrix, factorise
from solvers.matrices.operator import Matrix, norm, probes
from solvers.matrices.scaling import submatrix
from solvers.support.errors import RankError, StructureError

# A dense array with at most this many non-zeros a row is quicker to use as a sparse one.
FEW_ROW_ENTRIES = 16


def splittable(matrix: Matrix, name: str, tol: float, leaf_size: int, max_rank: int) -> Matrix:
    """The matrix in a form that `split` takes. Sparse matrices are cheapest as they are."""
    size = matrix.shape[0]
    is_full = isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) > FEW_ROW_ENTRIES * size
    diagonal = None if is_full else diagonal_of(matrix)
    if diagonal is not None:
        return BandedMatrix.from_diagonal(diagonal)
    if size <= leaf_size or (isinstance(matrix, HSSMatrix) and _halves_evenly(matrix.root)):
        return matrix
    if isinstance(matrix, LowRankMatrix) and 2 * matrix.U.shape[1] <= max_rank:
        return matrix
    with of_low_rank(name):
        sparse = None if is_full else to_sparse(matrix)
        if sparse is None:
            return to_hss(matrix, tol, leaf_size, max_rank)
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
    if isinstance(matrix, np.ndarray):
        blocks = matrix[:k, k:], matrix[k:, :k]
    else:
        top, bottom = np.split(np.arange(size), [k])
        blocks = submatrix(matrix, top, bottom), submatrix(matrix, bottom, top)
    error = tol * norm(matrix @ probes(size, 4))
    with of_low_rank(name):
        return max(factorise(block, error, max_rank)[0].shape[1] for block in blocks)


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
        error = 0.0 if sp.issparse(matrix) else LOSSLESS_TOL * norm(matrix)
        first, second = matrix[:k, :k], matrix[k:, k:]
        upper, lower = (factorise(b, error, max_rank) for b in (matrix[:k, k:], matrix[k:, :k]))
    U = block_diagonal([upper[0], lower[0]])
    return first, second, (U, couplings(lower[1], upper[1]))


def _halves_evenly(root: Node) -> bool:
    return all(node.children[0].size == half(node.size) for node in root.walk() if node.children)
