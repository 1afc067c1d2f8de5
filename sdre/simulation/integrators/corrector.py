"""The simplified Newton iteration that solves the implicit equation of a BDF step.

The equation is r(x) = g(t, x) − M(s + σ(x − p)) = 0, for the predicted state p and slope s. Each
change is (σM − J)⁻¹r, for an approximate Jacobian J. If J is too stiff, every change is small
although the error is not, so small changes alone prove nothing. But whatever J is, the error is at
most about M⁻¹r/σ, the undamped residual, and the iteration is held to that bound.
"""

import math
from collections.abc import Callable

import numpy as np

from sdre.simulation.integrators.linear_systems import NewtonSystem
from solvers.matrices.operator import Apply, norm
from solvers.support.errors import SingularError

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


class Corrector:
    """It keeps the Jacobian, its factors and the rate of contraction from step to step.

    Attributes
    ----------
    state, correction, total
        The latest iterate, its difference from the prediction, and the weighted norm of that.
    """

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

    def step_tested(self, is_accepted: bool) -> None:
        self.is_fresh &= not is_accepted
        self._trusted = self._trusted - 1 if is_accepted and self._trusted else 0

    def solve(
        self, t: float, predicted: np.ndarray, slope: np.ndarray, shift: float, weights: np.ndarray
    ) -> bool:
        """Iterate until about `LEFT_OVER` is left undone. Returns whether that succeeded."""
        self._t, self.state, self._slope, self._shift = t, predicted, slope, shift
        self._weights, self._size = weights, 0.0
        try:
            has_converged, is_bounded = self._converge()
            if is_bounded or not has_converged:
                return has_converged
            if self._unchecked:
                self._unchecked -= 1
                return True
            is_confirmed = self._confirm()
        except SingularError:
            return False
        self._interval = min(self._interval + 1, TRUSTED_STEPS) if is_confirmed else 0
        self._unchecked = self._interval
        return is_confirmed

    def _converge(self) -> tuple[bool, bool]:
        """Whether the changes become small, and whether the residual then bounds the error."""
        for count in range(ITERATIONS):
            previous = self._size
            self._advance(count == 0)
            size = self._size
            if not math.isfinite(size):
                break
            if count:
                least = 0.2 * min(self._contraction, SLOW)
                self._contraction = max(size / (previous or 1.0), least)
                self._trusted = TRUSTED_STEPS
            contraction = self._contraction if self._trusted else 0.5
            # Steps that are short for the Jacobian's sake are many, so each must leave less undone.
            contracts = size * contraction <= LEFT_OVER * min(self.total, 1.0) * (1 - contraction)
            if contracts or size <= NOISE:
                weighted = self._system.times_mass(self._change)
                undamped = size if weighted is self._change else norm(weighted * self._weights)
                if norm(self._residual * self._weights) <= DAMPED * self._shift * undamped:
                    return True, True
                if (contracts and count) or (size <= NOISE and self.is_fresh):
                    return True, self._error_bound() <= 1
            if count and not contraction < STALLED:
                break
        return False, False

    def _confirm(self) -> bool:
        """Iterate until the residual bounds the error, or is shown to be noise in a stiff mode."""
        for _ in range(FURTHER_ITERATIONS):
            previous = self._size
            self._advance(False)
            if self._error_bound() <= 1:
                return True
            if not 0 < self._size < STALLED * previous:
                break
        if not 0 < self._size <= LEFT_OVER:
            return False
        # A move as long as the tolerance stands clear of the noise. Under a right Jacobian it
        # changes the next iterate by as much, and under one that is too stiff by far less.
        move = self._change / self._size
        moved = self._fun(self._t, self.state + move)
        moved -= self._system.times_mass(self._slope + self._shift * (self.correction + move))
        sensitivity = norm(self._solver()(self._residual - moved) * self._weights)
        return self._size <= LEFT_OVER * sensitivity

    def _advance(self, is_first: bool) -> None:
        """One iteration. It keeps the residual, the change, and the size of that change."""
        slope = self._slope if is_first else self._slope + self._shift * self.correction
        self._residual = self._fun(self._t, self.state)
        self._residual -= self._system.times_mass(slope)
        self._change = change = (self._solve or self._solver())(self._residual)
        self.state, self._size = self.state + change, norm(change * self._weights)
        self.correction: np.ndarray = change if is_first else self.correction + change
        self.total = self._size if is_first else norm(self.correction * self._weights)

    def _error_bound(self) -> float:
        return norm(self._system.over_mass(self._residual.copy()) * self._weights) / self._shift

    def _solver(self) -> Apply:
        if self._solve is None:
            if self._contraction > SLOW and self._trusted and not self.is_fresh:
                self.linearise(self._t, self.state)
            assert self._system.solver is not None
            self._solve = self._system.solver(self._shift)
        return self._solve
