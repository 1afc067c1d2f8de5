"""Band matrices, multiplied as stacks of dense blocks so that BLAS does the work."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator

from solvers.matrices.native import compiled
from solvers.matrices.native.kernels import Kernels
from solvers.matrices.operator import Matrix, MatrixLike, Operator, is_real, norm

# Up to this bandwidth, a compiled loop beats BLAS.
COMPILED_BANDWIDTH = 24
BLOCK_ROWS = 16
# A product is formed in strips of about this many entries, so that its blocks stay in the cache.
STRIP_ENTRIES = 120_000


class BandedMatrix(Operator):
    """A square matrix stored by diagonals: ``diagonals[bandwidth + k, i]`` is entry (i, i + k).

    Slots that fall outside the matrix hold zero. A matrix is never changed once built.
    """

    def __init__(self, diagonals: np.ndarray) -> None:
        super().__init__(diagonals.shape[1])
        self.diagonals = diagonals
        self.bandwidth = diagonals.shape[0] // 2

    @classmethod
    def from_diagonal(cls, values: np.ndarray) -> "BandedMatrix":
        return cls(np.array(values, dtype=float, ndmin=2))

    @classmethod
    def from_sparse(cls, matrix: sp.csr_array) -> "BandedMatrix":
        rows, columns, values = entries(matrix)
        offsets = columns - rows
        bandwidth = int(np.abs(offsets).max(initial=0))
        diagonals = np.zeros((2 * bandwidth + 1, matrix.shape[0]))
        diagonals[bandwidth + offsets, rows] = values
        return cls(diagonals)

    @classmethod
    def from_upper(cls, upper: np.ndarray) -> "BandedMatrix":
        """The symmetric matrix with this main diagonal and these above it."""
        bandwidth, size = len(upper) - 1, upper.shape[1]
        diagonals = np.zeros((2 * bandwidth + 1, size))
        diagonals[bandwidth:] = upper
        for k in range(1, min(bandwidth + 1, size)):
            diagonals[bandwidth - k, k:] = upper[k, :-k]
        return cls(diagonals)

    def folded(self) -> np.ndarray:
        """The main and upper diagonals of M + Mᵀ."""
        upper = self.diagonals[self.bandwidth :].copy()
        upper[0] *= 2
        for k in range(1, min(self.bandwidth + 1, self.shape[0])):
            upper[k, :-k] += self.diagonals[self.bandwidth - k, k:]
        return upper

    def plus_transpose(self) -> "BandedMatrix":
        """M + Mᵀ, symmetric to the last bit."""
        return self.from_upper(self.folded())

    def tocsr(self) -> sp.csr_array:
        offsets = np.arange(self.bandwidth, -self.bandwidth - 1, -1)
        return sp.dia_array((self.T.diagonals, offsets), shape=self.shape).tocsr()

    def toarray(self) -> np.ndarray:
        return np.diag(self.diagonals[0]) if self.bandwidth == 0 else self.tocsr().toarray()

    def diagonal(self) -> np.ndarray:
        return self.diagonals[self.bandwidth]

    def norm(self) -> float:
        """Frobenius norm."""
        return norm(self.diagonals)

    def inner(self, other: "BandedMatrix") -> float:
        """Frobenius inner product."""
        common = min(self.bandwidth, other.bandwidth)
        return float(np.vdot(self.resized(common).diagonals, other.resized(common).diagonals))

    def resized(self, bandwidth: int) -> "BandedMatrix":
        """Cut the band, or pad it with zeros."""
        extra = bandwidth - self.bandwidth
        if extra == 0:
            return self
        if extra < 0:
            return BandedMatrix(self.diagonals[-extra : 2 * bandwidth + 1 - extra])
        diagonals = np.zeros((2 * bandwidth + 1, self.shape[0]))
        diagonals[extra:-extra] = self.diagonals
        return BandedMatrix(diagonals)

    def tails(self) -> np.ndarray:
        """For each s up to the bandwidth, the Frobenius norm of what lies outside band s."""
        squares = np.einsum("ki,ki->k", self.diagonals, self.diagonals)
        outside_in = (squares + squares[::-1])[: self.bandwidth]
        return np.sqrt(np.append(np.cumsum(outside_in)[::-1], 0.0))

    def truncated(self, error: float) -> "BandedMatrix":
        """The narrowest band within `error` of this matrix, in the Frobenius norm."""
        return self.resized(int(np.argmax(self.tails() <= error)))

    def add_diagonal(self, values: np.ndarray | float) -> "BandedMatrix":
        diagonals = self.diagonals.copy()
        diagonals[self.bandwidth] += values
        return BandedMatrix(diagonals)

    def __add__(self, other: LinearOperator) -> LinearOperator:
        if not isinstance(other, BandedMatrix):
            return super().__add__(other)
        narrow, wide = sorted((self, other), key=lambda matrix: matrix.bandwidth)
        total, extra = wide.diagonals.copy(), wide.bandwidth - narrow.bandwidth
        total[extra : len(total) - extra] += narrow.diagonals
        return BandedMatrix(total)

    def dot(self, other: MatrixLike) -> Matrix:
        if isinstance(other, BandedMatrix) and other.shape == self.shape:
            return self.multiply(other)
        if is_real(other):
            return BandedMatrix(other * self.diagonals)
        return super().dot(other)

    def multiply(self, other: "BandedMatrix", bandwidth: int | None = None) -> "BandedMatrix":
        """The product, or only its diagonals up to `bandwidth`."""
        size, left, right = self.shape[0], self.bandwidth, other.bandwidth
        bandwidth = min(left + right, size - 1) if bandwidth is None else bandwidth
        if left == 0:
            return BandedMatrix(self.diagonals * other.diagonals).resized(bandwidth)
        if right == 0:
            return BandedMatrix(self.diagonals * _shifts(other.diagonal(), left)).resized(bandwidth)
        if kernels := self.kernels_for(right):
            return BandedMatrix(kernels.band_product(self.diagonals, other.diagonals, bandwidth))
        rows = self._row_blocks
        product = np.empty((2 * bandwidth + 1, len(rows), BLOCK_ROWS))
        step = max(STRIP_ENTRIES // (BLOCK_ROWS * len(product)), 4 * left // BLOCK_ROWS, 1)
        for first in range(0, len(rows), step):
            strip = rows[first : first + step]
            blocks = strip @ other._blocks(first, len(strip), left, bandwidth)
            by_block, by_row, by_column = blocks.strides
            product[:, first : first + step] = as_strided(
                blocks, (len(product), *blocks.shape[:2]), (by_column, by_block, by_row + by_column)
            )
        return BandedMatrix(np.ascontiguousarray(product.reshape(len(product), -1)[:, :size]))

    def kernels_for(self, bandwidth: int) -> Kernels | None:
        """The compiled kernels, where they beat BLAS at a product with a band that wide."""
        if min(self.bandwidth, bandwidth) > COMPILED_BANDWIDTH:
            return None
        return compiled()

    def is_positive_definite(self) -> bool:
        """Whether the Cholesky factorisation of this symmetric matrix exists."""
        return lapack.dpbtrf(self.diagonals[self.bandwidth :], lower=True)[1] == 0

    def _transpose(self) -> "BandedMatrix":
        if self.bandwidth == 0:
            return self
        padded = _pad_columns(self.diagonals[::-1], self.bandwidth)
        by_row, by_column = padded.strides
        skewed = as_strided(padded, self.diagonals.shape, (by_row + by_column, by_column))
        return BandedMatrix(skewed.copy())

    def _apply(self, block: np.ndarray) -> np.ndarray:
        size, width = self.shape[0], self.bandwidth
        if width == 0:
            return self.diagonals.T * block
        if block.shape[1] == 1:
            return np.einsum("ki,ki->i", self.diagonals, _shifts(block[:, 0], width))[:, None]
        rows = self._row_blocks
        padded = np.zeros((len(rows) * BLOCK_ROWS + 2 * width, block.shape[1]))
        padded[width : width + size] = block
        windows = as_strided(
            padded,
            (len(rows), BLOCK_ROWS + 2 * width, block.shape[1]),
            (BLOCK_ROWS * padded.strides[0], *padded.strides),
        )
        return (rows @ windows).reshape(len(rows) * BLOCK_ROWS, block.shape[1])[:size]

    @cached_property
    def _row_blocks(self) -> np.ndarray:
        return self._blocks(0, -(-self.shape[0] // BLOCK_ROWS), 0, self.bandwidth)

    def _blocks(self, first: int, count: int, extra_rows: int, extra_columns: int) -> np.ndarray:
        """A run of the diagonal blocks, each grown by so many rows and columns on both sides.

        Each row of the band is stored with enough zeros after it that stepping down by one slot
        less than a row gives ordinary dense blocks. They overlap, and share their memory.
        """
        width, top = self.bandwidth, first * BLOCK_ROWS - extra_rows
        rows, columns = BLOCK_ROWS + 2 * extra_rows, BLOCK_ROWS + 2 * extra_columns
        pitch = 1 + max(width + BLOCK_ROWS + extra_rows + extra_columns, columns, 2 * width)
        buffer = np.zeros((count * BLOCK_ROWS + 2 * extra_rows + 2, pitch))
        band = self.diagonals[:, max(top, 0) : top + len(buffer) - 2].T
        buffer[1 + max(-top, 0) :][: len(band), : 2 * width + 1] = band
        item = buffer.itemsize
        return as_strided(
            buffer.ravel()[pitch + width + extra_rows - extra_columns :],
            (count, rows, columns),
            (BLOCK_ROWS * pitch * item, (pitch - 1) * item, item),
        )


def entries(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values of the non-zeros of a CSR matrix without duplicates."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    kept = matrix.data != 0
    return rows[kept], matrix.indices[kept], matrix.data[kept]


def _pad_columns(array: np.ndarray, width: int) -> np.ndarray:
    padded = np.zeros((*array.shape[:-1], array.shape[-1] + 2 * width))
    padded[..., width : width + array.shape[-1]] = array
    return padded


def _shifts(vector: np.ndarray, width: int) -> np.ndarray:
    """Entry (width + k, i) is vector[i + k], or zero."""
    padded = _pad_columns(vector, width)
    return as_strided(padded, (2 * width + 1, len(vector)), padded.strides * 2)
