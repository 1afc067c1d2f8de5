"""Enlarge a basis until it holds the optimal path from y, whose first costate is Xy."""

import numpy as np

from solvers.backends.projection.basis import Basis
from solvers.backends.projection.correction import TINY, Correction, correction, sizes_of
from solvers.backends.projection.damping import Damping, damping_for
from solvers.backends.projection.diagnosis import require_off_axis, require_reached, rings, stalled
from solvers.backends.projection.exponentials import Expansion
from solvers.backends.projection.ladder import Ladder
from solvers.backends.projection.progress import ROUGH, Progress
from solvers.backends.projection.small import Loop
from solvers.backends.projection.system import System
from solvers.checks.accuracy import judge
from solvers.matrices.factorisations.factor import dense_factor
from solvers.matrices.operator import EPS, norm

# Directions are added down to this share of the largest.
SHARE = 0.04
# Within this factor of the goal, the directions that came with the estimate will do.
NEAR = 5.0
# A cut keeps the directions above this share of the goal or, within a product, of the error.
CUT, RESTART = 0.07, 0.1
# The basis is cut when it has grown by this factor: between products if it is not small, and
# within one that is well under way if it is large.
GROWTH, SMALL_BASIS, LARGE_BASIS, MAX_BASIS = 1.4, 64, 180, 900
# Rounding may leave this much error, times the ratio of the fastest rate to the slowest.
ROUNDING = 30 * EPS
# The quick correction misses resonances, so it is distrusted by this factor where modes ring.
RINGING = 10.0
PROBE_TOL = 3e-3
# The errors of a solve at which its factor is renewed: always, and when convergence is slow.
STALE, SLIGHTLY_STALE = 0.5, 0.15
# Columns share their iterations in blocks of this many.
BLOCK = 6


class Iteration:
    """The basis, the factorisations and what was learnt, which serve all nearby equations."""

    def __init__(self, system: System) -> None:
        self.basis, self.ladder = Basis(system), Ladder(system)
        self.steps = 0
        self._rate = system.speed**0.5 or 1.0
        self._optimism, self._floor, self._kept = 1.0, 0.0, 0
        self._finest, self._rings = np.inf, False
        self._random = np.random.default_rng(0)
        self._probe()

    def apply(self, system: System, y: np.ndarray, tol: float) -> np.ndarray:
        """The first costates of the optimal paths from the unit columns of y."""
        basis, size = self.basis, len(y)
        if system is not basis.system:
            basis.turn_to(system)
            self.ladder.system = system
        # A rough product in between must not cost the finer ones their basis.
        self._finest = min(self._finest, tol)
        # Most of X is as large as a basis of the whole space, on which every product is exact.
        is_square = 2 * y.shape[1] > size
        if is_square and not basis.is_complete:
            basis.enlarge(np.eye(size), 0.0)
        answers = []
        for first in range(0, y.shape[1], BLOCK):
            if basis.paths and not is_square and len(basis) > max(GROWTH * self._kept, SMALL_BASIS):
                self._kept = basis.cut(CUT * self._finest)
            answers.append(self._converge(y[:, first : first + BLOCK], tol))
        return np.hstack(answers)

    def _converge(self, y: np.ndarray, tol: float, is_tuning: bool = False) -> np.ndarray:
        basis, ladder, progress = self.basis, self.ladder, Progress(self._optimism)
        basis.include(y)
        while True:
            loop, start = self._loop(), basis.coordinates(y)
            self._tune(loop, start, is_tuning or progress.has_stalled(1), not progress.estimates)
            answer = basis.lift(loop.x @ start)
            found = self._check(loop, start)
            error = progress.note(answer, sizes_of(answer, loop.x), found.error)
            error *= RINGING if self._rings else 1.0
            if loop.is_exact and self._is_done(loop, error, tol, progress):
                break
            if progress.is_hopeless or len(basis) > MAX_BASIS:
                raise stalled(basis, loop, error)
            if error > NEAR * tol or progress.has_stalled(1):
                path = self._path(loop, start, min(found.error, 0.03))
                found = correction(basis, ladder, loop.x, path, path.poles)
            large = max(GROWTH * self._kept, LARGE_BASIS * y.shape[1] ** 0.5)
            if len(progress.estimates) > 2 and len(basis) > large:
                level = RESTART * min(progress.estimates[-1], 1e-2)
                basis.paths.clear()
                self._remember(loop, start, level)
                self._kept = basis.cut(level)
                basis.include(y)
            basis.enlarge(found.directions, SHARE)
            self.steps += 1
        if (len(progress.estimates) > 1 and tol <= self._finest) or not basis.paths:
            self._remember(loop, start, CUT * tol)
        self._optimism = progress.optimism
        return answer

    def _loop(self) -> Loop:
        try:
            return self.basis.loop(self._rate)
        except np.linalg.LinAlgError:
            raise stalled(self.basis, None, np.inf) from None

    def _check(self, loop: Loop, start: np.ndarray) -> Correction:
        """A quick correction, with each pole once.

        The poles are moved at random, since the basis has been fitted to those of the ladder.
        """
        poles, jitter = self.ladder.in_use, np.exp(self._random.uniform(-0.5, 0.4))
        path = Expansion(loop.matrix, start).add(*(jitter * pole for pole in poles))
        return correction(self.basis, self.ladder, loop.x, path, poles)

    def _path(self, loop: Loop, start: np.ndarray, level: float) -> Expansion:
        path = Expansion(loop.matrix, start).add(*self.ladder.rungs)
        return path.refine(self.ladder.prices, level)

    def _is_done(self, loop: Loop, error: float, tol: float, progress: Progress) -> bool:
        """Whether the error meets `tol`, or is what rounding leaves, which is then judged."""
        if error <= tol:
            return True
        basis = self.basis
        speed = basis.system.speed + norm(basis.f) * norm(loop.x)
        if error > ROUNDING * (100 + speed / self._rate) and not basis.is_complete:
            return False
        if progress.has_levelled_off:
            if error > ROUGH:
                require_reached(basis)
            self._floor = 2 * error
        if error <= self._floor:
            judge(error, tol)
        return error <= self._floor

    def _remember(self, loop: Loop, start: np.ndarray, level: float) -> None:
        """Note the directions of this path, for the next cut."""
        path = np.hstack(list(self._path(loop, start, level).path))
        parts = path, loop.x @ path, start, loop.x @ start
        self.basis.paths.append(np.hstack([part / (norm(part) + TINY) for part in parts]))

    def _probe(self) -> None:
        """Solve roughly for a random y, which excites every mode, to meet any that is at fault."""
        basis, ladder, system = self.basis, self.ladder, self.basis.system
        y = self._random.standard_normal((system.entries.shape[0], 1))
        y /= norm(y)
        block = np.hstack([y, system.F(y), system.Q(y)])
        feedback = (norm(block[:, 1]) * norm(block[:, 2])) ** 0.5
        self._rate = min(max(feedback, 1e-8 * system.speed), self._rate) or 1.0
        # Inverse iteration finds the slow modes, at a shift that is unlikely to hit one.
        ladder.place(1.0137 * self._rate, 0.0, Damping())
        ladder.prepare(ladder.rungs)
        for _ in range(3):
            block = basis.frame.weigh(block / (np.linalg.norm(block, axis=0) + TINY))
            forward = ladder.solve(ladder.rungs[0], block[:, :2])
            block = np.hstack([forward, ladder.solve(ladder.rungs[0], block[:, 2:], True)])
            basis.include(block)
        self._converge(y, PROBE_TOL, is_tuning=True)
        require_off_axis(basis, self._loop())
        basis.cut(PROBE_TOL)
        basis.paths.clear()

    def _tune(self, loop: Loop, start: np.ndarray, is_slow: bool, is_first: bool) -> None:
        """Fit the ladder to the closed loop, if convergence is slow or the plant has changed."""
        basis, factor = self.basis, dense_factor(loop.matrix)
        slowest = factor.solve(factor.solve(start))
        slowest /= norm(slowest)
        rate = 1 / norm(factor.solve(slowest))
        allowed = SLIGHTLY_STALE if is_slow else STALE
        is_stale = (is_first or is_slow) and self.ladder.refresh(basis.lift(slowest), allowed)
        if is_slow or is_stale or not 1 / 3 < rate / self._rate < 3:
            self._rate, self._rings = rate, rings(loop)
            fastest = max(basis.system.speed, norm(basis.f @ loop.x) / len(basis) ** 0.5)
            self.ladder.place(rate, fastest, damping_for(basis, rate, self.ladder.damping.driven))
