"""What matrix_free needs of F, Q and E, checked once along a trajectory."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.equation.metric import Metric
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrices.operator import EPS, Matrix, norm
from solvers.matrices.scaling import scaled
from solvers.matrices.spectrum import eigenvalue_floor, gershgorin_bounds, is_semidefinite
from solvers.support.errors import StructureError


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
    if (metric := mass.metric) is None:
        raise refusal("an E that is diagonal, or else sparse, symmetric and positive definite")
    f, q = equation.coefficients.multiples_of_E
    if f is None:
        raise refusal(need)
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
