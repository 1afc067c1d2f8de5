"""Checks of options, numbers and vectors. Every message starts with the argument's name."""

import difflib
import math
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from solvers.support.errors import InputError

T = TypeVar("T")

FLOAT = np.dtype(float)
# Up to this many entries, Python tests for finiteness more quickly than NumPy does.
FEW_ENTRIES = 64


def as_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    with suppress(OverflowError):  # An integer may be too large for a float.
        if math.isfinite(value):
            return float(value)
    raise InputError(f"{name} must be a finite number")


def as_positive(value: object, name: str, *, or_zero: bool = False) -> float:
    number = as_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be positive{' or zero' if or_zero else ''}, not {value!r}")
    return number


def as_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def as_array(value: object, name: str) -> np.ndarray:
    """A finite real array of floats, of any shape."""
    # A small plant passes here dozens of times a control, and Python's sum is the quickest test.
    if (
        type(value) is np.ndarray
        and value.dtype is FLOAT
        and value.size <= FEW_ENTRIES
        and math.isfinite(sum(value.ravel().tolist()))
    ):
        return value
    if type(value) is not np.ndarray and _is_masked(value):
        raise InputError(f"{name} has masked entries, whose values must not be used; fill them")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, in rows of equal length") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; sdre works with real matrices only")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold numbers, not text or other objects")
    array = array.astype(float, copy=False)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be a finite number")
    return array


def _is_masked(value: object) -> bool:
    """Whether NumPy would drop a mask in making an array of the value, or of its rows."""
    parts = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts)


def as_vector(value: object, name: str, size: int | None, *, fill: bool = False) -> np.ndarray:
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


def require_double(value: object, name: str, needs: str, remedy: str = "") -> None:
    """Refuse a vector, or a list of entries, that was computed in single precision."""
    for part in value if isinstance(value, list | tuple) else [value]:
        dtype = getattr(part, "dtype", FLOAT)
        if dtype is not FLOAT and str(dtype).endswith(("float32", "float16")):
            raise InputError(
                f"{name} is in {dtype}, and single precision is too coarse for {needs}; compute it "
                f"in float64 throughout{remedy}"
            )


def check_tolerance(name: str, value: object) -> None:
    if type(value) is float and 0 < value < 1:
        return  # `auto` passes here at every state, and the test for `Real` is slow.
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, such as 1e-8, not {value!r}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        nearest = difflib.get_close_matches(str(value), list(choices), n=1)
        hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}{hint}")


def either_spelling(name: str, upper: T, lower: T) -> T:
    """A matrix that may be given under its name, or in lower case as SciPy spells it."""
    if upper is not None and lower is not None:
        raise InputError(f"{name} and {name.lower()} name one matrix, needed once; give only one")
    return lower if upper is None else upper
