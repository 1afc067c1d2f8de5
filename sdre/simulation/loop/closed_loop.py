"""A plant under a feedback, as an ODE for its state, the controller state and the cost."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import Point
from sdre.controller.actuation.delay import SAME_TIME, delivered
from sdre.controller.feedback import Action, Feedback
from sdre.controller.sampling import Sample, Sampler, instant
from sdre.simulation.loop.true_plant import TruePlant
from sdre.simulation.recording.history import History
from solvers.equation.constraints import Constraints
from solvers.equation.mass import Mass

NOTHING = np.empty(0)


class Evaluation(NamedTuple):
    """The loop at one state x, of which y is the true plant's part."""

    t: float
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    action: Action | None
    # The target and the design model at the true state, which the cost is charged on.
    target: Target
    point: Point


class ClosedLoop:
    """M x′ = rhs(t, x). The last entry of a state is the cost, and that of rhs its integrand.

    Under continuous control, x is y and then the controller state. Without control, or while
    an input is held, it is y alone.

    In continuous time a delay is taken to be predicted exactly, so the loop only waits for the
    first input. Where the plant does not follow the model, that takes a `DelayedLoop`.
    """

    def __init__(
        self,
        true_plant: TruePlant,
        feedback: Feedback,
        disturbance: Callable[[float], np.ndarray] | None,
        controlled: bool,
    ) -> None:
        self.true_plant, self.feedback, self.disturbance = true_plant, feedback, disturbance
        self.inputs = feedback.plant.inputs if controlled else 0
        self.period = feedback.design.sample_period if controlled else None
        self.is_continuous = controlled and self.period is None
        self.size = true_plant.size + (feedback.order if self.is_continuous else 0)
        # Where in x the estimate and the integrals start. With no observer, y is the estimate.
        self.estimate_start = true_plant.size if self.is_continuous and feedback.estimator else 0
        self.integral_start = true_plant.size + feedback.estimates
        self.history, self._sampler = History(), Sampler(feedback, feedback.design.time_span)
        self.sample: Sample | None = None
        # Functions of time are evaluated only before this time, since they may jump there.
        self.until = math.inf
        # Where the loop was last evaluated. After a failure, messages quote it.
        self.t, self.y = 0.0, np.zeros(true_plant.size)
        self.latest: Evaluation | None = None
        self.delay = feedback.design.delay if controlled else None
        self.is_slewing = self.is_continuous and feedback.rate_limits is not None
        # The input that acts on the plant, wherever it does not follow the state.
        self._held = None if self.is_continuous else NOTHING
        # The time and the input from which continuous rate limits count.
        self.anchor = 0.0, NOTHING
        self._is_timed = feedback.is_time_varying or true_plant.is_time_varying or self.is_slewing

    def first_state(self, y0: np.ndarray) -> np.ndarray:
        controller_state = self.feedback.initial_state(0.0) if self.is_continuous else NOTHING
        return np.concatenate([y0, controller_state, [0.0]])

    def deliver(self, t: float) -> float:
        """Let the input act that has arrived by time t. Returns the time of the next arrival."""
        if self.sample is not None and not self.delay:
            self._held = self.sample.u
        if not self.delay:
            return math.inf
        self.latest = None
        if self.sample is not None:
            self._held, following = delivered(self.sample.queue, t)
            return following
        is_waiting = t < self.delay * (1 - SAME_TIME)
        self._held = self.feedback.initial_input(0.0) if is_waiting else None
        if is_waiting and self.feedback.design.fixed_gain:  # It belongs to the first target.
            self.feedback.regulator.problem(*self.feedback.locate(0.0, self.feedback.plant.first.y))
        return self.delay if is_waiting else math.inf

    def restarted(self, t: float, state: np.ndarray) -> np.ndarray:
        """The state to go on from, after `deliver`."""
        return self.completed(t, state, self.evaluate(t, state).u)

    def command(self, t: float, state: np.ndarray) -> Action | None:
        """What a continuous control sends to the plant at this state."""
        return self.evaluate(t, state).action

    def accept(
        self, start: float, t: float, u: np.ndarray, interpolant: Callable[[float], np.ndarray]
    ) -> None:
        """Take note of a step from `start` to t, which ended with the input u."""
        self.anchor = t, u

    def save(self) -> dict[str, np.ndarray]:
        """What the loop remembers beside its state."""
        parts = self.sample._asdict() if self.sample else {}
        return {f"sample {name}": np.asarray(value) for name, value in parts.items()}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        """Go on from what `save` gave, at the time "t" and with the input "u"."""
        if "sample t" in saved:
            parts = (saved[f"sample {name}"] for name in Sample._fields)
            self.sample = Sample._make(part if part.ndim else float(part) for part in parts)
        self.anchor, self.latest = (float(saved["t"]), saved["u"]), None
        self.deliver(self.anchor[0])

    def rest(self, t: float) -> np.ndarray:
        """The state in which the plant and its estimate are at the set-point, and all else is 0."""
        state, target = np.zeros(self.size + 1), self.feedback.reference.at(t).y
        for start in (0, self.estimate_start):
            state[start : start + len(target)] = target
        return state

    def evaluate(self, t: float, state: np.ndarray) -> Evaluation:
        """The plant and its input at a state. Asking again for the same one is free."""
        self.t = t = t if t < self.until else self.until
        latest, x = self.latest, state[: self.size]
        if (
            latest is None
            or x.item(0) != latest.x.item(0)  # This settles most cases, and quickly.
            or (self._is_timed and t != latest.t)
            or x.tobytes() != latest.x.tobytes()
        ):
            evaluate = self._evaluate if self.true_plant.completion is None else self._constrained
            latest = self.latest = evaluate(t, x.copy())
        return latest

    def completed(self, t: float, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The state, with any algebraic entries as the constraints give them under this input."""
        completion, size, t = self.true_plant.completion, self.true_plant.size, min(t, self.until)
        if completion is None:
            return state
        return np.concatenate([completion(t, state[:size], u, self._push(t)), state[size:]])

    def take_sample(self, number: int, state: np.ndarray) -> np.ndarray:
        """Measure at the instant of that number. Returns the input that acts from then on."""
        assert self.period is not None
        t, last, feedback = instant(number, self.period), self.sample, self.feedback
        self.t, self.y, started = t, state[: self.size].copy(), time.perf_counter()
        elapsed, sampler = 0.0 if last is None else self.period, self._sampler
        last = last or sampler.before_first(t)
        measurement = self._measure(self.y, number)
        self.sample = sampler.take(t, measurement, last, elapsed, sampler.carry(last, t))
        self.history.note(t, feedback.regulator.gain.solution, time.perf_counter() - started)
        self.latest = None
        self.deliver(t)
        assert self._held is not None
        return self._held

    def estimate(self, t: float, state: np.ndarray) -> np.ndarray:
        """The observer's estimate, or nothing."""
        estimates = self.feedback.estimates if self.inputs else 0
        if not estimates:
            return NOTHING
        if self.is_continuous:
            return state[self.true_plant.size :][:estimates]
        if self.sample is None:
            return self.feedback.initial_state(0.0)[:estimates]
        return self._sampler.carry(self.sample, t)[:estimates]

    def rhs(self, t: float, state: np.ndarray) -> np.ndarray:
        _, x, y, u, action, target, point = self.evaluate(t, state)
        rhs, true_plant = np.empty(self.size + 1), self.true_plant
        rhs[: true_plant.size] = true_plant.rhs(self.t, y, u, point)
        if self.disturbance is not None:
            push = self.disturbance(self.t)
            rhs[: true_plant.size] += push if true_plant.E is None else true_plant.E @ push
        if action is not None and self.size > true_plant.size:
            started, own = time.perf_counter(), slice(true_plant.size, self.size)
            rhs[own] = self.feedback.state_rhs(action, self._measure(y), x[own])
            self.history.seconds += time.perf_counter() - started
        elif self.size > true_plant.size:  # The integrals wait for the first input.
            rhs[true_plant.size :] = 0.0
        if target is self._origin:
            rhs[-1] = point.cost(point.y, u if self.inputs else None)
        else:
            rhs[-1] = point.cost(point.y - target.y, u - target.u if self.inputs else None)
        return rhs

    def rate(self, t: float, state: np.ndarray) -> np.ndarray:
        rhs = self.rhs(t, state)
        return self.over_mass(rhs) if self.masses else rhs

    def tracking_gain(self, at: Evaluation) -> np.ndarray | None:
        """−∂u/∂y, in a loop whose input follows the state by another law than the feedback's."""
        return None

    def terminal_cost(self, t: float, state: np.ndarray) -> float:
        weight = self.feedback.regulator.terminal
        if weight is None:
            return 0.0
        target, point = self.feedback.locate(t, state[: self.feedback.plant.size].copy())
        return float((point.y - target.y) @ (weight @ (point.y - target.y)))

    @cached_property
    def masses(self) -> list[tuple[slice, Mass | Constraints]]:
        """The rows of x whose equations have a mass matrix, each with that matrix."""
        size, plant = self.true_plant.size, self.feedback.plant
        parts = [(slice(0, size), self.true_plant.mass)]
        if self.is_continuous and self.feedback.estimates:
            parts.append((slice(size, size + plant.size), plant.mass))
        return [(rows, mass) for rows, mass in parts if mass is not None]

    def times_mass(self, state: np.ndarray) -> np.ndarray:
        for rows, mass in self.masses:
            state = state.copy()
            state[rows] = mass.E @ state[rows]
        return state

    def over_mass(self, rhs: np.ndarray) -> np.ndarray:
        """M⁻¹ times a vector or a block, in place."""
        for rows, mass in self.masses:
            rhs[rows] = mass.solve(rhs[rows])
        return rhs

    @cached_property
    def _origin(self) -> Target | None:
        """The target if it is always zero, so that the cost needs no subtractions."""
        rest = self.feedback.reference.rest
        return None if rest is None or rest.y.any() or (self.inputs and rest.u.any()) else rest

    def _constrained(self, t: float, x: np.ndarray) -> Evaluation:
        completion, size = self.true_plant.completion, self.true_plant.size
        assert completion is not None
        tried: list[Evaluation] = []

        def feedback(y: np.ndarray) -> np.ndarray:
            tried.append(self._evaluate(t, np.concatenate([y, x[size:]])))
            return tried[-1].u

        guess = NOTHING if self.latest is None else self.latest.u
        completion.under_feedback(t, x[:size], guess, self._push(t), feedback)
        return tried[-1]._replace(x=x)

    def _push(self, t: float) -> np.ndarray | float:
        return 0.0 if self.disturbance is None else self.true_plant.E @ self.disturbance(t)

    def _evaluate(self, t: float, x: np.ndarray) -> Evaluation:
        feedback, modelled, size = self.feedback, self.feedback.plant.size, self.true_plant.size
        self.y = y = x if self.size == size else x[:size]
        state = y if modelled == size else y[:modelled]
        if self._held is not None:
            target, point = feedback.locate(t, state)
            return Evaluation(t, x, y, self._held, None, target, point)
        started, rates = time.perf_counter(), feedback.rate_limits
        reach = rates and rates.around(self.anchor[1], t - self.anchor[0])
        action = feedback.act(t, state, x[size:], reach)
        self.history.note(t, feedback.regulator.gain.solution, time.perf_counter() - started)
        located = feedback.locate(t, state) if feedback.estimator else (action.target, action.point)
        return Evaluation(t, x, y, action.u, action, *located)

    def _measure(self, y: np.ndarray, sample: int | None = None) -> np.ndarray:
        estimator, modelled = self.feedback.estimator, y[: self.feedback.plant.size]
        return estimator.measure(modelled, sample) if estimator else modelled
