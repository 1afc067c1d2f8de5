"""Bounds on X, each with a check of its assumptions.

The bounds "interval", "disc" and "weighted" are those of S. Massei and L. Saluzzi, "On the
data-sparsity of the solution of Riccati equations with applications to feedback control". All five
follow from one identity. For F = I and any cut, with C = A − X, the block X₂₁ solves

    C₂₂ᵀ X₂₁ + X₂₁ C₁₁ = −Q₂₁ − A₁₂ᵀ X₁₁ − X₂₂ A₂₁,

a Sylvester equation of low rank whose coefficients have their numerical ranges within that of C.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import binom

from sdre.analysis.coefficients import DenseCoefficients, SquareMatrix
from sdre.analysis.decay import MAX_SWEPT_RANK
from sdre.analysis.zolotarev import CROUZEIX, EnclosingSet, staircase

# The bound on the norm is attained by many plants, and rounding must not put it under the norm.
_ROUND_UP = 1 + 1e-10


class NotApplicable(Exception):
    """An assumption of a bound fails. The message says which."""


def interval_bound(c: DenseCoefficients) -> np.ndarray:
    """For a symmetric stable A, and F a multiple of I."""
    _require(c.F.is_positive and c.F_is_scalar, "F is not a positive multiple of I")
    _require(c.A.is_symmetric, "A is not symmetric")
    _require_dissipative(c.A, "A")
    _require_semidefinite(c)
    region = EnclosingSet(-c.A.high, np.sqrt(c.A.low**2 + c.F.high * c.Q.high))
    return staircase(region, c.size // 2, 1.0, _published_step(c))


def disc_bound(c: DenseCoefficients) -> np.ndarray:
    """For any A whose numerical range is in the left half-plane, and F a multiple of I."""
    _require(c.F.is_positive and c.F_is_scalar, "F is not a positive multiple of I")
    _require_dissipative(c.A, "A")
    _require_semidefinite(c)
    _require(not c.A.is_symmetric, "not needed, since A is symmetric and the interval is sharper")
    return _from_scaled_plant(c)


def weighted_bound(c: DenseCoefficients) -> np.ndarray:
    """For any F = LLᵀ ≻ 0, with the numerical range of L⁻¹AL in the left half-plane."""
    _require(c.F.is_positive, "F is not positive definite")
    _require(not c.F_is_scalar, "not needed, since F is a multiple of I")
    _require_dissipative(c.scaled_A, "L⁻¹AL (F = LLᵀ)")
    _require_semidefinite(c)
    return _from_scaled_plant(c)


def closed_loop_bound(c: DenseCoefficients) -> np.ndarray:
    """For any A, stable or not, if the numerical range of L⁻¹(A − FX)L is in the left half-plane.

    That of a self-adjoint plant always is. Each degree costs half the rank of the bounds above.
    """
    _require(c.F.is_positive, "F is not positive definite")
    loop = c.closed_loop
    _require_dissipative(loop, "the closed loop")
    constant = c.F.high / c.F.low * (1.0 if loop.is_symmetric else CROUZEIX)
    step = _coupling_rank(c) + 3 * c.F.ranks.order
    return staircase(loop.region, c.size // 2, constant, step, c.F.ranks.order)


def few_inputs_bound(c: DenseCoefficients) -> np.ndarray:
    """For a singular F: X solves AᵀX + XA = XFX − Q, and XFX has the rank of F.

    The ranks of F and Q count at every degree. The paper's tensor-train bound counts them once,
    which fails for a diagonal A: with F = 0 and Q all ones it gives rank 1, but X is a Cauchy
    matrix.
    """
    _require(not c.F.is_positive, "not needed, since F has full rank")
    _require_dissipative(c.A, "A")
    inputs = int(np.count_nonzero(np.abs(c.F.real_range) > c.F.rounding))
    constant = 1.0 if c.A.is_symmetric else CROUZEIX
    return staircase(c.A.region, c.size // 2, constant, _coupling_rank(c) + inputs)


# Each bounds σ_ℓ(X₂₁) / ‖X‖₂ for ℓ = 1, ..., n // 2, at every cut.
SINGULAR_VALUE_BOUNDS: dict[str, Callable[[DenseCoefficients], np.ndarray]] = {
    "interval": interval_bound,
    "disc": disc_bound,
    "weighted": weighted_bound,
    "closed_loop": closed_loop_bound,
    "few_inputs": few_inputs_bound,
}


def norm_bound(c: DenseCoefficients) -> float:
    """Bound ‖X‖₂ from the coefficients alone.

    An eigenpair (λ, v) of X has (vᵀFv) λ² − 2 (vᵀAv) λ − vᵀQv = 0. The positive root is largest
    where vᵀAv and vᵀQv are largest and vᵀFv is least. This is never above the paper's bound, and
    is attained if A is symmetric and F and Q are multiples of I.
    """
    _require_semidefinite(c)
    a, f, q = c.A.high + c.A.rounding, max(c.F.low, 0.0), max(c.Q.high, 0.0)
    root = float(np.sqrt(a**2 + f * q))
    if c.A.is_dissipative:
        return _ROUND_UP * q / (root - a)
    _require(c.F.is_positive, f"F is singular, and {_outside(c.A, 'A')}")
    return _ROUND_UP * (a + root) / f


def entry_bound(c: DenseCoefficients) -> np.ndarray:
    """Bound |X[i, j]| at each distance |i − j|, for a banded self-adjoint plant with diagonal F.

    There Y = Ã + √(Ã² + Q̃). A polynomial of degree h in place of the root has h times the
    bandwidth of Ã² + Q̃, and any entry beyond that is at most the polynomial's error.
    """
    _require(c.F.is_positive and c.F.bandwidth == 0, "F is not diagonal and positive")
    _require(c.scaled_A.is_symmetric, "AF is not symmetric")
    width = max(2 * c.A.bandwidth, c.Q.bandwidth, 1)
    _require(width < c.size - 1, "A or Q is not banded")
    _require_dissipative(c.closed_loop, "the closed loop")
    near, far = -c.closed_loop.high, -c.closed_loop.low
    rate = (far - near) / (far + near)
    # On [near², far²], Chebyshev coefficient k of the root is at most (far + near) |C(½, k)| rateᵏ.
    # The tail of that series is at most its first term, times the lesser of these two sums.
    first = np.maximum(np.ceil(np.arange(c.size) / width), 1)
    tail = np.abs(binom(0.5, first)) * rate**first * np.minimum(1 / (1 - rate), 2 * first)
    bound = (far + near) * tail / c.F.low
    bound[: c.A.bandwidth + 1] = np.inf
    return bound


def tensor_train_rank(singular_values: np.ndarray, size: int, tol: float) -> int:
    """Bound the ranks of a tensor train that is within tol ‖X‖₂ ‖y‖² of the value function yᵀXy.

    Dropping the off-diagonal singular values below ε changes X by at most 2√n ε, and the train's
    ranks exceed the quasiseparable rank by at most 2. The values are relative to ‖X‖₂.
    """
    return int(np.count_nonzero(singular_values > tol / (2 * np.sqrt(size)))) + 2


def _from_scaled_plant(c: DenseCoefficients) -> np.ndarray:
    far = -c.scaled_A.low
    region = c.scaled_A.region.stretched(far + np.sqrt(far**2 + c.F.high * c.Q.high))
    constant = CROUZEIX * c.F.high / c.F.low
    return staircase(region, c.size // 2, constant, _published_step(c), c.F.ranks.order)


def _published_step(c: DenseCoefficients) -> int:
    """The rank that each Zolotarev degree adds in the paper's bounds."""
    _require_known_ranks(c)
    return 4 * c.A.ranks.order + 6 * c.F.ranks.order + 2 * c.Q.ranks.order


def _coupling_rank(c: DenseCoefficients) -> int:
    _require_known_ranks(c)
    return c.A.ranks.lower + c.A.ranks.upper + c.Q.ranks.order


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise NotApplicable(otherwise)


def _require_known_ranks(c: DenseCoefficients) -> None:
    for name, matrix in (("A", c.A), ("F", c.F), ("Q", c.Q)):
        _require(matrix.ranks.every_cut, f"{name} has off-diagonal rank above {MAX_SWEPT_RANK}")


def _require_semidefinite(c: DenseCoefficients) -> None:
    _require(c.F.is_semidefinite, "F is not positive semidefinite")
    _require(c.Q.is_semidefinite, "Q is not positive semidefinite")


def _require_dissipative(matrix: SquareMatrix, name: str) -> None:
    _require(matrix.is_dissipative, _outside(matrix, name))


def _outside(matrix: SquareMatrix, name: str) -> str:
    rightmost = f"{matrix.high:.3g}" if matrix.high > matrix.rounding else "0"
    if matrix.is_symmetric:
        return f"{name} is not stable: it has the eigenvalue {rightmost}"
    return f"the numerical range of {name} leaves the left half-plane: it reaches {rightmost}"
