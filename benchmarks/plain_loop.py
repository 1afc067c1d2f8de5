"""A plain closed loop around `solve_ivp`, at its fastest settings for a given accuracy."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.timing import LOADING_SECONDS, best_time

# From the state to its rate and the running cost.
Rate = Callable[[np.ndarray], tuple[np.ndarray, float]]

TOLERANCES = [10.0**-digits for digits in range(3, 11)]
# The peer must match our error in the cost, but need not get below this.
GOOD_ENOUGH = 1e-6


class _TooSlow(Exception):
    pass


def integrate(
    rate: Rate, y0: np.ndarray, t_final: float, rtol: float, limit: float = math.inf, **options: Any
) -> float:
    """The cost, which is integrated as one more state."""
    deadline = time.perf_counter() + limit

    def both(_: float, state: np.ndarray) -> np.ndarray:
        if time.perf_counter() > deadline:
            raise _TooSlow
        return np.append(*rate(state[:-1]))

    span, start = (0, t_final), np.append(y0, 0.0)
    run = solve_ivp(both, span, start, t_eval=[t_final], rtol=rtol, atol=rtol / 100, **options)
    return float(run.y[-1, -1]) if run.success else math.nan


def fastest(
    rate: Rate,
    y0: np.ndarray,
    t_final: float,
    methods: Sequence[dict[str, Any]],
    exact: float | None,
    error: float | None,
) -> dict[str, Any]:
    """The record of the quickest method, each at the loosest tolerance that reaches `error`."""
    if exact is None or error is None:
        return {"failure": "not run"}
    best, limit, goal = None, math.inf, max(GOOD_ENOUGH, error)
    for options in methods:
        with suppress(_TooSlow, np.linalg.LinAlgError):
            for rtol in TOLERANCES:
                started = time.perf_counter()
                cost = integrate(rate, y0, t_final, rtol, limit, **options)
                if abs(cost / exact - 1) <= goal:
                    best, limit = (rtol, options, cost), time.perf_counter() - started
                    break
    if best is None:
        return {"failure": "too inaccurate"}
    (rtol, options, cost), seconds = best, limit
    if seconds < LOADING_SECONDS:
        seconds, cost = best_time(lambda: integrate(rate, y0, t_final, rtol, **options))
    return {"seconds": seconds, "error": abs(cost / exact - 1), "method": options["method"]}
