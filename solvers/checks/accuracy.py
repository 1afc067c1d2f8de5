"""The forward error of X: its a posteriori estimate, and when to warn of it or refuse X.

A residual at the level of rounding says only that X solves a nearby equation, and a small one
can still go with a large error in a slow mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from solvers.checks.residual import probe_residual
from solvers.equation.arithmetic import difference
from solvers.equation.equation import Equation
from solvers.equation.state import ErrorEstimate
from solvers.matrices.operator import EPS, Matrix, norm, probes
from solvers.matrices.scaling import row_norms, row_sizes
from solvers.support.errors import RiccatiError
from solvers.support.warning import warn
from solvers.transforms.standard_form import standard_form, with_mass

# From an equation and a tolerance to X, without a guess.
SolveAgain = Callable[[Equation, float], Matrix]

# An error is warned of above this multiple of tol, unless it is negligible.
WARNING_FACTOR, NEGLIGIBLE_ERROR = 100, 1e-10
# With a larger error, X has no correct digit to speak of, and is refused.
REFUSED_ERROR = 0.1
# The second solve asks for a residual this much smaller. More would cost time for little gain.
TIGHTENING = 30
# Along a trajectory, an estimate serves this many solves, while X moves by less than this fraction.
ESTIMATE_USES, ESTIMATE_DRIFT = 20, 0.2


class PrecisionError(RiccatiError):
    """X is so sensitive to rounding that hardly a digit of it can be trusted."""


@dataclass
class BackendResult:
    """An X whose residual and stability its backend has verified already.

    Attributes
    ----------
    state
        What the backend can reuse, if this solution comes back as a guess.
    K
        The gain, if the method yields it more accurately or cheaply than X does.
    error
        The relative error of X, if the backend estimated it.
    needs_error_estimate
        Whether the closed loop is so slow that a residual within tol does not bound the error.
    """

    X: Matrix
    residual: float
    stats: dict[str, Any] = field(default_factory=dict)
    state: object = None
    K: Matrix | None = None
    error: float | None = None
    needs_error_estimate: bool = False


def allowed_error(tol: float) -> float:
    """The largest relative error that passes without a warning."""
    return max(WARNING_FACTOR * tol, NEGLIGIBLE_ERROR)


def judge(
    error: float,
    tol: float,
    cause: str = "the equation is very stiff or nearly singular",
    remedy: str = "use a coarser mesh, or give the slowest modes more weight or actuation",
    topic: str = "accuracy",
) -> None:
    """Pass an estimated error, warn of it, or refuse X, in continuous and in discrete time."""
    if error <= allowed_error(tol):
        return
    if not error <= max(REFUSED_ERROR, tol):
        size = f"a relative error of {error:.0e}" if error < np.inf else "no correct digit"
        raise PrecisionError(f"X would have {size}, since {cause}; {remedy}")
    text = f"X has an estimated relative error of {error:.0e} at tol = {tol:g}"
    warn(f"{text}, since {cause}; {remedy}", topic, severity=error)


def tighter_tolerance(tol: float, residual: float) -> float:
    """The tolerance of a second solve, against which an X with this residual is compared."""
    return min(tol, max(residual, EPS)) / TIGHTENING


def estimate_error(
    equation: Equation,
    result: BackendResult,
    tol: float,
    solve: SolveAgain,
    earlier: ErrorEstimate | None,
) -> tuple[float | None, ErrorEstimate | None]:
    """The relative error of X, and the estimate to keep for the next solve.

    The error is None where a residual within tol bounds it.
    """
    X, residual = result.X, result.residual
    if result.error is not None or (residual <= tol and not result.needs_error_estimate):
        return result.error, earlier
    if residual <= NEGLIGIBLE_ERROR and not result.needs_error_estimate:
        return residual, earlier
    is_same_problem = earlier and earlier.source is equation.coefficients and earlier.tol == tol
    if earlier and is_same_problem and earlier.uses < ESTIMATE_USES:
        change = X @ probes(equation.size, 4)[:, 0] - earlier.image
        if norm(change) <= ESTIMATE_DRIFT * norm(earlier.image):
            error = earlier.error * max(1.0, residual / (earlier.residual or 1.0))
            return error, earlier._replace(uses=earlier.uses + 1)
    estimate = _by_second_solve(equation, X, residual, tol, solve)
    return estimate.error, estimate


def _by_second_solve(
    equation: Equation, X: Matrix, residual: float, tol: float, solve: SolveAgain
) -> ErrorEstimate:
    """Compare X with a tighter solve, in which A is perturbed as rounding could have done."""
    P = probes(equation.size, 4)
    image = X @ P
    perturbed = _perturbed(equation, X if residual > tol else None)
    try:
        other = solve(perturbed, tighter_tolerance(tol, residual)) @ P
    except RiccatiError as refusal:
        raise RiccatiError(
            f"the residual of {residual:.0e} does not bound the error of X, and a second solve to "
            f"estimate it failed: {refusal}"
        ) from None
    sizes = row_norms(image)
    # Rows of X decay with the distance from the sensors. Tiny ones are measured against the median.
    changes = row_norms(other - image) / (sizes + np.median(sizes) + 1e-3 * sizes.max() + 1e-300)
    error = 2 * float(changes.max())
    return ErrorEstimate(equation.coefficients, tol, error, residual, image[:, 0])


def _perturbed(equation: Equation, X: Matrix | None) -> Equation:
    """The equation with A's diagonal lowered by its rounding, or by the backward error of X.

    Equal rows round alike, so a change of one sign shows what random signs would average away.
    """
    A, mass = equation.A, equation.coefficients.mass
    shift = 2 * EPS * row_sizes(A)
    if X is not None:
        residual = probe_residual(standard_form(equation), with_mass(X, mass), 4)
        rate = residual.value / (2 * residual.solution or 1.0)
        shift = np.maximum(shift, rate * (1.0 if mass is None else row_sizes(mass.E)))
    if hasattr(A, "add_diagonal"):
        A = A.add_diagonal(-shift)
    else:
        A = difference(A, sp.diags_array(shift, format="csr"))
    return Equation.of(A, equation.coefficients, equation.products)
