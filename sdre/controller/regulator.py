"""The control law: from the deviation at a state, through its Riccati equation, to the input."""

from functools import partial

import numpy as np

from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import MANY_PRODUCTS, Plant, Point
from models.evaluation.reduction import Reduction
from sdre.controller.design import Design
from sdre.controller.gain import THIN, Gain, Law
from sdre.controller.integral import IntegralAction
from solvers.base import solve_with
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import as_symmetric, to_dense
from solvers.matrices.operator import Matrix
from solvers.support.errors import InputError, RiccatiError
from solvers.support.warning import muted
from solvers.transforms.dense_balancing import require_dense
from solvers.variants.discrete.hold import solve_held
from solvers.variants.horizon import Horizon
from solvers.variants.strong import solve_strong

# A dense design that is repeated along a loop takes several seconds at this size.
MAX_DENSE_LAW_STATES = 1000


class Regulator:
    """−K times the deviation. K belongs to the latest state, or is fixed at the first target."""

    def __init__(self, design: Design, plant: Plant, integral: IntegralAction | None) -> None:
        self._design, self._plant, self._integral = design, plant, integral
        integrals = integral.size if integral else 0
        if design.has_dense_law:
            name = "discrete" if design.discrete else "terminal_weight"
            size = plant.size + integrals
            require_dense(size, MAX_DENSE_LAW_STATES, name, "leave it out", InputError)
        self.terminal: Matrix = None
        if design.terminal_weight is not None:
            self.terminal = as_symmetric(design.terminal_weight, "terminal_weight", plant.size)
        self.gain = Gain(self._law(integrals), design.hold_gain, timed=self.terminal is not None)
        # A model's reduced equation holds only for the continuous law, with nothing added.
        has_additions = design.has_dense_law or integral or design.observer
        self._may_reduce = plant.reduce is not None and not has_additions
        # With constraints, the gain is more than the formula R⁻¹(BᵀXE + Sᵀ).
        self._needs_K = design.has_dense_law or plant.has_constraints
        self._fixed: Reduction | None = None
        # The time of the target at which the gain was fixed.
        self.fixed_at: float | None = None

    def problem(self, target: Target, point: Point) -> Reduction:
        """The plant's own equation at a state, before any integrals are added."""
        if not self._design.fixed_gain:
            return self._problem_at(target, point)
        if self._fixed is None:
            equation, feedback = self._problem_at(target, self._plant.at(target.y, point.t))
            if not self._may_reduce:
                equation = Equation.of(equation.A, equation.coefficients, MANY_PRODUCTS)
            self._fixed, self.fixed_at = Reduction(equation, feedback), point.t
        return self._fixed

    def update(self, problem: Reduction, t: float) -> None:
        try:
            extended = self._integral.extended(problem.equation) if self._integral else problem
            self.gain.update(extended, t)
        except RiccatiError as error:
            self._diagnose_integral(problem.equation, error)
            raise

    def respond(self, deviation: np.ndarray) -> np.ndarray:
        """−K times a vector or a block."""
        return self.gain.use(self._respond, deviation)

    def _respond(self, problem: Reduction, solution: Solution, deviation: np.ndarray) -> np.ndarray:
        if self._needs_K or (self.gain.is_constant and self.is_thin):
            return -(solution.K @ deviation)
        return problem.feedback(solution.X, deviation)

    @property
    def is_thin(self) -> bool:
        """Whether the whole gain is an array that can be had at the price of a few products."""
        return self._design.has_dense_law or (self._plant.inputs <= THIN and not self._may_reduce)

    def thin_gain(self) -> np.ndarray:
        """K for a Jacobian: exact if it is at hand or constant, and otherwise approximate."""
        problem, solution = self.gain.problem, self.gain.solution
        assert problem is not None and solution is not None
        if self._needs_K or self.gain.is_constant:
            return solution.K
        return problem.equation.coefficients.gain(self.gain.rough_X())

    def _diagnose_integral(self, equation: Equation, error: RiccatiError) -> None:
        """Raise an error that names the integral, if the plant alone can be solved."""
        if self._integral is None or error.eigenvalue is None or self.terminal is not None:
            return
        try:
            with muted():
                self._law(0)(equation, None, 0.0)
        except RiccatiError:
            return
        raise RiccatiError(
            "the plant is stabilisable, but not with the integral: no constant input holds the "
            "integral's outputs at every value, as none holds a speed whose angle is a state. "
            "Integrate other outputs, such as that angle, or leave the integral out",
            error.eigenvalue,
        ) from error

    def _problem_at(self, target: Target, point: Point) -> Reduction:
        if self._may_reduce:
            return target.problem(point)
        return self._plant.regulator(target.A(point), point.coefficients)

    def _law(self, integrals: int) -> Law:
        """How to solve an equation whose last states are so many integrals."""
        design, period, tol = self._design, self._design.held_period, self._design.solver.tol
        if self.terminal is not None:
            terminal = np.pad(to_dense(self.terminal), (0, integrals))
            horizon = Horizon(terminal, period, tol, integrals)
            return lambda equation, _, t: horizon.solve(equation, design.time_span - t)
        if period is not None:
            return lambda equation, guess, _: solve_held(equation, period, tol, guess, integrals)
        solve = partial(solve_with, design.solver)
        return lambda equation, guess, _: solve_strong(solve, equation, guess)
