"""Linear solves and mixed arithmetic, whatever the format."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_banded, to_sparse
from solvers.matrices.errors import RankError, SingularError
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import Apply, Matrix
from solvers.matrices.spectrum import BAND_LIMIT, symmetric_lu

# What `in_format_of` converts to: nearly exactly, and only if that keeps the matrix small.
FINEST = 1e-13
MAX_WIDTH = 512


def in_format_of(model: Matrix, matrix: Matrix) -> Matrix | None:
    """The matrix as a band or HSS matrix, as `model` is; None if it has no such structure."""
    if isinstance(model, BandedMatrix):
        return to_banded(matrix, max(model.bandwidth, MAX_WIDTH))
    if isinstance(matrix, HSSMatrix):
        return matrix
    leaf_size = max(node.size for node in model._root.walk() if not node.children)
    entries = matrix if isinstance(matrix, np.ndarray) else to_sparse(matrix)
    build = HSSMatrix.from_products if entries is None else HSSMatrix.from_dense
    try:
        source = matrix if entries is None else entries
        return build(source, tol=FINEST, leaf_size=leaf_size, max_rank=MAX_WIDTH)
    except RankError:
        return None


def general_solver(matrix: Matrix) -> Apply:
    """Factorise an array, or a CSR, band or HSS matrix; return the function that solves."""
    if isinstance(matrix, HSSMatrix):
        return matrix.ulv().solve
    if isinstance(matrix, np.ndarray):
        return partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(matrix))
    banded = matrix if isinstance(matrix, BandedMatrix) else to_banded(matrix, BAND_LIMIT)
    if banded is None:
        return splu(sp.csc_array(matrix)).solve
    width = banded.bandwidth
    with_fill = np.vstack([np.zeros((width, banded.shape[0])), banded.T.diagonals])
    factors, pivots, failed = lapack.dgbtrf(with_fill, width, width)
    if failed:
        raise SingularError("the band matrix is singular")
    return lambda block: lapack.dgbtrs(factors, width, width, block, pivots)[0]


def shifted_solver(matrix: Matrix, shift: float) -> Apply:
    """The solver for σI − M, with M symmetric and σ above its spectrum."""
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        return general_solver(shift * np.eye(size) - matrix)
    banded = to_banded(matrix, BAND_LIMIT)
    if banded is None:
        if sp.issparse(matrix):
            return symmetric_lu(shift * sp.eye_array(size) - matrix).solve
        return general_solver((-matrix).add_diagonal(shift))
    if banded.bandwidth != 1:
        return general_solver((-banded).add_diagonal(shift))
    pivots, factors, failed = lapack.dpttrf(shift - banded.diagonal(), -banded.diagonals[2, :-1])
    if failed:
        raise SingularError("the shift does not lie above the spectrum")
    return lambda block: lapack.dpttrs(pivots, factors, block)[0]
