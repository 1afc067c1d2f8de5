"""Backward differentiation for M x′ = g(t, x), with a cost integrated beside it.

These are the numerical differentiation formulas of Shampine and Reichelt (1997), of orders 1 to
5. `solve_ivp` has them too, but takes no mass matrix, cannot solve with a sparse plus low-rank
Jacobian, and spends two evaluations on every step. Here an evaluation is a Riccati solve, so one
is enough for as long as the corrector is known to contract fast.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from solvers.matrices.errors import SingularError
from solvers.matrices.operator import EPS, Apply

MAX_ORDER = 5
KAPPA = np.array([0.0, -0.185, -1 / 9, -0.0823, -0.0415, 0.0, 0.0])
GAMMA = np.cumsum([0.0, *(1 / order for order in range(1, MAX_ORDER + 2))])
ALPHA = (1 - KAPPA) * GAMMA
ERROR_CONSTANT = KAPPA * GAMMA + 1 / np.arange(1, MAX_ORDER + 3)

CORRECTIONS = 4
# What the corrector may leave undone, as a share of the tolerance.
LEFT_OVER = 0.1
# The corrector's contraction is measured again after so many steps.
TRUSTED_STEPS = 8
# A corrector that contracts no faster than this gets a new Jacobian with the next step size.
SLOW = 0.03
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.8, 0.2, 10.0
# A new step size costs a factorisation, so it must gain this much.
WORTHWHILE = 1.2
# In a root mean square, one cost among a million states would count for nothing.
COST_SHARE = 1 / 8


class System(Protocol):
    """An ODE whose vectors end with the cost, on which nothing depends."""

    def force(self, t: float, state: np.ndarray) -> np.ndarray:
        """g, then the cost's integrand."""

    def rate(self, t: float, state: np.ndarray) -> np.ndarray:
        """M⁻¹g, then the cost's integrand."""

    def times_mass(self, x: np.ndarray) -> np.ndarray:
        """M x."""

    def linearise(self, t: float, state: np.ndarray) -> Callable[[float], Apply]:
        """For a Jacobian J near that of g: from σ to the solver for σM − J."""


class BDF:
    """Steps from (t, state) to `end`. Time is counted from the start, which permits tiny steps."""

    def __init__(
        self,
        system: System,
        t: float,
        state: np.ndarray,
        end: float,
        *,
        rtol: float,
        atol: np.ndarray,
        max_step: float,
        solver_for: Callable[[float], Apply] | None = None,
    ) -> None:
        self._system, self._start, self._end, self._max_step = system, t, end, max_step
        self.t, self.state, self.rtol, self.atol = t, state, rtol, atol
        self.finished, self._elapsed = False, 0.0
        rate = system.rate(t, state)
        self.solver_for, self._fresh = solver_for or system.linearise(t, state), not solver_for
        self._solve: Apply | None = None
        self._contraction, self._trusted = 1.0, 0

        # The first order errs by about (h |x′| / |x|)², which should be well within rtol.
        speed = self._norm(rate, self._weights(state)) * rtol**0.5
        self._step = min(0.3 / speed if speed > 0 else math.inf, 1e-3 * (end - t), max_step)
        self._order, self._equal_steps, self._planned = 1, 0, (1, 1.0)
        self._differences = np.zeros((MAX_ORDER + 3, len(state)))
        self._differences[0], self._differences[1] = state, self._step * rate

    def step(self) -> bool:
        """Take one step; False if it shrank to nothing."""
        self._order, factor = self._planned
        remaining = self._end - self._start - self._elapsed
        self._resize(min(factor, min(self._max_step, remaining) / self._step))
        while self._step > 10 * EPS * self._elapsed and self._step > 1e-300:
            last = self._step >= remaining * (1 - 4 * EPS)
            t = self._end if last else self._start + (self._elapsed + self._step)
            corrected = self._correct(t)
            if corrected is None:
                if self._fresh:
                    self._resize(0.25)
                else:
                    self._relinearise(self.t, self.state)
                continue
            state, correction, weights = corrected
            error = ERROR_CONSTANT[self._order] * self._norm(correction, weights)
            if error <= 1:
                self.t, self.state, self.finished = t, state, last
                self._accept(correction, error, weights)
                return True
            self._trusted = 0
            self._resize(max(LEAST_FACTOR, SAFETY * error ** (-1 / (self._order + 1))))
        return False

    def at(self, t: float) -> np.ndarray:
        """The state at a time within the last step."""
        back = (t - self._start - self._elapsed) / self._step
        return _newton_basis(np.array([back]), self._order)[0] @ self._history

    @property
    def _history(self) -> np.ndarray:
        """The state and its backward differences, up to the order."""
        return self._differences[: self._order + 1]

    def _correct(self, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The state at t, its distance from the prediction and its weights; None on failure."""
        system, order = self._system, self._order
        shift = ALPHA[order] / self._step
        state, slope = (
            np.array([np.ones(order + 1), GAMMA[: order + 1] / self._step]) @ self._history
        )
        weights, correction, previous = self._weights(state), 0.0, 0.0
        for iteration in range(CORRECTIONS):
            change = system.force(t, state)
            change[:-1] -= system.times_mass(slope[:-1])
            change[-1] = (change[-1] - slope[-1]) / shift
            if not np.isfinite(change).all():
                return None
            try:
                change[:-1] = self._solver(t, state, shift)(change[:-1])
            except SingularError:
                return None
            size = self._norm(change, weights)
            if iteration:
                self._contraction = max(size / previous, 0.2 * min(self._contraction, SLOW))
                self._trusted = TRUSTED_STEPS
            state, correction = state + change, correction + change
            contraction = self._contraction if self._trusted else 0.5
            # Below a thousandth of the tolerance, the ratio of two changes may be one of noises.
            if size * contraction <= LEFT_OVER * (1 - contraction) or size <= 1e-3:
                return state, correction, weights
            if iteration and not contraction < 0.9:
                break
            slope, previous = slope + shift * change, size
        return None

    def _solver(self, t: float, state: np.ndarray, shift: float) -> Apply:
        if self._solve is None:
            if self._contraction > SLOW and self._trusted and not self._fresh:
                self._relinearise(t, state)
            self._solve = self.solver_for(shift)
        return self._solve

    def _relinearise(self, t: float, state: np.ndarray) -> None:
        self._solve, self._fresh, self._trusted = None, True, 0
        self.solver_for = self._system.linearise(t, state)

    def _accept(self, correction: np.ndarray, error: float, weights: np.ndarray) -> None:
        order, differences = self._order, self._differences
        self._elapsed += self._step
        self._fresh, self._trusted = False, max(self._trusted - 1, 0)
        self._equal_steps += 1
        np.subtract(correction, differences[order + 1], out=differences[order + 2])
        differences[order + 1] = correction
        for j in range(order, -1, -1):
            differences[j] += differences[j + 1]

        self._planned = order, 1.0
        if self._equal_steps <= order:
            return
        errors = {order: error}
        for other in (order - 1, order + 1):
            if 1 <= other <= MAX_ORDER:
                errors[other] = ERROR_CONSTANT[other] * self._norm(differences[other + 1], weights)
        factor, best = max((SAFETY * (e + 1e-30) ** (-1 / (k + 1)), k) for k, e in errors.items())
        if not 0.9 < factor < WORTHWHILE:
            self._planned = best, min(factor, MOST_FACTOR)

    def _resize(self, factor: float) -> None:
        """Take the differences of the same polynomial on a grid that is `factor` times as wide."""
        order = self._order
        if factor == 1 and order == self._solved_order:
            return
        back = np.arange(order + 1.0)
        # The map from differences to values on their own grid is its own inverse.
        self._history[:] = (
            _newton_basis(-back, order) @ _newton_basis(-factor * back, order) @ self._history
        )
        self._step *= factor
        self._contraction *= max(factor, 1.0)
        self._solve, self._solved_order, self._equal_steps = None, order, 0

    _solved_order = 1

    def _weights(self, state: np.ndarray) -> np.ndarray:
        weights = np.abs(state)
        weights *= self.rtol
        weights += self.atol
        return weights

    def _norm(self, vector: np.ndarray, weights: np.ndarray) -> float:
        scaled = vector / weights
        states, cost = scaled[:-1], float(scaled[-1])
        mean = float(states @ states) / len(states)
        return math.sqrt((1 - COST_SHARE) * mean + COST_SHARE * cost * cost)


def _newton_basis(points: np.ndarray, order: int) -> np.ndarray:
    """Column j holds s(s + 1)…(s + j − 1)/j! at each point s, in steps after the latest state."""
    basis = np.ones((len(points), order + 1))
    j = np.arange(order)
    np.cumprod((points[:, None] + j) / (j + 1), axis=1, out=basis[:, 1:])
    return basis
