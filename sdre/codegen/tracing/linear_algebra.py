"""Dense linear algebra on traced numbers, with the arguments of `numpy.linalg`."""

import math

import casadi as ca
import numpy as np

from sdre.codegen.tracing.arrays import SymbolArray, array, each, symbolic
from sdre.codegen.tracing.scalars import Number, Untraceable, apply, is_zero, number, where


def _triangular(matrix: object, right: np.ndarray) -> tuple[list[list[Number]], Number]:
    """The rows of [U, c] after Gaussian elimination, and the sign of their permutation.

    The pivots are chosen at run time. The result is smooth across a change of pivot, so those
    comparisons are not marked as kinks.
    """
    square = array(matrix)
    if square.ndim != 2 or square.shape[0] != square.shape[1]:
        raise Untraceable(
            f"a square matrix is needed, not the shape {square.shape}; for a stack of matrices, "
            "loop over them"
        )
    rows = [list(map(number, row)) for row in np.hstack([square, right]).tolist()]
    sign: Number = 1.0
    for k in range(len(rows)):
        below = [i for i in range(k + 1, len(rows)) if not is_zero(rows[i][k])]
        for i in below:
            sizes = (apply(ca.OP_FABS, rows[j][k]) for j in (k, i))
            swap = 1.0 if is_zero(rows[k][k]) else apply(ca.OP_LT, *sizes)
            pairs = list(zip(rows[k][k:], rows[i][k:], strict=True))
            rows[k][k:] = [where(swap, b, a) for a, b in pairs]
            rows[i][k:] = [where(swap, a, b) for a, b in pairs]
            sign = where(swap, -sign, sign)
        for i in below:
            # A column of zeros leaves a zero pivot, and so a determinant of 0 rather than NaN.
            is_empty = apply(ca.OP_EQ, rows[k][k], 0.0)
            factor = where(is_empty, 0.0, apply(ca.OP_DIV, rows[i][k], rows[k][k]))
            rows[i][k:] = [b - factor * a for a, b in zip(rows[k][k:], rows[i][k:], strict=True)]
    return rows, sign


def solve(a: object, b: object) -> SymbolArray:
    right = array(b)
    size = len(right)
    rows = array(_triangular(a, right.reshape(size, -1))[0])
    x = rows[:, size:]
    for k in reversed(range(size)):
        x[k] = (x[k] - rows[k, k + 1 : size] @ x[k + 1 :]) / rows[k, k]
    return symbolic(x.reshape(right.shape))


def inv(a: object) -> SymbolArray:
    return solve(a, np.eye(len(array(a))))


def det(a: object) -> Number:
    rows, product = _triangular(a, np.zeros((len(array(a)), 0)))
    for k, row in enumerate(rows):
        product = product * row[k]
    return product


def cholesky(a: object, *, upper: bool = False) -> SymbolArray:
    square = array(a).T if upper else array(a)
    L = array(np.zeros(square.shape))
    for k in range(len(L)):
        column = square[k:, k] - L[k:, :k] @ L[k, :k]
        L[k:, k] = column / np.sqrt(column[0])
    return symbolic(L.T if upper else L)


def cho_solve(c_and_lower: tuple[object, bool], b: object) -> SymbolArray:
    factor, is_lower = c_and_lower
    L = np.tril(array(factor) if is_lower else array(factor).T)
    return solve(L.T, solve(L, b))


def norm(
    x: object, ord: float | str | None = None, axis: int | None = None, keepdims: bool = False
) -> object:
    def reduced(ufunc: np.ufunc, terms: np.ndarray) -> np.ndarray:
        return ufunc.reduce(terms, axis, keepdims=keepdims)

    entries = array(x)
    is_vector = entries.ndim <= 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and is_vector):
        return np.sqrt(reduced(np.add, entries * entries))
    sizes = each(abs, entries)
    if is_vector and isinstance(ord, int | float) and ord != 0:
        if math.isinf(ord):
            return reduced(np.maximum if ord > 0 else np.minimum, sizes)
        return reduced(np.add, sizes**ord) ** (1 / ord)
    if ord in (1, math.inf) and axis is None and not keepdims:
        return sizes.sum(0 if ord == 1 else 1).max()
    raise Untraceable(f"this norm (ord={ord}) has no formula; use the Frobenius, 1 or ∞ norm")
