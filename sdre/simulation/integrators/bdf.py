"""Backward differentiation for M x′ = g(t, x), with a cost integrated beside it.

These are the numerical differentiation formulas of Shampine and Reichelt (1997), of orders 1 to
5. `solve_ivp` has them too, but takes no mass matrix, cannot solve with a sparse plus low-rank
Jacobian, and spends two evaluations on every step. Here an evaluation is a Riccati solve, so one
is enough for as long as the corrector is known to contract fast.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.integrate import OdeSolver

from sdre.simulation.integrators.corrector import Corrector
from sdre.simulation.integrators.linear_systems import NewtonSystem
from solvers.matrices.operator import EPS, norm

MAX_ORDER = 5
KAPPA = np.array([0.0, -0.185, -1 / 9, -0.0823, -0.0415, 0.0, 0.0])
GAMMA = np.cumsum([0.0, *(1 / order for order in range(1, MAX_ORDER + 2))]).tolist()
ALPHA = ((1 - KAPPA) * GAMMA).tolist()
ERROR_CONSTANT = (KAPPA * GAMMA + 1 / np.arange(1, MAX_ORDER + 3)).tolist()
# For each order, the map that adds every difference of higher order to each.
SUMS = [np.triu(np.ones((order + 1, order + 2))) for order in range(MAX_ORDER + 1)]
# From this many states, a temporary copy of the history costs more than a call for each row.
LONG = 2000

SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.8, 0.2, 10.0
# A new step size costs a factorisation, so it must gain this much.
WORTHWHILE = 1.2
# In a root mean square, one cost among a million states would count for nothing.
COST_SHARE = 1 / 8


class BDF(OdeSolver):
    """The method for `solve_ivp`, whose `fun` is then g. The last entry of x is the cost.

    `system` multiplies by M and solves with σM − J. It keeps its Jacobian from one call of
    `solve_ivp` to the next. `rtol` applies to the distance from `origin`, and `atol` may be
    assigned between steps. Time is counted from t0, which permits tiny steps. `interpolate` stands
    in for dense output.
    """

    y: np.ndarray
    _history: np.ndarray
    _predictor: np.ndarray

    def __init__(
        self,
        fun: Callable[[float, np.ndarray], np.ndarray],
        t0: float,
        y0: np.ndarray,
        t_bound: float,
        *,
        system: NewtonSystem,
        origin: np.ndarray,
        rtol: float,
        atol: np.ndarray,
        max_step: float = math.inf,
        vectorized: bool = False,
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized)
        # NumPy multiplies by an array more quickly than by a float.
        self._rtol, self.atol, self.max_step = np.array(rtol), atol, max_step
        self._origin = origin if origin.any() else None
        self._start, self._elapsed, state = t0, 0.0, self.y
        rate = system.over_mass(fun(t0, state))
        self._corrector = Corrector(fun, system)
        if system.solver is None:
            self._corrector.linearise(t0, state)

        self._shares = np.full(len(state), ((1 - COST_SHARE) / (len(state) - 1)) ** 0.5)
        self._shares[-1] = COST_SHARE**0.5
        # The first order errs by about (h |x′| / |x|)², which should be well within rtol.
        speed = norm(rate * self._weights(state)) * rtol**0.5
        self._step = min(0.3 / speed if speed > 0 else math.inf, 1e-3 * (t_bound - t0), max_step)
        self._order, self._equal_steps, self._planned = 1, 0, (1, 1.0)
        self._differences = np.zeros((MAX_ORDER + 3, len(state)))
        self._differences[0], self._differences[1] = state, self._step * rate
        self._resize(1.0)

    def _step_impl(self) -> tuple[bool, str | None]:
        (order, factor), corrector = self._planned, self._corrector
        remaining = self.t_bound - self._start - self._elapsed
        factor = min(factor, min(self.max_step, remaining) / self._step)
        if factor != 1 or order != self._order:
            self._order = order
            self._resize(factor)
        while self._step > 10 * EPS * self._elapsed and self._step > 1e-300:
            # A step must not leave a sliver that is too short to be taken.
            is_last = remaining - self._step <= 20 * EPS * (self.t_bound - self._start)
            t = self.t_bound if is_last else self._start + (self._elapsed + self._step)
            prediction = self._predictor.dot(self._history)
            state, slope = prediction[0], prediction[1]
            weights = self._weights(state)
            if not corrector.solve(t, state, slope, ALPHA[order] / self._step, weights):
                if corrector.is_fresh:
                    self._resize(0.25)
                else:
                    corrector.linearise(t, state)
                continue
            error = ERROR_CONSTANT[order] * corrector.total
            corrector.step_tested(error <= 1)
            if error <= 1:
                self.t, self.y = t, corrector.state
                self._accept(corrector.correction, error, weights)
                return True, None
            self._resize(max(LEAST_FACTOR, SAFETY * error ** (-1 / (order + 1))))
        return False, self.TOO_SMALL_STEP

    def interpolate(self, t: float) -> np.ndarray:
        """The state at a time within the last step."""
        back = (t - self._start - self._elapsed) / self._step
        return np.dot(_newton_basis(back, self._order), self._history)

    def _accept(self, correction: np.ndarray, error: float, weights: np.ndarray) -> None:
        order, differences = self._order, self._differences
        self._elapsed += self._step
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
        factor, best = SAFETY * (error + 1e-30) ** (-1 / (order + 1)), order
        for other in (order - 1, order + 1):
            if 1 <= other <= MAX_ORDER:
                error = ERROR_CONSTANT[other] * norm(differences[other + 1] * weights)
                if (growth := SAFETY * (error + 1e-30) ** (-1 / (other + 1))) > factor:
                    factor, best = growth, other
        if not 0.9 < factor < WORTHWHILE:
            self._planned = best, min(factor, MOST_FACTOR)

    def _resize(self, factor: float) -> None:
        """Take the differences of the same polynomial on a grid that is `factor` times as wide."""
        order = self._order
        self._history = self._differences[: order + 1]
        if factor != 1:
            # The map from differences to values on their own grid is its own inverse.
            regrid = _to_values(order, 1.0).dot(_to_values(order, factor))
            self._history[:] = regrid.dot(self._history)
        self._step *= factor
        self._corrector.step_changed(factor)
        self._predictor = np.array([[1.0, gamma / self._step] for gamma in GAMMA[: order + 1]]).T
        self._equal_steps = 0

    def _weights(self, state: np.ndarray) -> np.ndarray:
        """An error is within the tolerance if, times these, it has a norm of at most one."""
        weights = np.abs(state if self._origin is None else state - self._origin)
        weights *= self._rtol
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
