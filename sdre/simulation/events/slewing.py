"""Rate limits in continuous time.

Within a step, the input is clipped to what it can reach from its value at the start of that step.
That is exact unless it starts to slew, or turns round, within the step. Such a step is taken again.
"""

from collections.abc import Callable

import numpy as np

from sdre.controller.actuation.delay import SAME_TIME
from sdre.simulation.loop.closed_loop import ClosedLoop

# The shares of a step at which it is checked. Slewing that starts late shows only near the end.
CHECKS = (0.5, 0.875, 0.98)
# Where it starts or stops slewing, it may have turned round at once. These shares show that.
EARLY_CHECKS = tuple(4.0**-k for k in range(10, 0, -1))
# The input may be off by so many times rtol, since it has the error of the interpolated state.
MARGIN = 2.0


class StepTooLongError(Exception):
    """The input broke its rate limits within the step that ends at `t`."""

    def __init__(self, t: float) -> None:
        self.t = t


class SlewMonitor:
    """Checks every step of a loop with rate limits."""

    def __init__(self, loop: ClosedLoop, rtol: float) -> None:
        self._loop, self._rtol, self._largest = loop, rtol, np.zeros(loop.inputs)
        # On which side of each input its wanted value lay after the last step.
        self._sides = np.full(loop.inputs, np.nan)

    def check(
        self, start: float, t: float, state: np.ndarray, interpolant: Callable[[float], np.ndarray]
    ) -> None:
        """Raise `StepTooLongError` unless shorter steps would give the same input."""
        loop, rates = self._loop, self._loop.feedback.rate_limits
        assert rates is not None
        (before, u), last, latest = loop.anchor, loop.command(t, state), loop.latest
        if last is None:
            return
        sides, largest = np.sign(last.wanted - last.u), np.maximum(self._largest, np.abs(last.u))
        early = () if np.array_equal(sides, self._sides) else EARLY_CHECKS
        for share in (*early, *CHECKS, 1.0):
            time = start + share * (t - start)
            action = last if share == 1 else loop.command(time, interpolant(time))
            assert action is not None
            before, u = time, rates.around(u, time - before).clip(action.u)
            rounding = SAME_TIME * t * np.abs(action.u - loop.anchor[1]) / (t - start)
            if (np.abs(action.u - u) > MARGIN * self._rtol * largest + rounding).any():
                raise StepTooLongError(t)
        # The loop is left as it was at the end of the step, which saves a solve.
        self._sides, self._largest, loop.latest = sides, largest, latest
        loop.t = latest.t if latest else loop.t
