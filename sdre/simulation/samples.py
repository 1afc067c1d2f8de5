"""What is kept of a run: its evenly spaced samples, and the peaks between them."""

import numpy as np

from sdre.records import Trajectory
from sdre.simulation.peaks import MOST_SIGNALS, Peaks


class Samples:
    """A row for each sample: t, y, u, the estimate and the cost."""

    def __init__(self, times: np.ndarray, states: int, inputs: int, estimates: int) -> None:
        self.times, self.kept = times, 0
        self._states, self._signals = slice(1, 1 + states), 1 + states + inputs
        self._rows = np.empty((len(times), self._signals + estimates + 1))
        self.peaks = (
            Peaks(np.empty((0, self._signals))) if states + inputs <= MOST_SIGNALS else None
        )

    def add(
        self, t: float, y: np.ndarray, u: np.ndarray, estimate: np.ndarray, cost: float
    ) -> None:
        row = self._rows[self.kept]
        np.concatenate([[t], y, u, estimate, [cost]], out=row)
        if self.peaks and self.kept:
            self.peaks.close(self._rows[self.kept - 1, : self._signals], row[: self._signals])
        self.kept += 1

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self.kept]

    @property
    def estimate(self) -> np.ndarray:
        return self.rows[:, self._signals : -1].T

    def restore(self, rows: np.ndarray, peaks: np.ndarray) -> None:
        self._rows[: len(rows)], self.kept = rows, len(rows)
        self.peaks = self.peaks and Peaks(peaks)

    def trajectory(self, cause: str | None) -> Trajectory:
        rows = self.rows
        return Trajectory(
            t=rows[:, 0].copy(),
            y=rows[:, self._states].T,
            u=rows[:, self._states.stop : self._signals].T,
            running_cost=rows[:, -1].copy(),
            cause=cause,
            peaks=self.peaks.rows().T if self.peaks else None,
        )
