"""The size of each state of a loop, which the default absolute tolerance follows."""

import numpy as np

from models.evaluation.plant import DENSE_STATES
from sdre.simulation.closed_loop import ClosedLoop
from sdre.simulation.options import Options

# The sizes are found again when a state outgrows its own by this factor.
OUTGROWN = 10.0
# Where nothing tells a size, it starts from this share of a guess. Too small costs only steps.
CAUTION = 1e-3
# Nearness to a set-point tightens the tolerance to no less than this share of the state, since the
# plant's rounding would show. That of a large, stiff one shows sooner.
FINEST, FINEST_LARGE = 1e-12, 1e-9


class Scales:
    """How far each entry of x strays from its `origin`, which is the first set-point.

    Attributes
    ----------
    sizes
        How large each entry gets: its peak, or what the others can drive it to.
    spreads
        The same for its distance from the origin, on which the cost is charged.
    """

    def __init__(self, loop: ClosedLoop, reach: np.ndarray, options: Options) -> None:
        self._loop, self._t_final = loop, options.t_final
        self.origin = loop.rest(0.0)
        finest = FINEST if loop.process.size <= DENSE_STATES else FINEST_LARGE
        self._least_share = min(finest / options.rtol, 1.0)
        self._resize(np.pad(reach, (0, loop.size - len(reach))))

    def follow(self, state: np.ndarray) -> bool:
        """Take note of a state. Returns whether the sizes have changed."""
        distances = np.abs(state - self.origin)[:-1]
        if (distances <= self._bounds).all():
            return False
        self._resize(np.maximum(self._peaks, distances))
        return True

    def _resize(self, peaks: np.ndarray) -> None:
        self._peaks = peaks
        self.sizes = self.spreads = self._driven(peaks)
        if self.origin.any():
            self.sizes = self._driven(np.maximum(peaks, np.abs(self.origin[:-1])))
            self.spreads = self.spreads.clip(self._least_share * self.sizes, self.sizes)
        self._bounds = OUTGROWN * self.spreads

    def _driven(self, peaks: np.ndarray) -> np.ndarray:
        loop, feedback = self._loop, self._loop.feedback
        states = loop.process.scale_for(peaks[: loop.process.size])
        parts, seen = [states], states[: feedback.plant.size]
        if loop.is_continuous and feedback.estimator:
            parts.append(seen)
        if loop.is_continuous and feedback.integral:
            parts.append(CAUTION * self._t_final * (np.abs(feedback.integral.C) @ seen))
        return np.maximum(peaks, np.concatenate(parts))
