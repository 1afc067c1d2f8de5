"""The error of a structured X row by row, where Q is so graded that a norm sees only some rows."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from solvers.checks.accuracy import TIGHTER, Checked, allowed_error
from solvers.checks.residual import probes
from solvers.checks.statewise import EVEN
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.matrices.errors import RankError
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import EPS, Matrix
from solvers.matrices.scaling import row_norms
from solvers.support.errors import RiccatiError
from solvers.support.warning import warn
from solvers.transforms.standard_form import plain, with_mass

# Fewer probes are quicker, but overstate the worst of many rows by more.
PROBES = 8


def is_graded(weights: Coefficients) -> bool:
    """Whether Q's diagonal spans widely. A few outputs give no state a weight of its own."""
    C = weights.C
    is_thin = isinstance(weights.Q, LowRankMatrix) if C is None else C.shape[0] < weights.size
    return not is_thin and weights.derived("graded", lambda: spans_widely(weights.q))


def spans_widely(diagonal: np.ndarray) -> bool:
    positive = diagonal[diagonal > 0]
    return bool(positive.size and positive.max() > EVEN * positive.min())


def row_error(
    equation: Equation,
    found: Checked,
    tol: float,
    solve: Callable[[Equation, float], Matrix],
    earlier: float | None,
) -> float:
    """The largest relative error of a row of X whose state has a weight.

    The rows of the residual overstate it, the more so the stiffer the plant. Where they are too
    large, X is compared with what `solve(equation, tol)` gives on a second, tighter try. That is
    not repeated along a trajectory once the `earlier` error has been warned of.
    """
    share, image = _row_residual(equation, found.X)
    if share > allowed_error(tol):
        if earlier is not None and earlier > allowed_error(tol):
            return earlier
        with suppress(RiccatiError, RankError):
            tighter = min(tol, max(found.residual, EPS)) / TIGHTER
            finer_share, finer = _row_residual(equation, solve(equation, tighter))
            # A solve that leaves the small rows as they were would only repeat their error.
            if finer_share < share / 2:
                change = _worst_row(equation, finer - image, row_norms(finer))
                return change / (1 - finer_share / share)
    return share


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
    X, inner = with_mass(X, equation.coefficients.mass), plain(equation)
    P = probes(equation.size, PROBES)
    QP, XP = inner.Q @ P, X @ P
    quadratic = X @ (inner.F @ XP)
    residual = inner.A.T @ XP + X @ (inner.A @ P) - quadratic + QP
    return _worst_row(equation, residual, row_norms(QP) + row_norms(quadratic)), XP


def _worst_row(equation: Equation, block: np.ndarray, sizes: np.ndarray) -> float:
    """The largest norm of a row over its entry of `sizes`, among the states with a weight."""
    judged = (equation.coefficients.q > 0) & (sizes > 0)
    return float((row_norms(block)[judged] / sizes[judged]).max(initial=0.0))
