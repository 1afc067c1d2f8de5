"""Backward differentiation for M x′ = g(t, x), with a cost integrated beside it.

These are the numerical differentiation formulas of Shampine and Reichelt (1997), of orders 1 to
5. `solve_ivp` has them too, but takes no mass matrix, cannot solve with a sparse plus low-rank
Jacobian, and spends two evaluations on every step. Here an evaluation is a Riccati solve, so one
is enough for as long as the corrector is known to contract fast.
"""

import math
from functools import lru_cache

import numpy as np

from sdre.simulation.newton import Linearised, NewtonSystem
from sdre.simulation.stretch import Stepper, Stretch
from solvers.matrices.errors import SingularError
from solvers.matrices.operator import EPS, Apply, norm

MAX_ORDER = 5
KAPPA = np.array([0.0, -0.185, -1 / 9, -0.0823, -0.0415, 0.0, 0.0])
GAMMA = np.cumsum([0.0, *(1 / order for order in range(1, MAX_ORDER + 2))]).tolist()
ALPHA = ((1 - KAPPA) * GAMMA).tolist()
ERROR_CONSTANT = (KAPPA * GAMMA + 1 / np.arange(1, MAX_ORDER + 3)).tolist()
# For each order, the map that adds every difference of higher order to each.
SUMS = [np.triu(np.ones((order + 1, order + 2))) for order in range(MAX_ORDER + 1)]
# From this many states, a temporary copy of the history costs more than a call for each row.
LONG = 2000

CORRECTIONS = 4
# What the corrector may leave undone, as a share of the tolerance.
LEFT_OVER = 0.1
# Below this share, the ratio of two changes may be one of noises.
NOISE = 1e-3
# One evaluation is trusted only if the Jacobian shrank its change by less than this.
DAMPED = 3.0
# The corrector's contraction is measured again after so many steps.
TRUSTED_STEPS = 8
# A corrector that contracts no faster than this gets a new Jacobian with the next step size.
SLOW = 0.03
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.8, 0.2, 10.0
# A new step size costs a factorisation, so it must gain this much.
WORTHWHILE = 1.2
# In a root mean square, one cost among a million states would count for nothing.
COST_SHARE = 1 / 8


class BDF(Stepper):
    """Time is counted from the start of the stretch, which permits tiny steps."""

    def __init__(self, system: NewtonSystem, stretch: Stretch, last: "BDF | None") -> None:
        """It goes on with the Jacobian of the `last` stretch, if there was one."""
        super().__init__(stretch)
        t, state, end, rtol, _, max_step, _ = stretch
        self._system, self._start, self._elapsed = system, t, 0.0
        rate = system.rate(t, state)
        self._solver_for: Linearised = last._solver_for if last else system.linearise(t, state)
        self._fresh = last is None
        self._solve: Apply | None = None
        self._contraction, self._trusted = 1.0, 0

        self._shares = np.full(len(state), ((1 - COST_SHARE) / (len(state) - 1)) ** 0.5)
        self._shares[-1] = COST_SHARE**0.5
        # The first order errs by about (h |x′| / |x|)², which should be well within rtol.
        speed = norm(rate * self._weights(state)) * rtol**0.5
        self._step = min(0.3 / speed if speed > 0 else math.inf, 1e-3 * (end - t), max_step)
        self._order, self._equal_steps, self._planned = 1, 0, (1, 1.0)
        self._differences = np.zeros((MAX_ORDER + 3, len(state)))
        self._differences[0], self._differences[1] = state, self._step * rate
        self._resize(1.0)

    def step(self) -> bool:
        order, factor = self._planned
        remaining = self.end - self._start - self._elapsed
        factor = min(factor, min(self.max_step, remaining) / self._step)
        if factor != 1 or order != self._order:
            self._order = order
            self._resize(factor)
        while self._step > 10 * EPS * self._elapsed and self._step > 1e-300:
            last = self._step >= remaining * (1 - 4 * EPS)
            t = self.end if last else self._start + (self._elapsed + self._step)
            corrected = self._correct(t)
            if corrected is None:
                if self._fresh:
                    self._resize(0.25)
                else:
                    self._relinearise(t, self._history.sum(axis=0))
                continue
            state, correction, size, weights = corrected
            error = ERROR_CONSTANT[order] * size
            if error <= 1:
                self.t, self.state, self.finished = t, state, last
                self._accept(correction, error, weights)
                return True
            self._trusted = 0
            self._resize(max(LEAST_FACTOR, SAFETY * error ** (-1 / (self._order + 1))))
        return False

    def at(self, t: float) -> np.ndarray:
        back = (t - self._start - self._elapsed) / self._step
        return np.dot(_newton_basis(back, self._order), self._history)

    def _correct(self, t: float) -> tuple[np.ndarray, np.ndarray, float, np.ndarray] | None:
        """The state at t, its correction, the size of that and the weights; None on failure."""
        system, shift = self._system, ALPHA[self._order] / self._step
        state, slope = self._predictor.dot(self._history)
        weights, previous, correction = self._weights(state), 0.0, state[:0]
        for iteration in range(CORRECTIONS):
            residual = system.force(t, state)
            residual -= system.times_mass(slope)
            undamped = norm(residual * weights) / shift
            try:
                change = self._solver(t, state, shift)(residual)
            except SingularError:
                return None
            size = total = norm(change * weights)
            if not math.isfinite(size):
                return None
            if iteration:
                self._contraction = max(
                    size / (previous or 1.0), 0.2 * min(self._contraction, SLOW)
                )
                self._trusted = TRUSTED_STEPS
                correction = correction + change
                total = norm(correction * weights)
            else:
                correction = change
            state, contraction = state + change, self._contraction if self._trusted else 0.5
            # A stiff Jacobian makes every change small, even if it is stale and they should not be.
            is_plain = undamped <= DAMPED * norm(system.times_mass(change) * weights)
            contracts = size * contraction <= LEFT_OVER * (1 - contraction)
            if (contracts and (iteration or is_plain)) or (
                size <= NOISE and (is_plain or self._fresh)
            ):
                return state, correction, total, weights
            if iteration and not contraction < 0.9:
                break
            slope, previous = slope + shift * change, size
        return None

    def _solver(self, t: float, state: np.ndarray, shift: float) -> Apply:
        if self._solve is None:
            if self._contraction > SLOW and self._trusted and not self._fresh:
                self._relinearise(t, state)
            self._solve = self._solver_for(shift)
        return self._solve

    def _relinearise(self, t: float, state: np.ndarray) -> None:
        self._solve, self._fresh, self._trusted = None, True, 0
        self._solver_for = self._system.linearise(t, state)

    def _accept(self, correction: np.ndarray, error: float, weights: np.ndarray) -> None:
        order, differences = self._order, self._differences
        self._elapsed += self._step
        self._fresh, self._trusted = False, max(self._trusted - 1, 0)
        self._equal_steps += 1
        np.subtract(correction, differences[order + 1], out=differences[order + 2])
        differences[order + 1] = correction
        if len(correction) < LONG:
            self._history[:] = SUMS[order].dot(differences[: order + 2])
        else:
            for j in range(order, -1, -1):
                differences[j] += differences[j + 1]

        self._planned = order, 1.0
        if self._equal_steps <= order:
            return
        errors = {order: error}
        for other in (order - 1, order + 1):
            if 1 <= other <= MAX_ORDER:
                errors[other] = ERROR_CONSTANT[other] * norm(differences[other + 1] * weights)
        factor, best = max((SAFETY * (e + 1e-30) ** (-1 / (k + 1)), k) for k, e in errors.items())
        if not 0.9 < factor < WORTHWHILE:
            self._planned = best, min(factor, MOST_FACTOR)

    def _resize(self, factor: float) -> None:
        """Take the differences of the same polynomial on a grid that is `factor` times as wide."""
        order = self._order
        self._history = self._differences[: order + 1]
        if factor != 1:
            # The map from differences to values on their own grid is its own inverse.
            self._history[:] = _to_values(order, 1.0) @ _to_values(order, factor) @ self._history
        self._step *= factor
        self._contraction *= max(factor, 1.0)
        self._predictor = np.array([[1.0, gamma / self._step] for gamma in GAMMA[: order + 1]]).T
        self._solve, self._equal_steps = None, 0

    def _weights(self, state: np.ndarray) -> np.ndarray:
        """An error is within the tolerance if, times these, it has a norm of at most one."""
        weights = np.abs(state - self.origin)
        weights *= self.rtol
        weights += self.atol
        return np.divide(self._shares, weights, out=weights)


def _newton_basis(s: float, order: int) -> list[float]:
    """Entry j is s(s + 1)…(s + j − 1)/j!, for a point s steps after the latest state."""
    basis = [1.0]
    for j in range(order):
        basis.append(basis[-1] * (s + j) / (j + 1))
    return basis


@lru_cache(maxsize=4 * MAX_ORDER)
def _to_values(order: int, spacing: float) -> np.ndarray:
    """From the differences to the values at points that lie so many steps apart."""
    return np.array([_newton_basis(-spacing * back, order) for back in range(order + 1)])
