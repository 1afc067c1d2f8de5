"""Checks of numbers and vectors. Every message starts with the argument's name."""

import math
import sys
from numbers import Real
from typing import Any

import numpy as np

from solvers.errors import InputError
from solvers.matrices.convert import as_array


def as_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if abs(value) > sys.float_info.max or math.isnan(value):  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number")
    return float(value)


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = as_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be positive{' or zero' if or_zero else ''}, not {value!r}")
    return number


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def as_vector(value: Any, name: str, size: int | None, *, fill: bool = False) -> np.ndarray:
    """A finite vector, from a row or a column too. With `fill`, a scalar fills all `size` entries.

    The result never shares memory with `value`.
    """
    array = as_array(value.toarray() if hasattr(value, "toarray") else value, name)
    if array.shape == (size,):
        return array.copy()
    if array.ndim == 0 and fill and size is not None:
        return np.full(size, array)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise InputError(f"{name} must be a non-empty vector, but has shape {array.shape}")
    if size is not None and array.size != size:
        raise InputError(f"{name} must have length {size}, not {array.size}")
    return array.flatten()
