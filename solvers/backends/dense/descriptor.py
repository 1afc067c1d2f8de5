"""Coordinates in which E is the identity, reached without the loss that inverting it can cause."""

import numpy as np
import scipy.linalg

from solvers.checks.componentwise import DenseEquation
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix, norm, symmetric_part

# Up to this condition number, inverting E loses too few digits to be worth an SVD.
WELL_CONDITIONED = 1e3


class MassCoordinates:
    """L and T with LET = I. If Y solves the equation in LAT, LB and TᵀQT, then X = LᵀYL.

    E⁻¹A adds the fast modes of an ill-conditioned E to every entry, and rounds the slow ones
    away. In the basis of E's singular vectors, the fast modes have rows of their own.

    Nothing here depends on A, so this is the state of `dense` along a trajectory.
    """

    def __init__(self, source: Coefficients, mass: Mass) -> None:
        self.source, E = source, to_dense(mass.E)
        identity = np.eye(len(E))
        L, T, self._L_inverse, self._T_inverse = mass.solve(identity), identity, E, identity
        # No scaling of E's rows or columns changes this condition number.
        self.condition = float(np.einsum("ij,ji->i", np.abs(L), np.abs(E)).max())
        if self.condition > WELL_CONDITIONED:
            rows, columns = mass.scales
            U, values, Vt = scipy.linalg.svd(rows[:, None] * E * columns, lapack_driver="gesvd")
            L, self._L_inverse = U.T * rows / values[:, None], U * values / rows[:, None]
            T, self._T_inverse = columns[:, None] * Vt.T, Vt / columns
            self.condition = values[0] / values[-1]
        self._L, self._T = L, T

        # Q and F are formed from C and B where those were given, which keeps more digits.
        C = None if source.C is None else source.C @ T
        self._Q = symmetric_part(T.T @ (source.Q @ T) if C is None else C.T @ C)
        self._factors: tuple[np.ndarray, np.ndarray] | None = None
        if source.actuation is None:
            self._F = symmetric_part(L @ (source.F @ L.T))
        else:
            inputs = source.B.T @ L.T
            self._factors = inputs.T, source.divide(inputs)
            self._F = symmetric_part(self._factors[0] @ self._factors[1])

    def equation(self, A: Matrix) -> DenseEquation:
        return DenseEquation(self._L @ (A @ self._T), self._F, self._Q, self._factors)

    def inward(self, X: np.ndarray) -> np.ndarray:
        return self._L_inverse.T @ X @ self._L_inverse

    def outward(self, Y: np.ndarray) -> np.ndarray:
        return symmetric_part(self._L.T @ Y @ self._L)

    def gain(self, Y: np.ndarray) -> np.ndarray | None:
        """K from Y, since forming XE would cancel what E⁻¹ has just magnified."""
        return None if self._factors is None else self._factors[1] @ Y @ self._T_inverse


def residual_with_mass(equation: Equation, X: np.ndarray) -> float:
    """The relative residual of X itself, in the equation as it was given."""
    costates = (equation.E.T @ X).T
    half, Q = equation.A.T @ costates, to_dense(equation.Q)
    quadratic = costates.T @ (equation.F @ costates)
    return norm(half + half.T - quadratic + Q) / (norm(Q) or norm(quadratic) or 1.0)
