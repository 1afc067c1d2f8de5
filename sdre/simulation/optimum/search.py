"""Minimise the cost on one grid, by L-BFGS on gradients from the adjoint.

A trial applies u = clip(ū + d − K(y − ȳ)) about the last iterate (ȳ, ū), which is Hauser's
projection (2002). Limits are met by Bertsekas's two-metric method (1982). SciPy's L-BFGS-B takes
neither a preconditioner nor coordinates that move with the iterate.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdre.simulation.optimum.gains import FixedGain, RiccatiGains, StageCorrection
from sdre.simulation.optimum.grid import Grid
from sdre.simulation.optimum.midpoint import Midpoint, StepError
from sdre.simulation.optimum.path import Path
from solvers.support.errors import PlantError, SingularError

MOST_ITERATIONS, MEMORY = 150, 10
# A trial must gain this share of what its slope promises. Else it is shortened, at most so often.
SUFFICIENT, SHORTENINGS = 1e-2, 12
# Where no trial gains, a promised gain within this multiple of the tolerance is put down to noise.
NOISE = 30.0
# The steps' equations are solved to this share of the search's tolerance.
STEP_SHARE = 1e-2


class Candidate(NamedTuple):
    """A row for the start and the middle of each step, and one for the input of each stage."""

    nodes: np.ndarray
    middles: np.ndarray
    u: np.ndarray
    cost: float


class Search:
    """Holds the best `iterate` so far, and the `stages` of feedback about it."""

    def __init__(
        self, grid: Grid, midpoint: Midpoint, gains: RiccatiGains | FixedGain, path: Path
    ) -> None:
        """Start by following a path under feedback. If that fails, the cost is infinite."""
        self.grid, self._problem, self._midpoint, self._gains = grid, grid.problem, midpoint, gains
        ends = grid.times[[[steps.start, steps.stop] for steps in grid.stages]]
        u = self._problem.limits.clip(path.at(ends.mean(axis=1)).u)
        self.iterate = Candidate(path.at(grid.times).y, path.at(grid.middles).y, u, math.inf)
        self._sweep_back(is_feasible=False)
        self.iterate = self._trial(np.zeros_like(u), math.inf) or self.iterate

    def path(self) -> Path:
        """The iterate by its middles, since a stiff mode rings at the nodes."""
        (nodes, middles, u, _), grid = self.iterate, self.grid
        u = np.repeat(u, [len(steps) for steps in grid.stages], axis=0)
        t = np.concatenate([[0.0], grid.middles, grid.times[-1:]])
        return Path(t, np.vstack([nodes[0], middles, nodes[-1]]), np.vstack([u[0], u, u[-1]]))

    def minimise(self, tolerance: float, report: Callable[[float], None]) -> bool:
        """Whether the gain that is still promised fell below this share of the cost.

        `report` gets that share at each iteration.
        """
        pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)
        gradient = self._sweep_back()
        for _ in range(MOST_ITERATIONS):
            directions = [self._direction(gradient, list(pairs))]
            directions += [self._direction(gradient, [])] if pairs else []
            slopes = [float(np.vdot(gradient, direction)) for direction in directions]
            promised, allowed = max(map(abs, slopes)) / 2, tolerance * abs(self.iterate.cost)
            if not promised > allowed:
                return promised <= allowed
            report(promised / abs(self.iterate.cost))
            for direction, slope in zip(directions, slopes, strict=True):
                if length := self._line_search(direction, slope, allowed):
                    break
                pairs.clear()
            else:
                return promised <= NOISE * allowed
            before, gradient = gradient, self._sweep_back()
            pairs.append((length * direction, gradient - before))
        return False

    def _direction(
        self, gradient: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """The two-loop recursion over the free inputs, from the stages' own Hessians."""
        free = np.array([stage.free for stage in self.stages])
        vector, used = free * gradient, []
        for move, change in ((free * move, free * change) for move, change in reversed(pairs)):
            if (curvature := np.vdot(move, change)) > 0:
                weight = np.vdot(move, vector) / curvature
                vector -= weight * change
                used.append((move, change, curvature, weight))
        vector = free * [s.inverse(row) for s, row in zip(self.stages, vector, strict=True)]
        for move, change, curvature, weight in reversed(used):
            vector += (weight - np.vdot(change, vector) / curvature) * move
        return np.array([stage.to_limit for stage in self.stages]) - vector

    def _line_search(self, direction: np.ndarray, slope: float, least_gain: float) -> float:
        """Move along the direction, and return how far; zero if no move lowers the cost."""
        length, cost = 1.0, self.iterate.cost
        for _ in range(SHORTENINGS):
            if -length * slope <= SUFFICIENT * least_gain:
                break
            trial = self._trial(length * direction, 10 * abs(cost))
            rise = trial.cost - cost if trial else math.inf
            if trial and rise <= SUFFICIENT * length * slope:
                self.iterate = trial
                return length
            # The minimum of the parabola through what is known.
            length *= min(max(-slope * length / (2 * (rise - slope * length)), 0.1), 0.5)
        return 0.0

    def _trial(self, direction: np.ndarray, most_cost: float) -> Candidate | None:
        """The run under the feedback; None if it fails or its cost passes a bound."""
        problem, old, cost = self._problem, self.iterate, 0.0
        nodes, middles, inputs = (np.empty_like(rows) for rows in old[:3])
        y = nodes[0] = problem.y0
        try:
            for k, (steps, stage) in enumerate(zip(self.grid.stages, self.stages, strict=True)):
                feedback = stage.free * (stage.K @ (y - old.nodes[steps.start]))
                u = inputs[k] = problem.limits.clip(old.u[k] + direction[k] - feedback)
                for j in steps:
                    step, guess = self.grid.steps[j], old.middles[j] + (y - old.nodes[j])
                    middle = middles[j] = self._midpoint.middle(step, y, u, guess)
                    y = nodes[j + 1] = 2 * middle - y
                    cost += problem.cost(step, middle, u)
                if not cost < most_cost:
                    return None
        except (StepError, PlantError, SingularError):
            return None
        return Candidate(nodes, middles, inputs, cost + problem.terminal(y)[0])

    def _sweep_back(self, is_feasible: bool = True) -> np.ndarray:
        """Find the stages, and return the gradient of a trial's cost by its direction.

        A path that is no run of the rule has no gradient, so all its inputs are left free.
        """
        problem, grid, (nodes, middles, inputs, _) = self._problem, self.grid, self.iterate
        costate, gradient = problem.terminal(nodes[-1])[1], np.zeros_like(inputs)
        stages: list[StageCorrection] = []
        self._gains.start()
        for steps, u, own in zip(grid.stages[::-1], inputs[::-1], gradient[::-1], strict=True):
            for j in reversed(steps):
                step = grid.steps[j]
                point = problem.point(step, middles[j])
                by_state, by_input = problem.cost_gradient(step, point, u)
                J, B = problem.derivatives(step.t, middles[j], u)
                load = is_feasible * (2 * costate + by_state)
                adjoint = self._gains.step_back(step, point, J, B, load)
                costate = 2 / step.h * problem.times_mass(adjoint, transpose=True) - costate
                own += is_feasible * (B.T @ adjoint + by_input)
            span = grid.times[steps.stop] - grid.times[steps.start]
            stages.append(stage := self._gains.stage(span, point, u, own))
            costate = costate - stage.K.T @ (stage.free * own)
        self.stages = stages[::-1]
        return gradient
