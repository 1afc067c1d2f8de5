"""The size of each state of a loop, which the default absolute tolerance follows."""

import numpy as np

from models.evaluation.plant import DENSE_STATES, OUTGROWN
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.loop.delayed_loop import DelayedLoop

# A peak counts for at most this many times the mean, and for at least the inverse square of this
# times itself. A smaller number would spend steps on the tails of ordinary runs.
TRANSIENT = 100.0
# An integral's size starts from this share of a guess. Too small a size only costs steps.
CAUTION = 1e-3
# Nearness to a set-point tightens the tolerance to no less than this share of the state, since the
# plant's rounding would exceed it. A large, stiff plant has more rounding.
LEAST_SHARE, LEAST_SHARE_LARGE = 1e-12, 1e-9


class Scales:
    """How far each entry of x strays from its `origin`, which is the first set-point.

    Attributes
    ----------
    sizes
        How large each entry gets: its peak, or what the others can drive it to.
    deviations
        The same for its distance from the origin, on which the cost is charged.
    """

    def __init__(
        self, loop: ClosedLoop, excursion: np.ndarray, t_final: float, rtol: float
    ) -> None:
        self._loop, self._t_final = loop, t_final
        self.origin = loop.rest(0.0)
        least = LEAST_SHARE if loop.true_plant.size <= DENSE_STATES else LEAST_SHARE_LARGE
        self._least_share = min(least / rtol, 1.0)
        # The integral of each distance and its largest value, up to the last review.
        self._reviewed, self._area, self._largest = 0.0, np.zeros(loop.size), np.zeros(loop.size)
        self._ceilings = np.full(loop.size, np.inf)
        self._resize(np.pad(excursion, (0, loop.size - len(excursion))))

    def follow(self, t: float, state: np.ndarray) -> bool:
        """Take note of a state. Returns whether the sizes have changed."""
        distances = np.abs(state - self.origin)[:-1]
        has_faded = t > 2 * self._reviewed and self._review(t, distances)
        if not (has_faded or np.count_nonzero(distances > self._bounds)):
            return False
        self._ceilings[distances > self._bounds] = np.inf
        self._resize(np.maximum(self._peaks, distances))
        return True

    def _review(self, t: float, distances: np.ndarray) -> bool:
        """Put a ceiling on the states whose mean so far is far below their peak, if there are any.

        A slow decay over many decades, as in chemical kinetics, is then followed to its end.
        """
        self._area += distances * (t - self._reviewed)
        self._reviewed, self._largest = t, np.maximum(self._largest, distances)
        ceilings = TRANSIENT * self._area / t
        has_faded = OUTGROWN * ceilings < np.minimum(self._largest, self.deviations)
        has_faded &= self.deviations > self._floors
        self._ceilings[has_faded] = ceilings[has_faded]
        return bool(has_faded.any())

    def _resize(self, peaks: np.ndarray) -> None:
        self._peaks = peaks
        self.sizes = self.deviations = self._driven(peaks)
        self._floors = self.deviations / TRANSIENT**2
        if self.origin.any():
            self.sizes = self._driven(np.maximum(peaks, np.abs(self.origin[:-1])))
            self._floors = np.maximum(self._floors, self._least_share * self.sizes)
        self.deviations = np.minimum(self.deviations, self._ceilings).clip(self._floors, self.sizes)
        self._bounds = OUTGROWN * self.deviations

    def _driven(self, peaks: np.ndarray) -> np.ndarray:
        loop, feedback = self._loop, self._loop.feedback
        states = loop.true_plant.scale_for(peaks[: loop.true_plant.size])
        parts, modelled = [states], states[: feedback.plant.size]
        if loop.is_continuous and feedback.estimator:
            parts.append(modelled)
        if loop.is_continuous and feedback.integral:
            parts.append(CAUTION * self._t_final * (np.abs(feedback.integral.C) @ modelled))
        if isinstance(loop, DelayedLoop):
            parts += 2 * [modelled, *parts[1 + bool(feedback.estimator) :]]
        return np.maximum(peaks, np.concatenate(parts))
