"""A feedback that measures the plant only at instants, and holds its input in between."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import Point
from sdre.controller.actuation.delay import pieces, queued, regular_queue, spans
from sdre.controller.estimation.gaps import NOTHING, GapFilter, bridged
from sdre.controller.estimation.prediction import Predictor
from sdre.controller.feedback import Feedback
from solvers.equation.solution import Solution
from solvers.support.arguments import as_number
from solvers.support.errors import InputError

# Calls whose intervals differ by less than this share are taken for regular samples.
JITTER = 0.2
# What restores a sampler: the first state, the time at which the gain was fixed, the time and the
# state of the last solve, and the number of held gains.
Progress = tuple[np.ndarray, float | None, tuple[float, np.ndarray] | None, int]


def instant(number: int, period: float, start: float = 0.0) -> float:
    """The time of a sample. It is never short of its decimal value, at which a step may be set."""
    t = start + number * period
    return max(t, float(f"{t:.15g}"))


@dataclass
class Clock:
    """The time of a controller's calls.

    Attributes
    ----------
    start, count
        The last time that a caller gave, and how many periods later the next call comes.
    interval
        The time between the last two calls.
    """

    start: float = 0.0
    count: int = 0
    interval: float = 0.0

    def tick(self, t: float | None, period: float | None, is_needed: bool) -> float:
        """The time of this call. The clock runs even if unused, since a set-point may need it."""
        if t is not None:
            self.start, self.count = as_number(t, "t"), 1
            return self.start
        if period is not None:
            self.count += 1
            return instant(self.count - 1, period, self.start) if is_needed else 0.0
        if is_needed:
            raise InputError(
                "t is needed, since this controller depends on time: call it as controller(y, t), "
                "or give it a sample_period"
            )
        return 0.0

    def regular(self, interval: float) -> float | None:
        """The time since the last call, if the one before was about as long."""
        before, self.interval = self.interval, interval
        return interval if abs(interval - before) <= JITTER * interval else None


class Sample(NamedTuple):
    """All that the controller knows just after an instant. What it does not need is empty.

    Attributes
    ----------
    u, wanted
        The input that was sent, and its value before the limits, which is empty before the first.
    integrand, elapsed
        The rate of the integrals, and the time since the sample before.
    queue
        Under a delay, the inputs on their way, with u last. See `actuation/delay.py`.
    excess, residuals
        What missing readings have left. See `estimation/gaps.py`.
    """

    t: float
    u: np.ndarray
    wanted: np.ndarray
    controller_state: np.ndarray
    integrand: np.ndarray
    elapsed: float = 0.0
    queue: np.ndarray = NOTHING
    excess: np.ndarray = NOTHING
    residuals: np.ndarray = NOTHING


class Sampler:
    """The estimate is corrected at each instant and follows the model until the next.

    The integrals follow the trapezoidal rule: `carry` adds one half of it, and `take` the other.
    Under a delay, the gain acts on their prediction for the time at which the input will arrive.
    Nothing is predicted beyond `end`.
    """

    def __init__(self, feedback: Feedback, end: float = math.inf) -> None:
        self.feedback, self._predictor, self._end = feedback, Predictor(feedback.plant), end
        self._filter = feedback.estimator and GapFilter(feedback.estimator, feedback.plant.mass)

    @property
    def solution(self) -> Solution | None:
        return self.feedback.regulator.gain.solution

    @property
    def held_gains(self) -> int:
        return self.feedback.held_gains

    def progress(self) -> Progress:
        feedback = self.feedback
        solved = None if self.solution is None else feedback.last_solved
        return feedback.plant.first.y, feedback.regulator.fixed_at, solved, self.held_gains

    def resume(self, t: float, y: np.ndarray, held_gains: int) -> None:
        self.feedback.resume(t, y, held_gains)

    def quick_input(self, y: object) -> np.ndarray | None:
        """The input for a user's own argument, if there is a short cut to it."""
        return None

    def input(self, t: float, measurement: np.ndarray, controller_state: np.ndarray) -> np.ndarray:
        """The input in continuous time."""
        return self.feedback.act(t, measurement, controller_state).u

    def rate(
        self,
        t: float,
        measurement: np.ndarray,
        controller_state: np.ndarray,
        applied: np.ndarray | None,
    ) -> np.ndarray:
        """The controller state's rate in continuous time, under its own input or another."""
        feedback, plant = self.feedback, self.feedback.plant
        action = feedback.act(t, measurement, controller_state)
        action = action if applied is None else action._replace(u=applied)
        rate = feedback.state_rhs(action, measurement, controller_state)
        if feedback.estimates and plant.mass is not None:
            rate[: plant.size] = plant.mass.solve(rate[: plant.size])
        return rate

    def before_first(self, t: float, applied: np.ndarray | None = None) -> Sample:
        """What stands for the last sample at the first one. `applied` is the input until then."""
        feedback = self.feedback
        u = feedback.initial_input(t) if applied is None else applied
        queue, delay = NOTHING, feedback.design.delay
        if delay:
            period = feedback.design.sample_period or delay
            queue = regular_queue(np.tile(u, (len(spans(delay, period)), 1)), t, delay, period)
        integrand = np.zeros(feedback.integrals)
        return Sample(t, u, NOTHING, feedback.initial_state(t), integrand, 0.0, queue)

    def take(
        self,
        t: float,
        measurement: np.ndarray,
        last: Sample,
        elapsed: float,
        controller_state: np.ndarray,
    ) -> Sample:
        """Act on a measurement made `elapsed` after the last, given the state carried to t."""
        feedback, design = self.feedback, self.feedback.design
        controller_state, is_first = controller_state.copy(), not last.wanted.size
        state, z = controller_state[: feedback.estimates], controller_state[feedback.estimates :]
        estimator, excess, held, residuals = feedback.estimator, last.excess, last.residuals, None
        if estimator and self._filter:
            innovation = estimator.innovation(measurement, state)
            if period := design.held_period or elapsed or design.sample_period:
                problem = feedback.regulator.problem(*feedback.locate(t, state.copy()))
                estimator.update(problem, t, state)
                jump, excess = self._filter.correct(innovation, excess, elapsed, period)
                state += jump
            if feedback.integral:
                left = estimator.innovation(measurement, state)
                residuals, held = bridged(innovation, left, held)
        else:
            state = measurement
        error = integrand = NOTHING
        used = z
        if feedback.integral:
            error = feedback.output_error(*feedback.locate(t, state), residuals)
            used = z + elapsed / 2 * error
        arrival, queue = t, last.queue
        if design.delay:
            arrival = min(instant(0, 0.0, t + design.delay), max(t, self._end))
            state, gathered = self._predict(queue, t, arrival, state)
            # The integrals start when the first input arrives, since nothing can act before.
            if is_first:
                used, z[:] = z.copy(), -gathered
            else:
                used = used + gathered
        reach = None
        if feedback.rate_limits:
            span = (design.sample_period or 0.0) if is_first else elapsed
            reach = feedback.rate_limits.around(last.u, span)
        ahead = np.concatenate([state, used]) if estimator else used
        u, wanted, point, target, _ = feedback.act(arrival, state, ahead, reach)
        if feedback.integral:
            integrand = feedback.integrand(error, used, u, wanted, target, point)
            z += elapsed / 2 * integrand
        if design.delay:
            queue = queued(queue, t, t + design.delay, u)
        return Sample(t, u, wanted, controller_state, integrand, elapsed, queue, excess, held)

    def carry(self, sample: Sample, t: float) -> np.ndarray:
        """The controller state at a later time, for `take`."""
        estimates, controller_state = self.feedback.estimates, sample.controller_state.copy()
        span = t - sample.t
        if estimates and span > 0:
            estimate = sample.controller_state[:estimates]
            self._follow(sample.t, estimate)
            whole = [(sample.t, t, sample.u)]
            for start, end, u in pieces(sample.queue, sample.t, t) if sample.queue.size else whole:
                estimate = self._predictor(start, estimate, u, end - start)
            controller_state[:estimates] = estimate
        controller_state[estimates:] += span / 2 * sample.integrand
        return controller_state

    def overridden(self, sample: Sample, applied: np.ndarray) -> Sample:
        """The sample as if it had sent another input. To the integrals, that is like a limit."""
        feedback, queue = self.feedback, sample.queue.copy()
        controller_state, integrand = sample.controller_state.copy(), sample.integrand
        if queue.size:
            queue[-1, 1:] = applied
        if feedback.integral and (applied != sample.u).any():
            z, located = controller_state[feedback.estimates :], feedback.last_solved
            integrand = feedback.integrand(
                integrand, z, applied, sample.wanted, *feedback.locate(*located)
            )
            z += sample.elapsed / 2 * (integrand - sample.integrand)
        return sample._replace(
            u=applied, controller_state=controller_state, integrand=integrand, queue=queue
        )

    def _predict(
        self, queue: np.ndarray, t: float, arrival: float, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state at the time of arrival, and what the integrals will gather until then."""
        feedback, gathered = self.feedback, np.zeros(self.feedback.integrals)
        located = self._follow(t, state)
        if feedback.design.fixed_gain:
            feedback.regulator.problem(*located)  # The gain belongs to the first target.
        for start, end, u in pieces(queue, t, arrival):
            state = self._predictor(start, state, u, end - start)
            if feedback.integral:
                before, located = located, feedback.locate(end, state)
                errors = feedback.output_error(*before) + feedback.output_error(*located)
                gathered += (end - start) / 2 * errors
        return state, gathered

    def _follow(self, t: float, state: np.ndarray) -> tuple[Target, Point]:
        target, point = self.feedback.locate(t, state)
        self._predictor.follow(np.abs(point.y - target.y))
        return target, point
