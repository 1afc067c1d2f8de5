"""The loop that a feedback closes at its target. Its equations mirror `Feedback` and `Sampler`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from models.evaluation.derivatives.fixed_steps import ROUGH_STEP
from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import Point
from sdre.controller.feedback import Feedback
from sdre.controller.linearisation.dynamics import Dynamics
from solvers.matrices.operator import Apply, Matrix
from solvers.support.errors import PlantError


class LinearObserver:
    """An observer. As a `LinearSystem`, it is the dynamics of the estimation error.

    `gain` maps the innovation to what it adds to ŷ′, or under sampling to ŷ.
    """

    def __init__(self, model: Dynamics, C: Matrix, gain: Apply) -> None:
        self.model, self.C, self.gain = model, C, gain
        self.size, self.period, self.resolvent = model.size, model.period, model.resolvent

    def corrected(self, estimate: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate to act on, and what the measurement of y adds to its rate."""
        correction = self.gain(self.C @ (y - estimate))
        if self.period is None:
            return estimate, correction
        return estimate + correction, correction / self.period

    def rate(self, x: np.ndarray) -> np.ndarray:
        estimate, correction = self.corrected(x, np.zeros_like(x))
        no_input = np.zeros((self.model.B.shape[1], *x.shape[1:]))
        return self.model.rate(estimate, no_input) + correction


@dataclass(frozen=True)
class LinearisedLoop:
    """The state x is the true plant's, then the estimate, then the integrals.

    Under sampling, x is taken just before a sample.

    Attributes
    ----------
    feedback
        From the state estimate, followed by the integrals, to the input.
    outputs
        The rows C of the integrals z′ = Cy, with a column for each of the model's states.
    sensed_outputs
        What an observer's innovation adds to z′.
    """

    plant: Dynamics
    feedback: Apply
    outputs: np.ndarray
    observer: LinearObserver | None = None
    sensed_outputs: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.plant.size + (self.observer.size if self.observer else 0) + len(self.outputs)

    @property
    def period(self) -> float | None:
        return self.plant.period

    def rate(self, x: np.ndarray) -> np.ndarray:
        return self.respond(x, 0.0)[0]

    def respond(self, x: np.ndarray, added: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The rate and the controller's input, if `added` joins that input at the plant."""
        (y, estimate, z), observer = self._split(x), self.observer
        measured = used = y[: self.outputs.shape[1]]
        if observer:
            used, correction = observer.corrected(estimate, measured)
        error = self.outputs @ used
        if observer and self.sensed_outputs is not None:
            error = error + self.sensed_outputs @ (observer.C @ (measured - used))
        # The trapezoidal rule adds half of a sample's error before the input is computed.
        u = self.feedback(np.concatenate([used, z + (self.period or 0.0) / 2 * error]))
        estimated = observer.model.rate(used, u) + correction if observer else estimate
        return np.concatenate([self.plant.rate(y, u + added), estimated, error]), u

    def resolvent(self, shift: float, x: np.ndarray) -> np.ndarray:
        y, estimate, z = self._split(x)
        estimate = self.observer.resolvent(shift, estimate) if self.observer else estimate
        return np.concatenate([self.plant.resolvent(shift, y), estimate, z / shift])

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return np.split(x, [self.plant.size, self.size - len(self.outputs)])


# x′ = Zx; or, with a period h, x⁺ = x + hZx. `rate` is Zx, for a vector or a block. `resolvent` is
# (σ − Z)⁻¹x for the open loop in continuous time, and serves as a preconditioner.
LinearSystem = LinearisedLoop | LinearObserver


def model_loop(feedback: Feedback, t: float, period: float | None) -> LinearisedLoop:
    """The loop around the feedback's own model at time t. It solves the equations there."""
    plant, regulator, estimator = feedback.plant, feedback.regulator, feedback.estimator
    target = feedback.reference.at(t)
    point, A = _point_at(target, t)
    problem = regulator.problem(target, point)
    regulator.update(problem, t)
    model, observer = Dynamics(A, point.B, plant.mass, period), None
    if estimator:
        estimator.update(problem, t)
        gain = estimator.correction if period is None else partial(estimator.jump, period=period)
        observer = LinearObserver(model, estimator.C, gain)
    integral, solution = feedback.integral, regulator.gain.solution
    assert solution is not None
    if integral and model.passes_through(integral.C):
        raise PlantError(
            "the integral's outputs hold a pressure, or an algebraic state that an input moves at "
            "once, and such a loop is not linearised; integrate differential states"
        )
    return LinearisedLoop(
        model,
        (-solution.K).__matmul__ if regulator.is_thin else regulator.respond,
        integral.C if integral else np.zeros((0, plant.size)),
        observer,
        feedback.sensed_outputs if integral and estimator else None,
    )


def _point_at(target: Target, t: float) -> tuple[Point, Matrix]:
    """The model at the target, and its Jacobian. An A such as sin(y)/y is taken just beside it."""
    point = target.plant.at(target.y, t)
    try:
        return point, target.A(point)
    except PlantError:
        beside = ROUGH_STEP * target.scale * np.linspace(0.5, 1.0, len(target.y))
        point = target.plant.at(target.y + beside, t)
        return point, target.A(point)
