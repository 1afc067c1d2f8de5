"""What matrix_free needs of F, Q and E, checked once along a trajectory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from solvers.checks.residual import probes
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import diagonal_of, relative_skew, to_banded, to_sparse
from solvers.matrices.operator import EPS, Matrix, norm, symmetric_part
from solvers.matrices.scaling import row_norms, row_sizes, scaled
from solvers.matrices.spectrum import eigenvalue_floor, gershgorin_bounds, is_semidefinite
from solvers.support.errors import StructureError

# Matrices that were assembled apart, or passed through a solve, agree to this.
SAME = 1e-12


class Metric:
    """A symmetric, definite mass matrix M, between `low` and `high` times its diagonal."""

    def __init__(self, mass: Mass) -> None:
        M, self.solve, self.diagonal, self.low = to_sparse(mass.E), mass.solve, mass.pivots, 0.0
        if M is not None and relative_skew(M) <= SAME and self.diagonal.min() > 0:
            self.M = sp.csr_array(symmetric_part(M))
            unit = scaled(self.M, self.diagonal**-0.5, self.diagonal**-0.5)
            self.low, self.high = eigenvalue_floor(unit), gershgorin_bounds(unit)[1]
        if not self.low:
            raise refusal("an E that is diagonal, or else sparse, symmetric and positive definite")
        self.lumped, banded = row_sizes(self.M), to_banded(self.M, 1)
        # The main and the upper diagonal of a tridiagonal M; None for any other.
        self.band: Any = None if banded is None else banded.resized(1).diagonals[1:]

    def enclose(self, low: float, high: float) -> tuple[float, float]:
        """Bounds on the eigenvalues of M⁻¹W, from those with M's diagonal in its place."""
        return min(low / self.low, low / self.high), max(high / self.low, high / self.high)

    def multiple_in(self, W: Matrix) -> float | None:
        """The c > 0 with W = cM in every row, if there is one. W may have products only."""
        block = probes(len(self.diagonal), 8) * self.diagonal[:, None] ** -0.5
        ours, theirs = self.M @ block, W @ block
        c = float(np.vdot(block, theirs) / np.vdot(block, ours))
        is_same = c > 0 and (row_norms(theirs - c * ours) <= SAME * c * row_norms(ours)).all()
        return c if is_same else None


@dataclass(frozen=True)
class ScaledWeights:
    """√F as a column, and Q̃ = √F Q √F. With a mass matrix, F = fM and the root is √f.

    Attributes
    ----------
    low, high
        Bounds on the eigenvalues of Q̃, or of M⁻¹Q̃; equal if that is a multiple of I.
    scale
        A residual of the scaled equation with this 2-norm has relative size at most 1.
    """

    root: np.ndarray
    Q: Matrix
    low: float
    high: float
    scale: float
    condition: float = 1.0
    metric: Metric | None = None


def refusal(need: str) -> StructureError:
    return StructureError(f"matrix_free needs {need}; use solver 'auto' to find one that applies")


def scaled_weights(equation: Equation) -> ScaledWeights:
    if equation.coefficients.mass is not None:
        return _with_mass(equation, equation.coefficients.mass)
    f = diagonal_of(equation.F)
    if f is None or f.min() <= 0:
        raise refusal("a diagonal F with positive entries, that is, an input on every state")
    root, q = np.sqrt(f), diagonal_of(equation.Q)
    Q: Matrix
    if q is not None and q.min() >= 0 and q.any():
        Q, constant = BandedMatrix.from_diagonal(f * q), norm(q)
        low, high = float(Q.diagonals.min()), float(Q.diagonals.max())
        if high - low <= 16 * EPS * high:
            low = high
    else:
        sparse = _sparse_Q(equation)
        Q, constant = scaled(sparse, root, root), norm(sparse.data)
        low, high = _enclosure(Q)
    condition = float(root.max() / root.min())
    return ScaledWeights(root[:, None], Q, low, high, constant / norm(1 / f), condition)


def _with_mass(equation: Equation, mass: Mass) -> ScaledWeights:
    need = "an input on every state, with F = BR⁻¹Bᵀ a multiple of E (as from B = E and R = γE)"
    if equation.B is not None and equation.B.shape[1] < equation.size:
        raise refusal(need)
    metric = Metric(mass)
    f = metric.multiple_in(equation.F)
    if f is None:
        raise refusal(need)
    q = metric.multiple_in(equation.Q)
    if q is not None:
        Q, low, high = f * q * metric.M, f * q, f * q
    else:
        Q, unit = f * _sparse_Q(equation), metric.diagonal**-0.5
        low, high = metric.enclose(*_enclosure(scaled(Q, unit, unit)))
    scale = norm(Q.data) / norm(metric.M.data)
    return ScaledWeights(np.full((1, 1), f**0.5), Q, low, high, scale, metric=metric)


def _sparse_Q(equation: Equation) -> sp.csr_array:
    sparse = to_sparse(equation.Q)
    if sparse is None:
        raise refusal("a diagonal or sparse Q")
    return sparse


def _enclosure(Q: sp.csr_array) -> tuple[float, float]:
    low, high = eigenvalue_floor(Q), gershgorin_bounds(Q)[1]
    if high <= 0 or not (low > 0 or is_semidefinite(Q, 1e-13)):
        raise refusal("a positive semidefinite Q that is not zero")
    return low, high
