"""Calibrate the error estimate of one product, and notice when it stalls."""

import numpy as np

# The estimate is multiplied by this, and by its effectivity index.
SAFETY = 3.0
# The effectivity index is measured on this many earlier answers. An older index fades by the
# forgetting factor, but not below the least.
WINDOW, FORGETTING, LEAST_EFFECTIVITY = 4, 0.7, 0.5
# An estimate above this says nothing of the estimates near convergence.
ROUGH = 1e-2
# So many steps without progress end the iteration: where rounding may be the cause, and elsewhere.
SHORT_PATIENCE, PATIENCE = 3, 8
MAX_STEPS = 50


class Convergence:
    """`effectivity` is the largest recent ratio of an answer's true error to its estimate."""

    def __init__(self, effectivity: float) -> None:
        self.effectivity = effectivity
        self.estimates: list[float] = []
        self._answers: list[np.ndarray] = []

    def calibrated(self, answer: np.ndarray, sizes: np.ndarray, estimate: float) -> float:
        """The error of this answer. The errors of the earlier answers are measured against it."""
        ratios = [
            (np.linalg.norm(old - answer, axis=0) / sizes).max() / old_estimate
            for old, old_estimate in zip(self._answers, self.estimates[-WINDOW:], strict=True)
            if 0 < old_estimate < ROUGH
        ]
        if ratios:
            self.effectivity = max(*ratios, FORGETTING * self.effectivity, LEAST_EFFECTIVITY)
        self.estimates.append(estimate)
        self._answers = [*self._answers, answer][-WINDOW:]
        return SAFETY * self.effectivity * estimate

    @property
    def has_failed(self) -> bool:
        is_lost = not np.isfinite(self.estimates[-1]) or len(self.estimates) > MAX_STEPS
        return is_lost or self.has_stalled(PATIENCE)

    @property
    def has_levelled_off(self) -> bool:
        return self.has_stalled(SHORT_PATIENCE if self.estimates[-1] < ROUGH else PATIENCE)

    def is_too_slow(self, reduction: float) -> bool:
        """Whether the recent rate would not gain this factor within the steps that are left."""
        before, left = self.estimates[:-PATIENCE], MAX_STEPS - len(self.estimates)
        if len(before) < PATIENCE:
            return False
        return bool((min(self.estimates) / min(before)) ** (left / PATIENCE) > reduction)

    def has_stalled(self, steps: int) -> bool:
        """Whether the last `steps` failed to halve the best estimate before them."""
        before, since = self.estimates[:-steps], self.estimates[-steps:]
        return bool(before) and not min(since) < min(before) / 2
