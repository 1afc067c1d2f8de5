"""Verify a computed X: its residual is small, and it stabilises the closed loop."""

import numpy as np

from solvers.checks.dense import verify_array
from solvers.checks.residual import probe_residual
from solvers.checks.stability import certify
from solvers.equation import Equation
from solvers.matrices.operator import Matrix


def verify(equation: Equation, X: Matrix, tol: float) -> float:
    """Return the relative residual of X, or raise `RiccatiError`."""
    if isinstance(X, np.ndarray):
        return verify_array(*equation.toarrays(), X, tol)
    residual = probe_residual(equation, X)
    residual.require(tol)
    certify(equation, X, residual.bound)
    return residual.relative
