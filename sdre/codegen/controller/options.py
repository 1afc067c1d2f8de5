"""The options that the C reads at run time, so that changing one needs no compiler."""

import math
from enum import IntEnum, IntFlag

import numpy as np

from sdre.controller.feedback import Feedback

Options = dict[str, np.ndarray | float | int]

# In double and in single precision: the least error in X that is aimed at, and that is accepted.
LEAST_GOAL, LEAST_LIMIT = {False: 0.0, True: 1e-5}, {False: 1e-6, True: 1e-3}


class Motion(IntEnum):
    """As in c/state.h."""

    REST, RAMP, PATH = range(3)


class Status(IntFlag):
    """As in c/interface.h."""

    INACCURATE, MARGINAL, HELD, UNFOLLOWABLE, BEYOND_LIMITS = 1, 2, 4, 8, 16
    NO_GAIN, BAD_MODEL, BAD_READING, BAD_SET_POINT, BAD_TIME = 32, 64, 128, 256, 512
    FAILED = NO_GAIN | BAD_MODEL | BAD_READING | BAD_SET_POINT | BAD_TIME


def options_of(feedback: Feedback, is_single: bool = False, end: float = math.inf) -> Options:
    """The members of ``demo_options``, by their names in C."""
    design, plant, reference = feedback.design, feedback.plant, feedback.reference
    y, u, motion = plant.first.y, np.zeros(plant.inputs), Motion.PATH
    if reference.rest is not None:
        y, u, motion = reference.rest.y, reference.rest.u, Motion.REST
    elif reference.path is None:  # The input that holds a time-varying plant changes.
        y, motion = reference.state(0.0)[0], Motion.RAMP
    low, high = feedback.limits or np.outer([-np.inf, np.inf], np.ones(plant.inputs))
    estimate = None if feedback.estimator is None else feedback.estimator.y0
    return {
        "target.y": y,
        "target.rate": np.zeros(plant.size),
        "target.u": u,
        "low": low,
        "high": high,
        "first_estimate": np.zeros(1) if estimate is None else estimate,
        # `tol` bounds a residual. These bound the error in X, which is larger.
        "goal": max(10 * design.solver.tol, LEAST_GOAL[is_single]),
        "limit": max(100 * design.solver.tol, LEAST_LIMIT[is_single]),
        "end": end,
        "motion": int(motion),
        "has_first_estimate": int(estimate is not None),
        "fixed_gain": int(design.fixed_gain),
        "hold_gain": int(design.hold_gain),
    }
