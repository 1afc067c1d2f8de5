"""A few calls of the Python controller, for the exported code to be compared with."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sdre.controller.actuation.delay import pieces
from sdre.controller.estimation.prediction import Predictor
from sdre.controller.feedback import Feedback
from sdre.controller.sampling import Sampler, instant
from solvers.matrices.convert import to_dense
from solvers.support.errors import SdreError

SAMPLES = 24
# A start at the target would test nothing, so it is moved by this share of each state's scale.
NUDGE = 0.05
# Without a sample period, calls are this share of the loop's fastest time constant apart.
PACE = 0.1
# At this sample the first sensor has no reading.
GAP = 5


class Recording(NamedTuple):
    """A row for each call.

    `inputs` has u, and then u before its limits, which would hide a wrong gain. `sizes` has the
    size of each column, which its error is a share of.
    """

    times: np.ndarray
    readings: np.ndarray
    inputs: np.ndarray
    sizes: np.ndarray


def record(feedback: Feedback, y: np.ndarray) -> Recording:
    """With a memory, the loop around the model from y. Without, states from y to the target.

    An error at the first call is raised. A later one ends the recording.
    """
    plant, sampler, estimator = feedback.plant, Sampler(feedback), feedback.estimator
    target, predictor = feedback.reference.at(0.0), Predictor(plant)
    if np.array_equal(y, target.y):
        y = y + NUDGE * target.scale * np.cos(np.arange(plant.size) ** 2.0)
    offset, first = y - target.y, sampler.before_first(0.0)
    readings = [estimator.measure(y) if estimator else y]
    samples = [sampler.take(0.0, readings[0], first, 0.0, first.controller_state)]
    period = feedback.design.sample_period or _short_period(feedback)
    with suppress(SdreError):
        for number in range(1, SAMPLES):
            last, t = samples[-1], instant(number, period)
            if feedback.has_memory:
                whole = [(last.t, t, last.u)]
                for start, end, u in pieces(last.queue, last.t, t) if last.queue.size else whole:
                    y = predictor(start, y, u, end - start)
            else:
                y = feedback.reference.at(t).y + offset * (1 - number / SAMPLES) ** 2
            reading = estimator.measure(y) if estimator else y
            if estimator and number == GAP:
                reading = np.append(np.nan, reading[1:])
            samples.append(sampler.take(t, reading, last, t - last.t, sampler.carry(last, t)))
            readings.append(reading)
    inputs = np.array([[sample.u, sample.wanted] for sample in samples])
    # An input that symmetry keeps at zero is judged beside the others, in the units of R.
    weights = np.sqrt(to_dense(plant.first.coefficients.R).diagonal())
    sizes = np.outer([np.abs(inputs[:, k] * weights).max() or 1.0 for k in (0, 1)], 1 / weights)
    times = np.array([each.t for each in samples])
    return Recording(times, np.array(readings), inputs.reshape(len(times), -1), sizes.ravel())


def _short_period(feedback: Feedback) -> float:
    gain = feedback.regulator.gain
    assert gain.problem is not None and gain.solution is not None
    equation = gain.problem.equation
    (A, F, _), X = equation.toarrays(), to_dense(gain.solution.X)
    E = np.eye(len(A)) if equation.E is None else to_dense(equation.E)
    closed = np.linalg.solve(E, A - F @ X @ E)
    return PACE / (float(np.abs(np.linalg.eigvals(closed)).max()) or 1.0)
