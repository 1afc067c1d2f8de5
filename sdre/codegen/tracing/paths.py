"""Run a function on symbols once for each way through its `if`s, and join the results."""

import dis
import math
import traceback
from collections.abc import Callable
from types import TracebackType
from typing import NamedTuple

import numpy as np

from models.evaluation.calls import is_users
from sdre.codegen.tracing.arrays import each, objects
from sdre.codegen.tracing.library import NO_FORMULA
from sdre.codegen.tracing.sandbox import Sandbox, is_copied
from sdre.codegen.tracing.scalars import Number, Tape, Untraceable, is_zero, where


class PathValue(NamedTuple):
    """A value, and the condition under which the function returns it rather than raising."""

    value: np.ndarray | None
    is_defined: Number


def follow_paths(tape: Tape, run: Callable[[Sandbox], np.ndarray]) -> np.ndarray:
    """The value of `run` on every path. It is NaN where the function raises an error of its own."""
    errors: list[Exception] = []

    def explore(planned: list[bool]) -> PathValue:
        tape.start_path(planned)
        try:
            outcome = PathValue(run(Sandbox()), 1.0)
        except Exception as error:
            if not _is_deliberate(error):
                raise
            errors.append(error)
            outcome = PathValue(None, 0.0)
        decisions = list(tape.decisions.values())
        for k in reversed(range(len(planned), len(decisions))):
            other = explore([answer for _, answer in decisions[:k]] + [False])
            outcome = _joined(decisions[k][0], outcome, other)
        return outcome

    value, is_defined = explore([])
    if value is None:
        raise errors[0]
    # Zeros stay zeros, which keeps the pattern. One NaN is enough to void the result.
    places = [k for k, x in enumerate(value.flat) if not is_zero(x)] or [0]
    value.flat[places] = [where(is_defined, value.flat[k], math.nan) for k in places]
    return value


def _joined(condition: Number, first: PathValue, second: PathValue) -> PathValue:
    is_defined = where(condition, first.is_defined, second.is_defined)
    if first.value is None or second.value is None:
        return PathValue(second.value if first.value is None else first.value, is_defined)
    if first.value.shape != second.value.shape:
        raise Untraceable(
            f"it returns the shape {first.value.shape} or {second.value.shape}, depending on its "
            "arguments; return one shape"
        )
    return PathValue(objects(each(where, condition, first.value, second.value)), is_defined)


def _is_deliberate(error: Exception) -> bool:
    """Whether the function would raise this on numbers too: by `raise`, `assert`, or x / 0."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    assert last is not None
    frame = last.tb_frame
    is_raise = dis.opname[frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    is_own = is_copied(frame.f_globals.get("__name__"))
    return is_own and (is_raise or isinstance(error, ArithmeticError))


def refusal(error: BaseException) -> str:
    """Why a function cannot be traced, and what to write instead."""
    if isinstance(error, Untraceable):
        return str(error)
    return f"on symbols it raised {type(error).__name__}: {error}; {NO_FORMULA}"


def failing_line(trail: TracebackType | None) -> tuple[str, int] | None:
    """The last line that ran in the user's own files, or else in any traced code."""
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(trail)
        if is_copied(frame.f_globals.get("__name__"))
    ]
    own = [place for place in places if is_users(place[0])] or places
    return own[-1] if own else None
