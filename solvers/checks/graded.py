"""The error of a structured X row by row, where Q is so graded that a norm reflects only a few.

States without a weight are not judged, and neither is a Q given by fewer outputs than states or by
products alone. A graded R needs no such check, since a uniform Q keeps Q + XFX large in every row.
"""

from contextlib import suppress

import numpy as np

from solvers.checks.accuracy import BackendResult, SolveAgain, allowed_error, tighter_tolerance
from solvers.equation.equation import Equation
from solvers.matrices.operator import Matrix, probes
from solvers.matrices.scaling import row_norms
from solvers.support.errors import RankError, RiccatiError
from solvers.support.warning import warn
from solvers.transforms.standard_form import standard_form, with_mass

# Fewer probes are quicker, but overstate the worst of many rows by more.
ROW_PROBES = 8


def estimate_row_error(
    equation: Equation, result: BackendResult, tol: float, solve: SolveAgain, earlier: float | None
) -> float:
    """The largest relative error of a row of X whose state has a weight.

    The rows of the residual overstate it, the more so the stiffer the plant. Where they are too
    large, X is compared with what `solve(equation, tol)` gives on a second, tighter try. That is
    not repeated along a trajectory once the `earlier` error has been warned of.
    """
    residual, image = _row_residual(equation, result.X)
    if residual > allowed_error(tol):
        if earlier is not None and earlier > allowed_error(tol):
            return earlier
        with suppress(RiccatiError, RankError):
            tighter = tighter_tolerance(tol, result.residual)
            finer_residual, finer = _row_residual(equation, solve(equation, tighter))
            # A solve that leaves the small rows as they were would only repeat their error.
            if finer_residual < residual / 2:
                change = _worst_row(equation, finer - image, row_norms(finer))
                return change / (1 - finer_residual / residual)
    return residual


def judge_rows(error: float, tol: float) -> None:
    """Warn of inaccurate rows. They are no cause to refuse an X that is right in norm."""
    if not error <= allowed_error(tol):
        warn(
            "the weights in Q differ so widely that the small entries of Xy may have a relative "
            f"error of {min(error, 1.0):.0e} at tol = {tol:g}, although X is accurate in norm; if "
            "they matter, use solver 'dense' or a smaller tol",
            topic="graded weights",
            severity=min(error, 1.0),
        )


def _row_residual(equation: Equation, X: Matrix) -> tuple[float, np.ndarray]:
    """The largest row of the residual over that row of Q + XFX, and X times the probes.

    The closed loop's Lyapunov equation turns Q + XFX into X, and the residual into X's error.
    """
    X, standard = with_mass(X, equation.coefficients.mass), standard_form(equation)
    P = probes(equation.size, ROW_PROBES)
    QP, XP = standard.Q @ P, X @ P
    quadratic = X @ (standard.F @ XP)
    residual = standard.A.T @ XP + X @ (standard.A @ P) - quadratic + QP
    return _worst_row(equation, residual, row_norms(QP) + row_norms(quadratic)), XP


def _worst_row(equation: Equation, block: np.ndarray, sizes: np.ndarray) -> float:
    """The largest norm of a row over its entry of `sizes`, among the states with a weight."""
    weighted = (equation.coefficients.q > 0) & (sizes > 0)
    return float((row_norms(block)[weighted] / sizes[weighted]).max(initial=0.0))
