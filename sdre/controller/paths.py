"""A reference that moves: its value and its rate at each time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from solvers.arguments import as_array, as_vector, check_choice
from solvers.errors import InputError

Path = Callable[[float], np.ndarray]

# A path is differenced over this share of the time span.
STEP = 1e-6
# The step is cut by 100, at most so often, while it is too long to resolve the path.
REFINEMENTS = 4


class Differenced:
    """A function of time, whose rate is found by differences that never straddle a jump."""

    def __init__(self, value: Path, span: float, end: float | None) -> None:
        self.value, self._span, self._end = value, span, end

    def __call__(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The value and its rate."""
        here, step = self.value(t), STEP * max(abs(t), self._span)
        for _ in range(REFINEMENTS):
            rate, bend = self._smoothest(t, here, step)
            if (bend <= 1e-8 * np.abs(here) + 1e-3 * step * np.abs(rate)).all():
                break
            step /= 100
        return here, rate

    def _smoothest(self, t: float, here: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The rate and the second difference, entry by entry from the side that bends less."""
        # A function may be undefined outside the run, as an interpolant is.
        sides = [-step] if not 0 <= t < 2 * step else []
        if self._end is None or t + 2 * step <= self._end or not sides:
            sides.append(step)
        rates, bends = [], []
        for side in sides:
            near, far = self.value(t + side) - here, self.value(t + 2 * side) - here
            rates.append((4 * near - far) / (2 * side))
            bends.append(np.abs(far - 2 * near))
        first = bends[0] < bends[-1]
        return np.where(first, rates[0], rates[-1]), np.where(first, bends[0], bends[-1])


class Table:
    """Values at given times, interpolated between them and held beyond them.

    `complete` turns a row, which may leave entries free, into a state.
    """

    def __init__(self, table: Mapping[str, Any], complete: Callable[[Any], np.ndarray]) -> None:
        from scipy.interpolate import CubicSpline, PPoly

        for key in table:
            check_choice("set_point's key", key, ("times", "values", "interpolation"))
        if "times" not in table or "values" not in table:
            raise InputError("set_point as a table needs both times and values")
        kind = table.get("interpolation", "linear")
        check_choice("set_point's interpolation", kind, ("linear", "step", "cubic"))
        times = as_vector(table["times"], "set_point's times", None)
        rows = table["values"]
        rows = rows.toarray() if hasattr(rows, "toarray") else rows
        rows = list(rows) if np.iterable(rows) else []
        if len(rows) != len(times):
            raise InputError(f"set_point's values must have a row for each of {len(times)} times")
        spans = np.diff(times)
        if (spans < 0).any() or (kind == "cubic" and not (len(spans) and spans.all())):
            raise InputError(
                "set_point's times must rise. A time given twice makes a step, unless the "
                "interpolation is cubic"
            )
        values = as_array([complete(row) for row in rows], "set_point's values")
        self.times, self.values = times, values
        if kind == "cubic":
            self._curve = CubicSpline(times, values)
            self.corners = times[[0, -1]]
        else:
            kept = np.flatnonzero(spans)
            slopes = np.diff(values, axis=0)[kept] / spans[kept, None] * (kind == "linear")
            self.corners = np.unique(times)
            self._curve = (
                PPoly(np.array([slopes, values[kept]]), self.corners) if len(kept) else None
            )

    def __call__(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The value and its rate."""
        if self.times[0] <= t < self.times[-1]:
            return self._curve(t), self._curve(t, 1)
        value = self.values[0 if t < self.times[0] else -1]
        return value, np.zeros_like(value)
