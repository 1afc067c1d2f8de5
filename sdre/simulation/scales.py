"""The size of each state of a loop, which the default absolute tolerance follows."""

import numpy as np

from sdre.simulation.closed_loop import ClosedLoop

# The sizes are found again when a state outgrows its own by this factor.
OUTGROWN = 10.0
# Where nothing tells a size, it starts from this share of a guess. Too small costs only steps.
CAUTION = 1e-3


class Scales:
    """`sizes` is how large each entry of x gets: its peak, or what the others can drive it to."""

    def __init__(self, loop: ClosedLoop, reach: np.ndarray, t_final: float) -> None:
        self._loop, self._t_final = loop, t_final
        self._resize(np.pad(reach, (0, loop.size - len(reach))))

    def follow(self, magnitudes: np.ndarray) -> bool:
        """Take note of |x|. Returns whether the sizes have changed."""
        if (magnitudes <= self._bounds).all():
            return False
        self._resize(np.maximum(self._peaks, magnitudes))
        return True

    def _resize(self, peaks: np.ndarray) -> None:
        loop, feedback = self._loop, self._loop.feedback
        states = loop.process.scale_for(peaks[: loop.process.size])
        parts, seen = [states], states[: feedback.plant.size]
        if loop.is_continuous and feedback.estimator:
            parts.append(seen)
        if loop.is_continuous and feedback.integral:
            parts.append(CAUTION * self._t_final * (np.abs(feedback.integral.C) @ seen))
        self._peaks, self.sizes = peaks, np.maximum(peaks, np.concatenate(parts))
        self._bounds = OUTGROWN * self.sizes
