"""Prove that A − FX is stable, without forming it densely.

Every Riccati equation has solutions that do not stabilise, so a small residual proves nothing.
The proofs start from A_clᵀX + XA_cl = 𝓡(X) − Q − XFX and Lyapunov's theorem.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from solvers.checks.accuracy import allowed_error
from solvers.checks.decay import Resolvent, decays
from solvers.checks.residual import Residual
from solvers.equation.equation import Equation
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.formats import in_format_of
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import Matrix, symmetric_part
from solvers.matrices.spectrum import exceeds, lanczos_bounds
from solvers.support.errors import RiccatiError, SingularError

# A quick bound on the spectrum of X is tried first, and then a tighter one.
LANCZOS_STEPS = (24, 100)
# The error r/2λ needs the whole residual to lie on the slowest mode. This much less is assumed.
PESSIMISM = 10


def certify(
    equation: Equation,
    X: Matrix,
    residual: Residual,
    tol: float,
    resolvent: Resolvent | None = None,
) -> bool:
    """Raise `RiccatiError` unless X is shown to stabilise. Return whether it has a margin too.

    A pole −λ turns a residual r into an error of about r/2λ. The stability margin suffices if that
    keeps X accurate. None is needed if Q is so definite that the residual bounds the error.
    """
    bound, wanted = residual.bound, 0.0
    if residual.solution and not equation.coefficients.has_definite_Q:
        wanted = residual.value / (2 * PESSIMISM * allowed_error(tol) * residual.solution)

    def closed_loop(block: np.ndarray) -> np.ndarray:
        return equation.A @ block - equation.F @ (X @ block)

    def has_certificate(margin: float) -> bool:
        if isinstance(X, BandedMatrix | HSSMatrix):
            return _is_lyapunov_function(equation, X, bound, margin)
        return not margin and _is_nearly_lyapunov_function(equation, X, bound)

    def decays_by(margin: float) -> bool:
        with suppress(SingularError):
            solves = resolvent or Resolvent.iterative(closed_loop, equation.size)
            return decays(closed_loop, equation.size, solves, margin)
        return False

    if has_certificate(wanted):
        return True
    if isinstance(X, BandedMatrix | HSSMatrix):
        resolvent = _factorised(equation, X) or resolvent
    required = _required_margin(equation, bound)
    if decays_by(max(required, wanted)):
        return True
    if wanted and (has_certificate(0.0) or (wanted > required and decays_by(required))):
        return False
    raise RiccatiError(
        "X could not be shown to stabilise the plant: a closed-loop mode is unstable, or too near "
        "the imaginary axis to tell; tighten tol, make Q positive definite, or let solver 'dense' "
        "name the mode"
    )


def _required_margin(equation: Equation, residual: float) -> float:
    """How far left the poles must lie to show that the exact solution stabilises too.

    An undamped, unobservable mode leaves the equation with no stabilising solution. Yet an
    X with a residual r can push it left by √(‖F‖r). With Q ≻ 0 or A + Aᵀ ≺ 0 there is no such mode.
    """
    if exceeds(equation.Q, residual) or exceeds(-(equation.A + equation.A.T), 0.0):
        return 0.0
    return 1.5 * (max(map(abs, lanczos_bounds(equation.F, LANCZOS_STEPS[0]))) * residual) ** 0.5


def _is_lyapunov_function(
    equation: Equation, X: BandedMatrix | HSSMatrix, residual: float, rate: float
) -> bool:
    """X ≻ 0 and Q + XFX − 2λX ≻ 𝓡(X) put every pole left of −λ. Cholesky in X's format tells."""
    if not X.is_positive_definite():
        return False
    if not rate and exceeds(equation.Q, residual) and equation.coefficients.has_semidefinite_F:
        return True
    F, Q = in_format_of(X, equation.F), in_format_of(X, equation.Q)
    if F is None or Q is None:
        return False
    return exceeds(Q + X @ (F @ X).add_diagonal(-2 * rate), 2 * residual)


def _is_nearly_lyapunov_function(equation: Equation, X: Matrix, residual: float) -> bool:
    """Look for ε ≥ 0 that makes P = X + εI a Lyapunov function, from products with X alone.

    With F ⪰ 0, A_clᵀP + PA_cl ⪯ 𝓡(X) − (Q − ε(A + Aᵀ) − ε²F), so only P ≻ 0 involves X.
    """
    A, F, Q = (to_sparse(matrix) for matrix in (equation.A, equation.F, equation.Q))
    if A is None or F is None or Q is None or not equation.coefficients.has_semidefinite_F:
        return False
    for steps in LANCZOS_STEPS:
        low, high = lanczos_bounds(X, steps)
        least = max(-low, 1e-6 * abs(high))
        for shift in (least, 30 * least):
            if exceeds(sp.csr_array(Q - 2 * shift * symmetric_part(A) - shift**2 * F), residual):
                return True
    return False


def _factorised(equation: Equation, X: BandedMatrix | HSSMatrix) -> Resolvent | None:
    A, F = in_format_of(X, equation.A), in_format_of(X, equation.F)
    if A is None or F is None:
        return None
    closed_loop = A - F @ X
    return Resolvent(lambda shift: factorise(closed_loop.add_diagonal(-shift)).solve)
