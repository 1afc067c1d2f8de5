"""The algebraic states of a plant with a singular E, from its differential states and its input.

An integrator carries a state x that moves along the constraints as they were at the start. Only Ex
counts. The plant's state y is completed from it, so the constraints hold at every evaluation, and
any method for an ordinary differential equation can run the loop.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from models.evaluation.derivatives.fixed_steps import ROUGH_STEP, one_sided_jacobian
from models.evaluation.plant import Plant
from solvers.equation.constraints import Constraints
from solvers.equation.storage import stored
from solvers.support.errors import InputError, PlantError
from solvers.support.warning import warn

# An iteration ends at a step of the first size, relative to the states. Up to the second, it also
# ends once its steps no longer shrink, since they are then the noise of f or of the gain.
CONVERGED, NOISE = 1e-11, 1e-6
# A gain has fewer digits, and each repetition costs a Riccati solve, so an input agrees sooner.
AGREED = 1e-9
# A Jacobian is kept while each step is at most this share of the last.
CONTRACTION = 0.3
ITERATIONS = 60


class Completion:
    """Solves the constraints of a plant, which are taken from its first state."""

    def __init__(self, plant: Plant) -> None:
        assert plant.mass is not None
        self.plant, self._mass, first = plant, plant.mass, plant.first
        self._sizes = plant.scale
        try:
            self.constraints = Constraints(plant.mass, first.A)
        except InputError:
            if plant.is_linear:
                raise
            # A(y) may happen to be singular at a state whose algebraic entries are only a guess.
            self.constraints = self._linearised(0.0, first.y, np.empty(0))
        self._is_flow = bool(self.constraints.is_multiplier.any())
        # For nonlinear constraints, their latest linearisation and the latest completed state.
        self._newton, self._latest = self.constraints, first.y
        if self._is_flow:
            self._require_linear()

    def first_state(self) -> np.ndarray:
        """The plant's first state, with its algebraic entries completed for u = 0."""
        constraints, first, no_input = self.constraints, self.plant.first, np.empty(0)
        is_driven = abs(constraints.inputs_in_constraints(first.B)).sum(axis=1) > 0
        # Keeping Ey would pass a wrong value at a Dirichlet node on to its neighbours.
        (rows, states), y = constraints.fixed, first.y.copy()
        nodes = states[(rows == states) & ~(is_driven | constraints.is_redundant)[rows]]
        y[nodes] -= (constraints.null @ first.drift)[nodes] / constraints.A_a.diagonal()[nodes]
        if self._is_flow:
            move, E = constraints.correction(self.plant.at(y).drift * ~is_driven), self._mass.E
            masses = abs(stored(E))
            terms = np.minimum(masses @ self._sizes, (masses @ np.abs(y)).max())
            if (np.abs(E @ move) > NOISE * terms).any():
                warn(
                    "y0 breaks the constraints, as a velocity with a divergence does, so it is "
                    "projected onto them; to avoid that, give a y0 that obeys them"
                )
            y += move
        return self(0.0, y, no_input)

    def __call__(
        self, t: float, x: np.ndarray, u: np.ndarray, push: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The state that goes with x under the input u. `push` is any further force."""
        y = self._flow(t, x, u, push) if self._is_flow else self._index_one(t, x, u)
        self._latest = y
        return y

    def under_feedback(
        self,
        t: float,
        x: np.ndarray,
        u: np.ndarray,
        push: np.ndarray | float,
        feedback: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """Call `feedback` on states, until the input that it returns goes with the last of them.

        A constant gain ignores the algebraic states, so one repetition is enough. u is a guess.
        """
        y, last = self(t, x, u, push), np.inf
        for _ in range(ITERATIONS):
            guess, u = u, feedback(y)
            if np.array_equal(guess, u):
                return
            new = self(t, y, u, push)
            size = self._size(new - y, y)
            if size <= AGREED or _has_converged(size, last):
                return
            y, last = new, size
        raise PlantError(
            "the input moves the algebraic states at once, and they move the gain, and no input "
            "was found that agrees with both; use fixed_gain or a sample_period"
        )

    def _flow(self, t: float, x: np.ndarray, u: np.ndarray, push: np.ndarray | float) -> np.ndarray:
        constraints, plant = self.constraints, self.plant
        rhs = plant.at(x, t).rhs(u)
        move = constraints.correction(rhs)
        y, last = x + move, np.inf
        if self._size(move, x) > CONVERGED:
            rhs = plant.at(y, t).rhs(u)
            self._check_inflow(y, rhs)
        for _ in range(ITERATIONS):
            step = constraints.multipliers(rhs + push)
            y, size = y + step, self._size(step, y + step)
            if plant.is_linear or _has_converged(size, last):
                return y
            rhs, last = plant.at(y, t).rhs(u), size
        raise PlantError("no pressure (no value of the multipliers) keeps the constraints")

    def _check_inflow(self, y: np.ndarray, rhs: np.ndarray) -> None:
        """Check the terms that an input or the time adds to a flow's constraints."""
        constraints = self.constraints
        residual = self.constraints.null @ rhs
        terms = NOISE * (abs(constraints.A_a) @ np.maximum(np.abs(y), self._sizes))
        if (np.abs(residual) > terms).any():
            raise PlantError(
                "the constraints contradict each other, as with a net inflow into a closed vessel"
            )
        inflow = residual - constraints.A_a @ y - self._first_inflow
        if (np.abs(inflow) > terms).any() and constraints.needs_impulse(inflow):
            warn(
                "an input or the time changes the constraints, so the pressure (the multipliers) "
                "has a term in their rate of change, which the run leaves out. The other states "
                "are not affected; to have that term, make the boundary value a state",
                "rate of the constraints",
            )

    def _require_linear(self) -> None:
        plant, A_a, null = self.plant, self.constraints.A_a, self.constraints.null
        self._first_inflow = null @ plant.first.drift - A_a @ plant.first.y
        y = plant.first.y + 0.1 * self._sizes * np.random.default_rng(0).uniform(0, 1, plant.size)
        missed = null @ plant.at(y).drift - A_a @ y - self._first_inflow
        if (np.abs(missed) > NOISE * (abs(A_a) @ self._sizes)).any():
            raise InputError(
                "the constraints are nonlinear, and at y0 they are not of index one; a flow must "
                "have linear constraints, and any other plant needs a y0 at which they fix every "
                "algebraic state"
            )

    def _index_one(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Newton's method, damped by the natural monotonicity test (Deuflhard)."""

        def step_at(y: np.ndarray) -> tuple[np.ndarray, float]:
            step = self._newton.correction(self.plant.at(y, t).rhs(u))
            return step, self._size(step, reference)

        y = reference = x
        if self._newton is not self.constraints:
            # The curved constraints have left the line on which x moves, so follow their tangent.
            y = reference = self._latest + self._newton.projector @ (x - self._latest)
        (step, size), is_fresh, share = step_at(y), False, 1.0
        for _ in range(ITERATIONS):
            if size <= CONVERGED or self.plant.is_linear:
                return y + step
            following, following_size = step, np.inf
            with suppress(PlantError):  # A long step may leave the region where f is defined.
                following, following_size = step_at(y + share * step)
            if following_size <= (1 - share / 4 if is_fresh else CONTRACTION) * size:
                y, step, size = y + share * step, following, following_size
                is_fresh, share = False, 1.0
            elif not is_fresh:
                self._newton, is_fresh = self._renewed(t, y, u), True
                step, size = step_at(y)
            elif size <= NOISE:
                return y
            else:
                share /= 2
        raise PlantError("Newton's method found no algebraic states that obey the constraints")

    def _renewed(self, t: float, y: np.ndarray, u: np.ndarray) -> Constraints:
        with suppress(InputError):
            if not (constraints := self._linearised(t, y, u)).is_multiplier.any():
                return constraints
        raise PlantError("the constraints are not of index one here: their Jacobian is singular")

    def _linearised(self, t: float, y: np.ndarray, u: np.ndarray) -> Constraints:
        plant, steps = self.plant, ROUGH_STEP * np.maximum(np.abs(y), self._sizes)
        J = one_sided_jacobian(plant.rate(u if u.size else None, t), y, steps, plant.pattern)
        if not np.isfinite(J.sum()):
            raise PlantError(f"{plant.name} is not defined beside this state")
        return Constraints(self._mass, J)

    def _size(self, step: np.ndarray, y: np.ndarray) -> float:
        return float((np.abs(step) / np.maximum(np.abs(y), self._sizes)).max())


def _has_converged(size: float, last: float) -> bool:
    return size <= CONVERGED or CONTRACTION * last < size <= NOISE
