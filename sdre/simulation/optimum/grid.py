"""The steps over which the input is constant, and where they must be shorter."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from sdre.controller.sampling import instant
from sdre.simulation.events.schedule import StepSchedule
from sdre.simulation.integrators.stretch import INSTANT
from sdre.simulation.optimum.path import Path
from sdre.simulation.optimum.problem import Problem

# The first grid has at least so many steps. One refinement halves a step at most so often, since
# the estimate of its error is poor while it is far too long.
LEAST_STEPS, MOST_HALVINGS = 16, 3
# Refinement adds at most so many steps. An iteration over them takes some seconds.
MOST_STEPS = 10_000


class Grid:
    """Steps between `times`. They come from halving, so that many share a factorisation.

    Attributes
    ----------
    edges
        The ends of the run, and the times at which anything jumps or has a corner.
    holds
        The times from which an input is held, or None if every step has its own.
    """

    def __init__(
        self, problem: Problem, times: np.ndarray, edges: np.ndarray, holds: np.ndarray | None
    ) -> None:
        self.problem, self.times, self.edges, self.holds = problem, times, edges, holds
        self.steps = [problem.step(*ends) for ends in pairwise(times.tolist())]
        self.spans, self.middles = np.diff(times), (times[:-1] + times[1:]) / 2

    @classmethod
    def first(cls, problem: Problem, schedule: StepSchedule) -> "Grid":
        end, period, holds = problem.t_final, problem.period, None
        if period:
            holds = np.array([instant(k, period) for k in range(math.ceil(end / period))])
            holds = holds[holds < end * (1 - INSTANT)]
        edges = np.unique([0.0, end, *schedule.stops, *(() if holds is None else holds)])
        edges = edges[np.diff(edges, append=np.inf) > INSTANT * end]
        edges[0] = 0.0
        # Near rest nothing else shortens the steps, and the gain that suits a step far longer than
        # an unstable mode does not hold the real plant.
        count = min(max(LEAST_STEPS, 2 * problem.growth * end), MOST_STEPS / 4)
        longest = np.full(len(edges) - 1, end / count)
        for start, stop, step in schedule.bursts:
            inside = (start <= edges[:-1]) & (edges[:-1] < stop)
            longest[inside] = np.minimum(longest[inside], step)
        return cls(problem, edges, edges, holds).halved(np.ceil(np.log2(np.diff(edges) / longest)))

    @cached_property
    def stages(self) -> list[range]:
        """For each value of the input, the steps that it acts on."""
        count = len(self.steps)
        starts = range(count) if self.holds is None else np.searchsorted(self.middles, self.holds)
        return [range(*ends) for ends in pairwise([*starts, count])]

    def halved(self, halvings: np.ndarray | float) -> "Grid":
        """With each step halved so many times."""
        pieces = 2 ** np.broadcast_to(halvings, len(self.steps)).clip(0).astype(int)
        places = np.concatenate([[0], np.cumsum(np.repeat(1 / pieces, pieces))])
        times = np.interp(places, np.arange(len(self.times)), self.times)
        return Grid(self.problem, times, self.edges, self.holds)

    def halvings_for(self, path: Path, allowed: float) -> np.ndarray:
        """How often to halve each step, for the cost of a path to err by less than is allowed."""
        errors = self._errors(path)
        if not errors.sum() > allowed:
            return np.zeros(len(errors))
        # In k pieces a step errs 1/k² as much, so the fewest steps come with k ∝ ∛error.
        roots = np.cbrt(errors)
        pieces = np.maximum(roots * math.sqrt(2 * roots.sum() / allowed), 1.0)
        return np.minimum(np.round(np.log2(pieces)), MOST_HALVINGS)

    def _errors(self, path: Path) -> np.ndarray:
        """For each step, the cost of the motion within it, which a constant value leaves out."""
        problem = self.problem
        # The first state counts too, or a transient within the first step would go unseen.
        steps, along = [problem.step(0.0, 0.0), *self.steps], path.at(np.append(0.0, self.middles))
        points = [problem.point(step, y) for step, y in zip(steps, along.y, strict=True)]
        rates = np.empty(len(self.steps))
        for k, (before, after) in enumerate(pairwise(steps)):
            move = (points[k + 1].y - after.y) - (points[k].y - before.y)
            cost = points[k + 1].cost(move)
            if self.holds is None:
                change = (along.u[k + 1] - after.u) - (along.u[k] - before.u)
                cost += change @ (points[k + 1].coefficients.R @ change)
            rates[k] = abs(cost) / (after.t - before.t) ** 2
        return self.spans**3 / 12 * (rates + np.append(rates[1:], rates[-1])) / 2
