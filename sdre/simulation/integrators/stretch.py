"""A stretch of time over which a loop is smooth, and the steps that cross it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Times that differ by less than this share of themselves are one instant.
INSTANT = 1e-12


class Stretch(NamedTuple):
    """From `state` at time `t` to `end`. `rtol` applies to the distance from `origin`."""

    t: float
    state: np.ndarray
    end: float
    rtol: float
    atol: np.ndarray
    max_step: float
    origin: np.ndarray


# The state at a sample time within a step.
Interpolant = Callable[[float], np.ndarray]
# Called after each step with its last time and state, its interpolant and, if the step is too long
# to show the peaks of the signals by its ends, rows of (t, y, u) through it. It returns a new
# absolute tolerance, or None to keep the old one.
StepCallback = Callable[[float, np.ndarray, Interpolant, np.ndarray | None], np.ndarray | None]
