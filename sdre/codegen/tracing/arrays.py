"""Traced numbers as NumPy sees them: alone, and in arrays of objects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import cast

import numpy as np

from sdre.codegen.tracing.elementary import ELEMENTARY
from sdre.codegen.tracing.scalars import Number, Scalar, Untraceable, number, where

PRODUCTS = ("matmul", "vecdot", "matvec", "vecmat")


def elementwise(function: Callable[..., Number], count: int) -> np.ufunc:
    """A function of so many numbers, with NumPy's broadcasting and reductions."""
    return np.frompyfunc(lambda *x: function(*map(number, x)), count, 1, identity=None)


def each(function: Callable[..., Number], *operands: object) -> SymbolArray:
    """A function of numbers on broadcast arrays. Scalars give a scalar."""
    return symbolic(elementwise(function, len(operands))(*map(objects, operands)))


def objects(value: object) -> np.ndarray:
    """A plain array of objects, which shares its entries with an array that is one already."""
    return np.asarray(value, dtype=object)


def array(value: object) -> SymbolArray:
    return objects(value).view(SymbolArray)


def symbolic(value: object) -> SymbolArray:
    """An array of floats or objects as one that can hold symbols. Anything else is unchanged."""
    if isinstance(value, np.ndarray) and (value.dtype == object or value.dtype == float):
        value = array(value) if value.ndim else value[()]
    return value  # type: ignore[return-value]


def has_symbols(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, value.ravel().tolist()))
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Scalar)


def floats(value: object) -> object:
    """An array of constants as the array of floats that it stands for."""
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    if is_objects and all(isinstance(x, Real | np.bool_) for x in objects(value).flat):
        return objects(value).astype(float)
    return value


def call_ufunc(ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
    """NumPy's own result for constants, and otherwise a record of the operation."""
    (out,) = cast(tuple[object], options.pop("out", None) or (None,))
    mask = options.pop("where", True) if method == "__call__" else True
    if method != "at" and not has_symbols(inputs):
        if options.get("dtype") == np.dtype(object):
            del options["dtype"]
        result = getattr(ufunc, method)(*map(floats, inputs), **options)
    else:
        options.pop("dtype", None)
        indices = inputs[1:2] if method in ("at", "reduceat") else ()
        operands = [objects(inputs[0]), *indices, *map(objects, inputs[1 + len(indices) :])]
        result = getattr(_on_objects(ufunc), method)(*operands, **options)
    if mask is not True:
        result = each(where, mask, result, 0.0 if out is None else out)
    # An array of floats cannot take symbols, but `a += b` binds a to whatever is returned.
    if isinstance(out, np.ndarray) and (out.dtype == object or not has_symbols(result)):
        out[...] = result
        return out
    return symbolic(result)


def _on_objects(ufunc: np.ufunc) -> np.ufunc:
    name = ufunc.__name__
    if name in PRODUCTS:
        return ufunc
    if name not in ELEMENTARY:
        raise Untraceable(
            f"{name} has no counterpart in C; write it with elementary functions, or look it up "
            "in a table with np.interp"
        )
    return elementwise(ELEMENTARY[name], ufunc.nin)


class Symbol(Scalar):
    """A traced scalar with the attributes of a NumPy scalar."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *x: object, **named: object) -> object:
        return call_ufunc(ufunc, method, *x, **named)

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        # On a plain array of objects, np.sin calls each entry's method `sin`.
        if name in ELEMENTARY and name not in ("clip", "real", "imag"):
            return partial(ELEMENTARY[name], self)
        return symbolic(getattr(array(self), name))


class SymbolArray(np.ndarray):
    """Stands for an array of floats. Each entry is a constant or a `Symbol`."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *x: object, **named: object) -> object:
        return call_ufunc(ufunc, method, *x, **named)

    def __getitem__(self, key: object) -> SymbolArray:
        value = objects(self)[_decided(key)]
        return np.float64(value) if type(value) in (float, int) else symbolic(value)  # type: ignore[return-value]

    def __setitem__(self, key: object, value: object) -> None:
        entries = objects(self)
        is_mask = isinstance(key, np.ndarray) and key.shape == self.shape and _is_condition(key)
        if is_mask and np.ndim(value) == 0:  # type: ignore[arg-type]
            entries[...] = each(where, key, value, self)
        else:
            is_single = isinstance(value, np.ndarray) and value.size == 1
            entries[_decided(key)] = number(value) if is_single else value

    def astype(self, dtype: object, *_: object, **__: object) -> np.ndarray:
        kind = np.dtype(dtype)  # type: ignore[call-overload]
        if kind in (np.dtype(float), np.dtype(object)):
            return self.copy()
        if kind.kind == "i" and has_symbols(self):
            return np.trunc(self)
        return objects(self).astype(kind)

    def round(self, decimals: int = 0) -> SymbolArray:  # type: ignore[override]
        return each(lambda x: round(x, decimals), self)

    def dot(self, other: object) -> SymbolArray:  # type: ignore[override]
        return symbolic(np.dot(objects(self), objects(other)))


def _is_condition(key: np.ndarray) -> bool:
    if key.dtype != object:
        return False
    traced = [x for x in objects(key).flat if isinstance(x, Scalar)]
    return bool(traced) and all(x.is_condition for x in traced)


def _decided(key: object) -> np.ndarray:
    """An index with no symbols. Each entry of a traced mask is tested as by `if`."""
    if isinstance(key, tuple):
        key = tuple(map(_decided, key))
    elif isinstance(key, Scalar):
        key = bool(key) if key.is_condition else key.__index__()
    elif isinstance(key, np.ndarray) and key.dtype == object:
        key = objects(key).astype(bool if _is_condition(key) else int)
    return key  # type: ignore[return-value]
