"""Validate users' matrices, and move between formats."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from solvers.matrices.banded import BandedMatrix, entries
from solvers.matrices.operator import (
    EPS,
    Matrix,
    MatrixLike,
    Operator,
    SymmetricOperator,
    norm,
    symmetric_part,
)
from solvers.support.arguments import as_array
from solvers.support.errors import InputError

# Asymmetry up to this fraction of the entries is taken for rounding.
ASYMMETRY = 1e-9
# A dense array counts as sparse up to this many non-zeros a row, on average.
SPARSE_ROW = 256


def as_matrix(
    value: MatrixLike, name: str, size: int | None = None, *, square: bool = True
) -> Matrix:
    """Return `value` as a float array, a CSR array or an operator, with `size` rows.

    A scalar stands for that multiple of the identity. Unless `square`, a vector is one column.
    """
    if type(value) is np.ndarray and value.ndim == 2:
        matrix: Matrix = as_array(value, name)
    elif isinstance(value, LinearOperator):
        if np.dtype(value.dtype).kind == "c":
            raise InputError(f"{name} is complex; sdre works with real matrices only")
        matrix = _with_transpose(value, name) if value.shape[0] == value.shape[1] else value
    elif not isinstance(value, np.ndarray) and sp.issparse(value):
        matrix = _as_csr(value, name)
    else:
        matrix = as_array(value, name)
        if matrix.ndim == 0 and size is not None and size > 1:
            return BandedMatrix(np.full((1, size), matrix))
        if matrix.ndim == 0 or (matrix.ndim == 1 and (matrix.size == 1 or not square)):
            matrix = matrix.reshape(-1, 1)
    shape = matrix.shape
    if len(shape) != 2 or 0 in shape or (square and shape[0] != shape[1]):
        hint = "; for a diagonal, use numpy.diag or scipy.sparse.diags" if len(shape) == 1 else ""
        kind = "square matrix" if square else "matrix"
        raise InputError(f"{name} must be a non-empty {kind}, but has shape {shape}{hint}")
    if size is not None and shape[0] != size:
        raise InputError(f"{name} must have {size} rows, but has shape {shape}")
    return matrix


def as_symmetric(value: MatrixLike, name: str, size: int) -> Matrix:
    """As `as_matrix`, with asymmetry at the level of rounding removed and any more refused."""
    matrix = as_matrix(value, name, size)
    if not isinstance(matrix, np.ndarray) and diagonal_of(matrix) is not None:
        return matrix
    skew = relative_skew(matrix)
    if isinstance(matrix, LinearOperator):
        as_array(skew, name)
    if skew > ASYMMETRY:
        raise InputError(
            f"{name} must be symmetric, but differs from its transpose by {skew:.1e} of the size "
            f"of the entries concerned; pass ({name} + {name}.T) / 2 if that is what you mean"
        )
    return matrix if skew == 0 or isinstance(matrix, LinearOperator) else symmetric_part(matrix)


def relative_skew(matrix: Matrix) -> float:
    """The largest |m_ij − m_ji| / (|m_ij| + |m_ji| + √|m_ii m_jj|), which scaling leaves alone.

    An operator is judged row by row, from its products and those of its transpose.
    """
    if isinstance(matrix, BandedMatrix):
        matrix = matrix.tocsr()
    if isinstance(matrix, LinearOperator):
        block = np.random.default_rng(0).standard_normal((matrix.shape[0], 4))
        image, mirrored = matrix @ block, matrix.T @ block
        sizes = np.abs(image).sum(axis=1) + np.abs(mirrored).sum(axis=1)
        # Compression and fast transforms err by a share of the whole matrix in every row.
        sizes = sizes + 1e-3 * np.median(sizes) + 1e-300
        by_rows = (np.abs(image - mirrored).sum(axis=1) / sizes).max()
        skew, scale = asymmetry(matrix)
        return float(max(by_rows if by_rows > ASYMMETRY**0.5 else 0.0, skew / (scale or 1.0)))
    if isinstance(matrix, np.ndarray) and (matrix == matrix.T).all():
        return 0.0
    difference = matrix - matrix.T
    rows, columns = difference.nonzero()
    if not len(rows):
        return 0.0
    sizes, roots = abs(matrix), np.sqrt(np.abs(matrix.diagonal()))
    sums = sizes @ np.ones(len(roots))
    # A row whose terms cancelled holds only rounding errors, of the size of its neighbours.
    noise = 16 * EPS / ASYMMETRY * np.maximum(sums[rows], sums[columns])
    scales = sizes[rows, columns] + sizes[columns, rows] + roots[rows] * roots[columns] + noise
    return float((np.abs(difference[rows, columns]) / scales).max())


def _with_transpose(matrix: LinearOperator, name: str) -> LinearOperator:
    """The matrix, able to multiply by its transpose. A symmetric operator needs no `rmatvec`."""
    if isinstance(matrix, Operator):
        return matrix
    try:
        matrix.T @ np.zeros((matrix.shape[0], 2))
    except (NotImplementedError, TypeError):
        skew, scale = asymmetry(matrix)
        if not skew <= ASYMMETRY * scale:
            raise InputError(f"{name} is not symmetric, so it needs rmatvec too") from None
        return SymmetricOperator(matrix.shape[0], matrix.matmat)
    return matrix


def asymmetry(matrix: Matrix) -> tuple[float, float]:
    """Estimates of ‖M − Mᵀ‖_F and ‖M‖_F, from products with M alone."""
    block = np.random.default_rng(0).standard_normal((matrix.shape[0], 3))
    image = matrix @ block
    pairs = block.T @ image
    return norm(pairs - pairs.T) / 6**0.5, norm(image) / 3**0.5


def to_dense(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix @ np.eye(matrix.shape[1])


def to_sparse(matrix: Matrix) -> sp.csr_array | None:
    """The matrix in CSR form, or None if it is an operator or a large and full array."""
    if isinstance(matrix, BandedMatrix):
        return matrix.tocsr()
    if isinstance(matrix, LinearOperator):
        return None
    if isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) > SPARSE_ROW * len(matrix):
        return None
    return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)


def is_sparse(matrix: Matrix) -> bool:
    """Whether it is stored by its non-zeros: as a sparse or a band matrix."""
    return sp.issparse(matrix) or isinstance(matrix, BandedMatrix)


def to_entries(matrix: Matrix) -> Matrix:
    """In CSR form if it is stored by its non-zeros, and else as an array."""
    return to_sparse(matrix) if is_sparse(matrix) else to_dense(matrix)


def bandwidth_of(matrix: Matrix) -> int | None:
    """The largest |i − j| among the non-zeros, or None where `to_sparse` gives None."""
    if isinstance(matrix, BandedMatrix):
        return matrix.bandwidth
    sparse = to_sparse(matrix)
    if sparse is None:
        return None
    rows, columns, _ = entries(sparse)
    return int(np.abs(rows - columns).max(initial=0))


def to_banded(matrix: Matrix, max_bandwidth: int) -> BandedMatrix | None:
    """The matrix in band form, or None if it has no band that narrow."""
    stored = matrix if isinstance(matrix, BandedMatrix) else to_sparse(matrix)
    if stored is None or (bandwidth_of(stored) or 0) > max_bandwidth:
        return None
    return stored if isinstance(stored, BandedMatrix) else BandedMatrix.from_sparse(stored)


def diagonal_of(matrix: Matrix) -> np.ndarray | None:
    """The diagonal of a diagonal matrix; None for any other."""
    if isinstance(matrix, BandedMatrix):
        return matrix.diagonal() if matrix.bandwidth == 0 else None
    if isinstance(matrix, LinearOperator) or matrix.shape[0] != matrix.shape[1]:
        return None
    diagonal = matrix.diagonal()
    stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return diagonal if np.count_nonzero(stored) == np.count_nonzero(diagonal) else None


def _as_csr(value: sp.sparray, name: str) -> sp.csr_array:
    value = value.reshape(-1, 1) if value.ndim == 1 else value
    matrix = value if isinstance(value, sp.csr_array) else sp.csr_array(value)
    data = as_array(matrix.data, name)
    if data is not matrix.data or not matrix.has_canonical_format:
        matrix = matrix.astype(float, copy=True)
        matrix.sum_duplicates()
    return matrix
