"""Scale the equation to ÃY + YÃ − Y² + Q̃ = 0, checking every assumption on the way."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from solvers.checks.residual import probes
from solvers.equation import Equation
from solvers.errors import StructureError
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrices.formats import in_format_of
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import EPS, Matrix, SymmetricOperator, norm
from solvers.matrices.spectrum import (
    eigenvalue_floor,
    exceeds,
    gershgorin_bounds,
    has_entries,
    lanczos_bounds,
)

LANCZOS_STEPS = 40
# An upper bound on Ã this many times √Q̃ is worth the factorisations that tighten it.
LOOSE = 4.0


@dataclass(frozen=True)
class Weights:
    """√F as a column, and Q̃ = √F Q √F.

    Attributes
    ----------
    low, high
        Bounds on the eigenvalues of Q̃; equal if it is a multiple of I.
    scale
        A residual of the scaled equation with this 2-norm has relative size at most 1.
    """

    root: np.ndarray
    uniform: bool
    Q: Matrix
    low: float
    high: float
    scale: float
    condition: float


@dataclass(frozen=True)
class SelfAdjointForm:
    """Ã = √F⁻¹ A √F, with its spectrum inside [low, high]. Then X = √F⁻¹ Y √F⁻¹."""

    A: Matrix
    low: float
    high: float
    weights: Weights

    @classmethod
    def of(cls, equation: Equation, tol: float) -> "SelfAdjointForm":
        A, weights = symmetric_form(equation, tol)
        if not (has_entries(A) or isinstance(A, HSSMatrix)):
            A = SymmetricOperator(equation.size, A.__matmul__)
        low, high = equation.spectrum or _bounds(A, weights.high**0.5)
        return cls(A, low, high, weights)

    @property
    def radius(self) -> float:
        return max(-self.low, self.high)

    @property
    def can_solve(self) -> bool:
        return not isinstance(self.A, SymmetricOperator)


def symmetric_form(equation: Equation, tol: float) -> tuple[Matrix, Weights]:
    """Ã and the scaled weights, or a `StructureError` that names the assumption that fails."""
    weights = equation.weights.derived("self-adjoint", lambda: _weights(equation))
    A = _scaled(equation.A, weights)
    _check_symmetry(A, tol * weights.scale / weights.condition, weights.high**0.5)
    return A, weights


def _refusal(need: str) -> StructureError:
    return StructureError(f"matrix_free needs {need}; use solver 'auto' to find one that applies")


def _weights(equation: Equation) -> Weights:
    f = diagonal_of(equation.F)
    if f is None or f.min() <= 0:
        raise _refusal("a diagonal F with positive entries, that is, an input on every state")
    root = np.sqrt(f)
    q = diagonal_of(equation.Q)
    if q is not None:
        Q, constant = BandedMatrix.from_diagonal(f * q), norm(q)
        low, high = float(Q.diagonals.min()), float(Q.diagonals.max())
        semidefinite = low >= 0
        if high - low <= 16 * EPS * high:
            low = high
    else:
        sparse = to_sparse(equation.Q)
        if sparse is None:
            raise _refusal("a diagonal or sparse Q")
        Q = sp.csr_array(sp.diags_array(root) @ sparse @ sp.diags_array(root))
        constant, low, high = norm(sparse.data), eigenvalue_floor(Q), gershgorin_bounds(Q)[1]
        semidefinite = low > 0 or exceeds(Q, -1e-13 * high)
    if not semidefinite or high <= 0:
        raise _refusal("a positive semidefinite Q that is not zero")
    uniform = bool(f.min() == f.max())
    condition = float(root.max() / root.min())
    return Weights(root[:, None], uniform, Q, low, high, constant / norm(1 / f), condition)


def _scaled(A: Matrix, weights: Weights) -> Matrix:
    if isinstance(A, np.ndarray | BandedMatrix):
        sparse = to_sparse(A)
        A = A if sparse is None else sparse
    if weights.uniform:
        return A
    root = weights.root[:, 0]
    if has_entries(A):
        scaled = A * root / weights.root
        return scaled.tocsr() if sp.issparse(scaled) else scaled
    left, right = BandedMatrix.from_diagonal(1 / root), BandedMatrix.from_diagonal(root)
    if isinstance(A, HSSMatrix):
        return in_format_of(A, left) @ A @ in_format_of(A, right)
    return left @ A @ right


def _check_symmetry(A: Matrix, residual: float, rate: float) -> None:
    """An asymmetric part K adds about ‖K‖‖Y‖ to the residual, and ‖Y‖ is about `rate`."""
    if isinstance(A, HSSMatrix) and A.root.symmetric:
        return
    if sp.issparse(A):
        # Two probes that see every entry cost a fraction of a sparse transposition.
        block = probes(A.shape[0], 2)
        image = A @ block
        skew, size = np.abs(image - A.T @ block).max(), np.abs(image).max()
    else:
        block = probes(A.shape[0], 4)
        image = A @ block
        skew, size = (norm(M) / A.shape[0] ** 0.5 for M in (image - A.T @ block, image))
    if not skew <= max(32 * EPS * size, 0.01 * residual / rate):
        raise _refusal(
            "a self-adjoint plant, with F^(-1/2) A F^(1/2) symmetric, but that differs from its "
            f"transpose by {skew / size:.1e} of its size"
        )


def _bounds(A: Matrix, rate: float) -> tuple[float, float]:
    low, high = gershgorin_bounds(A) if has_entries(A) else lanczos_bounds(A, LANCZOS_STEPS)
    if high > LOOSE * rate and not isinstance(A, SymmetricOperator):
        # The degree grows with the upper bound, which on a stiff matrix can be far too high.
        negated, bound = -A, rate
        while bound < high and not exceeds(negated, -bound):
            bound *= 2
        high = min(high, bound)
    return low, high
