"""A reference that moves: its value and its rate at each time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sdre.controller.reference.angles import Angles
from solvers.matrices.operator import EPS
from solvers.support.arguments import as_array, as_vector, check_choice
from solvers.support.errors import InputError, PlantError

# A path is differenced over this share of the time span. A longer step would blur fast motion.
STEP = 1e-6
# The step changes by this ratio, at most so often, while it does not resolve the path.
RATIO, REFINEMENTS = 128, 4
# The share of a rate that may be rounding.
BLUR = 1e-7


class FunctionPath:
    """A function of time, whose rate is found by differences that never straddle a jump.

    A plant's differences cannot serve here: they assume a smooth function, and a set-point steps.
    """

    def __init__(self, at: Callable[[float], np.ndarray], span: float, end: float | None) -> None:
        self.value, self._span, self._end = at, span, end

    def __call__(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The value and its rate. Each entry keeps the longest step that resolves it."""
        # The step is a power of two, so that t + step is exact.
        here, step = self.value(t), 2.0 ** round(math.log2(STEP * max(abs(t), self._span)))
        rate, is_open = np.zeros_like(here), np.ones(len(here), bool)
        for level in range(REFINEMENTS):
            slope, beyond, bend = self._smoothest(t, here, step)
            rate[is_open] = slope[is_open]
            if level == 0:
                rate = self._sharpened(t, here, step, rate, bend)
            is_open &= bend > 1e-8 * np.abs(here) + 1e-3 * step * np.abs(slope)
            if not is_open.any():
                return here, rate
            step /= RATIO
        # An entry that jumps at t itself takes its rate from the values beside t.
        return here, np.where(is_open & (np.abs(slope - beyond) > np.abs(beyond)), beyond, rate)

    def _sharpened(
        self, t: float, here: np.ndarray, step: float, rate: np.ndarray, bend: np.ndarray
    ) -> np.ndarray:
        """The rate from longer steps, where rounding blurs that of a large, slow value."""
        rounding = 8 * EPS * np.abs(here)
        for _ in range(REFINEMENTS):
            is_blurred = (bend <= rounding) & (rate != 0) & (rounding > BLUR * step * np.abs(rate))
            if not is_blurred.any():
                break
            try:
                slope, _, bend = self._smoothest(t, here, step * RATIO)
            except PlantError:
                break
            rate = np.where(is_blurred & (step * np.abs(slope - rate) <= rounding), slope, rate)
            step *= RATIO
        return rate

    def _smoothest(self, t: float, here: np.ndarray, step: float) -> np.ndarray:
        """The rate with and without the value at t, and the second difference.

        Each entry is taken from the side that bends less; at a corner from ahead, since that is
        what a held input must follow.
        """
        # A function may be undefined outside the run, as an interpolant is.
        steps = [-step] if not 0 <= t < 2 * step else []
        if self._end is None or t + 2 * step <= self._end or not steps:
            steps.append(step)
        sides: list[np.ndarray] = []
        for side in steps:
            try:
                near, far = self.value(t + side) - here, self.value(t + 2 * side) - here
            except PlantError:
                if side == steps[-1] and not sides:
                    raise
                continue
            rates = (4 * near - far) / (2 * side), (far - near) / side
            sides.append(np.array([*rates, np.abs(far - 2 * near)]))
        behind, ahead = sides[0], sides[-1]
        is_corner = step * np.abs(ahead[0] - behind[0]) > 1e3 * ahead[2]
        return np.where(is_corner | (ahead[2] <= behind[2]), ahead, behind)


def table_rows(table: Mapping[str, Any]) -> list[object]:
    rows = table.get("values")
    rows = rows.toarray() if rows is not None and hasattr(rows, "toarray") else rows
    return list(rows) if rows is not None and np.iterable(rows) else []


class TabulatedPath:
    """Values at given times, interpolated between them and held beyond them.

    `complete` turns a row into a vector of numbers.
    """

    def __init__(
        self,
        table: Mapping[str, Any],
        complete: Callable[[object], np.ndarray],
        angles: Angles | None,
    ) -> None:
        from scipy.interpolate import CubicSpline, PPoly

        for key in table:
            check_choice("set_point's key", key, ("times", "values", "interpolation"))
        if "times" not in table or "values" not in table:
            raise InputError("set_point as a table needs both times and values")
        kind = table.get("interpolation", "linear")
        check_choice("set_point's interpolation", kind, ("linear", "step", "cubic"))
        times = as_vector(table["times"], "set_point's times", None)
        rows = table_rows(table)
        if len(rows) != len(times):
            raise InputError(f"set_point's values must have a row for each of {len(times)} times")
        spans = np.diff(times)
        if (spans < 0).any() or (kind == "cubic" and not (len(spans) and spans.all())):
            raise InputError(
                "set_point's times must rise. A time given twice makes a step, unless the "
                "interpolation is cubic"
            )
        values = as_array([complete(row) for row in rows], "set_point's values")
        if angles is not None and kind != "step":
            values = angles.unwrapped(times, values)
        self.times, self.values = times, values
        if kind == "cubic":
            self.curve = CubicSpline(times, values)
            self.corners = times[[0, -1]]
        else:
            kept = np.flatnonzero(spans)
            slopes = np.diff(values, axis=0)[kept] / spans[kept, None] * (kind == "linear")
            self.corners = np.unique(times)
            pieces = np.array([slopes, values[kept]])
            self.curve = PPoly(pieces, self.corners) if len(kept) else None

    def __call__(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The value and its rate."""
        if self.times[0] <= t < self.times[-1]:
            return self.curve(t), self.curve(t, 1)
        value = self.values[0 if t < self.times[0] else -1]
        return value, np.zeros_like(value)
