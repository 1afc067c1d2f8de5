"""Prove that A − FX is stable, without forming it densely.

Every Riccati equation has solutions that do not stabilise, so a small residual proves nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres

from solvers.checks.residual import probes
from solvers.equation import Equation
from solvers.errors import RiccatiError
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrices.errors import SingularError
from solvers.matrices.operator import Apply, Matrix, norm, symmetric_part
from solvers.matrices.spectrum import exceeds, lanczos_bounds

LANCZOS_STEPS = (30, 120)
DECAY_PROBES = 4
# Four Gaussian probes all lie this near a given hyperplane with a chance below 1e-9.
DECAYED = 5e-3
# How far the probes may grow before they are taken to diverge.
DIVERGED = 1e12
STEPS_PER_SHIFT = 12
MAX_SHIFTS = 12
STEPS_WITH_ONE_SHIFT = 2000


@dataclass(frozen=True)
class Resolvent:
    """Solves with A − FX − σI, or with its transpose.

    Attributes
    ----------
    at
        Gives the solver for a shift σ > 0.
    only_shift
        The one shift that `at` takes, if it is tied to one.
    """

    at: Callable[[float], Apply]
    only_shift: float | None = None


def certify(equation: Equation, X: Matrix, residual: float, resolvent: Resolvent | None) -> None:
    """Raise `RiccatiError` unless X is shown to stabilise. `residual` bounds ‖𝓡(X)‖₂."""
    if _has_lyapunov_function(equation, X, residual):
        return
    try:
        if _decays(equation, X, resolvent or _iterative_resolvent(equation, X)):
            return
    except SingularError:
        pass
    raise RiccatiError(
        "X could not be shown to stabilise the plant: a closed-loop mode is unstable, or too near "
        "the imaginary axis; make Q positive definite, or let solver 'dense' name the mode"
    )


def _has_lyapunov_function(equation: Equation, X: Matrix, residual: float) -> bool:
    """Look for ε ≥ 0 such that P = X + εI is one.

    With F ⪰ 0, A_clᵀP + PA_cl ⪯ 𝓡(X) − (Q − ε(A + Aᵀ) − ε²F), so only P ≻ 0 involves X.
    """
    if not equation._from_weights("semidefinite F", lambda: _is_semidefinite(equation.F)):
        return False
    if hasattr(X, "is_positive_definite"):
        return exceeds(equation.Q, residual) and X.is_positive_definite()
    A, F, Q = (to_sparse(matrix) for matrix in (equation.A, equation.F, equation.Q))
    if A is None or F is None or Q is None:
        return False
    for steps in LANCZOS_STEPS:
        low, high = lanczos_bounds(X, steps)
        least = max(-low, 1e-6 * abs(high))
        for shift in (least, 30 * least):
            decrease = sp.csr_array(Q - 2 * shift * symmetric_part(A) - shift**2 * F)
            if exceeds(decrease, residual):
                return True
    return False


def _is_semidefinite(F: Matrix) -> bool:
    diagonal = diagonal_of(F)
    if diagonal is not None:
        return bool(diagonal.min() >= 0)
    return exceeds(F, -1e-13 * norm(F @ probes(F.shape[0])) / F.shape[0] ** 0.5)


def _decays(equation: Equation, X: Matrix, resolvent: Resolvent) -> bool:
    """Whether Cayley transforms of the closed loop wipe out random vectors.

    (λ + σ)/(λ − σ) has modulus at least 1 wherever Re λ ≥ 0, so the share of such a mode stays.
    """
    block = np.random.default_rng(2).standard_normal((equation.size, DECAY_PROBES))
    for _ in range(MAX_SHIFTS if resolvent.only_shift is None else 1):
        # What is left lies in the modes that earlier shifts missed, so take the next from there.
        speed = norm(equation.A @ block - equation.F @ (X @ block)) / norm(block)
        shift = resolvent.only_shift or speed
        solve = resolvent.at(shift)
        for step in range(STEPS_WITH_ONE_SHIFT):
            before = norm(block)
            block = block + 2 * shift * solve(block)
            after = norm(block)
            if not DECAYED < after < DIVERGED:
                return after <= DECAYED
            if resolvent.only_shift is None and step >= STEPS_PER_SHIFT and after > 0.8 * before:
                break
    return False


def _iterative_resolvent(equation: Equation, X: Matrix) -> Resolvent:
    """For an X in a format that we cannot factorise."""
    A, F = equation.A, equation.F

    def at(shift: float) -> Apply:
        shifted = LinearOperator(A.shape, lambda v: A @ v - F @ (X @ v) - shift * v, dtype=float)

        def solve(column: np.ndarray) -> np.ndarray:
            solution, failed = gmres(shifted, column, rtol=1e-10, restart=100, maxiter=20)
            if failed:
                raise SingularError("GMRES did not converge on the shifted closed loop")
            return solution

        return lambda block: np.column_stack([solve(column) for column in block.T])

    return Resolvent(at)
