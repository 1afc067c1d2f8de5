"""Control allocation: among the inputs that give a rate, the one of least uᵀRu within limits."""

import numpy as np
import scipy.linalg

from models.evaluation.least_squares import RANK, least_squares, reciprocal_sizes
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Apply, Matrix, norm
from solvers.support.warning import warn

# The lowest and the highest value of each input.
Bounds = tuple[np.ndarray, np.ndarray]

# Redundant inputs are shared out by dense factorisations, which take a second at this number.
MOST_REDUNDANT = 1000
# Inputs may be redundant if this share of a random input cannot be told from its effect.
UNRECOVERED = 1e-6
# An input this near to a limit, beside the size of all inputs, is on that limit.
ON_LIMIT = 1e-10


class Allocation:
    """The map from a rate to the feed-forward. B u comes as near to the rate as it can.

    If no such input is within the limits, it is the nearest one that is, plus the cheapest
    addition that gives the rest. So it is continuous, and clipping it loses least.
    """

    def __init__(self, B: Matrix, R: Matrix, bounds: Bounds | None = None) -> None:
        self._B, self._R, self._bounds, self._solve = B, R, bounds, least_squares(B)
        self._idle: np.ndarray | None = None
        if not _may_be_redundant(B, self._solve):
            return
        # In the variables v = Lᵀu, for R = LLᵀ, the cost is ‖v‖² and units have no effect.
        root = np.linalg.cholesky(to_dense(R)).T
        self._to_input = scipy.linalg.solve_triangular(root, np.eye(len(root)))
        weighted = to_dense(B) @ self._to_input
        idle = _null_space(weighted)
        if idle.size:
            self._idle, self._weighted, self._solve = idle, weighted, least_squares(weighted)

    def __call__(self, rate: np.ndarray) -> np.ndarray:
        u = self._solve(rate) if self._idle is None else self._cheapest(rate)
        if self._bounds is None or not (cut := u - np.clip(u, *self._bounds)).any():
            return u
        if cut @ (self._R @ cut) <= ON_LIMIT**2 * (u @ (self._R @ u)):
            return np.clip(u, *self._bounds)
        if self._idle is None:
            return u
        within = self._within_limits(u, self._idle, *self._bounds)
        if within is not None:
            return within
        nearest = self._nearest(u, *self._bounds)
        return nearest + self._cheapest(self._B @ (u - nearest))

    def _cheapest(self, rate: np.ndarray) -> np.ndarray:
        assert self._idle is not None
        v = self._solve(rate)
        return self._to_input @ (v - self._idle @ (self._idle.T @ v))

    def _within_limits(
        self, u: np.ndarray, idle: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray | None:
        """The least move along the idle directions that meets the limits, or None.

        It is the least distance problem of Lawson and Hanson (1974), algorithm 23.27.
        """
        from scipy.optimize import nnls

        units = np.linalg.norm(self._to_input, axis=1)
        units *= max(norm(u / units), norm(np.clip(u, low, high) / units))
        moves = self._to_input @ idle / units[:, None]
        moves /= np.abs(moves).max()
        gaps = np.concatenate([low - u, u - high]) / np.tile(units, 2) - ON_LIMIT / 10
        rows = np.column_stack([np.vstack([moves, -moves]), gaps])[np.isfinite(gaps)]
        last = np.eye(rows.shape[1])[-1]
        residual = rows.T @ nnls(rows.T, last, maxiter=30 * len(rows))[0] - last
        if not residual[-1] < 0:
            return None
        u = u - units * (moves @ residual[:-1]) / residual[-1]
        for limit in (low, high):
            u = np.where(np.abs(u - limit) <= ON_LIMIT * units, limit, u)
        return u if (np.clip(u, low, high) == u).all() else None

    def _nearest(self, u: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The input within the limits whose effect is nearest to that of u."""
        from scipy.optimize import lsq_linear

        nearest, is_free = np.clip(u, low, high), low < high
        units = np.linalg.norm(self._to_input, axis=1)
        units *= norm((u - nearest) / units)
        effect = to_dense(self._B) * units
        effect *= reciprocal_sizes(effect.T)[:, None]
        if is_free.any():
            room = tuple(((limit - nearest) / units)[is_free] for limit in (low, high))
            move = lsq_linear(effect[:, is_free], effect @ ((u - nearest) / units), room, "bvls").x
            nearest[is_free] += units[is_free] * move
        return nearest


def _may_be_redundant(B: Matrix, solve: Apply) -> bool:
    inputs = B.shape[1]
    if inputs == 1:
        return False
    probe = np.sin(np.arange(1.0, inputs + 1) ** 2)  # As good as random, and quicker.
    if norm(solve(B @ probe) - probe) <= UNRECOVERED * norm(probe):
        return False
    if inputs > MOST_REDUNDANT:
        warn(
            f"some of the {inputs} inputs repeat others or have no effect. Above {MOST_REDUNDANT} "
            "inputs, the feed-forward shares the load without regard to R and the limits"
        )
    return inputs <= MOST_REDUNDANT


def _null_space(B: np.ndarray) -> np.ndarray:
    """An orthonormal basis. The rank is judged with the rows and columns brought to one size."""
    B = B[B.any(axis=1)]
    if not B.size:
        return np.eye(B.shape[1])
    B = B * reciprocal_sizes(B.T)[:, None]
    columns = np.where(B.any(axis=0), reciprocal_sizes(B), 1.0)
    _, values, Vt = np.linalg.svd(B * columns, full_matrices=len(B) < B.shape[1])
    basis = columns[:, None] * Vt[(values > RANK * values[0]).sum() :].T
    return np.linalg.qr(basis)[0] if basis.size else basis
