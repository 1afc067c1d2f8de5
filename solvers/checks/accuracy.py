"""The error of X itself, where the residual does not bound it.

A residual at the level of rounding says only that X solves a nearby equation, and a small one
can still go with a large error in a slow mode. The error is then estimated, and judged.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from solvers.checks.residual import probe_residual, probes
from solvers.equation.equation import Equation
from solvers.matrices.operator import EPS, Matrix, norm
from solvers.matrices.scaling import row_norms, row_sizes
from solvers.support.errors import RiccatiError
from solvers.support.warning import warn
from solvers.transforms.standard_form import difference, plain, with_mass

# An error up to this multiple of tol passes in silence, and so does one under the second figure.
SILENT, NEGLIGIBLE = 100, 1e-10
# With a larger error, X is no answer.
USELESS = 0.1
# The second solve asks for a residual that is this much smaller.
TIGHTER = 30
# Along a trajectory, an estimate serves so many solves, while X moves by less than this fraction.
LIFETIME, DRIFT = 20, 0.2


class PrecisionError(RiccatiError):
    """X is so sensitive to rounding that hardly a digit of it can be trusted."""


@dataclass
class Checked:
    """An X that its backend has verified already, and its gain K if that came with it.

    `error` is the relative error of X, if the backend estimated it. If not, a second solve does
    so where the residual is above tol, or X is `doubtful`: so slow a closed loop that the residual
    says little of the error.
    """

    X: Matrix
    residual: float
    stats: dict[str, Any] = field(default_factory=dict)
    memo: Any = None
    K: Matrix = None
    error: float | None = None
    doubtful: bool = False


def allowed_error(tol: float) -> float:
    return max(SILENT * tol, NEGLIGIBLE)


def judge(error: float, tol: float) -> None:
    """Pass an estimated error in silence, warn of it, or raise `RiccatiError`."""
    if error <= allowed_error(tol):
        return
    cause = "the equation is very stiff or nearly singular"
    remedy = "use a coarser mesh, or give the slowest modes more weight or actuation"
    if not error <= max(USELESS, tol):
        raise PrecisionError(
            f"X would have a relative error of {error:.0e}, since {cause}; {remedy}"
        )
    warn(
        f"X has an estimated relative error of {error:.0e} at tol = {tol:g}, since {cause}; "
        f"{remedy}",
        topic="accuracy",
        severity=error,
    )


@dataclass
class _Estimate:
    error: float
    residual: float
    image: np.ndarray
    uses: int = 0


def second_opinion(
    equation: Equation,
    X: Matrix,
    residual: float,
    tol: float,
    solve: Callable[[Equation, float], Matrix],
    memory: list[_Estimate],
) -> float:
    """The error of X, from its distance to what `solve(equation, tol)` gives on a second try.

    That try is tighter, and its A is moved as rounding could have moved it.
    `memory` carries the estimate along a trajectory.
    """
    P = probes(equation.size, 4)
    if memory and memory[0].uses < LIFETIME:
        last = memory[0]
        if norm(X @ P[:, 0] - last.image) <= DRIFT * norm(last.image):
            last.uses += 1
            return last.error * max(1.0, residual / (last.residual or 1.0))
    image = X @ P
    twin = _perturbed(equation, X if residual > tol else None)
    try:
        other = solve(twin, min(tol, max(residual, EPS)) / TIGHTER) @ P
    except RiccatiError as refusal:
        raise RiccatiError(
            f"the residual of {residual:.0e} does not bound the error of X, and a second solve to "
            f"estimate it failed: {refusal}"
        ) from None
    sizes = row_norms(image)
    # Rows of X that fade with the distance from the sensors are not asked for their own digits.
    changes = row_norms(other - image) / (sizes + np.median(sizes) + 1e-3 * sizes.max() + 1e-300)
    error = 2 * float(changes.max())
    memory[:] = [_Estimate(error, residual, image[:, 0])]
    return error


def _perturbed(equation: Equation, X: Matrix | None) -> Equation:
    """The equation with A's diagonal lowered by its rounding, or by what explains X's residual.

    Equal rows round alike, so a change of one sign shows what random signs would average away.
    """
    A, mass = equation.A, equation.coefficients.mass
    shift = 2 * EPS * row_sizes(A)
    if X is not None:
        residual = probe_residual(plain(equation), with_mass(X, mass), 4)
        rate = residual.value / (2 * residual.solution or 1.0)
        shift = np.maximum(shift, rate * (1.0 if mass is None else row_sizes(mass.E)))
    if hasattr(A, "add_diagonal"):
        A = A.add_diagonal(-shift)
    else:
        A = difference(A, sp.diags_array(shift, format="csr"))
    return Equation.of(A, equation.coefficients, equation.products)
