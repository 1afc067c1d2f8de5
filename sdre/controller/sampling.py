"""A feedback that sees the plant only at instants, and holds its input in between."""

from typing import NamedTuple

import numpy as np

from sdre.controller.estimation.prediction import Predictor
from sdre.controller.feedback import Feedback


def instant(number: int, period: float, start: float = 0.0) -> float:
    """The time of a sample. It is never short of its decimal value, at which a step may be set."""
    t = start + number * period
    return max(t, float(f"{t:.15g}"))


class Sample(NamedTuple):
    """All that the controller knows just after an instant."""

    t: float
    u: np.ndarray
    wanted: np.ndarray
    memory: np.ndarray
    integrand: np.ndarray


class Sampler:
    """The estimate is corrected at each instant and follows the model until the next.

    The integrals follow the trapezoidal rule: `carry` adds one half of it, and `take` the other.
    """

    def __init__(self, feedback: Feedback) -> None:
        self._feedback, self._predictor = feedback, Predictor(feedback.plant)

    def take(self, t: float, measurement: np.ndarray, memory: np.ndarray, elapsed: float) -> Sample:
        """Act on a measurement, made so long after the one before."""
        feedback, memory = self._feedback, memory.copy()
        estimate, z = memory[: feedback.estimates], slice(feedback.estimates, None)
        period = feedback.design.sample_period if feedback.design.discrete else None
        period = period or elapsed or feedback.design.sample_period
        if feedback.estimator and period:
            estimator = feedback.estimator
            estimator.update(feedback.regulator.problem(*feedback.locate(t, estimate.copy())), t)
            estimate += estimator.jump(estimator.innovation(measurement, estimate), period)
        used = memory.copy()
        if feedback.integral:
            target, point = feedback.locate(t, feedback.believed(measurement, memory))
            used[z] += elapsed / 2 * feedback.output_error(target, point, measurement, memory)
        action = feedback.act(t, measurement, used)
        integrand = feedback.integrand(action, measurement, used)
        memory[z] += elapsed / 2 * integrand
        return Sample(t, action.u, action.wanted, memory, integrand)

    def carry(self, sample: Sample, t: float) -> np.ndarray:
        """The memory at a later time, for `take`."""
        estimates, memory = self._feedback.estimates, sample.memory.copy()
        if estimates and t > sample.t:
            target, point = self._feedback.locate(sample.t, memory[:estimates].copy())
            self._predictor.follow(np.abs(point.y - target.y))
            memory[:estimates] = self._predictor(
                sample.t, memory[:estimates], sample.u, t - sample.t
            )
        memory[estimates:] += (t - sample.t) / 2 * sample.integrand
        return memory
