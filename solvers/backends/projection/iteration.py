"""Enlarge a basis until it holds the optimal path from y, whose first costate is Xy."""

import numpy as np

from solvers.backends.projection import diagnosis
from solvers.backends.projection.basis import Basis
from solvers.backends.projection.convergence import ROUGH, Convergence
from solvers.backends.projection.correction import TINY, Expansion, correction, costate_sizes
from solvers.backends.projection.preconditioner import Preconditioner
from solvers.backends.projection.projected import ProjectedLoop
from solvers.backends.projection.system import OptimalitySystem
from solvers.checks.accuracy import judge
from solvers.matrices.factorisations.factor import dense_factor
from solvers.matrices.operator import EPS, norm

# Directions are added down to this share of the largest. Less means fewer steps on a larger basis.
SHARE = 0.04
# Within this factor of tol, the directions that came with the error estimate suffice.
NEARLY_DONE = 5.0
# Truncation keeps the directions above this share of tol or, within a product, of the error.
TRUNCATION, RESTART = 0.07, 0.1
# The basis is truncated when it has grown by this factor: between products if it is not small,
# and within a product if it is large.
GROWTH, SMALL_BASIS, LARGE_BASIS, MAX_BASIS = 1.4, 64, 180, 900
# The estimate misses resonances, so it is multiplied by this for a lightly damped closed loop.
RESONANCE = 10.0
# The accuracy of the first product, which only looks for modes that rule out a solution.
PROBE_TOL = 3e-3
# The errors of a solve at which its factor is renewed: always, and when convergence is slow.
STALE, SLIGHTLY_STALE = 0.5, 0.15
# Columns share their iterations in blocks of this many.
BLOCK = 6


class Iteration:
    """The basis, the preconditioner and the calibration, which serve all nearby equations."""

    def __init__(self, system: OptimalitySystem) -> None:
        """Solve roughly for a random y. It excites every mode, and so meets any at fault."""
        self.basis = basis = Basis(system)
        self._effectivity, self._attainable, self._truncated_size = 1.0, 0.0, 0
        self._finest_tol, self._is_lightly_damped = np.inf, False
        self._random = np.random.default_rng(0)
        y = self._random.standard_normal((basis.V.size, 1))
        y /= norm(y)
        block = np.hstack([y, system.F(y), system.Q(y)])
        feedback = (norm(block[:, 1]) * norm(block[:, 2])) ** 0.5
        self._slowest = min(max(feedback, 1e-8 * system.speed), system.speed**0.5 or 1.0) or 1.0
        # Inverse iteration finds the slow modes, at a shift that is unlikely to hit one.
        self.preconditioner = Preconditioner(system, 1.0137 * self._slowest)
        solve = self.preconditioner.solve
        for _ in range(3):
            block = system.coordinates.times_M(block / (np.linalg.norm(block, axis=0) + TINY))
            block = np.hstack([solve(0, block[:, :2]), solve(0, block[:, 2:], transpose=True)])
            basis.include(block)
        self._converge(y, PROBE_TOL, is_probe=True)
        diagnosis.require_detectable(basis, self._loop())
        basis.truncate(PROBE_TOL)
        basis.paths.clear()

    def apply(self, system: OptimalitySystem, y: np.ndarray, tol: float) -> np.ndarray:
        """The first costates of the optimal paths from the unit columns of y."""
        basis, size = self.basis, len(y)
        if system is not basis.system:
            basis.project(system)
            self.preconditioner.system = system
        # A rough product must not truncate the basis that the finer ones need.
        self._finest_tol = min(self._finest_tol, tol)
        # Half of X is as large as a basis of the whole space, on which every product is exact.
        is_wide = 2 * y.shape[1] > size
        if is_wide and len(basis) < size:
            basis.enlarge(np.eye(size), 0.0)
        answers = []
        for first in range(0, y.shape[1], BLOCK):
            if basis.paths and not is_wide and self._has_outgrown(SMALL_BASIS):
                self._truncated_size = basis.truncate(TRUNCATION * self._finest_tol)
            answers.append(self._converge(y[:, first : first + BLOCK], tol))
        return np.hstack(answers)

    def _converge(self, y: np.ndarray, tol: float, is_probe: bool = False) -> np.ndarray:
        basis, preconditioner = self.basis, self.preconditioner
        history = Convergence(self._effectivity)
        basis.include(y)
        while True:
            loop, start = self._loop(), basis.components(y)
            self._tune(loop, start, is_probe or history.has_stalled(1), not history.estimates)
            answer = basis.V.times(loop.x @ start)
            # The basis was fitted to the preconditioner's poles, so the estimate moves them.
            poles = preconditioner.poles * np.exp(self._random.uniform(-0.5, 0.4))
            found = correction(basis, preconditioner, loop.x, Expansion(loop.matrix, start, poles))
            error = history.calibrated(answer, costate_sizes(answer, loop.x), found.error)
            error *= RESONANCE if self._is_lightly_damped else 1.0
            if loop.is_exact and (error <= tol or self._is_at_rounding(loop, error, history)):
                break
            if history.has_failed or len(basis) > MAX_BASIS:
                raise diagnosis.stalled(basis, loop, error)
            if error > NEARLY_DONE * tol or history.has_stalled(1):
                path = Expansion(loop.matrix, start, preconditioner.poles, min(found.error, 0.03))
                found = correction(basis, preconditioner, loop.x, path)
            if len(history.estimates) > 2 and self._has_outgrown(LARGE_BASIS * y.shape[1] ** 0.5):
                level = RESTART * min(history.estimates[-1], ROUGH)
                basis.paths.clear()
                self._remember(loop, start, level)
                self._truncated_size = basis.truncate(level)
                basis.include(y)
            basis.enlarge(found.directions, SHARE)
        if error > tol:
            judge(error, tol)
        if (len(history.estimates) > 1 and tol <= self._finest_tol) or not basis.paths:
            self._remember(loop, start, TRUNCATION * tol)
        self._effectivity = history.effectivity
        return answer

    def _loop(self) -> ProjectedLoop:
        try:
            return self.basis.loop(self._slowest)
        except np.linalg.LinAlgError:
            raise diagnosis.stalled(self.basis, None, np.inf) from None

    def _has_outgrown(self, size: float) -> bool:
        return len(self.basis) > max(GROWTH * self._truncated_size, size)

    def _is_at_rounding(self, loop: ProjectedLoop, error: float, history: Convergence) -> bool:
        """Whether the error has levelled off at about ε times the ratio of the extreme rates."""
        basis = self.basis
        fastest = basis.system.speed + norm(basis.f) * norm(loop.x)
        if error > 30 * EPS * (100 + fastest / self._slowest) and len(basis) < basis.V.size:
            return False
        if history.has_levelled_off:
            if error > ROUGH:
                diagnosis.require_stabilisable(basis)
            self._attainable = 2 * error
        return error <= self._attainable

    def _remember(self, loop: ProjectedLoop, start: np.ndarray, level: float) -> None:
        """Note the directions of this path and its costate, for the next truncation."""
        path = np.hstack(Expansion(loop.matrix, start, self.preconditioner.poles, level).terms)
        parts = path, loop.x @ path, start, loop.x @ start
        self.basis.paths.append(np.hstack([part / (norm(part) + TINY) for part in parts]))

    def _tune(self, loop: ProjectedLoop, start: np.ndarray, is_slow: bool, is_first: bool) -> None:
        """Refit the preconditioner if convergence is slow or the closed loop has changed."""
        basis, preconditioner, factor = self.basis, self.preconditioner, dense_factor(loop.matrix)
        mode = factor.solve(factor.solve(start))
        mode /= norm(mode)
        slowest = 1 / norm(factor.solve(mode))
        allowed = SLIGHTLY_STALE if is_slow else STALE
        is_stale = (is_first or is_slow) and preconditioner.drop_stale(basis.V.times(mode), allowed)
        if is_slow or is_stale or not 1 / 3 < slowest / self._slowest < 3:
            self._slowest, self._is_lightly_damped = slowest, diagnosis.is_lightly_damped(loop)
            fastest = max(basis.system.speed, norm(basis.f @ loop.x) / len(basis) ** 0.5)
            preconditioner.fit(basis, slowest, fastest)
