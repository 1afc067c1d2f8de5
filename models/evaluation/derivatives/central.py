"""Jacobians by central differences, with steps that are measured and then checked at every use."""

from typing import NamedTuple

import numpy as np

from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.step_search import StepSearch
from models.evaluation.derivatives.vector_field import VectorField
from solvers.matrices.operator import EPS
from solvers.support.errors import PlantError

# The relative error of an entry at which the steps are measured again.
ACCURACY = 1e-8
# They are also measured again once a state has moved by this many of its steps.
FARTHEST = 1e8
# The same holds if a row's rounding error grows by the first factor and swamps an entry, or if it
# shrinks by the second.
ROUNDING_GROWTH, ROUNDING_DECAY = 30.0, 1e7
# The check adds a point at this share of the step, where a cubic term shows best. Its distance
# from the parabola through the other three points is then this share of the difference's error.
THIRD, VISIBLE = 3**-0.5, 0.2
# An entry that looked linear has a long step, so even this slight curvature may hide a large error.
STRAIGHT = 1e-12
# An entry that its column's step would get wrong by this share is given a wider one.
SPOILT = 1e-6
# Entries of a row within this ratio of each other suggest states in the same units. One guessed
# step then serves them all, which saves the search and nine tenths of the first calls of f.
COMPARABLE = 1e-3
# A batch of points holds at most about this many numbers.
BATCH = 2**20
ONE = np.ones(1)


class DifferenceSteps(NamedTuple):
    """Displacements, one a row; and for each entry, the one that gives it and its length."""

    moves: np.ndarray
    source: np.ndarray
    lengths: np.ndarray


class MeanEntries(NamedTuple):
    """The mean of the Jacobian's entries and of their sizes, and the field at further states."""

    values: np.ndarray
    sizes: np.ndarray
    rates: np.ndarray


class StepCheck(NamedTuple):
    """Each entry's departure from a parabola, its change over the step, and its row's rounding."""

    error: np.ndarray
    size: np.ndarray
    rounding: np.ndarray


class CentralDifferences:
    """Weighted sums of a field's Jacobians. The field may change a little from call to call.

    Attributes
    ----------
    noise
        Each row's rounding error, beyond what the size of its terms explains.
    finest
        The shortest step of each state.
    """

    def __init__(self, pattern: JacobianPattern) -> None:
        self.pattern = pattern
        self.noise, self.finest = np.zeros(pattern.size), np.zeros(pattern.size)
        self._steps = DifferenceSteps(*np.zeros((3, 0)))
        self._measured_at = np.zeros(pattern.size)
        self._tolerated: np.ndarray | float = 0.0
        self._rounding: np.ndarray | float = 0.0
        self._shares = np.full(len(pattern.rows), VISIBLE * ACCURACY)
        self._is_nonzero: np.ndarray | bool = False

    def jacobian(self, field: VectorField, y: np.ndarray) -> np.ndarray:
        return self.pattern.matrix(self.checked(field, y[None], ONE, y[None]).values)

    def checked(
        self, field: VectorField, points: np.ndarray, weights: np.ndarray, further: np.ndarray
    ) -> MeanEntries:
        """The sum over `points`, with steps that are shown to suit the last of them."""
        y, is_new = points[-1], not self.finest[0]
        if is_guess := is_new and self.pattern.nonzeros is not None and bool(y.any()):
            steps = np.full(len(y), EPS ** (1 / 3) * np.abs(y).max())
            self._adopt(y, steps, steps, np.zeros(len(self.pattern.rows), bool))
        is_near = not is_new and (np.abs(y - self._measured_at) / self.finest).max() < FARTHEST
        if is_guess or is_near:
            estimate, check = self._estimate(field, points, weights, further)
            if self._passes(check) and (not is_guess or self._has_one_unit(estimate.sizes)):
                return estimate
        self._measure(field, y)
        estimate, check = self._estimate(field, points, weights, further)
        # An error that even the best steps leave, as at a kink, is no reason to measure again.
        is_left = 4 * check.error > self._shares * check.size + check.rounding
        self._tolerated = 10 * self.noise[self.pattern.rows] + 100 * check.error * is_left
        self._rounding, self._is_nonzero = check.rounding, check.size > 0
        return estimate

    def unchecked(
        self,
        field: VectorField,
        points: np.ndarray,
        weights: np.ndarray,
        further: np.ndarray,
        shrink: float,
    ) -> MeanEntries:
        """The same sum with the present steps, times `shrink`."""
        above, below, rates = self._sample(field, points, further, shrink)
        return MeanEntries(*self._means(above - below, weights / shrink), rates)

    def forget(self) -> None:
        """Have the steps measured again at their next use."""
        self._rounding = np.inf

    def fault_near(self, field: VectorField, points: np.ndarray) -> PlantError:
        """Raise the field's own fault at or beside these points, or return a general one."""
        for batch in (points, *(y + sign * self._steps.moves for y in points for sign in (1, -1))):
            for y in batch[~np.isfinite(field.at(batch)).all(axis=1)][:1]:
                field.checked(y)
        return PlantError("the Jacobian of f is not finite; check that f is continuous")

    def _estimate(
        self, field: VectorField, points: np.ndarray, weights: np.ndarray, further: np.ndarray
    ) -> tuple[MeanEntries, StepCheck]:
        (moves, source, lengths), pattern, y = self._steps, self.pattern, points[-1]
        extra = np.concatenate([y + THIRD * moves, y[None], further])
        above, below, rates = self._sample(field, points, extra, 1.0)
        centre, changes = rates[len(moves)], above - below
        bulge = above[-1] + below[-1] - 2 * centre
        off = rates[: len(moves)] - centre - THIRD / 2 * changes[-1] - THIRD**2 / 2 * bulge
        size = np.abs(changes[-1].take(source))
        terms = pattern.row_sums(size * (np.abs(y)[pattern.columns] / lengths + 1)) + np.abs(centre)
        rounding = (30 * EPS * (terms + field.magnitude))[pattern.rows]
        estimate = MeanEntries(*self._means(changes, weights), rates[len(moves) + 1 :])
        return estimate, StepCheck(np.abs(off.take(source)), size, rounding)

    def _passes(self, check: StepCheck) -> bool:
        """Whether no step has become too long for its entry, nor too short for its row."""
        error, size, rounding = check
        holds = error <= self._shares * size + rounding + self._tolerated
        if not (holds.all() and (ROUNDING_DECAY * rounding >= self._rounding).all()):
            return False
        has_grown = rounding > ROUNDING_GROWTH * self._rounding
        if not has_grown.any():
            return True
        is_swamped = has_grown & (rounding > 30 * ACCURACY * size) & (self._is_nonzero | (size > 0))
        return not is_swamped.any()

    def _sample(
        self, field: VectorField, points: np.ndarray, extra: np.ndarray, shrink: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The field above and below each point, and at the extra ones."""
        moves, size = shrink * self._steps.moves, self.pattern.size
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
        return bool((sizes > COMPARABLE * self.pattern.row_sums(sizes)[self.pattern.rows]).all())

    def _measure(self, field: VectorField, y: np.ndarray) -> None:
        """Give each state the step of its most curved entry, and a second, wider one if needed."""
        field.checked(y)
        pattern, search = self.pattern, StepSearch(field, y)
        top, colours = len(search.steps) - 1, pattern.colours[pattern.columns]
        fine, wide = np.zeros(len(y), int), np.full(len(y), top)
        is_wide, self.noise = np.zeros(len(colours), bool), np.zeros(len(y))
        by_colour = np.argsort(colours, kind="stable")
        ends = np.cumsum(np.bincount(colours, minlength=len(pattern.groups)))
        for moved, entries in zip(pattern.groups, np.split(by_colour, ends[:-1]), strict=True):
            trial = search.try_steps(moved)
            rows, columns = pattern.rows[entries], pattern.columns[entries]
            level, is_bent = trial.level[rows], trial.is_bent[rows]
            np.maximum.at(fine, columns, level)
            np.minimum.at(fine, columns[is_bent], level[is_bent])
            own, shared = trial.quotients[level, rows], trial.quotients[fine[columns], rows]
            noise = trial.hidden[level, rows] + trial.own[level, rows]
            is_sure = noise < 1e-3 * np.abs(own) * search.steps[level]
            # A pure power gets the shortest step, which says nothing of the state's scale.
            spoilt = (np.abs(own - shared) > SPOILT * np.abs(own)) & is_sure | (fine[columns] == 0)
            is_wide[entries] = spoilt = spoilt & (level > fine[columns])
            np.minimum.at(wide, columns[spoilt], level[spoilt])
            hidden = trial.hidden[np.where(spoilt, wide[columns], fine[columns]), rows]
            self.noise[rows] = np.maximum(self.noise[rows], hidden + trial.own[fine[columns], rows])
            self._shares[entries] = np.where(is_bent, VISIBLE * ACCURACY, STRAIGHT)
        self._adopt(y, search.steps[fine], search.steps[wide], is_wide)

    def _adopt(
        self, y: np.ndarray, fine: np.ndarray, wide: np.ndarray, is_wide: np.ndarray
    ) -> None:
        pattern = self.pattern
        self._measured_at, self.finest = y.copy(), _exact(fine, y)
        moves, which = pattern.groups * self.finest, pattern.colours[pattern.columns]
        if is_wide.any():
            again, place = np.unique(which[is_wide], return_inverse=True)
            which[is_wide] = len(moves) + place
            has_wide = np.bincount(pattern.columns[is_wide], minlength=len(y)) > 0
            moves = np.vstack([moves, pattern.groups[again] * has_wide * _exact(wide, y)])
        source = which * len(y) + pattern.rows
        self._steps = DifferenceSteps(moves, source, moves[which, pattern.columns])


def _exact(steps: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Powers of two, which are added to a state without rounding."""
    return np.exp2(np.round(np.log2(np.maximum(steps, 100 * EPS * np.abs(y)))))
