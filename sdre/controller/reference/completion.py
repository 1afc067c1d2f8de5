"""A moving reference that gives only some outputs, completed to a path of the whole state."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.polynomial import chebyshev

from models.evaluation.equilibria.outputs import with_outputs
from models.evaluation.plant import Plant
from sdre.controller.reference.elements import FIT, JUMP, TO_SERIES, Element, march
from sdre.controller.reference.inversion import invert, zeros
from solvers.matrices.operator import EPS
from solvers.support.errors import InputError, PlantError
from solvers.support.warning import muted

# Inversion is dense. With so many states and inputs together, it takes about a second an element.
MOST_INVERTED = 100
# A window reaches so many time constants of the zero dynamics beyond the times that it serves.
TIME_CONSTANTS = 16.0
# A zero counts as undamped if that margin would be longer than so many runs, or radians.
UNDAMPED = 1e3
# A window has at least the first number of elements, so that few pulses fall between its nodes.
# Each of its three parts has at most the second, which bounds the pause while it is solved.
FEWEST_ELEMENTS, MOST_ELEMENTS = 8, 200
# So many windows are kept in a run, whose times are visited more than once; and so many knots.
KEPT = 1000


class Window:
    """The outputs, then the state, from `start` until just before `stop`.

    If it `is_cut`, the outputs jump at `stop`. `is_given` marks the outputs that are not free.
    """

    def __init__(
        self, start: float, stop: float, is_cut: bool, is_given: np.ndarray, elements: list[Element]
    ) -> None:
        self.start, self.stop, self.is_cut, self.is_given = start, stop, is_cut, is_given
        values = np.array([each.values for each in elements])
        self._starts = np.array([each.start for each in elements])
        self._halves = np.array([each.stop - each.start for each in elements]) / 2
        self._first = values[:, 0]
        series = TO_SERIES @ (values - values[:, :1])
        slopes = np.pad(chebyshev.chebder(series, axis=1), ((0, 0), (0, 1), (0, 0)))
        self._series = np.stack([series, slopes / self._halves[:, None, None]], axis=1)
        self.is_still, self._outputs = not series.any(), int(is_given.sum())
        outputs, y = np.split(values, [self._outputs], axis=2)
        # How fast each state moves at its fastest, on the mean over an element.
        self.speeds = (np.ptp(y, axis=1) / (2 * self._halves[:, None])).max(axis=0)
        self._slack = JUMP * (FIT * np.ptp(outputs, axis=(0, 1)) + EPS * np.abs(outputs[0, 0]))

    def __call__(self, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outputs, the state and its rate."""
        k, p = max(int(self._starts.searchsorted(t, "right")) - 1, 0), self._outputs
        angle = math.acos(min(max((t - self._starts[k]) / self._halves[k] - 1, -1.0), 1.0))
        change, rate = np.cos(angle * np.arange(len(TO_SERIES))) @ self._series[k]
        values = self._first[k] + change
        return values[:p], values[p:], rate[p:]

    def agrees(self, outputs: np.ndarray, value: np.ndarray) -> bool:
        is_same = np.array_equal(self.is_given, ~np.isnan(value))
        return is_same and bool((np.abs(outputs - value[self.is_given]) <= self._slack).all())


class CompletedPath:
    """The state and its rate, solved for one window of time after another.

    Parameters
    ----------
    signal
        The value of C y at a time, with NaN for an entry that is free.
    rest
        The equilibrium for such a value.
    corners
        Times at which the signal is known not to be smooth.
    span, end
        The length of a window, and the last time that is needed, if there is one.
    """

    def __init__(
        self,
        plant: Plant,
        C: np.ndarray,
        signal: Callable[[float], np.ndarray],
        rest: Callable[[np.ndarray], np.ndarray],
        corners: np.ndarray,
        span: float,
        end: float | None,
    ) -> None:
        self._plant, self._C, self._signal, self._rest = plant, C, signal, rest
        self.corners, self._span, self._end = corners, span, end
        self._missed: list[float] = []
        self.windows: list[Window] = []

    def __call__(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        value, window = self._signal(t), self._window(t)
        outputs, y, rate = window(t)
        if not window.agrees(outputs, value):
            # A pulse fell between the nodes, or the function reads something that has changed.
            self._missed = [*self._missed[-KEPT:], t]
            self.windows.remove(window)
            _, y, rate = self._add(t, None)(t)
        return y, rate

    def speeds(self, t: float) -> np.ndarray:
        """The size of each state's rate about this time. The path is accurate beside that."""
        return self._window(t).speeds

    def _window(self, t: float) -> Window:
        for window in reversed(self.windows):
            if window.start <= t < window.stop:
                return window
        earlier = [each for each in self.windows if 0 <= t - each.stop <= self._span]
        if earlier:
            last = max(earlier, key=lambda each: each.stop)
            with suppress(PlantError):
                if t < (window := self._add(last.stop, last)).stop:
                    return window
        return self._add(t, None)

    def _add(self, t: float, last: Window | None) -> Window:
        with np.errstate(all="ignore"):
            window = self._solve(t, last)
        self.windows = [*self.windows[-(KEPT if self._end else 1) :], window]
        return window

    def _solve(self, t: float, last: Window | None) -> Window:
        """The window from t, which goes on from the `last` one if that ended there."""
        plant, value = self._plant, self._signal(t)
        is_given = ~np.isnan(value)
        C, anchor = self._C[is_given], None
        if last is not None and not last.is_cut and last.agrees(last(t)[0], value):
            anchor = last(t)[1]
        guess = self._guess(value) if anchor is None else anchor
        modes = zeros(plant, C, guess, t) if len(C) else np.empty(0)
        decays = np.abs(modes.real) * UNDAMPED > np.maximum(np.abs(modes), 1 / self._span)
        margin = TIME_CONSTANTS / np.abs(modes.real[decays]).min(initial=math.inf)
        goal = t + max(self._span, margin)
        if self._end is not None and t <= self._end:
            goal = self._end + self._span / MOST_ELEMENTS

        core, is_cut = self._elements(is_given, t, goal)
        stop = core[-1].stop if core else math.nextafter(t, math.inf)
        after = [] if is_cut else self._elements(is_given, stop, stop + margin)[0]
        # An undamped mode never forgets where it began, so it begins here.
        looks_back = last is None and decays.all() and bool(core)
        before = self._elements(is_given, t, t - margin)[0][::-1] if looks_back else []
        elements = [*before, *core, *after]
        was_still = anchor is None or (last is not None and last.is_still)
        is_constant = all((each.values == value[is_given]).all() for each in elements)
        if not core or not len(C) or (is_constant and was_still and not plant.is_time_varying):
            values = np.tile(np.append(value[is_given], self._rest(value)), (len(TO_SERIES), 1))
            return Window(t, stop, is_cut, is_given, [Element(t, t + self._span, values)])

        # Outside the run, a function may go where the plant cannot.
        inside = [
            e for e in elements if e.stop > min(t, 0) and e.start < max(self._end or math.inf, stop)
        ]
        with suppress(PlantError):
            path, is_solved = invert(plant, C, elements, guess, anchor is not None, modes)
            if is_solved or len(inside) == len(elements):
                return Window(t, stop, is_cut, is_given, path)
        path = invert(plant, C, inside, guess, anchor is not None, modes)[0]
        return Window(t, stop, is_cut, is_given, path)

    def _guess(self, value: np.ndarray) -> np.ndarray:
        """The equilibrium; or, as for a speed whose position is a state, the first state."""
        with suppress(InputError), muted():
            return self._rest(value)
        plant, is_given = self._plant, ~np.isnan(value)
        return with_outputs(plant.first.y, self._C[is_given], value[is_given], plant.scale)

    def _elements(self, is_given: np.ndarray, t: float, goal: float) -> tuple[list[Element], bool]:
        """The elements from t towards the goal, and whether the signal is cut off before it."""

        def given(time: float) -> np.ndarray:
            value = self._signal(time)
            if (np.isnan(value) == is_given).any():
                raise PlantError("other entries are free")
            return value[is_given]

        knots, longest = np.union1d(self.corners, self._missed), abs(goal - t) / FEWEST_ELEMENTS
        elements: list[Element] = []
        with suppress(PlantError):
            elements += islice(march(given, t, goal, longest, knots), MOST_ELEMENTS)
        has_arrived = bool(elements) and goal in elements[-1][:2]
        return elements, not has_arrived and len(elements) < MOST_ELEMENTS
