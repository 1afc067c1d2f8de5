"""The error of a dense X, state by state, and the units in which to find it."""

from dataclasses import dataclass

import numpy as np

from solvers.equation.equation import Equation
from solvers.matrices.convert import to_dense
from solvers.matrices.lyapunov import solve_lyapunov
from solvers.matrices.operator import EPS, norm, symmetric_part
from solvers.transforms.dense_balancing import state_units

# Weights within this factor of each other hide no state from a norm.
EVEN = 1e3
# A state with little or no weight of its own is judged as if it had this share of the largest X.
FAINT = 1e-8
POLISHING_STEPS = 4


@dataclass(slots=True)
class Arrays:
    """A plain equation as dense arrays.

    With few inputs, `factors` are B and R⁻¹Bᵀ. They keep digits of XFX that F has lost.
    """

    A: np.ndarray
    F: np.ndarray
    Q: np.ndarray
    factors: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, equation: Equation) -> "Arrays":
        actuation = equation.coefficients.actuation
        if actuation is None or actuation.inputs >= equation.size:
            return cls(*equation.toarrays())
        B = to_dense(actuation.B)
        return cls(*equation.toarrays(), (B, actuation.divide(B.T)))

    @property
    def AFQ(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.A, self.F, self.Q

    def has_even_weights(self) -> bool:
        weights = self.Q.diagonal().tolist()
        return 0 < max(weights) <= EVEN * min(weights)

    def balancing(self) -> np.ndarray:
        """The units y = Dz that balance the Hamiltonian, whatever the units given."""
        # LAPACK would complain on the terminal of what has overflowed.
        finite = all(norm(M) < np.inf for M in self.AFQ)
        return state_units(*self.AFQ) if finite else np.ones(len(self.A))

    def in_units(self, d: np.ndarray) -> "Arrays":
        """The equation of z = D⁻¹y, whose solution is DXD."""
        both = np.outer(d, d)
        factors = self.factors and (self.factors[0] / d[:, None], self.factors[1] / d)
        return Arrays(self.A * (d / d[:, None]), self.F / both, self.Q * both, factors)

    def error_of(self, X: np.ndarray) -> float:
        """The size of a Newton correction, for the residual and for a rounding of A, F and Q.

        The residual alone can be zero by luck.
        """
        B, gain = (self.F, X) if self.factors is None else (self.factors[0], self.factors[1] @ X)
        moved = X @ (_rounding(self.A) + _rounding(B) @ gain)
        return self._size(self._correction(X, symmetric_part(moved + _rounding(self.Q))), X)

    def polished(self, X: np.ndarray, goal: float) -> tuple[np.ndarray, float]:
        """X after as many Newton steps as bring every state within `goal`, and its error."""
        error = self.error_of(X)
        for _ in range(POLISHING_STEPS):
            if error <= goal:
                break
            better = X + self._correction(X, 0.0)
            before, after = error, self.error_of(better)
            if after < before:
                X, error = better, after
            if not after < before / 2:
                break
        return X, error

    def _correction(self, X: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
        A, F, Q = self.AFQ
        if self.factors is None:
            feedback = F @ X
            quadratic = X @ feedback
        else:
            B, gain = self.factors[0], self.factors[1] @ X
            feedback, quadratic = B @ gain, (X @ B) @ gain
        return solve_lyapunov(A - feedback, symmetric_part(2 * X @ A - quadratic) + Q + noise)

    def _size(self, change: np.ndarray, X: np.ndarray) -> float:
        """The largest |change_ij| / √(X_ii X_jj), which no choice of units alters."""
        if not X.any():
            return float(change.any())
        weights, sizes = self.Q.diagonal(), np.abs(X.diagonal())
        # With an indefinite Q, the diagonal of X is no measure of its rows.
        if weights.min() < 0 or (1.01 * np.outer(weights, weights) < self.Q**2).any():
            return norm(change) / norm(X)
        roots = np.sqrt(sizes + (1e-300 if self.has_even_weights() else FAINT * np.abs(X).max()))
        return float(np.abs(change / roots / roots[:, None]).max())


def _rounding(M: np.ndarray) -> np.ndarray:
    """A change in the last digit of each entry: of one sign on the diagonal, else of mixed ones."""
    signs = np.cos(np.arange(M.size, dtype=float) ** 2).reshape(M.shape)
    np.fill_diagonal(signs, 1.0)
    return EPS * signs * np.abs(M)
