"""RMS error, peak input, time in saturation and settling time, from the integrator's own steps.

Each step leaves a row: t, ‖y − r‖², the largest |uᵢ|, and how far the input is asked to go beyond
its nearest limit. Between two rows, each is taken for a parabola. A time that appears twice marks
a corner or a jump, across which nothing is interpolated.
"""

import math
from array import array
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdre.controller.actuation.limits import Limits
from sdre.records import Trajectory

# The run has settled once its error stays within this share of its largest error.
SETTLED = 0.02
# A step gets rows inside it where ‖y − r‖² leaves its chord by more than this share. Half of it
# would quarter the figures' error, which is about 1e-4, and interpolate more of the steps.
BEND, MOST_PIECES = 1e-2, 32
# The rows are summed up and dropped once they hold this many numbers.
MOST_PENDING = 200_000
COLUMNS = 4


class Figures:
    """Gathers the figures of one run. It costs no evaluation of the loop."""

    def __init__(self, limits: Limits | None) -> None:
        self._limits, self._rows = limits, array("d")
        # Of the rows that were dropped: ∫‖y − r‖², the largest ‖y − r‖² and |uᵢ|, the time in
        # saturation, and the last time outside the settling band.
        self._totals = np.zeros(5)
        # The last time and squared error, with the length and slope of the step that ended there.
        self._last: tuple[float, float, float, float] = 0.0, 0.0, 0.0, 0.0
        self._floor = 0.0
        self._input: tuple[np.ndarray | None, float, float] = None, 0.0, 0.0

    def start(self, t: float, square: float, u: np.ndarray, wanted: np.ndarray) -> None:
        """Begin a smooth stretch, with the squared error and the input just after t."""
        self._drop_after(t)
        self._input = None, 0.0, 0.0
        self._rows.fromlist([t, square, *self._of_input(u, wanted)])
        self._last = t, square, 0.0, 0.0

    def step(
        self,
        t: float,
        square: float,
        u: np.ndarray,
        wanted: np.ndarray,
        square_at: Callable[[float], float],
    ) -> None:
        """Add the end of a step. `square_at` gives the squared error within it."""
        before, first, last_span, last_slope = self._last
        if (span := t - before) <= 0:
            return
        if len(self._rows) > MOST_PENDING:
            self._sum_up()
        slope, middle = (square - first) / span, None
        if last_span:
            bend = abs(slope - last_slope) / (span + last_span) * span * span / 4
        else:
            middle = square_at(before + span / 2)
            bend = abs(middle - (first + square) / 2)
        allowed = BEND * max(first, square, self._floor, middle or 0.0)
        if bend > allowed > 0:
            pieces = math.ceil(min(bend / allowed, MOST_PIECES**2) ** 0.5)
            for piece in range(1, pieces):
                inside = before + span * piece / pieces
                self._rows.fromlist([inside, square_at(inside), math.nan, math.nan])
        elif middle is not None:
            self._rows.fromlist([before + span / 2, middle, math.nan, math.nan])
        self._rows.fromlist([t, square, *self._of_input(u, wanted)])
        self._last, self._floor = (t, square, span, slope), max(self._floor, SETTLED**2 * square)

    def path(self, times: np.ndarray, errors: np.ndarray, inputs: np.ndarray) -> None:
        """Add a step by many columns of y − r and u. No input meets a limit in mid-step."""
        if len(self._rows) > MOST_PENDING:
            self._sum_up()
        rows = np.empty((len(times), COLUMNS))
        rows[:, 0], rows[:, 3] = times, self._input[2]
        rows[:, 1], rows[:, 2] = np.einsum("ij,ij->j", errors, errors), np.abs(inputs).max(axis=0)
        self._rows.frombytes(rows.tobytes())

    def added_to(self, run: Trajectory, t: float) -> Trajectory:
        """The run, which has reached t, with its figures."""
        self._drop_after(t)
        if not (t > 0 and self._rows and np.isfinite(totals := self._with_rows()).all()):
            return run
        integral, largest, peak, saturated, outside = totals.tolist()
        return replace(
            run,
            rms_error=math.sqrt(max(integral, 0.0) / t),
            peak_input=peak,
            saturated_time=saturated,
            settling_time=outside if self._rows[1 - COLUMNS] <= SETTLED**2 * largest else None,
        )

    def save(self) -> np.ndarray:
        return np.concatenate([self._totals, self._rows])

    def restore(self, saved: np.ndarray) -> None:
        self._totals, rows = np.split(saved, [len(self._totals)])
        self._rows = array("d", rows.tobytes())

    def _of_input(self, u: np.ndarray, wanted: np.ndarray) -> tuple[float, float]:
        """The largest |uᵢ|, and the excess over the nearest limit, which is negative within it."""
        known, peak, excess = self._input
        if u is not known:
            sizes = np.abs(u)
            peak, excess = sizes.item(sizes.argmax()), self._excess(u) if self._limits else -1.0
            if excess == 0:
                excess = max(self._excess(wanted), 0.0)
            self._input = u, peak, excess
        return peak, excess

    def _excess(self, u: np.ndarray) -> float:
        assert self._limits is not None
        beyond = np.maximum(u - self._limits.high, self._limits.low - u)
        return beyond.item(beyond.argmax())

    def _drop_after(self, t: float) -> None:
        """Ctrl-C may have come between a step's rows and its acceptance."""
        while self._rows and self._rows[-COLUMNS] > t:
            del self._rows[-COLUMNS:]

    def _sum_up(self) -> None:
        self._totals, self._rows = self._with_rows(), self._rows[-COLUMNS:]

    def _with_rows(self) -> np.ndarray:
        integral, largest, peak, saturated, outside = self._totals
        rows = np.array(self._rows).reshape(-1, COLUMNS)
        t, squares = rows[:, :2].T
        left, right = _curvatures(t, squares)
        spans, curvature = np.diff(t), _between(t, left, right)
        integral += spans @ ((squares[:-1] + squares[1:]) / 2 - curvature * spans**2 / 6)
        tops = _tops(t, squares, left, right)
        largest = tops.max(initial=largest)
        # The last exit from the band comes after the largest error, so the one so far will do.
        if (above := np.flatnonzero(tops > SETTLED**2 * largest)).size:
            k = above[-1]
            first, last = squares[k : k + 2] - SETTLED**2 * largest
            outside = t[k] + spans[k] * _crossing(first, last, curvature[k] * spans[k] ** 2)

        t, _, peaks, excess = rows[~np.isnan(rows[:, 2])].T
        ends, tops = np.maximum(peaks[:-1], peaks[1:]), _tops(t, peaks, *_curvatures(t, peaks))
        if self._limits:  # An input that has reached its limit goes no further.
            tops = np.where(np.isin(ends, np.abs(self._limits)), ends, tops)
        peak = tops.max(initial=peak)
        low, high = np.minimum(excess[:-1], excess[1:]), np.maximum(excess[:-1], excess[1:])
        shares = np.divide(high, high - low, out=1.0 * (low >= 0), where=(low < 0) & (high > 0))
        return np.array([integral, largest, peak, saturated + np.diff(t) @ shares, outside])


def _curvatures(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The second divided differences about the left and the right end of each interval.

    At a corner the other end's stands in, and between two corners both are zero.
    """
    second = np.full(len(t), np.nan)
    with np.errstate(all="ignore"):
        second[1:-1] = np.diff(np.diff(values) / np.diff(t)) / (t[2:] - t[:-2])
    is_known = np.isfinite(second)
    second[~is_known] = 0.0
    left = np.where(is_known[:-1], second[:-1], second[1:])
    return left, np.where(is_known[1:], second[1:], left)


def _between(t: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The second divided difference at the middle of each interval, of the cubic through it."""
    spans = np.diff(t, prepend=t[0], append=t[-1])
    before, after = spans[:-2] + spans[1:-1] / 2, spans[2:] + spans[1:-1] / 2
    return left + (right - left) * before / np.where(before > 0, before + after, 1.0)


def _tops(t: np.ndarray, values: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The maximum in each interval. With the lesser of its curvatures, no jump is overshot."""
    bulge, rise = -np.maximum(left, right) * np.diff(t) ** 2, np.abs(np.diff(values))
    tops, inside = np.maximum(values[:-1], values[1:]), bulge > rise
    tops[inside] += bulge[inside] * (1 - rise[inside] / bulge[inside]) ** 2 / 4
    return tops


def _crossing(first: float, last: float, curvature: float) -> float:
    """Where in [0, 1] a parabola between these values falls to zero; 1 if it ends above zero."""
    slope = last - first - curvature
    root = math.sqrt(max(slope**2 - 4 * curvature * first, 0.0))
    if last > 0 or (slope >= 0 and curvature >= 0):
        return 1.0
    return 2 * first / (root - slope) if slope < 0 else (slope + root) / (-2 * curvature)
