"""Call a user's code, and report a fault in it with the user's own line."""

import linecache
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

import numpy as np

from solvers.support.errors import InputError, PlantError
from solvers.support.warning import OUR_FOLDERS

Argument = TypeVar("Argument", np.ndarray, float)
Value = TypeVar("Value")


def call_checked(
    name: str,
    function: Callable[[Argument], object],
    argument: Argument,
    convert: Callable[[object], Value],
) -> Value:
    """Return ``convert(function(argument))``, or raise a `PlantError` that says where it failed."""
    try:
        value = function(_private(argument))
    except Exception as error:
        if isinstance(error, PlantError | MemoryError):
            raise
        cause = f"{name} raised {type(error).__name__}{_at_zero(argument)}: {error}"
        raise PlantError(cause + _raising_line(error)) from error
    try:
        if value is None:
            raise InputError("it is None; is a return statement missing?")
        return convert(value)
    except InputError as error:
        cause = f"{name} returned a bad value{_at_zero(argument)}: {error}"
        raise PlantError(cause + _returning_line(function, argument)) from None


def is_users(filename: str) -> bool:
    """Whether a file is neither ours, nor Python's, nor an installed library's."""
    is_library = filename.startswith((*OUR_FOLDERS, os.path.join(sysconfig.get_path("stdlib"), "")))
    return not (is_library or re.search("(site|dist)-packages", filename))


def _at_zero(argument: object) -> str:
    """A formula such as sin(y) / y fails only at the equilibrium, which no trajectory shows."""
    return " at y = 0" if isinstance(argument, np.ndarray) and not argument.any() else ""


def _private(argument: Argument) -> Argument:
    """A copy, so that code which writes into y cannot corrupt the integrator's state."""
    return argument.copy() if isinstance(argument, np.ndarray) else argument


def _raising_line(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    return cite([(frame.filename, frame.lineno or 0) for frame in frames])


def _returning_line(function: Callable[[Argument], object], argument: Argument) -> str:
    """Run the function again, to find the line that first made a NaN, or else that returned."""
    returns: list[tuple[str, int]] = []

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event == "return":
            returns.append((frame.f_code.co_filename, frame.f_lineno))

    profiler = sys.getprofile()
    with np.errstate(divide="raise", over="raise", invalid="raise"):
        # A profiler written in C could not be put back afterwards.
        if profiler is None:
            sys.setprofile(watch)
        try:
            function(_private(argument))
        except Exception as error:
            return _raising_line(error)
        finally:
            if profiler is None:
                sys.setprofile(None)
    return cite(returns)


def cite(places: list[tuple[str, int]]) -> str:
    """Quote the last place in the user's own files, or failing that the first of all."""
    if not places:
        return ""
    own = [place for place in places if is_users(place[0])]
    file, line = own[-1] if own else places[0]
    code = linecache.getline(file, line).strip()
    return f" ({file}, line {line}{': ' if code else ''}{code})"
