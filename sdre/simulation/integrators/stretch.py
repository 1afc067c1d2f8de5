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


class AcceptedStep(NamedTuple):
    """An accepted step, which ends at time `t` in `state`.

    `at` gives the state at a sample time within the step. A step too long to show the peaks of
    the signals by its ends has a `path`, which gives rows of (t, y, u) through it.
    """

    t: float
    state: np.ndarray
    at: Callable[[float], np.ndarray]
    path: Callable[[], np.ndarray] | None = None


# Called after each step. It returns a new absolute tolerance, or None to keep the old one.
StepCallback = Callable[[AcceptedStep], np.ndarray | None]
