"""The Riccati equation of a finite horizon, for a plant frozen as it is now."""

import functools
import time
import weakref
from typing import Any

import numpy as np

from solvers.arguments import as_number, as_positive, check_tolerance
from solvers.balanced import require_dense
from solvers.equation import Equation
from solvers.errors import InputError, RiccatiError
from solvers.horizon.problems import Continuous, Held, is_semidefinite
from solvers.matrices.convert import as_symmetric, to_dense
from solvers.solution import Solution
from solvers.warning import warn

# A residual is warned of above this multiple of tol, and refused above this size.
WARNED, REFUSED = 100, 1e-3

# What was prepared for each equation in use, with the period and terminal weight that it is for.
_PREPARED: "weakref.WeakKeyDictionary[Equation, tuple[Any, Continuous | Held]]"
_PREPARED = weakref.WeakKeyDictionary()


def solve_horizon(
    equation: Equation,
    terminal: Any,
    remaining: float,
    period: float | None = None,
    tol: float = 1e-8,
) -> Solution:
    """Minimise the equation's cost over the `remaining` time, plus yᵀ·terminal·y at its end.

    The cost from y is yᵀEᵀXEy, and the input now is u = −Ky. With a `period`, the input is held
    for that long at a time, starting now, and the last interval takes what is left. Calls with the
    same equation share most of their work. At and beyond the end, EᵀXE is the terminal weight.
    """
    started = time.perf_counter()
    remaining = max(as_number(remaining, "remaining"), 0.0)
    check_tolerance("tol", tol)
    with np.errstate(all="ignore"):
        try:
            problem = _prepared(equation, terminal, period)
            P, K, residual = problem.solve(remaining)
            residual += problem.rounding_of_gain(P)
        except RiccatiError:
            raise
        except np.linalg.LinAlgError:
            residual = np.inf
    if not residual <= REFUSED:
        raise RiccatiError(
            f"the cost over the remaining time {remaining:g} is beyond double precision, as when "
            "no input reaches an unstable mode; add an input, or shorten the horizon"
        )
    if residual > WARNED * tol:
        text = f"the finite horizon is ill-conditioned: its residual is {residual:.0e}"
        warn(text, "horizon accuracy")
    stats = {"seconds": time.perf_counter() - started}
    return problem.plant.solution(P, K, residual, "dense", stats)


def _prepared(equation: Equation, terminal: Any, period: float | None) -> Continuous | Held:
    size = equation.size
    if equation not in _PREPARED:
        require_dense(size, "a finite horizon", "leave out terminal_weight")
    is_array = isinstance(terminal, np.ndarray) and terminal.dtype == float
    if not (is_array and terminal.shape == (size, size)):
        terminal = to_dense(as_symmetric(terminal, "terminal_weight", size))
    key = (period, terminal.tobytes())
    known, problem = _PREPARED.get(equation, (None, None))
    if problem is None or known != key:
        weight = _checked(key[1], size)
        if period is None:
            problem = Continuous(equation, weight)
        else:
            problem = Held(equation, weight, as_positive(period, "period"))
        _PREPARED[equation] = key, problem
    return problem


@functools.lru_cache(maxsize=1)
def _checked(entries: bytes, size: int) -> np.ndarray:
    weight = as_symmetric(np.frombuffer(entries).reshape(size, size), "terminal_weight", size)
    if not is_semidefinite(weight):
        raise InputError("terminal_weight must be positive semidefinite, but rewards some states")
    return weight
