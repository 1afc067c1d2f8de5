"""Tell a run that is slow from one that will never end."""

import math
from contextlib import suppress

import numpy as np

from sdre.simulation.events.scan import locate_jump
from sdre.simulation.loop.closed_loop import ClosedLoop
from solvers.support.errors import SdreError

# Growth beyond the first state's size (or 1) that counts as a blow-up, and that suggests one.
BLOW_UP, SUSPECT_GROWTH = 1e12, 1e3
# A run has stalled if STALL_STEPS steps cover less than STALL_SHARE of its time. If the state is
# large and still growing, or slides along a discontinuity, DOUBTFUL_SHARE applies instead.
STALL_SHARE, DOUBTFUL_SHARE, STALL_STEPS = 1e-6, 1e-2, 2000
# Sliding is tested after every so many steps, and must be found twice in a row.
SLIDING_STEPS = 100


class IntegrationError(Exception):
    """The integrator cannot go on from the last state that it reached."""


class BreakdownMonitor:
    """Checks every step, and raises `IntegrationError` on a blow-up, a stall or chattering."""

    def __init__(
        self, loop: ClosedLoop, t_final: float, scale: float, stiff_method: str = "BDF"
    ) -> None:
        self._stiff_method = stiff_method
        self._loop, self._t_final, self._scale = loop, t_final, max(scale, 1.0)
        self._steps, self._peak, self._last_test, self._sliding = 0, 0.0, 0.0, 0
        # The time and the peak when progress was last checked.
        self._mark = 0.0, math.inf

    @property
    def has_grown(self) -> bool:
        return self._peak > SUSPECT_GROWTH * self._scale

    def check_size(self, largest: float, cost: float) -> None:
        if not (largest <= BLOW_UP * self._scale and math.isfinite(cost)):
            raise IntegrationError("the state blew up")
        self._peak = max(self._peak, largest)

    def check_progress(self, t: float, state: np.ndarray, sizes: np.ndarray) -> None:
        self._steps += 1
        if self._steps % SLIDING_STEPS:
            return
        step, self._last_test = (t - self._last_test) / SLIDING_STEPS, t
        is_slow = step * STALL_STEPS < DOUBTFUL_SHARE * self._t_final
        self._sliding = self._sliding + 1 if is_slow and self._slides(t, state, sizes, step) else 0
        if self._sliding == 2:
            raise self.breakdown("the integrator is stalled at a jump of y′")
        if self._steps % STALL_STEPS:
            return
        (before, peak), self._mark = self._mark, (t, self._peak)
        diverging = self.has_grown and self._peak > 1.01 * peak
        if t - before < (DOUBTFUL_SHARE if diverging else STALL_SHARE) * self._t_final:
            raise self.breakdown(f"the integrator stalled for {STALL_STEPS} steps")

    def breakdown(self, symptom: str) -> IntegrationError:
        if self.has_grown:
            return IntegrationError(f"the state blew up, and {symptom}")
        return IntegrationError(
            f"{symptom}. The loop may be singular or chattering here; try limits or "
            f"sample_period, or for a stiff plant the method {self._stiff_method}"
        )

    def _slides(self, t: float, state: np.ndarray, sizes: np.ndarray, step: float) -> bool:
        """Whether the rate jumps within a few steps along itself, as on a switching surface."""
        with suppress(SdreError):
            move = 8 * step * self._loop.rate(t, state)

            def rate(share: float) -> np.ndarray:
                return self._loop.rate(t, state + share * move)[:-1] / sizes

            change, here = np.abs(rate(1.0) - rate(0.0)).max(), np.abs(rate(0.0)).max()
            return change > 0.01 * here and locate_jump(rate, 0.0, 1.0, halvings=20) is not None
        return False
