"""The RADI iteration, for a residual of either sign."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from solvers.backends.low_rank.thin import SignedFactor
from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.matrices.operator import norm, symmetric_part


class Iterate:
    """X as a sum of signed factors, its gain K = EᵀXG + S, and its residual W diag(signs) Wᵀ."""

    def __init__(
        self,
        plant: BalancedPencil,
        G: np.ndarray,
        K: np.ndarray,
        residual: SignedFactor,
        start: list[SignedFactor],
    ) -> None:
        self.plant, self.G, self.K, self.parts = plant, G, K, list(start)
        self.W, self.signs = residual
        # For each step, the trace of what it added to EᵀXE, after balancing.
        self.increments: list[float] = []

    def step(self, shift: complex) -> np.ndarray:
        """Damp the residual's modes near −shift, and return the directions added to X."""
        V = self.plant.solver(shift, self.G, self.K)(self.W, False)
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
        VtG = V.T @ self.G
        right_side = VtG @ VtG.T + (source.T * self.signs) @ source
        Y = (
            solve_continuous_lyapunov(poles.T, right_side)
            if shift.imag
            else right_side / (2 * shift.real)
        )
        root, signs = _inverse_root(symmetric_part(Y))
        Z = V @ root
        U = self.plant.Et(Z)
        self.W = self.W - U @ (signs[:, None] * (source @ root).T * self.signs)
        self.K = self.K + U @ (signs[:, None] * (root.T @ VtG))
        self.increments.append(norm(self.plant.scale * U) ** 2)
        self.parts.append(SignedFactor(Z, signs))
        return V

    def joined(self) -> SignedFactor:
        """X, in one factor."""
        if len(self.parts) != 1:
            parts = self.parts or [SignedFactor(np.zeros((len(self.G), 0)), np.zeros(0))]
            self.parts = [SignedFactor(*map(np.hstack, zip(*parts, strict=True)))]
        return self.parts[0]


def _inverse_root(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T and signs with Y⁻¹ = T diag(signs) Tᵀ."""
    scale = np.abs(Y).max(axis=0) ** -0.5 if not Y.diagonal().all() else abs(Y.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * Y * scale)
    return scale[:, None] * vectors * np.abs(values) ** -0.5, np.sign(values)
