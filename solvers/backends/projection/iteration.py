"""Enlarge a basis until it holds the optimal path from y, whose first costate is Xy."""

import numpy as np

from solvers.backends.projection import diagnosis
from solvers.backends.projection.basis import Basis
from solvers.backends.projection.convergence import ROUGH, Convergence
from solvers.backends.projection.correction import TINY, Expansion, correction, costate_sizes
from solvers.backends.projection.preconditioner import Preconditioner
from solvers.backends.projection.projected import ProjectedLoop
from solvers.backends.projection.system import OptimalitySystem
from solvers.backends.sparsity import NARROW_BAND
from solvers.checks.accuracy import allowed_error, judge
from solvers.matrices.factorisations.factor import dense_factor
from solvers.matrices.operator import EPS, norm
from solvers.support.errors import RiccatiError
from solvers.support.log import LOGGER
from solvers.support.warning import warn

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
# The probe is repeated when A has moved by this share of the closed loop's stability margin.
MARGIN_SHARE = 0.7
UNPROBED = (
    "projection could not follow a random state to rest, so it has not shown that the plant is "
    "stabilisable. Each product X @ y is still checked for its own y; to be sure of the rest, use "
    "solver 'dense' on a coarser mesh"
)


class Iteration:
    """The basis, the preconditioner and the calibration, which serve all nearby equations.

    It gives up at a basis of `most` vectors, for one column, unless it is nearly done. As the last
    resort it does without the probe, and warns of that.
    """

    name = "Galerkin projection"
    basis: Basis
    # The equation that was last probed, and how far its poles may move before the next probe.
    _probed: OptimalitySystem
    _margin: float

    def __init__(
        self, system: OptimalitySystem, most: float = MAX_BASIS, is_last_resort: bool = False
    ) -> None:
        self._effectivity, self._attainable, self._truncated_size = 1.0, 0.0, 0
        self._finest_tol, self._is_lightly_damped = np.inf, False
        self._random, self._most = np.random.default_rng(0), most
        self._is_last_resort = is_last_resort
        # On a chain the next methods factorise cheaply, so slow convergence is not sat out.
        self._may_yield = not is_last_resort and system.equation.structure.front <= NARROW_BAND
        y = self._random.standard_normal((system.equation.size, 1))
        feedback = (norm(system.F(y)) * norm(system.Q(y))) ** 0.5 / norm(y)
        self._slowest = min(max(feedback, 1e-8 * system.speed), system.speed**0.5 or 1.0) or 1.0
        # The shift is unlikely to hit a mode.
        self.preconditioner = Preconditioner(system, 1.0137 * self._slowest)
        self._probe(system, y)

    @property
    def stats(self) -> dict[str, int]:
        return {"rank": len(self.basis), "factorisations": self.preconditioner.factorisations}

    def follow(self, system: OptimalitySystem, tol: float) -> None:
        """Probe again if an uncontrollable mode may have turned unstable."""
        if system is self._probed or system.is_fully_actuated:
            return
        if system.has_drifted(self._probed, self._margin) and not system.is_damped_structure:
            basis, self.preconditioner.system = self.basis, system
            self._probe(system, self._random.standard_normal((basis.V.size, 1)))
            self.basis, self.preconditioner.system = basis, basis.system

    def _probe(self, system: OptimalitySystem, y: np.ndarray) -> None:
        """Solve roughly for a random y, on a new basis. That meets any mode at fault."""
        self.basis = basis = Basis(system)
        y = y / norm(y)
        block, solve = np.hstack([y, system.F(y), system.Q(y)]), self.preconditioner.solve
        # Inverse iteration finds the slow modes.
        for _ in range(3):
            block = system.coordinates.times_M(block / (np.linalg.norm(block, axis=0) + TINY))
            block = np.hstack([solve(0, block[:, :2]), solve(0, block[:, 2:], transpose=True)])
            basis.include(block)
        # A plant that is stable needs no probe.
        is_probed = not (system.is_damped_structure or self._is_last_resort)
        if is_probed:
            self._converge(y, PROBE_TOL, is_probe=True)
        else:
            self._tune(self._loop(), basis.components(y), is_slow=True, is_first=True)
        diagnosis.require_detectable(basis, loop := self._loop())
        self._probed = system
        self._margin = -MARGIN_SHARE * np.linalg.eigvals(loop.matrix).real.max()
        if is_probed:
            basis.truncate(PROBE_TOL)
            basis.paths.clear()

    def apply(self, system: OptimalitySystem, block: np.ndarray, tol: float) -> np.ndarray:
        """X times the block: the first costates of the optimal paths."""
        basis, size, y = self.basis, len(block), system.coordinates.state(block)
        sizes = np.linalg.norm(y, axis=0)
        y /= sizes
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
        if self._is_last_resort and not (system.is_fully_actuated or system.is_damped_structure):
            warn(UNPROBED)
        return system.coordinates.costate(np.hstack(answers)) * sizes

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
            LOGGER.debug("projection on %d vectors: estimated error %.1e", len(basis), error)
            if loop.is_exact and (error <= tol or self._is_at_rounding(loop, error, history)):
                break
            most = self._most * y.shape[1] ** 0.5 if error > NEARLY_DONE * tol else np.inf
            is_slow = self._may_yield and error > NEARLY_DONE * tol
            is_slow = is_slow and history.is_too_slow(tol / error)
            if history.has_failed or is_slow or len(basis) > min(most, MAX_BASIS):
                finding = "stalled at" if history.has_failed else "was still"
                raise self._failure(f"the error {finding} {error:.0e}")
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
            if error > allowed_error(min(tol, PROBE_TOL**2)):
                # Rounding alone can make a mode controllable, and X then has no meaning.
                diagnosis.find_fault(basis, self._slowest)
            judge(error, tol)
        if (len(history.estimates) > 1 and tol <= self._finest_tol) or not basis.paths:
            self._remember(loop, start, TRUNCATION * tol)
        self._effectivity = history.effectivity
        return answer

    def _loop(self) -> ProjectedLoop:
        try:
            return self.basis.loop(self._slowest)
        except np.linalg.LinAlgError:
            raise self._failure("the projected equation had no solution") from None

    def _failure(self, finding: str) -> RiccatiError:
        diagnosis.find_fault(self.basis, self._slowest)
        poles = " with many lightly damped poles" if self._is_lightly_damped else ""
        return RiccatiError(f"{finding}, on {len(self.basis)} basis vectors{poles}")

    def _has_outgrown(self, size: float) -> bool:
        return len(self.basis) > max(GROWTH * self._truncated_size, size)

    def _is_at_rounding(self, loop: ProjectedLoop, error: float, history: Convergence) -> bool:
        """Whether the error has levelled off at about ε times the ratio of the extreme rates."""
        basis = self.basis
        fastest = basis.system.speed + norm(basis.f) * norm(loop.x)
        if error > 30 * EPS * (100 + fastest / self._slowest) and len(basis) < basis.V.size:
            return False
        if history.has_levelled_off:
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
