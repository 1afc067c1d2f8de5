"""One step of a discrete plant with its cost, and that step for a held input."""

from typing import NamedTuple

import numpy as np

from solvers.matrices.exponential import flows
from solvers.matrices.operator import EPS, norm, symmetric_part
from solvers.support.errors import RiccatiError
from solvers.transforms.dense_balancing import BalancedPlant, solve

# An entry that has fallen to this fraction of its peak within the period is rounding error.
CANCELLED = 1e-13


class Stage(NamedTuple):
    """y⁺ = y + Δy + Bu, at the cost [y; u]ᵀW[y; u].

    The change Δ is kept in place of I + Δ, which would round away a slow mode or a short step.
    """

    change: np.ndarray
    B: np.ndarray
    W: np.ndarray

    def gain(self, P: np.ndarray) -> np.ndarray:
        """The K of the best input u = −Ky, if y⁺ᵀPy⁺ is the cost to go."""
        size, BtP = len(P), self.B.T @ P
        input_weight = self.W[size:, size:] + BtP @ self.B
        return solve(input_weight, BtP + BtP @ self.change + self.W[size:, :size])

    def increase(self, P: np.ndarray, K: np.ndarray) -> np.ndarray:
        """By how much the cost from y, with u = −Ky and then P, exceeds yᵀPy."""
        size = len(P)
        change, charged = self.change - self.B @ K, self.W[:, :size] - self.W[:, size:] @ K
        moved = P @ change
        return symmetric_part(2 * moved + change.T @ moved + charged[:size] - K.T @ charged[size:])

    def terms(self, P: np.ndarray, K: np.ndarray) -> np.ndarray:
        """The sizes of what `increase` sums, entry by entry."""
        identity = np.eye(len(P))
        loop, change = np.concatenate([identity, abs(K)]), abs(self.change) + abs(self.B) @ abs(K)
        half = change.T @ abs(P) @ (identity + abs(self.change - self.B @ K))
        return half + half.T + loop.T @ abs(self.W) @ loop


def held_stage(plant: BalancedPlant, period: float, integrals: slice = slice(0)) -> Stage:
    """The plant and its cost over one period of a constant input, exactly.

    The states `integrals` are a controller's, which sums its samples by the trapezoidal rule.
    """
    (size, inputs), total = plant.B.shape, len(plant.W)
    Z = np.concatenate([np.concatenate([plant.A, plant.B], axis=1), np.zeros((inputs, total))])
    peak = np.zeros(Z.shape)
    for change, W in flows(Z, plant.W, period):  # noqa: B007
        peak = np.maximum(peak, abs(change))
        if not norm(change) < EPS**-2:
            raise RiccatiError(
                "an unstable mode grows beyond all precision in a period; choose a shorter "
                "sample_period"
            )
    change[integrals] = period * (Z[integrals] + Z[integrals] @ change / 2)
    # Over a whole turn of an oscillation the effect of an input cancels. Entries at rounding level
    # would make the mode look controllable.
    change[abs(change) < CANCELLED * peak] = 0.0
    return Stage(change[:size, :size], change[:size, size:], symmetric_part(W))
