"""Cut a function of time into elements, on each of which it is a polynomial."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from solvers.matrices.operator import EPS
from solvers.support.errors import PlantError

# A higher degree allows longer elements, but its derivatives magnify rounding more.
DEGREE = 12
NODES = chebyshev.chebpts2(DEGREE + 1)
# From the values at the nodes to the Chebyshev coefficients, and to the derivative on [−1, 1].
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))
DERIVATIVE = chebyshev.chebvander(NODES, DEGREE - 1) @ chebyshev.chebder(TO_SERIES)
HALVES = [chebyshev.chebvander((NODES + side) / 2, DEGREE) @ TO_SERIES for side in (-1, 1)]
# The error of a fit, as a share of the signal's range. Its derivatives lose several digits more.
FIT = 1e-10
# An element is long enough once its error is this share of what is allowed.
NEARLY = 1e-2
# Bisection that gets to this share of the length has met a point where the signal is not smooth.
EDGE = 0.1
# Where bisection ends with this many times the allowed error, the signal jumps.
JUMP = 1e4
BISECTIONS = 80


class Element(NamedTuple):
    """The values at the nodes of an interval of time, one a row."""

    start: float
    stop: float
    values: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return self.start + (NODES + 1) / 2 * (self.stop - self.start)

    def halves(self) -> list["Element"]:
        ends = self.start, (self.start + self.stop) / 2, self.stop
        return [Element(ends[k], ends[k + 1], HALVES[k] @ self.values) for k in (0, 1)]


def unresolved(values: np.ndarray) -> np.ndarray:
    """An estimate of the error of the polynomials through values at the nodes."""
    return np.abs(TO_SERIES[-2:] @ values).max(axis=-2)


def march(
    signal: Callable[[float], np.ndarray], t: float, goal: float, longest: float, knots: np.ndarray
) -> Iterator[Element]:
    """Elements from t towards the goal, which end early where the signal jumps or is undefined.

    Each is as long as it can be, so that it ends at any corner. None spans one of the `knots`.
    """
    ahead, length = math.copysign(1.0, goal - t), longest
    last = signal(t)
    while t != goal:
        coming = knots[ahead * (knots - t) > 0]
        limit = min([goal, *coming[[0, -1]]] if len(coming) else [goal], key=lambda s: abs(s - t))
        # Equal parts leave no sliver before the limit.
        parts = math.ceil(abs(limit - t) / length)
        end = limit if parts == 1 else t + (limit - t) / parts
        element, is_cut = _longest(signal, t, float(end), last)
        if element is not None:
            yield element
        if element is None or is_cut:
            return
        t, last = (
            (element.stop, element.values[-1]) if ahead > 0 else (element.start, element.values[0])
        )
        length = min(longest, max(4 * (element.stop - element.start), length / 4))


def _longest(
    signal: Callable[[float], np.ndarray], t: float, end: float, first: np.ndarray
) -> tuple[Element | None, bool]:
    """The longest element from t towards `end`, and whether the signal is cut off behind it.

    `first` is the value from which it goes on at t.
    """
    good, bad, trial, best, spread = t, end, end, None, np.zeros(len(first))
    background, worst = spread, math.inf
    for _ in range(BISECTIONS):
        element, error, excess = _sampled(signal, t, trial), spread, math.inf
        # The error of a smooth signal would not rise so steeply. Where a derivative jumps, the
        # element must end as soon as the error leaves its background.
        is_edge = abs(bad - good) < EDGE * abs(good - t)
        if element is not None:
            values = np.vstack([element.values, first])
            spread = np.maximum(spread, np.ptp(values, axis=0))
            sizes = np.abs(values).max(axis=0) + spread * max(abs(t), abs(end)) / abs(end - t)
            rounding = 4 * EPS * sizes + np.finfo(float).tiny
            gap = np.abs(values[0 if trial > t else -2] - first) / JUMP
            error, allowed = np.maximum(unresolved(element.values), gap), FIT * spread + rounding
            excess = (error / allowed).max(initial=0.0)
        share = excess
        if is_edge and element is not None:
            share = (error / np.minimum(allowed, background / EDGE + rounding)).max()
        if share <= 1 and (trial == end or share >= (3 * EDGE if is_edge else NEARLY)):
            return element, False
        if share <= 1:
            good, best, background = trial, element, background if is_edge else error
        else:
            bad, worst = trial, excess
        trial = (good + bad) / 2
        if trial in (good, bad):
            break
    return best, worst > JUMP


def _sampled(signal: Callable[[float], np.ndarray], t: float, end: float) -> Element | None:
    element = Element(min(t, end), max(t, end), np.empty((0, 0)))
    times = element.times
    times[-1] = math.nextafter(element.stop, -math.inf)  # A step belongs to what follows it.
    try:
        return element._replace(values=np.array([signal(each) for each in times.tolist()]))
    except PlantError:
        return None
