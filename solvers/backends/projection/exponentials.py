"""Linear differential equations in an orthonormal basis of decaying exponentials.

The Takenaka–Malmquist functions φ of some poles σ obey φ′ = Tφ and φ(0) = b, with T + Tᵀ = −bbᵀ
and T lower triangular. A complex pole stands for a conjugate pair, with two real functions and a
2×2 block in T. A block of functions of time is an array of coefficients, with time first.
"""

from collections.abc import Callable, Sequence

import numpy as np

from solvers.matrices.factorisations.factor import Factor, dense_factor
from solvers.matrices.operator import EPS, Apply, norm

MAX_POLES = 100
# Takes a pole σ and a block r, and returns z with (σM − A) z = r, or the same with Aᵀ.
Solve = Callable[[complex, np.ndarray], np.ndarray]


def width(pole: complex) -> int:
    return 2 if pole.imag else 1


def sweep(
    poles: Sequence[complex], solve: Solve, weigh: Apply, forcing: np.ndarray, backward: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Solve M z′ = Az + forcing from z(0) = 0, or −M z′ = Aᵀz + forcing from z(∞) = 0.

    Returns z, and its value at t = 0. `weigh` applies M.
    """
    z, total = np.empty_like(forcing), np.zeros_like(forcing[0])
    starts = np.cumsum([0, *map(width, poles)])
    for j in reversed(range(len(poles))) if backward else range(len(poles)):
        place = slice(starts[j], starts[j + 1])
        z[place], change = _step(poles[j], solve, forcing[place], weigh(total), backward)
        total += change
    return z, total


def _step(
    pole: complex, solve: Solve, forcing: np.ndarray, total: np.ndarray, backward: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of one pole's functions, and what they add to the sum of bⱼzⱼ."""
    b = (2 * width(pole) * pole.real) ** 0.5
    right = forcing[0] - b * total
    if not pole.imag:
        z = solve(pole, right)
        return z[None], b * z
    # (turn, 1) is an eigenvector of T's block, so one complex solve gives both coefficients.
    turn = (-pole if backward else pole) / abs(pole)
    both = solve(pole, turn * right + forcing[1])
    z = both.imag / turn.imag
    return np.stack([z, both.real - turn.real * z]), b * z


class Expansion:
    """The path z′ = Lz from `start`, expanded pole by pole. `rest` starts what is left of it."""

    def __init__(self, loop: np.ndarray, start: np.ndarray) -> None:
        self.loop, self.start, self.rest = loop, start, start
        self._factors: dict[complex, Factor] = {}
        self._nothing = np.zeros((2, *start.shape))
        self._coefficients: list[np.ndarray] = []
        self.poles: list[complex] = []

    @property
    def path(self) -> np.ndarray:
        return np.concatenate(self._coefficients)

    def add(self, *poles: complex) -> "Expansion":
        for pole in poles:
            z, change = _step(pole, self._solve, self._nothing, -self.rest, backward=False)
            self.poles.append(pole)
            self._coefficients.append(z)
            self.rest = self.rest - change
        return self

    def refine(self, prices: dict[complex, float], level: float) -> "Expansion":
        """Add the poles that gain most for their price, until the rest is below `level`.

        A pole σ multiplies what is left of the mode λ by |(λ + σ̄) / (λ − σ)|.
        """
        modes, shapes = np.linalg.eig(self.loop)
        poles, costs = np.array(list(prices))[:, None], np.array(list(prices.values()))
        shrink = np.abs((modes + poles.conj()) / (modes - poles)) ** 2
        shrink *= np.where(poles.imag, np.abs((modes + poles) / (modes - poles.conj())) ** 2, 1.0)
        # A fast mode is soon gone, and so counts for less.
        weights = np.abs(modes).min() / np.abs(modes)
        shares = np.linalg.solve(shapes + EPS * np.eye(len(modes)), self.rest)
        left = weights * np.sum(np.abs(shares) ** 2, axis=1)
        while min(norm(self.rest), left.sum() ** 0.5) > level and len(self.poles) < MAX_POLES:
            best = int(np.argmax(np.log(left.sum() / (shrink @ left)) / costs))
            self.add(list(prices)[best])
            left *= shrink[best]
        return self

    def _solve(self, pole: complex, block: np.ndarray) -> np.ndarray:
        if pole not in self._factors:
            self._factors[pole] = dense_factor(pole * np.eye(len(self.loop)) - self.loop)
        return self._factors[pole].solve(block)
