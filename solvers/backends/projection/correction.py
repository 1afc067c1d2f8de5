"""The error of a projected path: its residuals, integrated forward and backward in time.

Functions of time are expanded in the orthonormal Takenaka–Malmquist exponentials φⱼ of some real
poles σⱼ > 0. With bⱼ = √(2σⱼ) they obey φⱼ(0) = bⱼ and φⱼ′ = −σⱼφⱼ − bⱼ(b₁φ₁ + … + bⱼ₋₁φⱼ₋₁).
A block that depends on time is stored as its coefficients, side by side.

The poles are real, since complex ones save no solves, even on waves. For the error estimate they
are moved at random, since the basis was fitted to them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solvers.backends.projection.basis import Basis
from solvers.backends.projection.preconditioner import Preconditioner
from solvers.matrices.factorisations.factor import dense_factor
from solvers.matrices.operator import EPS, Apply, norm

# Each term of an expansion costs two sparse solves a column.
MAX_TERMS = 100
# The error of a costate below this share of ‖X‖‖y‖ is relative to that, since Xy may be zero.
VANISHING = 1e-7
# The error must be small in the user's variables too, but at most this much smaller for their sake.
UNSCALED_DEMAND = 100.0
TINY = 1e-300


class Expansion:
    """The path z′ = Lz from `start`. Its j-th term belongs to the pole `poles[order[j]]`.

    Each pole is used once. Then the pole that best shrinks the remainder is added, until the
    remainder is below `level`.
    """

    def __init__(
        self, L: np.ndarray, start: np.ndarray, poles: np.ndarray, level: float = np.inf
    ) -> None:
        self.L, self.start, self.poles, self._remainder = L, start, poles, start
        self._factors = [dense_factor(pole * np.eye(len(L)) - L) for pole in poles]
        self.order: list[int] = []
        self.terms: list[np.ndarray] = []
        for index in range(len(poles)):
            self._add(index)
        if norm(self._remainder) > level:
            self._refine(level)

    def _add(self, index: int) -> None:
        b = (2 * self.poles[index]) ** 0.5
        self.order.append(index)
        self.terms.append(self._factors[index].solve(b * self._remainder))
        self._remainder = self._remainder - b * self.terms[-1]

    def _refine(self, level: float) -> None:
        """A pole σ multiplies the remainder of the mode λ by |(λ + σ) / (λ − σ)|."""
        modes, shapes = np.linalg.eig(self.L)
        shrink = np.abs((modes + self.poles[:, None]) / (modes - self.poles[:, None])) ** 2
        shares = np.linalg.solve(shapes + EPS * np.eye(len(modes)), self._remainder)
        # A fast mode is soon gone, and so counts for less.
        left = np.abs(modes).min() / np.abs(modes) * np.sum(np.abs(shares) ** 2, axis=1)
        while min(norm(self._remainder), left.sum() ** 0.5) > level and len(self.order) < MAX_TERMS:
            self._add(int(np.argmin(shrink @ left)))
            left *= shrink[self.order[-1]]

    def sweep(
        self, solve: Callable[..., np.ndarray], mass: Apply, forcing: np.ndarray, backward: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve Mw′ = Aw + forcing from w(0) = 0, or −Mw′ = Aᵀw + forcing from w(∞) = 0.

        `solve(index, block, transpose)` solves with σM − A for that pole, and `mass` applies M.
        Returns w and Σbⱼwⱼ, which is w(0).
        """
        w, total = np.hsplit(forcing, len(self.order)), np.zeros((len(forcing), 1))
        for j in reversed(range(len(w))) if backward else range(len(w)):
            b = (2 * self.poles[self.order[j]]) ** 0.5
            w[j] = solve(self.order[j], w[j] - b * mass(total), backward)
            total = total + b * w[j]
        return np.hstack(w), total


class Correction(NamedTuple):
    """New directions, each as long as its share of the error, and that relative error."""

    directions: np.ndarray
    error: float


def correction(
    basis: Basis, preconditioner: Preconditioner, x: np.ndarray, expansion: Expansion
) -> Correction:
    """The corrections δy and δp of the state Vz(t) and the costate Vxz(t)."""
    system, solve, times_M = basis.system, preconditioner.solve, basis.coordinates.times_M

    def norms(block: np.ndarray) -> np.ndarray:
        """For each column of the start, the norm over all states and times."""
        squares = np.einsum("ij,ij->j", block, block)
        return np.sqrt(squares.reshape(-1, expansion.start.shape[1]).sum(axis=0))

    z = np.hstack(expansion.terms)
    rate = expansion.L @ z
    answer = x @ expansion.start
    # Reading the basis costs more than the arithmetic, so one product serves every part.
    parts = basis.V.times(np.hstack([z, x @ z, rate, x @ rate, answer / (norms(answer) + TINY)]))
    y, p, y_rate, p_rate, unit_answer = np.hsplit(parts, z.shape[1] * np.arange(1, 5))
    dy, _ = expansion.sweep(solve, times_M, system.A(y) - system.F(p) - times_M(y_rate), False)
    forcing = system.At(p) + system.Q(y + dy) + times_M(p_rate)
    dp, first = expansion.sweep(solve, times_M, forcing, True)

    dy /= np.tile(norms(z), len(expansion.terms))
    dp /= np.tile(norms(x @ z) + VANISHING * norm(x) * norms(z) + TINY, len(expansion.terms))
    first /= costate_sizes(answer, x)
    error = max(norms(first).max(), norms(dy).max() / 2)
    unscale = basis.coordinates.costate
    unscaled = norms(unscale(first)) / (norms(unscale(unit_answer)) + TINY)
    error = np.clip(unscaled.max(), error, UNSCALED_DEMAND * error)
    return Correction(np.hstack([dy, dp, first]), float(error))


def costate_sizes(answer: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What the errors of the costates of unit vectors are relative to."""
    return np.maximum(np.linalg.norm(answer, axis=0), VANISHING * norm(x) + TINY)
