"""The componentwise error of a dense X, which shows in small entries what a norm would hide."""

from dataclasses import dataclass

import numpy as np

from solvers.equation.coefficients import UNIFORM_SPREAD
from solvers.equation.equation import Equation
from solvers.matrices.convert import to_dense
from solvers.matrices.lyapunov import solve_lyapunov
from solvers.matrices.operator import EPS, norm, symmetric_part
from solvers.transforms.dense_balancing import hamiltonian_scaling

# The error of a state with little or no weight is measured against this share of the largest X.
SMALLEST_SHARE = 1e-8


@dataclass(slots=True)
class DenseEquation:
    """An equation in standard form, as dense arrays.

    With few inputs, `factors` are B and R⁻¹Bᵀ. They keep digits of XFX that F has lost.
    """

    A: np.ndarray
    F: np.ndarray
    Q: np.ndarray
    factors: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, equation: Equation) -> "DenseEquation":
        actuation = equation.coefficients.actuation
        if actuation is None or actuation.inputs >= equation.size:
            return cls(*equation.toarrays())
        B = to_dense(actuation.B)
        return cls(*equation.toarrays(), (B, actuation.divide(B.T)))

    @property
    def AFQ(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.A, self.F, self.Q

    def has_uniform_Q(self) -> bool:
        weights = self.Q.diagonal().tolist()
        return 0 < max(weights) <= UNIFORM_SPREAD * min(weights)

    def balancing(self) -> np.ndarray:
        """The diagonal scaling y = Dz that balances the Hamiltonian."""
        # LAPACK would print a complaint about entries that have overflowed.
        finite = all(norm(M) < np.inf for M in self.AFQ)
        return hamiltonian_scaling(*self.AFQ) if finite else np.ones(len(self.A))

    def scaled(self, d: np.ndarray) -> "DenseEquation":
        """The equation of z = D⁻¹y, whose solution is DXD."""
        both = np.outer(d, d)
        factors = self.factors and (self.factors[0] / d[:, None], self.factors[1] / d)
        return DenseEquation(self.A * (d / d[:, None]), self.F / both, self.Q * both, factors)

    def error_of(self, X: np.ndarray) -> float:
        """The size of a Newton correction, for the residual and for a rounding of A, F and Q.

        The residual alone can be zero by luck.
        """
        B, gain = (self.F, X) if self.factors is None else (self.factors[0], self.factors[1] @ X)
        perturbation = X @ (last_digits(self.A) + last_digits(B) @ gain)
        noise = symmetric_part(perturbation + last_digits(self.Q))
        return self._size(self.newton_correction(X, noise), X)

    def newton_correction(self, X: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The Newton–Kleinman correction to X, with `noise` added to the residual."""
        A, F, Q = self.AFQ
        if self.factors is None:
            feedback = F @ X
            quadratic = X @ feedback
        else:
            B, gain = self.factors[0], self.factors[1] @ X
            feedback, quadratic = B @ gain, (X @ B) @ gain
        return solve_lyapunov(A - feedback, symmetric_part(2 * X @ A - quadratic) + Q + noise)

    def _size(self, change: np.ndarray, X: np.ndarray) -> float:
        """The largest |change_ij| / √(X_ii X_jj), which no diagonal scaling alters."""
        if not X.any():
            return float(change.any())
        weights, sizes = self.Q.diagonal(), np.abs(X.diagonal())
        # With an indefinite Q, the diagonal of X is no measure of its rows.
        if weights.min() < 0 or (1.01 * np.outer(weights, weights) < self.Q**2).any():
            return norm(change) / norm(X)
        least = 1e-300 if self.has_uniform_Q() else SMALLEST_SHARE * np.abs(X).max()
        roots = np.sqrt(sizes + least)
        return float(np.abs(change / roots / roots[:, None]).max())


def last_digits(M: np.ndarray) -> np.ndarray:
    """A change in the last digit of each entry: of one sign on the diagonal, else of mixed ones."""
    signs = np.cos(np.arange(M.size, dtype=float) ** 2).reshape(M.shape)
    np.fill_diagonal(signs, 1.0)
    return EPS * signs * np.abs(M)
