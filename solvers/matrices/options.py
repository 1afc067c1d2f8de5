"""Checks of scalar options."""

import difflib
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from solvers.matrices.errors import InputError


def check_tolerance(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, such as 1e-8, not {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        nearest = difflib.get_close_matches(str(value), list(choices), n=1)
        hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}{hint}")
