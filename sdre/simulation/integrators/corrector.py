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


class CorrectorIteration:
    """The iteration for one step. Norms are taken after multiplying by the `weights`.

    Attributes
    ----------
    state, correction
        The latest iterate, and its distance from the prediction.
    change, size, residual
        The change that led to it, the norm of that change, and the residual before it.
    total
        The norm of the correction.
    """

    __slots__ = (
        "change",
        "correction",
        "residual",
        "shift",
        "size",
        "slope",
        "state",
        "t",
        "total",
        "weights",
    )
    correction: np.ndarray
    change: np.ndarray
    residual: np.ndarray

    def __init__(
        self, t: float, predicted: np.ndarray, slope: np.ndarray, shift: float, weights: np.ndarray
    ) -> None:
        self.t, self.state, self.slope = t, predicted, slope
        self.shift, self.weights = shift, weights
        self.size = self.total = 0.0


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

    def solve(self, iteration: CorrectorIteration) -> bool:
        """Iterate until about `LEFT_OVER` is left undone. Returns whether that succeeded."""
        try:
            has_converged, is_bounded = self._converge(iteration)
            if is_bounded or not has_converged:
                return has_converged
            if self._unchecked:
                self._unchecked -= 1
                return True
            is_confirmed = self._confirm(iteration)
        except SingularError:
            return False
        self._interval = min(self._interval + 1, TRUSTED_STEPS) if is_confirmed else 0
        self._unchecked = self._interval
        return is_confirmed

    def _converge(self, it: CorrectorIteration) -> tuple[bool, bool]:
        """Whether the changes become small, and whether the residual then bounds the error."""
        for count in range(ITERATIONS):
            previous = it.size
            self._advance(it, count == 0)
            size = it.size
            if not math.isfinite(size):
                break
            if count:
                self._contraction = max(
                    size / (previous or 1.0), 0.2 * min(self._contraction, SLOW)
                )
                self._trusted = TRUSTED_STEPS
            contraction = self._contraction if self._trusted else 0.5
            # Steps that are short for the Jacobian's sake are many, so each must leave less undone.
            contracts = size * contraction <= LEFT_OVER * min(it.total, 1.0) * (1 - contraction)
            if contracts or size <= NOISE:
                weighted = self._system.times_mass(it.change)
                undamped = size if weighted is it.change else norm(weighted * it.weights)
                if norm(it.residual * it.weights) <= DAMPED * it.shift * undamped:
                    return True, True
                if (contracts and count) or (size <= NOISE and self.is_fresh):
                    return True, self._error_bound(it) <= 1
            if count and not contraction < STALLED:
                break
        return False, False

    def _confirm(self, it: CorrectorIteration) -> bool:
        """Iterate until the residual bounds the error, or is shown to be noise in a stiff mode."""
        for _ in range(FURTHER_ITERATIONS):
            previous = it.size
            self._advance(it, False)
            if self._error_bound(it) <= 1:
                return True
            if not 0 < it.size < STALLED * previous:
                break
        if not 0 < it.size <= LEFT_OVER:
            return False
        # A move as long as the tolerance stands clear of the noise. Under a right Jacobian it
        # changes the next iterate by as much, and under one that is too stiff by far less.
        move = it.change / it.size
        moved = self._fun(it.t, it.state + move)
        moved -= self._system.times_mass(it.slope + it.shift * (it.correction + move))
        sensitivity = norm(self._solver(it)(it.residual - moved) * it.weights)
        return it.size <= LEFT_OVER * sensitivity

    def _advance(self, it: CorrectorIteration, is_first: bool) -> None:
        slope = it.slope if is_first else it.slope + it.shift * it.correction
        it.residual = self._fun(it.t, it.state)
        it.residual -= self._system.times_mass(slope)
        it.change = (self._solve or self._solver(it))(it.residual)
        it.state, it.size = it.state + it.change, norm(it.change * it.weights)
        if is_first:
            it.correction, it.total = it.change, it.size
        else:
            it.correction = it.correction + it.change
            it.total = norm(it.correction * it.weights)

    def _error_bound(self, it: CorrectorIteration) -> float:
        return norm(self._system.over_mass(it.residual.copy()) * it.weights) / it.shift

    def _solver(self, it: CorrectorIteration) -> Apply:
        if self._solve is None:
            if self._contraction > SLOW and self._trusted and not self.is_fresh:
                self.linearise(it.t, it.state)
            self._solve = self._system.solver(it.shift)
        return self._solve
