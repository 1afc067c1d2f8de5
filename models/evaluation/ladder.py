"""Find the step for a central difference, in any units, by trying steps of every size.

As the step grows, a difference quotient is first lost in rounding, then steady, and then bent by
the function's curvature or by a kink. Rounding can also look steady, where it swallows a term
whole, and so can a bounded term under a huge step. So the right step is the one just below the
first bend.
"""

from typing import NamedTuple

import numpy as np

from models.evaluation.field import Field
from solvers.matrices.operator import EPS

# Not a power of two, for which arithmetic would be exact and hide its rounding.
RATIO = 4.3
LOWEST, HIGHEST = 1e-24, 1e5
# A change of the quotient by less than this share of it is of no account.
STEADY = 1e-11
# Curvature multiplies the error by more than this from each rung to the next. Rounding does not.
GROWTH = 6.0
# An error that leaps by this factor marks a kink, or else the step at which rounding sets in.
LEAP = 1e3
# Relative to the search's reference: the coarsest rounding that is taken for such, and the step
# for an entry that shows no bend at all.
COARSEST_ROUNDING, STRAIGHT_STEP = 1e-7, 1e-4
# How many rungs a step stays below a kink, and below the edge of the function's domain.
BELOW_KINK, BELOW_EDGE = 5, 4


class Survey(NamedTuple):
    """For each row: the rung of its step, and its rounding error beyond what its terms explain."""

    steps: np.ndarray
    quotients: np.ndarray
    rung: np.ndarray
    is_bent: np.ndarray
    noise: np.ndarray


class Ladder:
    """Steps of every size from one state."""

    def __init__(self, field: Field, y: np.ndarray) -> None:
        self._field, self._y = field, y
        # This only places the search, which spans some thirty decades around it.
        self._reference = max(np.abs(y).max(), 1.0)
        rungs = np.log(HIGHEST * self._reference / LOWEST) / np.log(RATIO)
        self.steps = LOWEST * RATIO ** np.arange(int(rungs))
        self._centre = field.at(y[None])[0]
        terms = np.abs(self._centre) + field.spread(y, 1e-9 * y) / 1e-9 + field.magnitude
        self._rounding = 30 * EPS * terms

    def survey(self, moved: np.ndarray) -> Survey:
        """What every row does as the states marked in `moved` step together."""
        h, count = self.steps[:, None], len(self.steps)
        rates = self._field.at(self._y + np.vstack([h, -h]) * moved)
        above, below = rates[:count], rates[count:]
        with np.errstate(all="ignore"):
            slope = (above - below) / (2 * h)
            curvature = (above + below - 2 * self._centre) / (2 * h**2)
            change = np.diff(slope, axis=0)
            odd, even = np.abs(change) * h[1:], np.abs(np.diff(curvature, axis=0)) * h[1:] ** 2
            least = self._rounding + STEADY * np.abs(slope[:-1]) * h[1:]
            least_even = least + STEADY * np.abs(curvature[:-1]) * h[1:] ** 2
            limit = np.minimum.reduce(
                [
                    _first(_thrice(_grows(odd, least, GROWTH))),
                    _first(_thrice(_grows(even, least_even, GROWTH))),
                    _first(self._kinks(change, odd, least)) - BELOW_KINK,
                    _first(~np.isfinite(slope)) - BELOW_EDGE,
                ]
            )
            seen = np.fmax.accumulate(np.where(odd > least, odd, 0.0))
            is_clean = (seen + self._rounding / 30 <= STEADY * np.abs(slope[1:]) * h[1:]) | (
                np.fmax.accumulate(odd) == 0
            )
        straight = _first(is_clean & (h[1:] >= STRAIGHT_STEP * self._reference)) + 1
        is_bent = np.isfinite(limit)
        rung = np.clip(np.where(is_bent, limit, straight), 0, count - 1).astype(int)
        noise = np.where(rung > 0, seen[rung - 1, np.arange(len(rung))], 0.0) / RATIO
        return Survey(self.steps, slope, rung, is_bent, noise)

    def _kinks(self, change: np.ndarray, error: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The leaps that are not rounding: too coarse for it, or followed by an exact 1/h."""
        leaps = _grows(error, least, LEAP)
        decays = np.abs(change[:-1] / change[1:] / RATIO - 1) < 1e-3
        tail = np.zeros_like(leaps)
        tail[:-2] = decays[:-1] & decays[1:] & (error > least)[:-2]
        later_leaps = np.zeros_like(leaps)
        later_leaps[:-1] = leaps[1:]
        is_coarse = self.steps[:-1, None] > COARSEST_ROUNDING * self._reference
        return leaps & (is_coarse | (_next(tail) < _next(later_leaps)))


def hidden_noise(field: Field, y: np.ndarray) -> np.ndarray:
    """Each row's rounding error from constants inside it, such as the ones in exp(y) − 1."""
    return Ladder(field, y).survey(np.random.default_rng(0).uniform(1, 2, len(y))).noise


def _grows(error: np.ndarray, least: np.ndarray, factor: float) -> np.ndarray:
    """Where an error that counts exceeds all those below it by this factor."""
    below = np.zeros_like(error)
    below[1:] = np.fmax.accumulate(error)[:-1]
    return (error > least) & (error > factor * below)


def _thrice(marks: np.ndarray) -> np.ndarray:
    return marks[:-2] & marks[1:-1] & marks[2:]


def _first(marks: np.ndarray) -> np.ndarray:
    """The lowest marked rung of each row, or infinity."""
    return np.where(marks.any(axis=0), marks.argmax(axis=0), np.inf)


def _next(marks: np.ndarray) -> np.ndarray:
    """For each rung, the nearest marked one at or above it, or infinity."""
    rungs = np.where(marks, np.arange(len(marks))[:, None], np.inf)
    return np.minimum.accumulate(rungs[::-1])[::-1]
