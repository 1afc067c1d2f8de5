"""Verify a computed X: its residual is small, it stabilises the closed loop, and it is accurate."""

import numpy as np

from solvers.checks.accuracy import Checked, allowed_error
from solvers.checks.dense import verify_array
from solvers.checks.residual import probe_residual
from solvers.checks.stability import certify
from solvers.checks.statewise import Arrays
from solvers.equation.equation import Equation
from solvers.matrices.operator import Matrix


def verify(equation: Equation, X: Matrix, tol: float) -> Checked:
    """X with its figures, for a plain equation, or a `RiccatiError`."""
    if isinstance(X, np.ndarray):
        arrays = Arrays.of(equation)
        relative, bounded = verify_array(*arrays.AFQ, X, tol, allowed_error(tol))
        if bounded:
            return Checked(X, relative)
        d = arrays.balancing()
        return Checked(X, relative, error=arrays.in_units(d).error_of(X * np.outer(d, d)))
    residual = probe_residual(equation, X)
    residual.require(tol)
    return Checked(X, residual.relative, doubtful=not certify(equation, X, residual, tol))
