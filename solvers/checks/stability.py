"""Prove that A − FX is stable, without forming it densely.

Every Riccati equation has solutions that do not stabilise, so a small residual proves nothing.
The proofs start from A_clᵀX + XA_cl = 𝓡(X) − Q − XFX and Lyapunov's theorem.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from solvers.checks.accuracy import allowed_error
from solvers.checks.decay import Resolvent, decays
from solvers.checks.residual import Residual, probes
from solvers.equation.equation import Equation
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrices.errors import SingularError
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.formats import in_format_of
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import Matrix, norm, symmetric_part
from solvers.matrices.spectrum import exceeds, has_entries, is_semidefinite, lanczos_bounds
from solvers.support.errors import RiccatiError

LANCZOS_STEPS = (24, 100)
# Q counts as definite if no eigenvalue lies this far under their root mean square.
DEFINITE = 300
# All of the residual would have to lie on the slowest mode to cause r/2λ; allow for that.
PESSIMISM = 10


def certify(
    equation: Equation,
    X: Matrix,
    residual: Residual,
    tol: float,
    resolvent: Resolvent | None = None,
) -> bool:
    """Raise `RiccatiError` unless X is shown to stabilise. Return whether it does so briskly.

    A pole −λ turns a residual r into an error of about r/2λ. The closed loop is brisk if that
    keeps X accurate, or if Q is so definite that the residual bounds the error by itself.
    """

    def closed_loop(block: np.ndarray) -> np.ndarray:
        return equation.A @ block - equation.F @ (X @ block)

    bound, brisk = residual.bound, 0.0
    if residual.solution and not _has_definite_Q(equation, residual):
        brisk = residual.value / (2 * PESSIMISM * allowed_error(tol) * residual.solution)
    factorisable = isinstance(X, BandedMatrix | HSSMatrix)
    if isinstance(X, BandedMatrix | HSSMatrix) and _is_lyapunov_function(equation, X, bound, brisk):
        return True
    if not (factorisable or brisk) and _is_nearly_lyapunov_function(equation, X, bound):
        return True
    resolvent = (
        _factorised(equation, X) if isinstance(X, BandedMatrix | HSSMatrix) else None
    ) or resolvent

    def decays_by(margin: float) -> bool:
        with suppress(SingularError):
            solves = resolvent or Resolvent.iterative(closed_loop, equation.size)
            return decays(closed_loop, equation.size, solves, margin)
        return False

    margin = _margin(equation, bound)
    if decays_by(max(margin, brisk)):
        return True
    if brisk and (
        (isinstance(X, BandedMatrix | HSSMatrix) and _is_lyapunov_function(equation, X, bound, 0.0))
        or (not factorisable and _is_nearly_lyapunov_function(equation, X, bound))
        or (brisk > margin and decays_by(margin))
    ):
        return False
    raise RiccatiError(
        "X could not be shown to stabilise the plant: a closed-loop mode is unstable, or too near "
        "the imaginary axis to tell; tighten tol, make Q positive definite, or let solver 'dense' "
        "name the mode"
    )


def _margin(equation: Equation, residual: float) -> float:
    """How far left the poles must lie to show that the exact solution stabilises too.

    An undamped mode that Q does not see leaves the equation with no stabilising solution. Yet an
    X with a residual r can push it left by √(‖F‖r). With Q ≻ 0 or A + Aᵀ ≺ 0 there is no such mode.
    """
    if exceeds(equation.Q, residual) or exceeds(-(equation.A + equation.A.T), 0.0):
        return 0.0
    return 1.5 * (max(map(abs, lanczos_bounds(equation.F, LANCZOS_STEPS[0]))) * residual) ** 0.5


def _has_definite_Q(equation: Equation, residual: Residual) -> bool:
    least = residual.constant / equation.size**0.5 / DEFINITE
    return equation.coefficients.derived("definite Q", lambda: exceeds(equation.Q, least))


def _is_lyapunov_function(
    equation: Equation, X: BandedMatrix | HSSMatrix, residual: float, rate: float
) -> bool:
    """X ≻ 0 and Q + XFX − 2λX ≻ 𝓡(X) put every pole left of −λ. Cholesky in X's format tells."""
    if not X.is_positive_definite():
        return False
    if not rate and exceeds(equation.Q, residual) and _has_semidefinite_F(equation):
        return True
    F, Q = in_format_of(X, equation.F), in_format_of(X, equation.Q)
    if F is None or Q is None:
        return False
    return exceeds(Q + X @ (F @ X).add_diagonal(-2 * rate), 2 * residual)


def _is_nearly_lyapunov_function(equation: Equation, X: Matrix, residual: float) -> bool:
    """Look for ε ≥ 0 such that P = X + εI is one, for an X that has products only.

    With F ⪰ 0, A_clᵀP + PA_cl ⪯ 𝓡(X) − (Q − ε(A + Aᵀ) − ε²F), so only P ≻ 0 involves X.
    """
    A, F, Q = (to_sparse(matrix) for matrix in (equation.A, equation.F, equation.Q))
    if A is None or F is None or Q is None or not _has_semidefinite_F(equation):
        return False
    for steps in LANCZOS_STEPS:
        low, high = lanczos_bounds(X, steps)
        least = max(-low, 1e-6 * abs(high))
        for shift in (least, 30 * least):
            if exceeds(sp.csr_array(Q - 2 * shift * symmetric_part(A) - shift**2 * F), residual):
                return True
    return False


def _has_semidefinite_F(equation: Equation) -> bool:
    def test() -> bool:
        F, diagonal = equation.F, diagonal_of(equation.F)
        if diagonal is not None:
            return bool(diagonal.min() >= 0)
        if not has_entries(F):
            return exceeds(F, -1e-13 * norm(F @ probes(equation.size)) / equation.size**0.5)
        return is_semidefinite(F, 1e-13)

    return equation.B is not None or equation.coefficients.derived("semidefinite F", test)


def _factorised(equation: Equation, X: BandedMatrix | HSSMatrix) -> Resolvent | None:
    A, F = in_format_of(X, equation.A), in_format_of(X, equation.F)
    if A is None or F is None:
        return None
    closed_loop = A - F @ X
    return Resolvent(lambda shift: factorise(closed_loop.add_diagonal(-shift)).solve)
