"""What every matrix format shares."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers.support.arguments import FLOAT

EPS = float(np.finfo(float).eps)
# More probes estimate a norm more surely, at the price of a product each.
PROBES = 16

# A validated matrix. Band, HSS and low-rank matrices are LinearOperators.
Matrix: TypeAlias = np.ndarray | sp.sparray | LinearOperator
# What a user may pass for a matrix: also a scalar, nested lists or one of SciPy's older matrices.
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix | LinearOperator
Operand = TypeVar("Operand", np.ndarray, LinearOperator)
Apply = Callable[[np.ndarray], np.ndarray]


class Operator(LinearOperator):
    """A real square matrix, given by `_apply` on real blocks, and `_transpose` unless symmetric."""

    def __init__(self, size: int) -> None:
        super().__init__(FLOAT, (int(size), int(size)))

    def __setstate__(self, state: dict[str, object]) -> None:
        # What SciPy keeps on an operator changes with its version, so it is set up afresh.
        self.__dict__.update(state)
        LinearOperator.__init__(self, FLOAT, self.shape)

    @property
    def is_symmetric(self) -> bool:
        return False

    def _apply(self, block: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def __matmul__(self, other: Operand) -> Operand:
        # SciPy's own dispatch takes longer than a small product.
        if type(other) is np.ndarray and other.dtype is FLOAT and other.shape[:1] == self.shape[1:]:
            if other.ndim == 1:
                return self._apply(other[:, None])[:, 0]
            if other.ndim == 2:
                return self._apply(other)
        return super().__matmul__(other)

    def _matmat(self, block: Matrix) -> np.ndarray:
        block = block.toarray() if hasattr(block, "toarray") else np.asarray(block)
        if block.ndim > 2:
            return np.stack([self._matmat(part) for part in block])
        if block.dtype.kind == "c":
            return self._matmat(block.real) + 1j * self._matmat(block.imag)
        return self._apply(block.astype(float, copy=False))

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        # SciPy passes one vector or one column, and since 1.18 also a stack of rows.
        image = self._matmat(vector.reshape(-1, self.shape[1]).T)
        is_column = vector.shape == (self.shape[1], 1)
        return image if is_column else image.T.reshape(*vector.shape[:-1], -1)

    # SciPy documents `_adjoint` as a hook, but not that its own `T` calls `_transpose`.
    def _adjoint(self) -> LinearOperator:
        return self if self.is_symmetric else self._transpose()

    transpose = _adjoint
    T = property(_adjoint)

    # A format whose `dot` keeps it under scalar multiples is kept by these too.
    def __neg__(self) -> LinearOperator:
        return self.dot(-1.0)

    def __mul__(self, other: float) -> LinearOperator:
        return self.dot(other)

    def __rmul__(self, other: float) -> LinearOperator:
        return self.dot(other) if is_real(other) else super().__rmul__(other)

    def __truediv__(self, other: float) -> LinearOperator:
        return self.dot(1 / other) if is_real(other) else super().__truediv__(other)

    def toarray(self) -> np.ndarray:
        """Return the matrix as a dense array."""
        return self._apply(np.eye(self.shape[0]))


class Map(Operator):
    """A matrix of any shape, known only by its products with blocks, and those of its transpose."""

    def __init__(self, shape: tuple[int, int], apply: Apply, transposed: Apply) -> None:
        LinearOperator.__init__(self, FLOAT, shape)
        self._product, self._transposed = apply, transposed

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return self._product(block)

    def _transpose(self) -> "Map":
        return Map(self.shape[::-1], self._transposed, self._product)

    def toarray(self) -> np.ndarray:
        rows, columns = self.shape
        return self._transposed(np.eye(rows)).T if rows < columns else self @ np.eye(columns)


class SymmetricOperator(Map):
    """A symmetric matrix known only by its product with blocks."""

    is_symmetric = True

    def __init__(self, size: int, apply: Apply) -> None:
        super().__init__((int(size), int(size)), apply, apply)


def by_blocks(blocks: Sequence[tuple[int, Apply]]) -> Apply:
    """The block-diagonal map with these sizes and maps."""

    def apply(block: np.ndarray) -> np.ndarray:
        image, start = np.empty(block.shape), 0
        for size, part in blocks:
            image[start : start + size] = part(block[start : start + size])
            start += size
        return image

    return apply


def product(*factors: Matrix) -> Map:
    """The product of matrices in any formats, left unformed."""
    return Map(
        (factors[0].shape[0], factors[-1].shape[1]),
        lambda block: functools.reduce(lambda image, M: M @ image, factors[::-1], block),
        lambda block: functools.reduce(lambda image, M: M.T @ image, factors, block),
    )


def is_real(value: object) -> TypeGuard[float]:
    return isinstance(value, float | int | np.floating | np.integer)


def times(matrix: Matrix, block: np.ndarray) -> np.ndarray:
    """The product. For small arrays, `dot` takes half as long as `@`."""
    return matrix.dot(block) if type(matrix) is np.ndarray else matrix @ block


def norm(array: np.ndarray) -> float:
    """Frobenius norm, without the overhead of `numpy.linalg.norm`."""
    flat = array if array.ndim == 1 else array.ravel("K")
    return float(flat.dot(flat)) ** 0.5


@functools.lru_cache(maxsize=2)
def probes(size: int, count: int = PROBES) -> np.ndarray:
    """A seeded block P with E‖MP‖_F² = ‖M‖_F²; the identity where that is no larger."""
    if size <= count:
        block = np.eye(size)
    else:
        block = np.random.default_rng(1).standard_normal((size, count)) / count**0.5
    block.flags.writeable = False
    return block


def symmetric_part(array: np.ndarray) -> np.ndarray:
    return (array + array.T) * 0.5
