"""The control law: from a state, through its Riccati equation, to the input."""

from functools import lru_cache
from typing import Any

import numpy as np

from models.evaluation.equilibrium import Target
from models.evaluation.plant import Point
from models.model import Reduction
from solvers.arguments import as_flag
from solvers.base import Solver
from solvers.checks.dense import describe_mode
from solvers.equation import Equation
from solvers.errors import InputError, RiccatiError
from solvers.matrices.operator import norm
from solvers.solution import Solution

# How far the input at rest may lie outside its limits, relative to itself.
AGREEMENT = 1e-8
# Where the inputs fade from a mode by degrees, every equation has a solution, but it grows like
# the inverse square of their reach. This much growth since the first state is taken for that.
DIVERGENCE = 1e6


class Feedback:
    """u = u* − K(y)(y − y*), clipped to its limits, where K comes from the equation at y."""

    def __init__(
        self, equilibrium: Target, solver: Solver, limits: Any, fixed_gain: bool, hold_gain: bool
    ) -> None:
        self.equilibrium, self.solver = equilibrium, solver
        self.limits = None if limits is None else _as_limits(limits, equilibrium)
        self._fixed = as_flag(fixed_gain, "fixed_gain")
        self._hold = as_flag(hold_gain, "hold_gain")
        self.problem: Reduction | None = None
        self.solution: Solution | None = None
        self.held_gains = 0
        self._first_size = 0.0

    def __call__(self, point: Point) -> np.ndarray:
        equilibrium = self.equilibrium
        if not self._fixed:
            self._solve(equilibrium.problem(point))
        elif self.solution is None:
            self._solve(equilibrium.problem(point.plant.at(equilibrium.y)))
        u = equilibrium.u + self.respond(point.y - equilibrium.y)
        return u if self.limits is None else u.clip(*self.limits)

    def respond(self, deviation: np.ndarray) -> np.ndarray:
        """−K times a vector or a block, for the latest gain K."""
        assert self.problem is not None and self.solution is not None
        return self.problem.feedback(self.solution.X, deviation)

    def check_gain(self) -> None:
        """Raise a `RiccatiError` that names the mode, if the latest gain is running away."""
        if self.problem is not None and self.solution is not None:
            self._check_growth(self.problem.equation, self.solution)

    def _solve(self, problem: Reduction) -> None:
        last, equation = self.problem, problem.equation
        if last is None or equation is not last.equation:
            fits = last is not None and last.equation.size == equation.size
            try:
                solution = self.solver.solve(equation, self.solution if fits else None)
                if self._hold or not self._first_size:
                    self._check_growth(equation, solution)
            except RiccatiError:
                if last is None or not self._hold:
                    raise
                self.held_gains += 1
                return
            self.solution = solution
        self.problem = problem

    def _check_growth(self, equation: Equation, solution: Solution) -> None:
        image = solution.X @ _probes(equation.size)
        self._first_size = self._first_size or norm(image)
        if norm(image) <= DIVERGENCE * self._first_size:
            return
        # What grows in X is the left eigenspace of the mode that is slipping away.
        vectors, values, _ = np.linalg.svd(image, full_matrices=False)
        basis = vectors[:, values > values[0] * DIVERGENCE**-0.5]
        modes = np.linalg.eigvals(basis.T @ (equation.A @ basis))
        mode = complex(modes[modes.real.argmax()])
        raise RiccatiError(
            "the plant is ceasing to be stabilisable: the inputs are losing their reach on the "
            f"mode at eigenvalue {describe_mode(mode)}, and the gain grows without bound; add an "
            "input that acts on it, choose another A(y), or use hold_gain",
            mode,
        )


@lru_cache(maxsize=1)
def _probes(size: int) -> np.ndarray:
    """Two vectors, enough to find a complex pair."""
    return np.random.default_rng(0).standard_normal((size, 2))


def _as_limits(limits: Any, equilibrium: Target) -> tuple[np.ndarray, np.ndarray]:
    inputs = equilibrium.plant.inputs or 0
    try:
        low, high = limits if np.iterable(limits) else (-limits, limits)
        bounds = np.array(
            [
                np.broadcast_to(np.asarray(none if bound is None else bound), inputs)
                for bound, none in ((low, -np.inf), (high, np.inf))
            ]
        )
        valid = bounds.dtype.kind in "fi" and not isinstance(limits, bool)
    except (TypeError, ValueError):
        valid = False
    if not valid or np.isnan(bounds).any():
        raise InputError(
            "limits must be a number c, for −c ≤ u ≤ c, or a pair (low, high), each of them None, "
            f"a number, or a list with one number for each input ({inputs} here)"
        )
    low, high = bounds.astype(float)
    if (low > high).any():
        raise InputError("limits must have low ≤ high, and a single number must not be negative")
    rest = np.broadcast_to(equilibrium.u, inputs)
    outside = np.flatnonzero(np.abs(rest.clip(low, high) - rest) > AGREEMENT * np.abs(rest))
    if outside.size:
        i = outside[0]
        raise InputError(
            f"limits are too tight to hold the set_point: it takes u[{i}] = {rest[i]:.6g}, outside "
            f"[{low[i]:g}, {high[i]:g}]; widen them, or choose another set_point"
        )
    return low, high
