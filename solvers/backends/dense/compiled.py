"""Warm-started Newton–Kleinman for a small plant, with its checks, in one compiled call.

A small control takes microseconds, of which the general `Solver.solve` would be the larger part.
"""

import time
from functools import partial

import numpy as np

from solvers.backends.dense.refinement import residual_goal
from solvers.checks.accuracy import allowed_error
from solvers.checks.dense import POLE_SAFETY
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution, SolverState
from solvers.matrices.convert import to_dense
from solvers.matrices.native import compiled

# Above this size, NumPy's overhead no longer counts.
MAX_COMPILED_STATES = 48


def solve_compiled(equation: Equation, guess: object, tol: float) -> Solution | None:
    """The solution near a dense guess, if that is quickly found and certified; otherwise None."""
    if type(guess) is not Solution or type(equation) is not Equation or guess.solver != "dense":
        return None
    if equation.size > MAX_COMPILED_STATES or not equation.is_standard:
        return None
    A, X, coefficients = equation.A, guess.X, equation.coefficients
    kernels = compiled()
    if kernels is None or type(X) is not np.ndarray or X.shape != A.shape or X.dtype != float:
        return None
    started, actuation = time.perf_counter(), coefficients.actuation
    if actuation is not None and type(B := actuation.B) is np.ndarray and B.shape[1] <= len(X):
        H = actuation.divide(B.T)
    else:
        B, H = np.eye(len(X)), to_dense(coefficients.F)
    error = min(allowed_error(tol), 1 / POLE_SAFETY)
    found = kernels.follow(
        to_dense(A), B, H, to_dense(coefficients.Q), X, residual_goal(tol), error
    )
    if found is None or not found[1] <= tol:
        return None
    X, residual, steps = found
    stats = {"method": "newton", "iterations": steps, "seconds": time.perf_counter() - started}
    if (reason := guess.state.reason) is not None:
        stats["reason"] = reason
    state = SolverState(reason=reason)
    return Solution(X, residual, "dense", stats, state, partial(coefficients.gain, X))
