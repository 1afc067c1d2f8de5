"""A plant under a control law, as the right-hand side of an ODE."""

import time
from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.evaluation.equilibrium import Target
from models.evaluation.plant import Point
from sdre.controller.feedback import Feedback

COUNTS = ("iterations", "bandwidth", "rank", "degree")
NO_INPUT = np.empty(0)


class Evaluation(NamedTuple):
    point: Point
    u: np.ndarray


class ClosedLoop:
    """y′ = f(y) + B(y) u + d(t) and the cost's integrand, with a record of the solves made.

    Without a feedback there is no input. While `held` is set, it is the input.
    """

    def __init__(
        self,
        equilibrium: Target,
        feedback: Feedback | None,
        disturbance: Callable[[float], np.ndarray] | None,
    ) -> None:
        self.equilibrium, self.plant = equilibrium, equilibrium.plant
        self.feedback, self._disturbance = feedback, disturbance
        self.inputs = (self.plant.inputs or 0) if feedback else 0
        self.held: np.ndarray | None = None if feedback else NO_INPUT
        # Where the loop was last asked for, which is where it failed if it did.
        self.t, self.y = 0.0, equilibrium.y
        self.latest: Evaluation | None = None
        self.controls, self.control_seconds = 0, 0.0
        self._history = {name: array("d") for name in ("t", "seconds", "residual", *COUNTS)}

    def evaluate(self, t: float, y: np.ndarray) -> Evaluation:
        """The plant and its input at a state. Asking again for the same state is free."""
        self.t = t
        latest = self.latest
        if latest is None or y[0] != latest.point.y[0] or not np.array_equal(y, latest.point.y):
            self.y = y = y.copy()
            point = self.plant.at(y)
            u = self._control(point) if self.held is None else self.held
            latest = self.latest = Evaluation(point, u)
        return latest

    def hold(self, t: float, y: np.ndarray) -> None:
        """Take the control at this state, and keep it until the next call."""
        if self.held is not None:
            self.held = self.latest = None
        self.held = self.evaluate(t, y).u

    def rate(self, t: float, y: np.ndarray) -> np.ndarray:
        point, u = self.evaluate(t, y)
        rate = point.drift + point.B @ u if self.inputs else point.drift
        if self.plant.mass is not None:
            rate = self.plant.mass.solve(rate)
        return rate if self._disturbance is None else rate + self._disturbance(t)

    def cost_rate(self, t: float, y: np.ndarray) -> float:
        point, u = self.evaluate(t, y)
        effort = u - self.equilibrium.u if self.inputs else None
        return point.cost(y - self.equilibrium.y, effort)

    def history(self) -> dict[str, np.ndarray]:
        # Ctrl-C may have come between one column and the next.
        solves = min(map(len, self._history.values()))
        columns = {name: np.array(values[:solves]) for name, values in self._history.items()}
        return {
            name: values
            for name, values in columns.items()
            if name not in COUNTS or np.isfinite(values).any()
        }

    def _control(self, point: Point) -> np.ndarray:
        feedback = self.feedback
        assert feedback is not None
        known, started = feedback.solution, time.perf_counter()
        u = feedback(point)
        seconds = time.perf_counter() - started
        self.controls += 1
        self.control_seconds += seconds
        solution = feedback.solution
        if solution is not known and solution is not None:
            record = {**solution.stats, "t": self.t, "seconds": seconds}
            record["residual"] = solution.residual
            for name, column in self._history.items():
                value = record.get(name)
                column.append(np.nan if value is None else value)
        return u
