"""The size of AᵀX + XA − XFX + Q, and when it is small enough."""

from dataclasses import dataclass

import numpy as np

from solvers.equation.equation import Equation
from solvers.matrices.operator import EPS, PROBES, Matrix, norm, probes
from solvers.matrices.scaling import row_norms
from solvers.support.errors import RiccatiError

# Sixteen probes fall short of a Frobenius norm by more than this factor with a chance of 1e-3
# if the matrix has rank one, and 1e-6 if it has rank two.
PROBE_MARGIN = 2.0
# A residual within this multiple of the equation's terms is rounding error.
RESIDUAL_ROUNDING = 64 * EPS


@dataclass(frozen=True)
class Residual:
    """Frobenius norms: of the residual, of its upper bound, of Q, of the terms, and of X."""

    value: float
    bound: float
    constant: float
    terms: float
    solution: float = 0.0

    @property
    def relative(self) -> float:
        return self.value / (self.constant or self.terms or 1.0)

    def meets(self, tol: float) -> bool:
        scale = self.constant or self.terms
        return self.bound <= tol * scale or self.value <= RESIDUAL_ROUNDING * self.terms < np.inf

    def require(self, tol: float) -> None:
        if not self.meets(tol):
            raise self.refusal(tol)

    def refusal(self, tol: float) -> RiccatiError:
        if not self.relative < 1:
            return RiccatiError(
                f"the residual is {self.relative:.1e}, so nothing near a solution was found, as "
                "when an unstable mode is nearly uncontrollable; add inputs (for an observer, "
                "sensors), or try another solver"
            )
        return RiccatiError(
            f"the residual is {self.relative:.1e}, which does not safely meet tol = {tol:g}; "
            "loosen tol, rescale the states or try another solver"
        )


def probe_residual(equation: Equation, X: Matrix, count: int = PROBES) -> Residual:
    """Estimate the residual from products with Gaussian probes."""
    A, F, Q = equation.A, equation.F, equation.Q
    P = probes(equation.size, count)
    AP, QP, XP = A @ P, Q @ P, X @ P
    FXP = F @ XP
    value = norm(A.T @ XP + X @ (AP - FXP) + QP)
    # Rounding follows the sizes of the factors, however much of their product cancels. Each row
    # of the closed loop is paired with its own row of X, so one huge row raises the bound little.
    terms = 2 * norm((row_norms(AP) + row_norms(FXP)) * row_norms(XP)) + norm(QP)
    margin = 1.0 if equation.size <= count else PROBE_MARGIN ** (PROBES / count)
    return Residual(value, margin * value, norm(QP), terms, norm(XP))
