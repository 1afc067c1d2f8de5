"""Search on finer and finer grids, until a simulation confirms the predicted cost."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdre.records import Optimum, Trajectory
from sdre.simulation.events.breakdown import IntegrationError
from sdre.simulation.events.schedule import StepSchedule
from sdre.simulation.integration import Integration
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.optimum.gains import FixedGain, RiccatiGains
from sdre.simulation.optimum.grid import MOST_STEPS, Grid
from sdre.simulation.optimum.midpoint import Midpoint, StepError
from sdre.simulation.optimum.path import Path
from sdre.simulation.optimum.problem import Problem
from sdre.simulation.optimum.replay import HeldReplay, SmoothReplay
from sdre.simulation.optimum.search import STEP_SHARE, Search
from sdre.simulation.options import Options
from solvers.matrices.operator import Matrix
from solvers.support.errors import SdreError
from solvers.support.warning import muted, warn

# The simulated cost must be this near to the search's own, and the first grid is made for as much.
# The simulated one lies far nearer to the optimum, since the cost is stationary there.
ACCURACY = 1e-3
# For a small and for a large plant: the share of the cost that the grid may get wrong, and the
# share that the search may leave ungained. A small plant affords an input that is accurate too.
SMALL_TOLERANCES, LARGE_TOLERANCES = (1e-4, 1e-7), (ACCURACY, 1e-5)
# The search gives up after so many grids, or after failing on so many.
MOST_GRIDS, MOST_FAILURES = 12, 2
# A cost below that of an error of so many times rtol is the integrator's own.
NOISE = 10.0


def find_optimum(
    loop: ClosedLoop,
    start: Trajectory,
    path: Path,
    schedule: StepSchedule,
    options: Options,
    report: Callable[[float], None],
) -> Optimum:
    """The best run that is found from `start`, whose steps are `path`. It may be `start` itself.

    `report` gets the progress, from 0 to 1. If the search does not converge, a warning says why.
    """
    finder = _Finder(loop, start, schedule, options, report)
    try:
        with muted():  # Trials go where no run does.
            doubt = finder.find(path)
    except (SdreError, StepError, np.linalg.LinAlgError) as error:
        doubt = str(error)
    report(1.0)
    if doubt:
        warn(
            f"the search for the optimum has not converged: {doubt}. The optimum's cost can be "
            "reached, but a lower one may exist, so the gap may be larger"
        )
    return Optimum(**vars(finder.best), converged=not doubt)


class _Finder:
    """Holds the `best` run that has been simulated."""

    def __init__(
        self,
        loop: ClosedLoop,
        start: Trajectory,
        schedule: StepSchedule,
        options: Options,
        report: Callable[[float], None],
    ) -> None:
        self.best, self._loop, self._schedule, self._options = start, loop, schedule, options
        self._report, self._progress = report, 0.0

    def find(self, path: Path) -> str | None:
        """Returns why the search has not converged, or None if it has."""
        problem = Problem(self._loop, path)
        allowed, self._tolerance = SMALL_TOLERANCES if problem.is_small else LARGE_TOLERANCES
        if abs(self.best.cost) <= self._negligible(problem):
            return None
        midpoint = Midpoint(problem, STEP_SHARE * self._tolerance)
        gains = RiccatiGains(problem) if problem.is_small else FixedGain(problem, midpoint)
        grid, cost, failures = Grid.first(problem, self._schedule), abs(self.best.cost), 0
        most_steps = len(grid.steps) + MOST_STEPS
        for _ in range(MOST_GRIDS):
            halvings = grid.halvings_for(path, ACCURACY * cost)
            if not halvings.any() or np.exp2(halvings).sum() > most_steps:
                break
            grid = grid.halved(halvings)

        doubt: str | None = None
        for remaining in reversed(range(MOST_GRIDS)):
            search = Search(grid, midpoint, gains, path)
            may_halve = remaining and 2 * len(grid.steps) <= most_steps
            if not search.iterate.cost < 2 * cost:
                doubt = f"{len(grid.steps)} steps are too few to follow the run that it starts from"
                if not may_halve:
                    break
                grid = grid.halved(1)
                continue
            has_converged = search.minimise(self._tolerance, self._show)
            failures += not has_converged
            path, cost = search.path(), abs(search.iterate.cost)
            halvings = grid.halvings_for(path, allowed * cost)
            may_refine = remaining and np.exp2(halvings).sum() <= most_steps
            if not (halvings.any() and may_refine and failures < MOST_FAILURES):
                doubt = self._confirm(search, gains.K if isinstance(gains, FixedGain) else None)
                if not has_converged:
                    doubt = "its gradient has not vanished"
                elif grid.halvings_for(path, ACCURACY * cost).any():
                    doubt = f"{len(grid.steps)} steps are too few to resolve the input"
                if not (doubt and may_halve and failures < MOST_FAILURES):
                    break
                halvings = np.ones(len(grid.steps))
            grid = grid.halved(halvings)
        return doubt

    def _confirm(self, search: Search, fixed: Matrix | None) -> str | None:
        """Simulate the search's input. Returns how the cost differs from the predicted one."""
        loop, predicted = self._loop, search.iterate.cost
        replay = HeldReplay(loop, search) if loop.period else SmoothReplay(loop, search, fixed)
        run = Integration(replay, search.grid.problem.y0, replace(self._options, hold_gain=False))
        try:
            run.begin()
            run.run(self._schedule, lambda t: None)
        except (SdreError, IntegrationError) as error:
            return f"the simulation of its input stopped at t = {run.t:.6g}: {error}"
        found = run.trajectory()
        self.best = min(self.best, found, key=lambda each: each.cost)
        # The integrator's error adds up over its steps.
        allowed = max(ACCURACY, 10 * self._options.rtol) * abs(predicted)
        if max(abs(found.cost - predicted), found.cost - self.best.cost) <= allowed:
            return None
        return f"it predicts a cost of {predicted:.6g}, and its input gives {found.cost:.6g}"

    def _negligible(self, problem: Problem) -> float:
        noise = NOISE * min(self._options.rtol, self._tolerance) * problem.sizes[: problem.modelled]
        return problem.t_final * abs(problem.feedback.plant.first.cost(noise))

    def _show(self, promised: float) -> None:
        """The progress is the share of the digits that have settled."""
        self._progress = max(self._progress, math.log(promised) / math.log(self._tolerance))
        self._report(self._progress)
