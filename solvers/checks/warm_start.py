"""A small equation beside one that is solved already: Newton steps and their check, compiled."""

import time
from functools import partial

import numpy as np

from solvers.checks.accuracy import allowed_error
from solvers.checks.dense import AXIS_MARGIN, SAFETY
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import to_dense
from solvers.matrices.native import compiled

# Above this size, NumPy's overhead no longer counts.
LARGEST = 48
# The relative residual to refine to, even if tol asks for less.
ACCURACY = 1e-11
SAVED_SECONDS = 2e-4


def followed(equation: Equation, guess: Solution, tol: float) -> Solution | None:
    """The solution near a dense one, if that is quickly found and certified; otherwise None."""
    A, X, weights = equation.A, guess.X, equation.coefficients
    if guess.solver != "dense" or equation.size > LARGEST or not equation.is_plain:
        return None
    kernels = compiled(SAVED_SECONDS)
    if kernels is None or type(X) is not np.ndarray or X.shape != A.shape or X.dtype != float:
        return None
    started, actuation = time.perf_counter(), weights.actuation
    if actuation is not None and type(actuation.B) is np.ndarray:
        F = actuation.B.dot(actuation.divide(actuation.B.T))
    else:
        F = to_dense(weights.F)
    goal, error = min(tol / 2, ACCURACY), min(allowed_error(tol), 1 / SAFETY)
    X, residual, steps = kernels.follow(
        to_dense(A), F, to_dense(weights.Q), X, goal, error, AXIS_MARGIN
    )
    if not residual <= tol:
        return None
    stats = {"method": "newton", "iterations": steps, "seconds": time.perf_counter() - started}
    if "reason" in guess.stats:
        stats["reason"] = guess.stats["reason"]
    return Solution(X, residual, "dense", stats, None, partial(weights.gain, X))
