"""Watch one product converge: calibrate its error estimate, and notice when it stalls."""

import numpy as np

# The estimate is multiplied by this, beside its measured optimism.
SAFETY = 3.0
# So many earlier answers show how far their estimates were off.
WITNESSES = 4
# Above this, an estimate says nothing of the estimates near convergence.
ROUGH = 1e-2
# The share of its optimism that the estimate is still suspected of after a better measurement.
GRUDGE = 0.7
LEAST_OPTIMISM = 0.5
# So many steps without progress end the iteration: where rounding may be the cause, and elsewhere.
SHORT_PATIENCE, PATIENCE = 3, 8
MAX_STEPS = 50


class Progress:
    """`optimism` is the largest recent ratio of an answer's true error to its estimate."""

    def __init__(self, optimism: float) -> None:
        self.optimism = optimism
        self.estimates: list[float] = []
        self._answers: list[np.ndarray] = []

    def note(self, answer: np.ndarray, sizes: np.ndarray, estimate: float) -> float:
        """Return the error of this answer, against which the earlier ones are measured."""
        ratios = [
            (np.linalg.norm(old - answer, axis=0) / sizes).max() / guessed
            for old, guessed in zip(self._answers, self.estimates[-WITNESSES:], strict=True)
            if 0 < guessed < ROUGH
        ]
        if ratios:
            self.optimism = max(*ratios, GRUDGE * self.optimism, LEAST_OPTIMISM)
        self.estimates.append(estimate)
        self._answers = [*self._answers, answer][-WITNESSES:]
        return SAFETY * self.optimism * estimate

    @property
    def is_hopeless(self) -> bool:
        is_lost = not np.isfinite(self.estimates[-1]) or len(self.estimates) > MAX_STEPS
        return is_lost or self.has_stalled(PATIENCE)

    @property
    def has_levelled_off(self) -> bool:
        return self.has_stalled(SHORT_PATIENCE if self.estimates[-1] < ROUGH else PATIENCE)

    def has_stalled(self, steps: int) -> bool:
        """Whether the last `steps` failed to halve the best estimate before them."""
        before, since = self.estimates[:-steps], self.estimates[-steps:]
        return bool(before) and not min(since) < min(before) / 2
