"""A stretch of time over which a loop is smooth, and the base of what steps through it."""

from typing import NamedTuple

import numpy as np


class Stretch(NamedTuple):
    """From `state` at time `t` to `end`. `rtol` applies to the distance from `origin`."""

    t: float
    state: np.ndarray
    end: float
    rtol: float
    atol: np.ndarray
    max_step: float
    origin: np.ndarray


class Stepper:
    """It has reached `state` at time `t`, and is `finished` at the end of its stretch."""

    def __init__(self, stretch: Stretch) -> None:
        self.t, self.state, self.end, self.rtol, self.atol, self.max_step, self.origin = stretch
        self.finished = False

    def step(self) -> bool:
        """Take one step; False if it shrank to nothing."""
        raise NotImplementedError

    def at(self, t: float) -> np.ndarray:
        """The state at a sample time within the last step."""
        raise NotImplementedError
