"""Verify a computed X: its residual is small, it stabilises the closed loop, and it is accurate."""

import numpy as np

from solvers.checks.accuracy import BackendResult, allowed_error
from solvers.checks.componentwise import DenseEquation
from solvers.checks.dense import verify_array
from solvers.checks.residual import probe_residual
from solvers.checks.stability import certify
from solvers.equation.equation import Equation
from solvers.equation.state import Scaling
from solvers.matrices.operator import Matrix
from solvers.transforms.scaling import scaling_step
from solvers.transforms.standard_form import standard_form, with_mass


def verify(equation: Equation, X: Matrix, tol: float, scaling: Scaling | None) -> BackendResult:
    """Check an X in any format, under the diagonal `scaling` if any, or raise `RiccatiError`."""
    step = scaling_step(equation, scaling)
    equation, Y = (step.equation, step.inward(X)) if step else (equation, X)
    equation, Y = standard_form(equation), with_mass(Y, equation.coefficients.mass)
    if isinstance(Y, np.ndarray):
        dense = DenseEquation.of(equation)
        relative, is_bounded = verify_array(*dense.AFQ, Y, tol, allowed_error(tol))
        if is_bounded:
            return BackendResult(X, relative)
        d = dense.balancing()
        return BackendResult(X, relative, error=dense.scaled(d).error_of(Y * np.outer(d, d)))
    residual = probe_residual(equation, Y)
    residual.require(tol)
    has_margin = certify(equation, Y, residual, tol)
    return BackendResult(X, residual.relative, needs_error_estimate=not has_margin)
