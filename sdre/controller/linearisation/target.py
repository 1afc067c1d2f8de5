"""Freeze a feedback at its target, and write the loop that it closes there."""

from functools import partial

import numpy as np

from models.evaluation.derivatives.fixed_steps import ROUGH_STEP
from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import Point
from models.faults import PlantError
from sdre.controller.feedback import Feedback
from sdre.controller.linearisation.dynamics import Dynamics
from sdre.controller.linearisation.loop import LinearisedLoop, LinearObserver
from solvers.matrices.operator import Matrix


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
