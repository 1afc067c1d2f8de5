"""States and inputs at any times, from which a search starts."""

from typing import NamedTuple

import numpy as np

from sdre.records import Trajectory

# A trace is thinned beyond this many numbers, but keeps at least so many steps.
MOST_NUMBERS, LEAST_STEPS = 2_000_000, 32


class Path(NamedTuple):
    """A row of y and of u for each of the times t, which rise."""

    t: np.ndarray
    y: np.ndarray
    u: np.ndarray

    def at(self, times: np.ndarray) -> "Path":
        """By linear interpolation."""
        places = np.interp(times, self.t, np.arange(len(self.t)))
        before = np.minimum(places.astype(int), len(self.t) - 2)
        share = (places - before)[:, None]
        y, u = (rows[before] + share * (rows[before + 1] - rows[before]) for rows in self[1:])
        return Path(times, y, u)


class StepRecord:
    """The integrator's steps along a run, which resolve it whatever its samples are."""

    def __init__(self) -> None:
        self._steps: list[tuple[float, np.ndarray, np.ndarray]] = []
        self._count, self._stride = 0, 1

    def add(self, t: float, y: np.ndarray, u: np.ndarray) -> None:
        if self._count % self._stride == 0:
            self._steps.append((t, y.copy(), u.copy()))
        self._count += 1
        if len(self._steps) > max(MOST_NUMBERS // (len(y) + len(u)), 2 * LEAST_STEPS):
            self._steps, self._stride = self._steps[::2], 2 * self._stride

    def path(self, run: Trajectory) -> Path:
        """The steps, with the run's samples where there are none, as before a checkpoint."""
        steps = self._steps
        first = steps[0][0] if steps else run.t[-1]
        early = [row for row in zip(run.t, run.y.T, run.u.T, strict=True) if row[0] < first]
        steps = [row for row in early + steps if row[0] < run.t[-1]]
        steps.append((run.t[-1], run.y[:, -1], run.u[:, -1]))
        return Path(*(np.array(column) for column in zip(*steps, strict=True)))
