"""A feedback that measures the plant only at instants, and holds its input in between."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdre.controller.estimation.prediction import Predictor
from sdre.controller.feedback import Feedback
from solvers.support.arguments import as_number
from solvers.support.errors import InputError

# Calls whose intervals differ by less than this share are taken for regular samples.
JITTER = 0.2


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
    """All that the controller knows just after an instant."""

    t: float
    u: np.ndarray
    wanted: np.ndarray
    controller_state: np.ndarray
    integrand: np.ndarray


class Sampler:
    """The estimate is corrected at each instant and follows the model until the next.

    The integrals follow the trapezoidal rule: `carry` adds one half of it, and `take` the other.
    """

    def __init__(self, feedback: Feedback) -> None:
        self.feedback, self._predictor = feedback, Predictor(feedback.plant)

    def take(
        self, t: float, measurement: np.ndarray, controller_state: np.ndarray, elapsed: float
    ) -> Sample:
        """Act on a measurement that was made `elapsed` after the one before."""
        feedback, controller_state = self.feedback, controller_state.copy()
        estimate, z = controller_state[: feedback.estimates], slice(feedback.estimates, None)
        period = feedback.design.held_period or elapsed or feedback.design.sample_period
        if feedback.estimator and period:
            estimator = feedback.estimator
            estimator.update(feedback.regulator.problem(*feedback.locate(t, estimate.copy())), t)
            estimate += estimator.jump(estimator.innovation(measurement, estimate), period)
        used = controller_state.copy()
        if feedback.integral:
            target, point = feedback.locate(t, estimate if feedback.estimator else measurement)
            error = feedback.output_error(target, point, measurement, controller_state)
            used[z] += elapsed / 2 * error
        action = feedback.act(t, measurement, used)
        integrand = feedback.integrand(action, measurement, used)
        controller_state[z] += elapsed / 2 * integrand
        return Sample(t, action.u, action.wanted, controller_state, integrand)

    def carry(self, sample: Sample, t: float) -> np.ndarray:
        """The controller state at a later time, for `take`."""
        estimates, controller_state = self.feedback.estimates, sample.controller_state.copy()
        span = t - sample.t
        if estimates and span > 0:
            estimate = sample.controller_state[:estimates]
            target, point = self.feedback.locate(sample.t, estimate)
            self._predictor.follow(np.abs(point.y - target.y))
            controller_state[:estimates] = self._predictor(sample.t, estimate, sample.u, span)
        controller_state[estimates:] += span / 2 * sample.integrand
        return controller_state
