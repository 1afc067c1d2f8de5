"""The feed-forward for an input that is held, while the input u*(t) of the reference moves."""

import numpy as np
import scipy.linalg

from models.evaluation.equilibria.allocation import Bounds
from models.evaluation.equilibria.targets import Waypoint
from models.evaluation.least_squares import RANK, reciprocal_sizes
from models.evaluation.members import CachedCall
from models.evaluation.plant import Plant
from sdre.controller.reference.reference import Reference
from solvers.equation.equation import Equation
from solvers.matrices.convert import to_dense
from solvers.matrices.exponential import flows
from solvers.support.errors import SdreError

# u* is taken as the parabola through these shares of the period, Gauss's nodes.
SHARES = (np.polynomial.legendre.leggauss(3)[0] + 1) / 2
# From those values to the parabola's value and two derivatives at the start, per period.
TO_DERIVATIVES = np.linalg.inv(np.vander(SHARES, increasing=True) / [1, 1, 2])
# A state that moves this many times further than its rates explain has jumped, rounding aside.
JUMP, ROUNDING = 2.0, 1e-6


class HeldFeedForward:
    """A held input cannot keep the plant on the reference, so it ripples about it.

    The ripple of least cost is the periodic solution of E e′ = A e + B(u − u*(t)) that minimises
    the cost of one period. Steering to it is optimal while u* is a ramp, and otherwise nearly so.
    The outputs of an integral, `integrated`, have no error at the samples.
    """

    def __init__(
        self, plant: Plant, period: float, integrated: np.ndarray | None, bounds: Bounds | None
    ) -> None:
        self._plant, self._period, self._bounds = plant, period, bounds
        self._integrated = np.zeros((0, plant.size)) if integrated is None else integrated
        self._stage = CachedCall(self._one_period)
        self._ripples: tuple[Equation, bytes, np.ndarray] | None = None

    def __call__(
        self, reference: Reference, t: float, equation: Equation
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state to be in at this sample, and the input to hold from there."""
        now = reference.at(t)
        assert isinstance(now, Waypoint)
        try:
            later = list(reference.waypoints(t + SHARES * self._period))
        except SdreError:  # The reference may end within this period.
            return now.y, now.u
        inputs = np.array([each.u for each in later])
        reach = JUMP * self._period * np.abs([each.rate for each in (now, *later)]).max(axis=0)
        reach += ROUNDING * (np.abs(now.y) + self._plant.scale)
        if (inputs == now.u).all() or (np.abs(later[-1].y - now.y) > reach).any():
            return now.y, now.u
        is_pinned = np.zeros(len(now.u), bool)
        for limit in self._bounds or ():
            is_pinned |= (inputs == limit).all(axis=0)
        derivatives = TO_DERIVATIVES @ (inputs - now.u)
        ripple = self._ripple(equation, is_pinned) @ derivatives[1:].ravel()
        return now.y + ripple[: len(now.y)], now.u + derivatives[0] + ripple[len(now.y) :]

    def _ripple(self, equation: Equation, is_pinned: np.ndarray) -> np.ndarray:
        """The map from the two derivatives of u* to e and u − u* at the start of a period."""
        known = self._ripples
        if known is not None and known[0] is equation and known[1] == is_pinned.tobytes():
            return known[2]
        (change, cost, units), n = self._stage(equation), self._plant.size
        free = n + len(is_pinned)
        integrated = np.pad(self._integrated * units[:n], ((0, 0), (0, len(units) - n)))
        rows = np.vstack([change[:n], integrated, np.eye(len(units))[n:free][is_pinned]])
        rows *= reciprocal_sizes(rows[:, :free].T)[:, None]
        periodic = -np.linalg.lstsq(rows[:, :free], rows[:, free:], RANK)[0]
        N, W = scipy.linalg.null_space(rows[:, :free], RANK), cost[:free, :free]
        if N.size:
            slope = N.T @ (W @ periodic + cost[:free, free:])
            periodic -= N @ np.linalg.lstsq(N.T @ W @ N, slope, RANK)[0]
        # The chain holds u − u*, whose derivatives are those of −u*.
        ripple = -units[:free, None] * periodic / units[free:]
        self._ripples = equation, is_pinned.tobytes(), ripple
        return ripple

    def _one_period(self, equation: Equation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The change and the cost of e, u − u* and its two derivatives, in the units returned."""
        plant, coefficients = self._plant, equation.coefficients
        n, m = plant.size, plant.inputs
        top = self._period * np.hstack([to_dense(equation.A), to_dense(coefficients.B)])
        Z = np.eye(n + 3 * m, k=m)
        Z[:n] = np.pad(top if plant.mass is None else plant.mass.solve(top), ((0, 0), (0, 2 * m)))
        # An input's unit moves some state by its scale within a period, or within its own lag.
        effects = np.abs(Z[:n, n : n + m]) / (plant.scale * (1 + np.abs(Z.diagonal()[:n])))[:, None]
        inputs = np.where(effects.any(axis=0), reciprocal_sizes(effects), 1.0)
        units = np.append(plant.scale, np.tile(inputs, 3))
        W = np.pad(coefficients.W, (0, 2 * m)) * units * units[:, None]
        *_, (change, cost) = flows(Z * units / units[:, None], W, 1.0)
        return change, cost, units
