"""The optimal control problem of a loop: its true plant, its cost and its limits."""

from functools import cache
from typing import NamedTuple

import numpy as np

from models.evaluation.derivatives.fixed_steps import ROUGH_STEP
from models.evaluation.plant import DENSE_STATES, Point
from sdre.controller.actuation.limits import Limits
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.optimum.derivatives import Derivatives
from sdre.simulation.optimum.path import Path
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import times

# The Jacobian is tested at so many points of the first path.
PROBES = 4


class Step(NamedTuple):
    """A step of length h, and at its middle t the target and the disturbance times E."""

    t: float
    h: float
    y: np.ndarray
    u: np.ndarray
    push: np.ndarray | float


class Problem:
    """Minimise the loop's cost over the inputs within the limits, from the path's first state.

    Attributes
    ----------
    sizes, input_sizes
        How far each state and input moves along the path.
    is_small
        Whether arrays of n × n are affordable.
    growth
        For a small plant, the largest |λ| of the modes that are unstable where the path ends.
    """

    def __init__(self, loop: ClosedLoop, path: Path) -> None:
        self.plant, self.feedback, self._disturbance = (
            loop.true_plant,
            loop.feedback,
            loop.disturbance,
        )
        self.y0, self.t_final, self.period = path.y[0], float(path.t[-1]), loop.period
        self.modelled, free = self.feedback.plant.size, np.full(loop.inputs, np.inf)
        self.limits = self.feedback.limits or Limits(-free, free)
        self.is_small = max(self.plant.size, loop.inputs) <= DENSE_STATES
        self.sizes = self.plant.scale_for(np.abs(path.y - loop.rest(0.0)[: len(self.y0)]).max(0))
        peaks = np.abs(path.u).max(axis=0)
        self.input_sizes = np.where(peaks > 0, peaks, peaks.max() or 1.0)
        model = self.feedback.plant
        self._has_fixed_weights = all(w.is_constant for w in (model.Q, model.C, model.R, model.S))
        # A refined grid keeps many of its steps, and a moving target is slow to find.
        self.step = cache(self._step)
        rows = np.linspace(0, len(path.t) - 1, PROBES).astype(int)
        probes = [(float(path.t[row]), path.y[row], path.u[row]) for row in rows]
        self.derivatives = Derivatives(self.plant, self.sizes, self.input_sizes, probes)
        self.growth = 0.0
        if self.is_small:
            J, mass = to_dense(self.derivatives(*probes[-1])[0]), self.plant.mass
            modes = np.linalg.eigvals(J if mass is None else mass.solve(J))
            self.growth = np.abs(modes[modes.real * self.t_final > 1]).max(initial=0.0)

    def _step(self, start: float, end: float) -> Step:
        t = (start + end) / 2
        target = self.feedback.reference.at(t)
        push = 0.0 if self._disturbance is None else self.times_mass(self._disturbance(t))
        return Step(t, end - start, target.y, target.u, push)

    def times_mass(self, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        E = self.plant.E
        return vector if E is None else (E.T if transpose else E) @ vector

    def point(self, step: Step, y: np.ndarray) -> Point:
        """The model at a state of the true plant, with its angles near the target's."""
        angles, y = self.feedback.angles, y[: self.modelled]
        return self.feedback.plant.at(angles.nearest(y, step.y) if angles else y, step.t)

    def cost(self, step: Step, y: np.ndarray, u: np.ndarray) -> float:
        point = self.point(step, y)
        return step.h * float(point.cost(point.y - step.y, u - step.u))

    def cost_gradient(
        self, step: Step, point: Point, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of a step's cost by the state and by the input."""
        weights, error, effort = point.coefficients, point.y - step.y, u - step.u
        by_state = np.zeros(self.plant.size)
        own, by_input = by_state[: self.modelled], times(weights.R, effort)
        own += times(weights.Q, error) if weights.C is None else weights.C.T @ (weights.C @ error)
        if weights.S is not None:
            own += weights.S @ effort
            by_input = by_input + weights.S.T @ error
        if not self._has_fixed_weights:
            own += self._through_weights(point, error, effort) / 2
        return 2 * step.h * by_state, 2 * step.h * by_input

    def terminal(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost of the last state, and its gradient."""
        weight, gradient = self.feedback.regulator.terminal, np.zeros(len(y))
        if weight is None:
            return 0.0, gradient
        target, point = self.feedback.locate(self.t_final, y[: self.modelled])
        gradient[: self.modelled] = 2 * (weight @ (point.y - target.y))
        return float((point.y - target.y) @ gradient[: self.modelled]) / 2, gradient

    def _through_weights(self, point: Point, error: np.ndarray, effort: np.ndarray) -> np.ndarray:
        """What weights that depend on the state add to the gradient of the integrand."""
        steps = ROUGH_STEP * (np.abs(point.y) + self.sizes[: self.modelled])
        here, gradient = point.cost(error, effort), np.zeros(self.modelled)

        def change(move: np.ndarray) -> float:
            return self.feedback.plant.at(point.y + move, point.t).cost(error, effort) - here

        # Weights that depend on the time alone are told by one call.
        if change(steps * np.linspace(0.5, 1.0, len(steps))):
            for index, step in enumerate(steps):
                gradient[index] = change(step * (np.arange(len(steps)) == index)) / step
        return gradient
