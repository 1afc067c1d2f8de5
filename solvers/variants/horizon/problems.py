"""A finite horizon with a free or a held input. `solve` gives P, K and a relative residual."""

import math

import numpy as np

from solvers.equation.arithmetic import joined
from solvers.matrices.exponential import TAYLOR_NORM, TERMS
from solvers.matrices.operator import EPS, norm, symmetric_part
from solvers.transforms.dense_balancing import BalancedPlant, solve, without_cross_term
from solvers.variants.discrete.stage import Stage, held_stage
from solvers.variants.horizon.flow import MAX_TRANSITION, CostToGo, DoublingTable, Flow

Solved = tuple[np.ndarray, np.ndarray, float]

ORDERS = np.arange(1, TERMS + 1)
INVERSE_FACTORIALS = 1 / np.cumprod(ORDERS)
# Times that differ by this fraction of a period are the same sample.
SAME_TIME = 1e-9
# How well the entries of a transition matrix are known, at best.
TRANSITION_NOISE = 1e-10
# Where the terms of BᵀP cancel by more than this factor, rounding may show in the gain.
CANCELLATION = 1e3


class _Problem:
    """`terminal` is scaled like the plant. The cost is `convex` if it is never negative."""

    def __init__(self, plant: BalancedPlant, terminal: np.ndarray, convex: bool) -> None:
        self.plant, self.terminal, self.convex = plant, terminal, convex
        self.identity, self._sizes = np.eye(len(terminal)), abs(plant.B.T)
        self._table: DoublingTable | None = None
        # The gain may vanish at the end, so its error is also compared with a small, typical one.
        typical = norm(plant.A) / (norm(plant.B) or 1.0) + norm(plant.W) ** 0.5
        self.least_gain = min(norm(self._sizes @ abs(terminal)), typical / 100)

    def instant_gain(self, P: np.ndarray) -> np.ndarray:
        size, W = len(P), self.plant.W
        return solve(W[size:, size:], self.plant.B.T @ P + W[size:, :size])

    def is_sensitive(self, P: np.ndarray) -> bool:
        """Whether rounding may have changed the solution by far more than its residual shows."""
        if self._table and self._table.growth > MAX_TRANSITION:
            return True
        gain = norm(self.plant.B.T @ P) + self.least_gain
        return not norm(self._sizes @ abs(P)) <= CANCELLATION * gain


class ContinuousProblem(_Problem):
    """P′ = AᵀP + PA − PFP + Q in the remaining time, by doubling an exact short step."""

    def __init__(self, plant: BalancedPlant, terminal: np.ndarray, convex: bool) -> None:
        super().__init__(plant, terminal, convex)
        self.A, self.F, self.Q = A, F, Q = without_cross_term(*self.plant[:3])
        self._hamiltonian = joined(-A, F, Q, A.T)
        self._first_rate = self._rate(self.terminal)

    def solve(self, remaining: float) -> Solved:
        if remaining == 0:
            return self.terminal, self.instant_gain(self.terminal), 0.0
        table = self._table or self._prepare(remaining)
        count, rest = divmod(remaining, self._step)
        value = table(int(count))
        P, transition = self._flow(rest / self._step)(value) if rest else value
        P = symmetric_part(P)
        return P, self.instant_gain(P), self._residual(P, transition)

    def _prepare(self, remaining: float) -> DoublingTable:
        # The first time asked for is a power of two of steps, and often the only one.
        length = norm(self._hamiltonian) * remaining
        self._step = math.ldexp(remaining, -math.frexp(length / TAYLOR_NORM)[1])
        powers = np.empty((TERMS, *self._hamiltonian.shape))
        powers[0], known = self._step * self._hamiltonian, 1
        while known < TERMS:
            count = min(known, TERMS - known)
            np.matmul(powers[:count], powers[known - 1], powers[known : known + count])
            known *= 2
        self._powers = powers.reshape(TERMS, -1)
        self._table = DoublingTable(self._flow(1.0), self.terminal)
        return self._table

    def _flow(self, fraction: float) -> Flow:
        """The flow over part of a step, from the exponential of the Hamiltonian less I."""
        size = len(self.A)
        change = ((fraction**ORDERS * INVERSE_FACTORIALS) @ self._powers).reshape(2 * size, -1)
        divided = solve(self.identity + change[:size, :size], change[:size])
        H = change[size:, :size] - change[size:, :size] @ divided[:, :size]
        return Flow(-divided[:, :size], divided[:, size:], H, self.identity, self.convex)

    def _rate(self, P: np.ndarray) -> np.ndarray:
        return self.A.T @ P + P @ (self.A - self.F @ P) + self.Q

    def _residual(self, P: np.ndarray, transition: np.ndarray) -> float:
        """The rate of P is also that at the end, carried back along the optimal path."""
        error = norm(self._rate(P) - transition.T @ self._first_rate @ transition)
        sizes, spread = abs(P), abs(transition) + TRANSITION_NOISE
        terms = sizes @ (2 * abs(self.A) + abs(self.F) @ sizes) + abs(self.Q)
        return error / (norm(terms + spread.T @ abs(self._first_rate) @ spread) or 1.0)


class HeldProblem(_Problem):
    """The Riccati recursion over whole periods, by doubling, after one shorter interval.

    The last `sums` states are integrals that follow the trapezoidal rule.
    """

    _table: DoublingTable

    def __init__(
        self, plant: BalancedPlant, terminal: np.ndarray, convex: bool, period: float, sums: int
    ) -> None:
        super().__init__(plant, terminal, convex)
        rows = slice(len(terminal) - sums, len(terminal))
        self._period, self._stage = period, held_stage(plant, period, rows)
        self._flow = self._flow_of(self._stage)
        self._rest, self._table = 0.0, DoublingTable(self._flow, self.terminal)

    def solve(self, remaining: float) -> Solved:
        period = self._period
        count = math.floor(remaining / period + SAME_TIME)
        rest = max(remaining - count * period, 0.0)
        if count == 0 and rest <= SAME_TIME * period:
            return self.terminal, self.instant_gain(self.terminal), 0.0
        if count == 0:
            stage, later = held_stage(self.plant, rest), self.terminal
            return self._checked(stage, later, self._before(stage))
        if abs(rest - self._rest) > SAME_TIME * period:
            is_whole = rest <= SAME_TIME * period
            last = self.terminal if is_whole else self._before(held_stage(self.plant, rest))
            self._rest, self._table = rest, DoublingTable(self._flow, last)
        P = self._table(count).P
        return self._checked(self._stage, symmetric_part(self._table(count - 1).P), P)

    def _flow_of(self, stage: Stage) -> Flow:
        return Flow(*without_cross_term(*stage), self.identity, self.convex)

    def _before(self, stage: Stage) -> np.ndarray:
        """The cost to go at the start of a last interval."""
        return symmetric_part(self._flow_of(stage)(CostToGo(self.terminal, self.identity)).P)

    def _checked(self, stage: Stage, later: np.ndarray, P: np.ndarray) -> Solved:
        """Compare P with one step of the Riccati recursion, whose rounding counts as error too."""
        K = stage.gain(later)
        error = norm(later + stage.increase(later, K) - P) + EPS * norm(stage.W)
        return symmetric_part(P), K, error / (norm(P) + norm(later) or 1.0)
