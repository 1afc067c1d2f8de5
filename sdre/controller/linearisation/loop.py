"""The loop that a feedback closes at its target. Its equations mirror `Feedback` and `Sampler`."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from models.evaluation.derivatives.fixed_steps import ROUGH_STEP
from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import Point
from sdre.controller.actuation.delay import spans
from sdre.controller.estimation.gaps import GapFilter
from sdre.controller.feedback import Feedback
from sdre.controller.linearisation.dynamics import Dynamics
from solvers.matrices.operator import Apply, Matrix
from solvers.support.errors import PlantError


class LinearObserver:
    """An observer. As a `LinearSystem`, it is the dynamics of the estimation error.

    A gain maps the innovation to what it adds to ŷ′, or under sampling to ŷ. There is one for each
    sample of a cycle, in which a sensor reads once in `every` samples.
    """

    def __init__(self, model: Dynamics, C: Matrix, gains: list[Apply], every: np.ndarray) -> None:
        self.model, self.C, self.gains, self.every = model, C, gains, every
        self.size, self.resolvent, self.gain = model.size, model.resolvent, gains[0]
        self.period = model.period and model.period * len(gains)

    def corrected(
        self, estimate: np.ndarray, y: np.ndarray, sample: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate to act on, and what the measurement of y adds to its rate."""
        correction = self.gains[sample](self.C @ (y - estimate))
        if self.model.period is None:
            return estimate, correction
        return estimate + correction, correction / self.model.period

    def bridged(
        self, before: np.ndarray, after: np.ndarray, last: np.ndarray, sample: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals to integrate and those to hold, as `gaps.bridged` gives them."""
        every = self.every.reshape(-1, *[1] * (after.ndim - 1))
        is_read, made_up = sample % every == 0, after + (every - 1) / 2 * (before - last)
        return np.where(is_read, made_up, last), np.where(is_read, after, last)

    def rate(self, x: np.ndarray) -> np.ndarray:
        no_input, total = np.zeros((self.model.B.shape[1], *x.shape[1:])), np.zeros_like(x)
        for sample in range(len(self.gains)):
            reached = x + (self.model.period or 0.0) * total
            estimate, correction = self.corrected(reached, np.zeros_like(x), sample)
            total += self.model.rate(estimate, no_input) + correction
        return total / len(self.gains)


class LinearDelay(NamedTuple):
    """The model that predicts, and how long each input on its way has still to act."""

    model: Dynamics
    spans: list[float]


@dataclass(frozen=True)
class LinearisedLoop:
    """The state x is the true plant's, the estimate, the integrals, held residuals and sent inputs.

    Under sampling, x is taken just before a sample. With slow sensors, that is one at which all of
    them read, and the loop's period is the time until the next such sample.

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
    delay: LinearDelay | None = None

    @property
    def parts(self) -> dict[str, int]:
        """The name and the length of each part of x."""
        observer, sensed = self.observer, self.sensed_outputs
        return {
            "y": self.plant.size,
            "estimate": observer.size if observer else 0,
            "integral": len(self.outputs),
            "residual": sensed.shape[1] if sensed is not None and self._cycle > 1 else 0,
            "sent": len(self.delay.spans) * self.plant.B.shape[1] if self.delay else 0,
        }

    @property
    def size(self) -> int:
        return sum(self.parts.values())

    @property
    def period(self) -> float | None:
        return self.plant.period and self.plant.period * self._cycle

    def rate(self, x: np.ndarray) -> np.ndarray:
        return self.respond(x, 0.0)[0]

    def respond(self, x: np.ndarray, added: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The rate and the controller's input, if `added` joins that input at the plant."""
        total, u = self._respond(x, added, 0)
        for sample in range(1, self._cycle):
            total += self._respond(x + (self.plant.period or 0.0) * total, added, sample)[0]
        return total / self._cycle, u

    def resolvent(self, shift: float, x: np.ndarray) -> np.ndarray:
        y, estimate, z, *stored = self._split(x)
        estimate = self.observer.resolvent(shift, estimate) if self.observer else estimate
        stored = [part / (shift + 1 / (self.period or 1.0)) for part in stored]
        return np.concatenate([self.plant.resolvent(shift, y), estimate, z / shift, *stored])

    @property
    def _cycle(self) -> int:
        return len(self.observer.gains) if self.observer else 1

    def _respond(
        self, x: np.ndarray, added: np.ndarray | float, sample: int
    ) -> tuple[np.ndarray, np.ndarray]:
        (y, estimate, z, held, sent), observer = self._split(x), self.observer
        measured = used = y[: self.outputs.shape[1]]
        period = self.plant.period or 0.0
        if observer:
            used, correction = observer.corrected(estimate, measured, sample)
        error = self.outputs @ used
        if observer and self.sensed_outputs is not None:
            residuals = observer.C @ (measured - used)
            if len(held):
                innovation = observer.C @ (measured - estimate)
                residuals, kept = observer.bridged(innovation, residuals, held, sample)
                held = (kept - held) / period
            error = error + self.sensed_outputs @ residuals
        # The trapezoidal rule adds half of a sample's error before the input is computed.
        ahead, z = used, z + period / 2 * error
        queue = np.split(sent, len(self.delay.spans)) if self.delay else []
        if self.delay:
            for span, earlier in zip(self.delay.spans, queue, strict=True):
                change = self.delay.model.change(ahead, earlier, span)
                ahead, z = ahead + change, z + span * self.outputs @ (ahead + change / 2)
        u = self.feedback(np.concatenate([ahead, z]))
        queue.append(u)
        if observer:
            estimate = self._driven(observer.model, used, queue) + correction
        if self.delay:
            sent = (np.concatenate(queue[1:]) - sent) / period
        moved = self._driven(self.plant, y, [each + added for each in queue[:2]])
        return np.concatenate([moved, estimate, error, held, sent]), u

    def _driven(self, plant: Dynamics, y: np.ndarray, queue: list[np.ndarray]) -> np.ndarray:
        """The rate under the oldest input, and under the next if that arrives within the period."""
        if not (self.delay and plant.period and (first := self.delay.spans[0]) < plant.period):
            return plant.rate(y, queue[0])
        change = plant.change(y, queue[0], first)
        return (change + plant.change(y + change, queue[1], plant.period - first)) / plant.period

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return np.split(x, np.cumsum(list(self.parts.values()))[:-1])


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
        estimator.update(problem, t, target.y)
        gains: list[Apply] = [estimator.correction]
        if period and estimator.imperfections.cycle > 1:
            gains = [L.__matmul__ for L in GapFilter(estimator, plant.mass).periodic_gains(period)]
        elif period:
            gains = [partial(estimator.jump, period=period)]
        observer = LinearObserver(model, estimator.C, gains, estimator.imperfections.every)
    delay = feedback.design.delay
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
        LinearDelay(model, spans(delay, period)) if delay and period else None,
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
