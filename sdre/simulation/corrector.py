"""The simplified Newton iteration that solves the implicit equation of a BDF step.

The equation is r(x) = g(t, x) − M(s + σ(x − p)) = 0, for the predicted state p and slope s. Each
change is (σM − J)⁻¹r, for an approximate Jacobian J. If J is too stiff, every change is small
although the error is not, so small changes alone prove nothing. But whatever J is, the error is at
most about M⁻¹r/σ, the undamped residual, and the iteration is held to that bound.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sdre.simulation.newton import NewtonSystem
from solvers.matrices.errors import SingularError
from solvers.matrices.operator import Apply, norm

# The iterations allowed for the changes to become small, and then for the residual to follow.
ITERATIONS, FURTHER_ITERATIONS = 4, 20
# What the iteration may leave undone, as a share of the tolerance.
LEFT_OVER = 0.1
# Below this share, the ratio of two changes may be one of noises.
NOISE = 1e-3
# One evaluation is enough only if the Jacobian shrank its change by less than this factor.
DAMPED = 3.0
# The contraction is measured again after so many steps. The residual is checked at least as often.
TRUSTED_STEPS = 8
# An iteration that contracts no faster than this gets a new Jacobian with the next step size.
SLOW = 0.03
# One that contracts no faster than this has stalled.
STALLED = 0.9


class Iterate(NamedTuple):
    """The state after a change, its distance from the prediction, and the residual before it."""

    state: np.ndarray
    correction: np.ndarray
    change: np.ndarray
    residual: np.ndarray


class Corrector:
    """It keeps the Jacobian, its factors and the rate of contraction from step to step."""

    def __init__(
        self, fun: Callable[[float, np.ndarray], np.ndarray], system: NewtonSystem
    ) -> None:
        self._fun, self._system = fun, system
        self._solve: Apply | None = None
        # Whether the Jacobian was computed since the last accepted step.
        self.is_fresh = False
        # The rate of contraction, and for how many more steps it may be relied on.
        self._contraction, self._trusted = 1.0, 0
        # How many steps may pass without a check of the residual: now, and after the next check.
        self._unchecked = self._interval = 0

    def linearise(self, t: float, state: np.ndarray) -> None:
        self._solve, self.is_fresh, self._trusted = None, True, 0
        self._system.linearise(t, state)

    def step_changed(self, factor: float) -> None:
        self._solve = None
        self._contraction *= max(factor, 1.0)

    def step_rejected(self) -> None:
        self._trusted = 0

    def step_accepted(self) -> None:
        self.is_fresh, self._trusted = False, max(self._trusted - 1, 0)

    def solve(
        self, t: float, predicted: np.ndarray, slope: np.ndarray, shift: float, weights: np.ndarray
    ) -> Iterate | None:
        """The solution, to within a norm of `LEFT_OVER` times the weights; None on failure."""
        times_mass = self._system.times_mass

        def residual_at(state: np.ndarray, correction: np.ndarray | None) -> np.ndarray:
            residual = self._fun(t, state)
            residual -= times_mass(slope if correction is None else slope + shift * correction)
            return residual

        def iterates() -> Iterator[Iterate]:
            state, correction = predicted, None
            while True:
                residual = residual_at(state, correction)
                change = self._solver(t, state, shift)(residual)
                correction = change if correction is None else correction + change
                state = state + change
                yield Iterate(state, correction, change, residual)

        def response(last: Iterate, factor: float) -> np.ndarray:
            """By how much the next change falls, if the last is made `factor` times as long."""
            move = (factor - 1) * last.change
            residual = residual_at(last.state + move, last.correction + move)
            return self._solver(t, last.state, shift)(last.residual - residual)

        iteration = iterates()
        try:
            last, is_bounded = self._converge(iteration, shift, weights)
            if last is None or is_bounded:
                return last
            if self._unchecked:
                self._unchecked -= 1
                return last
            last = self._confirm(last, iteration, response, shift, weights)
        except SingularError:
            return None
        self._interval = 0 if last is None else min(self._interval + 1, TRUSTED_STEPS)
        self._unchecked = self._interval
        return last

    def _converge(
        self, iteration: Iterator[Iterate], shift: float, weights: np.ndarray
    ) -> tuple[Iterate | None, bool]:
        """The first iterate whose change is small, and whether its residual bounds its error."""
        previous = 0.0
        for count in range(ITERATIONS):
            last = next(iteration)
            size = norm(last.change * weights)
            if not math.isfinite(size):
                break
            if count:
                self._contraction = max(
                    size / (previous or 1.0), 0.2 * min(self._contraction, SLOW)
                )
                self._trusted = TRUSTED_STEPS
            contraction = self._contraction if self._trusted else 0.5
            # Steps that are short for the Jacobian's sake are many, so each must leave less undone.
            allowed = LEFT_OVER * min(norm(last.correction * weights) if count else size, 1.0)
            contracts = size * contraction <= allowed * (1 - contraction)
            if contracts or size <= NOISE:
                weighted = norm(self._system.times_mass(last.change) * weights)
                if norm(last.residual * weights) <= DAMPED * shift * weighted:
                    return last, True
                if count or size <= NOISE:
                    return last, self._error_bound(last, shift, weights) <= 1
            if count and not contraction < STALLED:
                break
            previous = size
        return None, False

    def _confirm(
        self,
        last: Iterate,
        iteration: Iterator[Iterate],
        response: Callable[[Iterate, float], np.ndarray],
        shift: float,
        weights: np.ndarray,
    ) -> Iterate | None:
        """Iterate until the residual bounds the error, or is shown to be noise in a stiff mode."""
        size = norm(last.change * weights)
        for _ in range(FURTHER_ITERATIONS):
            last, previous = next(iteration), size
            if self._error_bound(last, shift, weights) <= 1:
                return last
            size = norm(last.change * weights)
            if not 0 < size < STALLED * previous:
                break
        if not 0 < size <= LEFT_OVER:
            return None
        # A move as long as the tolerance stands clear of the noise. Under a right Jacobian it
        # changes the next iterate by as much, and under one that is too stiff by far less.
        sensitivity = norm(response(last, 1 / size) * weights)
        return last if size <= LEFT_OVER * sensitivity else None

    def _error_bound(self, last: Iterate, shift: float, weights: np.ndarray) -> float:
        return norm(self._system.over_mass(last.residual.copy()) * weights) / shift

    def _solver(self, t: float, state: np.ndarray, shift: float) -> Apply:
        if self._solve is None:
            if self._contraction > SLOW and self._trusted and not self.is_fresh:
                self.linearise(t, state)
            self._solve = self._system.solver(shift)
        return self._solve
