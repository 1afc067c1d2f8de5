"""Sparse matrices whose entries may be traced."""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sdre.codegen.tracing.arrays import SymbolArray, array, floats, objects, symbolic
from sdre.codegen.tracing.scalars import is_zero


def densified(value: object) -> object:
    return value.toarray() if isinstance(value, SparseSymbols) else value


def _method(
    operation: Callable[..., object], *, is_reflected: bool = False
) -> Callable[[SparseSymbols, object], object]:
    def method(self: SparseSymbols, other: object) -> object:
        # On the classes named `*_matrix`, * is the matrix product.
        is_product = operation is operator.mul and self.is_matrix and np.ndim(other) > 0  # type: ignore[arg-type]
        chosen = operator.matmul if is_product else operation
        operands = self.toarray(), array(densified(other))
        result = chosen(*(operands[::-1] if is_reflected else operands))
        is_scaling = chosen in (operator.mul, operator.truediv)
        return self.like(result) if is_scaling or isinstance(other, SparseSymbols) else result

    return method


class SparseSymbols:
    """Stands for a SciPy sparse matrix. `data` is in the order of the matrix that it replaces."""

    # NumPy then leaves `array @ sparse` to the reflected methods.
    __array_ufunc__ = None
    ndim = 2

    def __init__(
        self, data: object, places: tuple[np.ndarray, ...], shape: tuple[int, ...], is_matrix: bool
    ) -> None:
        self.data, self._places, self.shape, self.is_matrix = array(data), places, shape, is_matrix

    @classmethod
    def of(cls, matrix: sp.sparray) -> SparseSymbols:
        entries = matrix.tocoo(copy=True)
        places = entries.row, entries.col
        return cls(entries.data.astype(float), places, entries.shape, sp.isspmatrix(matrix))

    def like(self, dense: object) -> SparseSymbols:
        """A matrix of the same kind, with the entries of an array."""
        entries = objects(dense)
        places = np.nonzero(~np.vectorize(is_zero, otypes=[bool])(entries))
        return SparseSymbols(entries[places], places, entries.shape, self.is_matrix)

    def to_scipy(self, data: object = None) -> sp.sparray:
        """The matrix of constants that this stands for, or one with other data."""
        kind = sp.csr_matrix if self.is_matrix else sp.csr_array
        return kind((floats(self.data) if data is None else data, self._places), self.shape)

    def toarray(self) -> SymbolArray:
        dense = np.zeros(self.shape).astype(object)
        np.add.at(dense, self._places, objects(self.data))
        return symbolic(dense)

    def copy(self, *_: object, **__: object) -> SparseSymbols:
        return SparseSymbols(self.data.copy(), self._places, self.shape, self.is_matrix)

    tocsr = tocsc = tocoo = tolil = todia = todok = asformat = copy

    def transpose(self) -> SparseSymbols:
        return SparseSymbols(self.data, self._places[::-1], self.shape[::-1], self.is_matrix)

    T = property(transpose)

    def diagonal(self, k: int = 0) -> np.ndarray:
        return self.toarray().diagonal(k).copy()

    def setdiag(self, values: object, k: int = 0) -> None:
        self[np.nonzero(np.eye(self.shape[0], self.shape[1], k))] = values

    def multiply(self, other: object) -> SparseSymbols:
        return self.like(self.toarray() * array(densified(other)))

    def __getitem__(self, key: object) -> object:
        part = self.toarray()[key]
        return self.like(part) if np.ndim(part) == 2 else part

    def __setitem__(self, key: object, value: object) -> None:
        dense = self.toarray()
        dense[key] = densified(value)
        vars(self).update(vars(self.like(dense)))

    def __neg__(self) -> object:
        return self * -1.0

    __add__ = __radd__ = _method(operator.add)
    __sub__, __rsub__ = _method(operator.sub), _method(operator.sub, is_reflected=True)
    __mul__, __rmul__ = _method(operator.mul), _method(operator.mul, is_reflected=True)
    __matmul__ = dot = _method(operator.matmul)
    __rmatmul__ = _method(operator.matmul, is_reflected=True)
    __truediv__ = _method(operator.truediv)
