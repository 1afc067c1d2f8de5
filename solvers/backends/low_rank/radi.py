"""The RADI iteration, for a residual of either sign."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from solvers.backends.low_rank.plant import Plant
from solvers.backends.low_rank.thin import Signed
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import norm, symmetric_part


class Iterate:
    """X as a sum of signed factors, its gain K = EᵀXG + S, and its residual W diag(signs) Wᵀ."""

    def __init__(
        self, plant: Plant, G: np.ndarray, K: np.ndarray, residual: Signed, start: list[Signed]
    ) -> None:
        self.plant, self.G, self.K, self.parts = plant, G, K, list(start)
        self.W, self.signs = residual
        # For each step, the trace of what it added to EᵀXE, in balanced units.
        self.increments: list[float] = []

    def step(self, shift: complex) -> np.ndarray:
        """Damp the residual's modes near −shift, and return the directions added to X."""
        V = self.plant.closed(shift, self.G, self.K)(self.W)
        identity = np.eye(len(self.signs))
        source = np.hstack([identity, 0 * identity]) if shift.imag else identity
        return self.add(V, shift, source)

    def add(self, V: np.ndarray, shift: complex, source: np.ndarray) -> np.ndarray:
        """Add VY⁻¹Vᵀ to X, given that (A − GKᵀ)ᵀV = shift·EᵀV − W·source.

        Y is the one matrix with which the residual keeps its rank and signs. With no source, V is
        an eigenvector: its pole is mirrored, and the residual stays as it is.
        """
        if shift.imag:
            rotation = [[shift.real, shift.imag], [-shift.imag, shift.real]]
            V, poles = np.hstack([V.real, V.imag]), np.kron(rotation, np.eye(V.shape[1]))
        reach = V.T @ self.G
        load = reach @ reach.T + (source.T * self.signs) @ source
        Y = solve_continuous_lyapunov(poles.T, load) if shift.imag else load / (2 * shift.real)
        root, signs = _inverse_root(symmetric_part(Y))
        Z = V @ root
        U = self.plant.weighted(Z)
        self.W = self.W - U @ (signs[:, None] * (source @ root).T * self.signs)
        self.K = self.K + U @ (signs[:, None] * (root.T @ reach))
        self.increments.append(norm(self.plant.units * U) ** 2)
        self.parts.append(Signed(Z, signs))
        return V

    def joined(self) -> Signed:
        """X, in one factor."""
        if len(self.parts) != 1:
            parts = self.parts or [Signed(np.zeros((len(self.G), 0)), np.zeros(0))]
            self.parts = [Signed(*map(np.hstack, zip(*parts, strict=True)))]
        return self.parts[0]


def as_operator(X: Signed) -> LowRankMatrix:
    return LowRankMatrix(X.W, X.W if (X.signs > 0).all() else X.W * X.signs)


def _inverse_root(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T and signs with Y⁻¹ = T diag(signs) Tᵀ."""
    scale = np.abs(Y).max(axis=0) ** -0.5 if not Y.diagonal().all() else abs(Y.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * Y * scale)
    return scale[:, None] * vectors * np.abs(values) ** -0.5, np.sign(values)
