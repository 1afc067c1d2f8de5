"""Coordinates in which E is the identity, reached without the loss that inverting it can cause."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from solvers.checks.statewise import Arrays
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import norm, symmetric_part

# Up to this condition number, in the best units, E is simply inverted.
HARMLESS = 1e3


class Frame(NamedTuple):
    """L and T with LET = I. The plain equation in LAT, LB and TᵀQT has Y, and X = LᵀYL.

    E⁻¹A adds the fast modes of an ill-conditioned E to every entry, and rounds the slow ones
    away. Between E's singular vectors the fast modes have rows of their own.
    """

    L: np.ndarray
    T: np.ndarray
    L_inverse: np.ndarray
    T_inverse: np.ndarray
    condition: float

    @classmethod
    def of(cls, mass: Mass) -> "Frame":
        E = to_dense(mass.E)
        identity = np.eye(len(E))
        inverse = mass.solve(identity)
        # No scaling of E's rows or columns changes this measure.
        condition = float(np.einsum("ij,ji->i", np.abs(inverse), np.abs(E)).max())
        if condition <= HARMLESS:
            return cls(inverse, identity, E, identity, condition)
        rows, columns = mass.scales
        U, values, Vt = scipy.linalg.svd(rows[:, None] * E * columns, lapack_driver="gesvd")
        L, L_inverse = U.T * rows / values[:, None], U * values / rows[:, None]
        return cls(L, columns[:, None] * Vt.T, L_inverse, Vt / columns, values[0] / values[-1])

    def arrays(self, equation: Equation) -> Arrays:
        weights = equation.coefficients.derived("dense, framed", lambda: self._weights(equation))
        return Arrays(self.L @ (equation.A @ self.T), *weights)

    def _weights(self, equation: Equation) -> tuple[np.ndarray, np.ndarray, Any]:
        """F, Q and the factors of F, from B and C where those were given."""
        L, T, actuation = self.L, self.T, equation.coefficients.actuation
        outputs = None if equation.C is None else equation.C @ T
        Q = symmetric_part(T.T @ (equation.Q @ T) if outputs is None else outputs.T @ outputs)
        if actuation is None:
            return symmetric_part(L @ (equation.F @ L.T)), Q, None
        inputs = equation.B.T @ L.T
        factors = inputs.T, actuation.divide(inputs)
        return symmetric_part(factors[0] @ factors[1]), Q, factors

    def inward(self, X: np.ndarray) -> np.ndarray:
        return self.L_inverse.T @ X @ self.L_inverse

    def outward(self, Y: np.ndarray) -> np.ndarray:
        return symmetric_part(self.L.T @ Y @ self.L)

    def gain(self, equation: Equation, Y: np.ndarray) -> np.ndarray | None:
        """K from Y, since forming XE would cancel what E⁻¹ has just magnified."""
        actuation = equation.coefficients.actuation
        return None if actuation is None else actuation.gain(self.L.T) @ Y @ self.T_inverse


def residual_with_mass(equation: Equation, X: np.ndarray) -> float:
    """The relative residual of X itself, in the equation as it was given."""
    costates = (equation.E.T @ X).T
    half, Q = equation.A.T @ costates, to_dense(equation.Q)
    quadratic = costates.T @ (equation.F @ costates)
    return norm(half + half.T - quadratic + Q) / (norm(Q) or norm(quadratic) or 1.0)
