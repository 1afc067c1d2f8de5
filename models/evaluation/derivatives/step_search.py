"""Find the step for a central difference, in any units, by trying steps of every size.

As the step grows, a difference quotient is first lost in rounding, then steady, and then bent by
the function's curvature or by a kink. Rounding can also look steady, where it swallows a term
whole, and so can a bounded term under a huge step. So the right step is the one just below the
first bend.
"""

from typing import NamedTuple

import numpy as np

from models.evaluation.derivatives.vector_field import VectorField
from solvers.matrices.operator import EPS

# The trial steps are LOWEST · RATIOᵏ, for the levels k = 0, 1, … The ratio is irrational, so that
# rounding errors follow no pattern from one level to the next.
RATIO = 19**0.5
LOWEST, HIGHEST = 1e-24, 1e5
# A change of the quotient by less than this share of it is ignored.
STEADY = 1e-11
# Curvature multiplies the error by more than this from each level to the next. Rounding does not.
GROWTH = 6.0
# An error that leaps by this factor marks a kink, or else the step at which rounding sets in.
LEAP = 1e3
# Steps above this share of the state, or of 1, are coarse. Rounding is not expected to set in so
# late, and an entry that shows no bend at all gets the first coarse step that is clear of rounding.
COARSE = 1e-4
# How many levels a step stays below a kink, and below the edge of the function's domain.
BELOW_KINK, BELOW_EDGE = 5, 4


class StepTrial(NamedTuple):
    """The difference quotients and their errors, for each level of step and each row.

    Attributes
    ----------
    hidden, own
        The rounding errors that come from constants inside the row, and from the step itself.
    level, is_bent
        The level of each row's best step, and whether a longer step would be wrong.
    """

    quotients: np.ndarray
    hidden: np.ndarray
    own: np.ndarray
    level: np.ndarray
    is_bent: np.ndarray


class StepSearch:
    """Trial steps of every size from one state."""

    def __init__(self, field: VectorField, y: np.ndarray) -> None:
        self._field, self._y = field, y
        # The 1 only places the search, which spans some thirty decades around it.
        levels = np.log(HIGHEST * max(np.abs(y).max(), 1.0) / LOWEST) / np.log(RATIO)
        self.steps = LOWEST * RATIO ** np.arange(int(levels))
        self._centre = field.at(y[None])[0]
        terms = np.abs(self._centre) + field.spread(y, 1e-9 * y) / 1e-9 + field.magnitude
        self._rounding = 30 * EPS * terms

    def try_steps(self, moved: np.ndarray) -> StepTrial:
        """Find each row's best step, when the states marked in `moved` step together."""
        h, count = self.steps[:, None], len(self.steps)
        rates = self._field.at(self._y + np.vstack([h, -h]) * moved)
        above, below = rates[:count], rates[count:]
        is_coarse = h > COARSE * max(np.abs(self._y * moved).max(), 1.0)
        with np.errstate(all="ignore"):
            slope = (above - below) / (2 * h)
            curvature = (above + below - 2 * self._centre) / (2 * h**2)
            change = np.diff(slope, axis=0)
            odd, even = np.abs(change) * h[1:], np.abs(np.diff(curvature, axis=0)) * h[1:] ** 2
            least = self._rounding + STEADY * np.abs(slope[:-1]) * h[1:]
            least_even = least + STEADY * np.abs(curvature[:-1]) * h[1:] ** 2
            bends = _thrice(_grows(odd, least, GROWTH))
            bulges = _thrice(_grows(even, least_even, GROWTH))
            kinks = _kinks(change, odd, least, is_coarse[:-3] | bends)
            limit = np.minimum(_first(bends | bulges), _first(kinks) - BELOW_KINK)
            limit = np.minimum(limit, _first(~np.isfinite(slope)) - BELOW_EDGE)
            own = np.nan_to_num(EPS * (np.abs(above) + np.abs(below)), posinf=0.0)
            hidden = np.zeros_like(own)
            hidden[1:] = np.fmax.accumulate(np.where(odd > least + 30 * own[1:], odd, 0.0)) / RATIO
            # A pure power is curved at every level. Its change below the lowest counts as noise.
            hidden[0] = np.where(bends[0] | bulges[0], np.abs(above[0] - self._centre), 0.0)
            blur = (hidden + own + self._rounding / 30) / (np.abs(slope) * h)
            blur = np.where(slope.any(axis=0), np.fmin(blur, 1.0), 0.0)
        straight = np.where(is_coarse, np.maximum(blur, STEADY), np.inf).argmin(axis=0)
        is_bent = np.isfinite(limit)
        level = np.clip(np.where(is_bent, limit, straight), 0, count - 1).astype(int)
        return StepTrial(slope, hidden, own, level, is_bent)


def hidden_noise(field: VectorField, y: np.ndarray) -> np.ndarray:
    """Each row's rounding error from constants inside it, such as the ones in exp(y) − 1."""
    trial = StepSearch(field, y).try_steps(np.random.default_rng(0).uniform(1, 2, len(y)))
    return trial.hidden[trial.level, np.arange(len(y))]


def _kinks(
    change: np.ndarray, error: np.ndarray, least: np.ndarray, is_real: np.ndarray
) -> np.ndarray:
    """The leaps of the error that are not rounding: those in `is_real`, or that decay as 1/h."""
    decays = np.abs(change[:-1] / change[1:] / RATIO - 1) < 1e-3
    tail = np.zeros_like(is_real)
    tail[:-1] = _thrice(decays) & (error > least)[:-3]
    ahead = np.minimum(_next(tail), len(tail) - 1).astype(int)
    # The tail must be this leap's own, not that of a far larger feature further up.
    has_tail = np.take_along_axis(np.where(tail, error[:-2], np.inf), ahead, 0) < LEAP * error[1:-1]
    return _grows(error, least, LEAP)[:-2] & (is_real | has_tail)


def _grows(error: np.ndarray, least: np.ndarray, factor: float) -> np.ndarray:
    """Where an error that counts exceeds all those below it by this factor."""
    below = np.zeros_like(error)
    below[1:] = np.fmax.accumulate(error)[:-1]
    return (error > least) & (error > factor * below)


def _thrice(marks: np.ndarray) -> np.ndarray:
    return marks[:-2] & marks[1:-1] & marks[2:]


def _first(marks: np.ndarray) -> np.ndarray:
    """The lowest marked level of each row, or infinity."""
    return np.where(marks.any(axis=0), marks.argmax(axis=0), np.inf)


def _next(marks: np.ndarray) -> np.ndarray:
    """For each level, the nearest marked one at or above it, or infinity."""
    levels = np.where(marks, np.arange(len(marks))[:, None], np.inf)
    return np.minimum.accumulate(levels[::-1])[::-1]
