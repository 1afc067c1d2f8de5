"""Factorisations of band and sparse matrices. Each returns its solver and the bytes it holds."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs, lapack
from scipy.sparse.linalg import spilu, splu

from solvers.matrices.factorisations.factor import (
    Action,
    is_accurate,
    refined_if_needed,
    require_regular,
    row_scale,
    unscaled,
)
from solvers.support.errors import SingularError

# Up to this bandwidth, LAPACK's band routines beat a general sparse factorisation.
BAND_LIMIT = 32

Eliminated = tuple[Action, int]

# SuperLU's defaults suit matrices with far more fill than a mesh gives.
PANELS = {"panel_size": 8, "relax": 1}
ON_DIAGONAL = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def eliminate_band(diagonals: np.ndarray) -> Eliminated:
    """Cholesky where it exists, and otherwise LU. The storage is `BandedMatrix`'s."""
    width = len(diagonals) // 2
    if width == 0:
        require_regular(diagonals.all() and np.isfinite(diagonals).all())
        return lambda block, _: block / diagonals.T, diagonals.nbytes
    if diagonals.dtype.kind != "c" and (definite := _band_cholesky(diagonals, width)):
        return definite
    scale = row_scale(np.abs(diagonals).max(axis=0))
    if scale is None:
        return _band_lu(diagonals, width)
    scaled = diagonals * scale
    solve, nbytes = _band_lu(scaled, width)
    transposed = sp.dia_array((scaled, np.arange(width, -width - 1, -1)), (len(scale),) * 2)
    return unscaled(refined_if_needed(solve, transposed.tocsr().T), scale), nbytes


def _band_cholesky(diagonals: np.ndarray, width: int) -> Eliminated | None:
    for k in range(1, width + 1):
        if not np.array_equal(diagonals[width + k, :-k], diagonals[width - k, k:]):
            return None
    if width == 1:
        pivots, lower, failed = lapack.dpttrf(diagonals[1], diagonals[2, :-1])
        if failed or not np.isfinite(pivots).all():
            return None
        return lambda block, _: lapack.dpttrs(pivots, lower, block)[0], 2 * pivots.nbytes
    root, failed = lapack.dpbtrf(diagonals[width:], lower=True)
    if failed or not np.isfinite(root[0]).all():
        return None
    return lambda block, _: lapack.dpbtrs(root, block, lower=True)[0], root.nbytes


def _band_lu(diagonals: np.ndarray, width: int) -> Eliminated:
    size = diagonals.shape[1]
    if width == 1:
        gttrf, gttrs = get_lapack_funcs(("gttrf", "gttrs"), (diagonals,))
        *parts, failed = gttrf(diagonals[0, 1:], diagonals[1], diagonals[2, :-1])
        require_regular(not failed)
        nbytes = sum(part.nbytes for part in parts)
        return lambda block, transpose: gttrs(*parts, block, trans="NT"[transpose])[0], nbytes
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (diagonals,))
    with_fill = np.zeros((3 * width + 1, size), diagonals.dtype, order="F")
    for k in range(-width, width + 1):
        first, last = max(-k, 0), size - max(k, 0)
        with_fill[2 * width - k, first + k : last + k] = diagonals[width + k, first:last]
    lu, pivots, failed = gbtrf(with_fill, width, width, overwrite_ab=True)
    require_regular(not failed)

    def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
        # SciPy's wrapper shifts the pivots in place, which threads must not see.
        return gbtrs(lu, width, width, block, pivots.copy(), trans=int(transpose))[0]

    return solve, lu.nbytes


def eliminate_sparse(matrix: sp.csc_array) -> Eliminated:
    """LU of a matrix that is already in a good symmetric order.

    Pivots on the diagonal keep that order's fill and do not depend on scaling, so they come first.
    If a trial solve shows that they lost accuracy, rows are equilibrated and exchanged.
    """
    sizes = np.zeros(matrix.shape[0])
    with np.errstate(invalid="ignore"):
        np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
    scale = row_scale(sizes)
    require_regular((abs(matrix).sum(axis=0) > 0).all())
    # One exchange for a zero on the diagonal brings others, and the order is then worthless.
    if matrix.diagonal().all():
        with suppress(SingularError):
            solve, nbytes = _superlu(matrix, permc_spec="NATURAL", **ON_DIAGONAL)
            if is_accurate(solve, matrix):
                return solve, nbytes
    scaled = matrix if scale is None else sp.csc_array(sp.diags_array(scale) @ matrix)
    solve, nbytes = _superlu(scaled, permc_spec="COLAMD")
    solve = refined_if_needed(solve, scaled)
    return solve if scale is None else unscaled(solve, scale), nbytes


def _superlu(matrix: sp.csc_array, **options: object) -> Eliminated:
    try:
        lu = splu(matrix, **PANELS, **options)
    except RuntimeError as error:
        if "singular" not in str(error) and "failed to factorize" not in str(error):
            raise MemoryError(f"a sparse factorisation failed: {error}") from error
        require_regular(False)
    nbytes = lu.nnz * (matrix.dtype.itemsize + 4)
    return lambda block, transpose: lu.solve(block, "NT"[transpose]), nbytes


def minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """An order of a symmetric pattern, with its diagonal, in which elimination fills in little."""
    # A nearly full row makes the search quadratic, and belongs at the end anyway.
    is_hub = np.diff(graph.indptr) > 10 * graph.shape[0] ** 0.5
    rest = np.flatnonzero(~is_hub)
    if not len(rest):
        return np.arange(graph.shape[0])
    lower = sp.tril(graph[rest][:, rest] if is_hub.any() else graph, format="csc").astype(float)
    lower.data[:] = 1e-3
    lower.setdiag(1.0)
    # SciPy gives the ordering only with a factorisation, so ask for one that drops everything.
    sketch = spilu(lower, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", panel_size=1, **ON_DIAGONAL)
    return np.r_[rest[np.argsort(sketch.perm_c)], np.flatnonzero(is_hub)]


def is_positive_definite(matrix: sp.sparray) -> bool:
    """Whether elimination on the diagonal of a symmetric matrix meets positive pivots alone."""
    try:
        lu = splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **PANELS, **ON_DIAGONAL)
    except RuntimeError:
        return False
    return np.array_equal(lu.perm_r, lu.perm_c) and bool(lu.U.diagonal().min() > 0)
