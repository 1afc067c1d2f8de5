"""One solve: when to stop, how to start from the last X, and the check of the result."""

import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from solvers.backends.low_rank.radi import Iterate
from solvers.backends.low_rank.shifts import Shifts
from solvers.backends.low_rank.stability import dissipation_rate, remedy, stabilise, unstable_mode
from solvers.backends.low_rank.thin import SignedFactor, ThinCoefficients, entries_of, sketched
from solvers.base import BackendResult
from solvers.checks.residual import PROBE_MARGIN, Residual
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.matrices.operator import EPS, norm, probes
from solvers.matrices.pattern import Pattern
from solvers.matrices.scaling import row_norms
from solvers.support.errors import StructureError
from solvers.support.log import LOGGER

# Aim this far under tol, since the final check only estimates the residual.
MARGIN = 4.0
# The last step may change the gain by this multiple of the goal.
GAIN_CHANGE = 100.0
# Look for the cause once the residual has not fallen for this many steps, or has grown this much.
STALLED, DIVERGED = 60, 1e30
# The last X is corrected, and not replaced, while A is within this fraction of the slowest shift.
NEARBY_A = 1e-3
# An X with a residual above this multiple of tol costs more to correct than to replace.
FAR_RESIDUAL = 1e3
# Shifts are planned afresh once they need this many times the steps that they did at first.
REPLAN = 1.25
# The most bytes of factorisations that a solution keeps for the next.
KEPT_BYTES = 2**28
# Some shift must lie within this factor of the slowest rate.
SLOW_SHIFT = 3.0
# The residual that rounding leaves is factored and iterated on this often, with at most this rank.
CORRECTIONS, CORRECTION_COLUMNS = 3, 32


class ShiftHistory(NamedTuple):
    """The shifts of the iteration and of the probes, and their number when planned afresh."""

    steps: list[complex]
    probes: list[complex]
    fresh: int


class LowRankState(NamedTuple):
    """The state of `low_rank`: the latest solve from scratch, which nearby equations start from."""

    source: Coefficients
    thin: ThinCoefficients
    pattern: Pattern
    plant: BalancedPencil
    X: SignedFactor
    slowest: float
    history: ShiftHistory

    def is_near(self, equation: Equation) -> bool:
        """Whether its factorisations, and its proof of stability, hold for this equation too."""
        if self.source is not equation.coefficients:
            return False
        return self.plant.distance(entries_of(equation.A)) <= NEARBY_A * self.slowest


class RadiSolve:
    """One solve, in at most `limit` steps."""

    def __init__(
        self,
        equation: Equation,
        thin: ThinCoefficients,
        pattern: Pattern,
        tol: float,
        limit: int,
        plant: BalancedPencil,
    ) -> None:
        self.equation, self.thin, self.plant = equation, thin, plant
        self.pattern, self.tol, self.limit = pattern, tol, limit
        self.steps, self.probe_steps, self.known = 0, 0, len(plant.shifts)
        step = 1e-3 + pattern.solve_seconds * (thin.G.shape[1] + len(thin.constant.signs))
        # When factorisations are expensive, an old shift is reused even if a new one is better.
        self.reuse = float(np.clip(0.45 * (pattern.factor_seconds / step) ** 0.25, 0.1, 0.7))

    def start(self, earlier: ShiftHistory | None = None) -> BackendResult:
        """Solve from X = 0, with the shifts of an earlier solve for as long as they do well."""
        thin, plant = self.thin, self.plant
        if earlier is None or len(earlier.steps + earlier.probes) > REPLAN * earlier.fresh:
            earlier = ShiftHistory([], [], 0)
        plant.factorise(earlier.steps + earlier.probes)
        shifts, probed = Shifts(plant, thin.G, self.reuse, earlier.steps), []
        iterate = Iterate(plant, thin.G, thin.cross, thin.constant, [])
        self.converge(iterate, shifts, max(self.tol / MARGIN, EPS))
        rate = dissipation_rate(iterate, self.equation.coefficients)
        if rate is None:
            limit = 2 * self.limit
            found = stabilise(iterate, self.equation, self.reuse, earlier.probes, limit, limit)
            probed = found.shifts.taken
            self.probe_steps = len(probed)
        elif not any(shift.real <= SLOW_SHIFT * rate for shift in plant.shifts):
            plant.factorise([rate])
        self._converge_slow_modes(iterate)
        X, K, residual = self._refined(iterate.joined())
        kept = plant
        if plant.nbytes > KEPT_BYTES:
            kept = copy.copy(plant)
            kept.pencil, kept.shifts, kept.nbytes = plant.pencil.with_A(plant.pencil.A), [], 0
        history = ShiftHistory(shifts.taken, probed, earlier.fresh or len(shifts.taken + probed))
        slowest = min(shift.real for shift in plant.shifts)
        state = LowRankState(
            self.equation.coefficients, thin, self.pattern, kept, X, slowest, history
        )
        return self._result(X, K, residual, state)

    def correct(self, state: LowRankState) -> BackendResult:
        """Correct a nearby solution, with that one's factorisations."""
        return self._result(*self._refined(state.X, warm=True), state)

    def converge(self, iterate: Iterate, shifts: Shifts, reduction: float) -> None:
        """Step until the residual has fallen by this factor, and so has each output's part."""
        d = self.plant.scale
        first = np.linalg.norm(d * iterate.W, axis=0)
        scale = min(SignedFactor(iterate.W, iterate.signs).norm(), self.thin.Q_norm or np.inf)
        if iterate.parts:
            first = np.full(len(first), first.max(initial=0.0))
        least, idle, is_moving = np.inf, 0, False
        while len(first):
            parts = np.linalg.norm(d * iterate.W, axis=0) / first
            left = parts.max() ** 2
            LOGGER.debug("low_rank step %d: residual %.1e", self.steps, left)
            small = SignedFactor(iterate.W, iterate.signs).norm() <= reduction * scale
            if left <= EPS**2 or (left <= reduction and small and not is_moving):
                return
            least, idle = (left, 0) if left < 0.9 * least else (least, idle + 1)
            if idle > STALLED or self.steps >= self.limit or not left < DIVERGED:
                if np.isfinite(left):
                    # Feedback leaves an uncontrollable mode alone, so look in A itself.
                    unstable_mode(shifts, 0 * iterate.K, iterate.W, suspects=3)
                raise StructureError(
                    f"low_rank left a residual of {left:.1e} after {self.steps} steps; "
                    + remedy(is_cut_short=idle <= STALLED and left < DIVERGED)
                )
            shift = shifts.next(iterate.K, iterate.W, iterate.signs)
            before = iterate.K
            shifts.record(iterate.step(shift))
            # Where control is cheap, the gain converges later than the residual.
            is_moving = norm(d * (iterate.K - before)) > GAIN_CHANGE * reduction * norm(d * before)
            self.steps += 1

    def _converge_slow_modes(self, iterate: Iterate) -> None:
        """A slow mode weighs more in X than in the residual, so step until X is constant."""
        total = sum(iterate.increments)
        for shift in sorted(self.plant.shifts, key=lambda shift: shift.real):
            first = self.steps
            while iterate.signs.size and self.steps < self.limit:
                iterate.step(shift)
                self.steps += 1
                if iterate.increments[-1] <= max(self.tol, EPS) * total:
                    break
            if self.steps <= first + 1:
                return

    def _refined(
        self, X: SignedFactor, warm: bool = False
    ) -> tuple[SignedFactor, np.ndarray, float]:
        """X, its gain and its residual, corrected until the equation as given is met."""
        P, thin = probes(self.equation.size), self.thin
        before = np.inf
        for remaining in range(CORRECTIONS, -1, -1):
            # From X itself, since rounding lets the iteration's own gain drift from it.
            K = self.plant.Et(X.operator() @ thin.G) + thin.cross
            value = norm(self._residual(X, K, P))
            scale = thin.Q_norm or norm(K @ (K.T @ P)) or 1.0
            if PROBE_MARGIN * value <= self.tol * scale or (
                not warm and value <= self._rounding(X, K)
            ):
                return X, K, value / scale
            if (
                value > before / 4
                or not remaining
                or (warm and value > FAR_RESIDUAL * self.tol * scale)
            ):
                break
            reduction = np.clip(self.tol * scale / (MARGIN * value), 1e-6, 0.1)
            residual, complete = sketched(
                partial(self._residual, X, K),
                self.plant.scale[:, 0],
                reduction,
                CORRECTION_COLUMNS // 2 if warm else CORRECTION_COLUMNS,
            )
            if warm and not complete:
                break
            iterate = Iterate(self.plant, thin.G, K, residual, [X])
            self.converge(iterate, Shifts(self.plant, thin.G, self.reuse), reduction)
            X, before = iterate.joined(), value
        raise Residual(value, value, scale, scale).refusal(self.tol)

    def _residual(self, X: SignedFactor, K: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The equation's left side times a block."""
        A, E, Z = self.equation.A, self.plant.E, X.W
        images = np.hstack([block if E is None else E @ block, A @ block])
        first, second = np.hsplit(Z @ (X.signs[:, None] * (Z.T @ images)), 2)
        linear = A.T @ first + self.plant.Et(second)
        return linear - K @ (K.T @ block) + self.equation.Q @ block

    def _rounding(self, X: SignedFactor, K: np.ndarray) -> float:
        """The residual that rounding X, entry by entry, would leave."""
        rows = row_norms(X.W)
        E = self.plant.E
        linear = norm(abs(self.plant.A).T @ rows) * norm(rows if E is None else abs(E).T @ rows)
        return 4 * EPS * (2 * linear + norm(K) ** 2 + self.thin.Q_norm)

    def _result(
        self, X: SignedFactor, K: np.ndarray, residual: float, state: LowRankState
    ) -> BackendResult:
        stats = {
            "iterations": self.steps,
            "rank": len(X.signs),
            "factorisations": len(self.plant.shifts) - self.known,
            "stability_steps": self.probe_steps,
        }
        gain = None if self.thin.L is None else self.thin.L @ K.T
        return BackendResult(X.operator(), residual, stats, state, gain)
