"""Jacobians by central differences, with steps that are measured and then checked at every use."""

from typing import NamedTuple

import numpy as np

from models.evaluation.derivatives.field import Field
from models.evaluation.derivatives.stencil import Stencil
from models.evaluation.derivatives.step_search import Ladder
from models.faults import PlantError
from solvers.matrices.operator import EPS

# The relative error of an entry at which the steps are measured again.
ACCURACY = 1e-8
# So they are too once a state has moved by this many of its steps, or an entry drowns in rounding
# that has grown by this factor, or a row has shrunk by this one.
FARTHEST, LOUDER, QUIETER = 1e8, 30.0, 1e7
# The check adds a point at this share of the step, where it sees a cubic term best. It then
# misses the parabola through the other three by this share of the difference's error.
THIRD, VISIBLE = 3**-0.5, 0.2
# An entry that was straight has a long step, under which even a slight bend may hide much.
STRAIGHT = 1e-12
# An entry that its column's step would get wrong by this share is given a wider one.
SPOILT = 1e-6
# Entries of a row within this ratio of each other suggest states in the same units.
COMPARABLE = 1e-3
# A batch of points holds at most about this many numbers.
BATCH = 2**20
ONE = np.ones(1)


class Steps(NamedTuple):
    """Displacements, one a row; and for each entry, the one that gives it and its length."""

    moves: np.ndarray
    source: np.ndarray
    lengths: np.ndarray


class Estimate(NamedTuple):
    """The mean of the Jacobian's entries and of their sizes, and the field at further states."""

    values: np.ndarray
    sizes: np.ndarray
    rates: np.ndarray


class Check(NamedTuple):
    """Each entry's departure from a parabola, its change over the step, and its row's rounding."""

    error: np.ndarray
    size: np.ndarray
    rounding: np.ndarray


class Differences:
    """Weighted sums of a field's Jacobians. The field may change a little from call to call.

    Attributes
    ----------
    noise
        Each row's rounding error, beyond what the size of its terms explains.
    finest
        The shortest step of each state.
    """

    def __init__(self, stencil: Stencil) -> None:
        self.stencil = stencil
        self.noise, self.finest = np.zeros(stencil.size), np.zeros(stencil.size)
        self._steps = Steps(*np.zeros((3, 0)))
        self._measured_at = np.zeros(stencil.size)
        self._excused: np.ndarray | float = 0.0
        self._rounding: np.ndarray | float = 0.0
        self._shares = np.full(len(stencil.rows), VISIBLE * ACCURACY)
        self._is_nonzero: np.ndarray | bool = False

    def jacobian(self, field: Field, y: np.ndarray) -> np.ndarray:
        return self.stencil.matrix(self.checked(field, y[None], ONE, y[None]).values)

    def checked(
        self, field: Field, points: np.ndarray, weights: np.ndarray, further: np.ndarray
    ) -> Estimate:
        """The sum over `points`, with steps that are shown to suit the last of them."""
        y, is_new = points[-1], not self.finest[0]
        if is_guess := is_new and self.stencil.pattern is not None and bool(y.any()):
            steps = np.full(len(y), EPS ** (1 / 3) * np.abs(y).max())
            self._adopt(y, steps, steps, np.zeros(len(self.stencil.rows), bool))
        if is_guess or (
            not is_new and (np.abs(y - self._measured_at) / self.finest).max() < FARTHEST
        ):
            estimate, check = self._estimate(field, points, weights, further)
            if self._passes(check) and (not is_guess or self._has_one_unit(estimate.sizes)):
                return estimate
        self._measure(field, y)
        estimate, check = self._estimate(field, points, weights, further)
        # What even the best steps leave, as at a kink, is no reason to measure again.
        is_left = 4 * check.error > self._shares * check.size + check.rounding
        self._excused = 10 * self.noise[self.stencil.rows] + 100 * check.error * is_left
        self._rounding, self._is_nonzero = check.rounding, check.size > 0
        return estimate

    def unchecked(
        self,
        field: Field,
        points: np.ndarray,
        weights: np.ndarray,
        further: np.ndarray,
        shrink: float,
    ) -> Estimate:
        """The same sum with the present steps, times `shrink`."""
        above, below, rates = self._sample(field, points, further, shrink)
        return Estimate(*self._means(above - below, weights / shrink), rates)

    def forget(self) -> None:
        """Have the steps measured again at their next use."""
        self._rounding = np.inf

    def explain(self, field: Field, points: np.ndarray) -> PlantError:
        """Raise the field's own fault at or beside these points, or return a general one."""
        for batch in (points, *(y + sign * self._steps.moves for y in points for sign in (1, -1))):
            for y in batch[~np.isfinite(field.at(batch)).all(axis=1)][:1]:
                field.checked(y)
        return PlantError("the Jacobian of f is not finite; check that f is continuous")

    def _estimate(
        self, field: Field, points: np.ndarray, weights: np.ndarray, further: np.ndarray
    ) -> tuple[Estimate, Check]:
        (moves, source, lengths), stencil, y = self._steps, self.stencil, points[-1]
        extra = np.concatenate([y + THIRD * moves, y[None], further])
        above, below, rates = self._sample(field, points, extra, 1.0)
        centre, changes = rates[len(moves)], above - below
        bulge = above[-1] + below[-1] - 2 * centre
        off = rates[: len(moves)] - centre - THIRD / 2 * changes[-1] - THIRD**2 / 2 * bulge
        size = np.abs(changes[-1].take(source))
        terms = stencil.row_sums(size * (np.abs(y)[stencil.columns] / lengths + 1)) + np.abs(centre)
        rounding = (30 * EPS * (terms + field.magnitude))[stencil.rows]
        estimate = Estimate(*self._means(changes, weights), rates[len(moves) + 1 :])
        return estimate, Check(np.abs(off.take(source)), size, rounding)

    def _passes(self, check: Check) -> bool:
        """Whether no step has become too long for its entry, nor too short for its row."""
        error, size, rounding = check
        holds = error <= self._shares * size + rounding + self._excused
        if not (holds.all() and (QUIETER * rounding >= self._rounding).all()):
            return False
        is_loud = rounding > LOUDER * self._rounding
        if not is_loud.any():
            return True
        is_drowned = is_loud & (rounding > 30 * ACCURACY * size) & (self._is_nonzero | (size > 0))
        return not is_drowned.any()

    def _sample(
        self, field: Field, points: np.ndarray, extra: np.ndarray, shrink: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The field above and below each point, and at the extra ones."""
        moves, size = shrink * self._steps.moves, self.stencil.size
        if len(points) * moves.size > BATCH:
            above = np.array([field.at(y + moves) for y in points])
            return above, np.array([field.at(y - moves) for y in points]), field.at(extra)
        sides = [(points[:, None] + side).reshape(-1, size) for side in (moves, -moves)]
        rates = field.at(np.concatenate([*sides, extra]))
        above, below = rates[: 2 * len(sides[0])].reshape(2, len(points), -1, size)
        return above, below, rates[2 * len(sides[0]) :]

    def _means(self, changes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        changes = changes.reshape(len(weights), -1).take(self._steps.source, axis=1)
        widths = 2 * self._steps.lengths
        return weights @ changes / widths, weights @ np.abs(changes) / widths

    def _has_one_unit(self, sizes: np.ndarray) -> bool:
        return bool((sizes > COMPARABLE * self.stencil.row_sums(sizes)[self.stencil.rows]).all())

    def _measure(self, field: Field, y: np.ndarray) -> None:
        """Give each state the step of its most sharply bent entry, and a wider one if need be."""
        field.checked(y)
        stencil, ladder = self.stencil, Ladder(field, y)
        top, colours = len(ladder.steps) - 1, stencil.colours[stencil.columns]
        fine, wide = np.zeros(len(y), int), np.full(len(y), top)
        is_wide, self.noise = np.zeros(len(colours), bool), np.zeros(len(y))
        by_colour = np.argsort(colours, kind="stable")
        ends = np.cumsum(np.bincount(colours, minlength=len(stencil.moved)))
        for moved, entries in zip(stencil.moved, np.split(by_colour, ends[:-1]), strict=True):
            survey = ladder.survey(moved)
            rows, columns = stencil.rows[entries], stencil.columns[entries]
            rung, is_bent = survey.rung[rows], survey.is_bent[rows]
            np.maximum.at(fine, columns, rung)
            np.minimum.at(fine, columns[is_bent], rung[is_bent])
            own, shared = survey.quotients[rung, rows], survey.quotients[fine[columns], rows]
            is_sure = (
                survey.hidden[rung, rows] + survey.own[rung, rows]
                < 1e-3 * np.abs(own) * ladder.steps[rung]
            )
            # The lowest rung is that of a pure power, which says nothing of the state's scale.
            spoilt = (np.abs(own - shared) > SPOILT * np.abs(own)) & is_sure | (fine[columns] == 0)
            is_wide[entries] = spoilt = spoilt & (rung > fine[columns])
            np.minimum.at(wide, columns[spoilt], rung[spoilt])
            hidden = survey.hidden[np.where(spoilt, wide[columns], fine[columns]), rows]
            self.noise[rows] = np.maximum(
                self.noise[rows], hidden + survey.own[fine[columns], rows]
            )
            self._shares[entries] = np.where(is_bent, VISIBLE * ACCURACY, STRAIGHT)
        self._adopt(y, ladder.steps[fine], ladder.steps[wide], is_wide)

    def _adopt(
        self, y: np.ndarray, fine: np.ndarray, wide: np.ndarray, is_wide: np.ndarray
    ) -> None:
        stencil = self.stencil
        self._measured_at, self.finest = y.copy(), _exact(fine, y)
        moves, which = stencil.moved * self.finest, stencil.colours[stencil.columns]
        if is_wide.any():
            again, place = np.unique(which[is_wide], return_inverse=True)
            which[is_wide] = len(moves) + place
            has_wide = np.bincount(stencil.columns[is_wide], minlength=len(y)) > 0
            moves = np.vstack([moves, stencil.moved[again] * has_wide * _exact(wide, y)])
        self._steps = Steps(moves, which * len(y) + stencil.rows, moves[which, stencil.columns])


def _exact(steps: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Powers of two, which are added to a state without rounding."""
    return np.exp2(np.round(np.log2(np.maximum(steps, 100 * EPS * np.abs(y)))))
