"""Gain, phase and delay margins at an input, from the crossings of its frequency response."""

import cmath
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from sdre.controller.linearisation.loop import LinearisedLoop
from sdre.controller.linearisation.response import CHANGE, NEGLIGIBLE, ROUNDS, InputResponse

# A sampled loop is tried with delays in steps of this share of a period, through so many periods
# from no delay, and as many around the estimate from the phase. More finds narrower windows.
DELAY_STEP, PERIODS = 1 / 16, 8
# The first step at which it is unstable is then halved so often.
BISECTIONS = 24


class Margins(NamedTuple):
    """How far one input may change, by itself, before the loop is unstable.

    A loop that is not stable has none: its factors are 1, and its phase and delay 0.

    Attributes
    ----------
    gain_low, gain_high : float
        The loop is stable while the input is multiplied by a factor between these. They are 0 and
        inf if no factor from 1e-9 to 1e9 makes it unstable.
    phase : float
        The least lag or lead that makes it unstable, in degrees; inf if the loop gain is never 1.
    delay : float
        The least further delay that makes it unstable, of which the controller does not know. Under
        `sample_period` it shifts the held input, so it is not quite the phase over its frequency.
    """

    gain_low: float
    gain_high: float
    phase: float
    delay: float


NO_MARGINS = Margins(1.0, 1.0, 0.0, 0.0)


class Crossing(NamedTuple):
    """A frequency, and the factor or the lag in radians that puts a pole there."""

    frequency: float
    change: float


class Crossings(NamedTuple):
    """The margins, and the crossings that set the first three. An infinite one has none."""

    margins: Margins
    low: Crossing | None = None
    high: Crossing | None = None
    phase: Crossing | None = None

    @property
    def marked(self) -> list[Crossing]:
        return [each for each in (self.low, self.high, self.phase) if each]


def obstacle(loop: LinearisedLoop, most_states: int) -> str | None:
    """Why this loop's margins are not computed, if they are not."""
    if loop.size > most_states:
        return f"the loop has {loop.size:,} states, which is more than {most_states:,}"
    if loop.period != loop.plant.period:
        return "slow sensors make the loop periodic, so that it has no one frequency response"
    return None


def find_crossings(response: InputResponse) -> Crossings:
    """The margins of a stable loop."""
    # |L| = 1 where Re T = −1/2, and a factor k puts a pole where T = 1/(k − 1).
    level = 0.5
    response.follow_delay(level)
    lags = [
        Crossing(frequency, cmath.phase(T / (1 + T)))
        for frequency, T in _roots(response, lambda T: T.real + 0.5, lambda _: True)
        if frequency > 0
    ]
    least, most = _real_extremes(response)
    while response.loop.delay and level > max(most[1], NEGLIGIBLE):
        level /= 2
        response.follow_delay(level)
        least, most = _real_extremes(response)
    low = Crossing(least[0], 1 + 1 / least[1]) if least[1] < -1 - NEGLIGIBLE else None
    high = Crossing(most[0], 1 + 1 / most[1]) if most[1] > NEGLIGIBLE else None
    phase = min(lags, key=lambda lag: abs(lag.change), default=None)
    delay = min((lag.change % math.tau / lag.frequency for lag in lags), default=math.inf)
    margins = Margins(
        low.change if low else 0.0,
        high.change if high else math.inf,
        math.degrees(abs(phase.change)) if phase else math.inf,
        _held_delay(response, period, delay) if (period := response.loop.period) else delay,
    )
    return Crossings(margins, low, high, phase)


def _real_extremes(response: InputResponse) -> tuple[tuple[float, float], tuple[float, float]]:
    """The least and the largest real value that T takes, each after its frequency."""
    ends = [0, -1] if response.loop.period else [0]
    found = [(response.frequencies.item(k), response.values.item(k).real) for k in ends]

    def may_matter(T: complex) -> bool:
        reached = [-1.0, NEGLIGIBLE, *(value for _, value in found)]
        return abs(T) > (1 - CHANGE) * (max(reached) if T.real > 0 else -min(reached))

    for frequency, T in _roots(response, np.imag, may_matter):
        found.append((frequency, T.real))
    return min(found, key=lambda each: each[1]), max(found, key=lambda each: each[1])


def _roots(
    response: InputResponse,
    part: Callable[[np.ndarray], np.ndarray],
    may_matter: Callable[[complex], bool],
) -> Iterator[tuple[float, complex]]:
    """Each frequency at which this part of T is zero, with T. The largest |T| come first."""

    def function(frequency: float, sign: float = 1.0) -> float:
        return sign * float(part(np.array(response.at(frequency))))

    grid, values = response.frequencies, response.values
    parts = part(values)
    signs, sizes = np.sign(parts), np.abs(parts)
    intervals = [(k, k + 1) for k in np.flatnonzero(signs[:-1] != signs[1:])]
    # Two crossings may lie between neighbours, where the curve only just passes zero.
    is_dip = (sizes[1:-1] <= np.minimum(sizes[:-2], sizes[2:])) & (np.diff(signs, 2) == 0)
    is_dip &= sizes[1:-1] < np.diff(sizes, 2)
    intervals += [(k, k + 2) for k in np.flatnonzero(is_dip)]
    for first, last in sorted(intervals, key=lambda ends: -abs(values[ends[0]])):
        if not any(map(may_matter, values[first : last + 1])):
            continue
        points = [grid[first], grid[last]]
        if last > first + 1:
            start, width, sign = grid[first], grid[last] - grid[first], signs[first]
            dip = minimize_scalar(
                lambda x, start, width, sign: function(start + x * width, sign),
                bounds=(0, 1),
                args=(start, width, sign),
            )
            points.insert(1, start + dip.x * width)
        ends = [function(point) for point in points]
        for k in range(len(points) - 1):
            if np.sign(ends[k]) != np.sign(ends[k + 1]):
                root = brentq(function, *points[k : k + 2], xtol=math.ulp(points[-1]), disp=False)
            elif len(points) == 2:  # The root is at one end, to rounding.
                root = points[int(abs(ends[1]) < abs(ends[0]))]
            else:
                continue
            yield float(root), response.at(root)


def _held_delay(response: InputResponse, period: float, estimate: float) -> float:
    """The delay margin of a sampled loop, given the one that its phase suggests.

    A delay is a mere lag of the phase only at whole periods. So this searches between them.
    """
    steps = np.arange(0, PERIODS, DELAY_STEP) + DELAY_STEP
    if math.isfinite(estimate):
        start = max(math.floor(estimate / period) - PERIODS // 2, 0)
        steps = np.union1d(steps, start + steps)
    stable = 0.0
    for unstable in (period * steps).tolist():
        if not _is_stable_with(response, unstable):
            break
        stable = unstable
    else:
        return estimate
    for _ in range(BISECTIONS):
        middle = (stable + unstable) / 2
        is_stable = _is_stable_with(response, middle)
        stable, unstable = (middle, unstable) if is_stable else (stable, middle)
    return stable


def _is_stable_with(response: InputResponse, delay: float) -> bool:
    """Nyquist's criterion: the return difference of the change must not wind around zero."""
    for _ in range(ROUNDS):
        difference = 1 + response.values - response.delayed(delay)
        turns = np.angle(difference[1:] * difference[:-1].conj())
        if not response.divide(np.abs(turns) > math.pi / 2):
            break
    return bool(abs(turns.sum()) < math.pi / 2)
