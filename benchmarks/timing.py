"""Time a job."""

import math
import time
from collections.abc import Callable
from typing import Any

# A job is repeated until it has run this long, or this often; the best time counts.
BUDGET_SECONDS, MAX_REPEATS = 0.6, 200
# One or two runs are at the mercy of noise, so the budget stretches to let a job have three.
STRETCH, FEW_REPEATS = 3, 3
# A job that takes longer than this runs once.
LOADING_SECONDS = 2.0


def best_time(job: Callable[[], Any], patience: float = 1.0) -> tuple[float, Any]:
    """The least time of several runs, and the result of that run. A slow job runs once."""
    best, kept, spent = math.inf, None, 0.0
    for repeats in range(1, MAX_REPEATS + 1):
        started = time.perf_counter()
        result = job()
        seconds = time.perf_counter() - started
        if seconds < best:
            best, kept = seconds, result
        spent += seconds
        # A first run may have loaded code, which only a slow job can afford to count.
        if repeats == 1 and seconds < LOADING_SECONDS:
            continue
        if spent > patience * BUDGET_SECONDS * (1 if repeats >= FEW_REPEATS else STRETCH):
            break
    return best, kept
