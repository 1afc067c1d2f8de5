"""What is kept of a run: its evenly spaced samples, and the peaks between them."""

import math
from array import array

import numpy as np

from sdre.records import Trajectory

# Larger plants are drawn as fields, and have too many extremes to keep.
MOST_SIGNALS = 64
# The candidates for peaks are thinned out once they hold this many more numbers.
MOST_PENDING = 200_000


class Samples:
    """A row for each sample: t, y, u, the estimate and the cost."""

    def __init__(self, times: np.ndarray, states: int, inputs: int, estimates: int) -> None:
        self.times, self.kept = times, 0
        self._states, self._signals = slice(1, 1 + states), 1 + states + inputs
        self.storage = np.empty((len(times), self._signals + estimates + 1))
        self.is_small = states + inputs <= MOST_SIGNALS
        self._keep_candidates(np.empty(0))
        self.holds = array("d")

    def add(
        self, t: float, y: np.ndarray, u: np.ndarray, estimate: np.ndarray, cost: float
    ) -> None:
        np.concatenate([[t], y, u, estimate, [cost]], out=self.storage[self.kept])
        self.kept += 1

    @property
    def next_time(self) -> float:
        """The time of the first sample that is not yet kept, or infinity."""
        return self.times.item(self.kept) if self.kept < len(self.times) else math.inf

    def offer(self, rows: np.ndarray | list[float]) -> None:
        """Take note of a row (t, y, u) between the samples, or of several, in order of time."""
        self._between += array("d", rows if isinstance(rows, list) else rows.tobytes())
        if len(self._between) > self._most:
            self._keep_candidates(self.peaks)

    def hold(self, t: float, u: np.ndarray) -> None:
        """Take note of an input that is held from t on, while there is room."""
        values = array("d", u.tolist())
        if len(self.holds) < MOST_PENDING and values != self.holds[-len(values) :]:
            self.holds += array("d", [t]) + values

    def _keep_candidates(self, rows: np.ndarray) -> None:
        self._between, self._most = array("d", rows.tobytes()), rows.size + MOST_PENDING

    @property
    def peaks(self) -> np.ndarray:
        """The rows offered at which a signal goes beyond all else between the samples around it."""
        rows = np.array(self._between).reshape(-1, self._signals)
        samples = self.rows[:, : self._signals]
        if not (len(rows) and len(samples)):
            return rows
        interval = np.searchsorted(samples[:, 0], rows[:, 0], "right") - 1
        starts = np.flatnonzero(np.diff(interval, prepend=-2))
        ends = samples[interval, 1:], samples[np.minimum(interval + 1, len(samples) - 1), 1:]
        is_peak = np.zeros(len(rows), bool)
        for sign in (1, -1):
            values = sign * rows[:, 1:]
            highest = np.maximum.reduceat(values, starts).repeat(np.diff([*starts, len(rows)]), 0)
            beats = (values == highest) & (values > np.maximum(sign * ends[0], sign * ends[1]))
            # Of a plateau, such as an input at its limit, one point will do.
            beats[1:] &= ~(beats[:-1] & (interval[1:] == interval[:-1])[:, None])
            is_peak |= beats.any(axis=1)
        return rows[is_peak & (rows[:, 0] > samples[interval, 0])]

    @property
    def rows(self) -> np.ndarray:
        return self.storage[: self.kept]

    @property
    def estimate(self) -> np.ndarray:
        return self.rows[:, self._signals : -1].T

    def restore(self, rows: np.ndarray, peaks: np.ndarray, holds: np.ndarray) -> None:
        self.storage[: len(rows)], self.kept = rows, len(rows)
        self._keep_candidates(peaks)
        self.holds = array("d", holds.tobytes())

    def trajectory(self, cause: str | None) -> Trajectory:
        rows, holds = self.rows, None
        if 0 < len(self.holds) < MOST_PENDING:
            holds = np.array(self.holds).reshape(-1, 1 + self._signals - self._states.stop).T
        return Trajectory(
            t=rows[:, 0].copy(),
            y=rows[:, self._states].T,
            u=rows[:, self._states.stop : self._signals].T,
            running_cost=rows[:, -1].copy(),
            cause=cause,
            peaks=self.peaks.T if self.is_small else None,
            holds=holds,
        )
