"""The record of a run's controls and Riccati solves."""

from array import array

import numpy as np

from solvers.equation.solution import Solution

COUNTS = ("iterations", "bandwidth", "rank", "degree")
COLUMNS = ("t", "seconds", "residual", *COUNTS)


class History:
    """How many controls there were and how long they took, and a row for each new solution."""

    def __init__(self) -> None:
        self.controls, self.seconds = 0, 0.0
        self.rows = array("d")
        self._latest: Solution | None = None

    def note(self, t: float, solution: Solution | None, seconds: float) -> None:
        self.controls += 1
        self.seconds += seconds
        if solution is not self._latest and solution is not None:
            self._latest, stats = solution, solution.stats
            counts = [np.nan if stats.get(name) is None else stats[name] for name in COUNTS]
            self.rows.fromlist([t, seconds, solution.residual, *counts])

    def columns(self) -> dict[str, np.ndarray]:
        table = np.array(self.rows).reshape(-1, len(COLUMNS))
        return {
            name: values.copy()
            for name, values in zip(COLUMNS, table.T, strict=True)
            if name not in COUNTS or np.isfinite(values).any()
        }
