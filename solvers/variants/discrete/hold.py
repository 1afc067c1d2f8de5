"""The gain that is optimal for an input held over each period."""

import time

import numpy as np

from solvers.backends.dense.solver import DenseSolver
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.support.errors import RiccatiError
from solvers.transforms.dense_balancing import balanced_plant
from solvers.variants.discrete.dare import solve_stage
from solvers.variants.discrete.disturbance import solve_with_disturbance
from solvers.variants.discrete.stage import held_stage
from solvers.variants.strong import solve_strong

# The cost of a period holds the square of a mode's growth. Beyond this, rounding hides the rest.
MAX_GROWTH = 1e5


def solve_held(
    equation: Equation,
    period: float,
    tol: float = 1e-8,
    guess: Solution | None = None,
    integrals: int = 0,
) -> Solution:
    """Minimise the equation's continuous cost over inputs that are constant for each period.

    The cost from y is yᵀEᵀXEy, and the input u = −Ky. Unobservable modes on the imaginary axis
    are left alone, with a warning, as by `solve_strong`. The last `integrals` states follow
    the trapezoidal rule.
    """

    def solve(equation: Equation, guess: Solution | None) -> Solution:
        started, plant = time.perf_counter(), balanced_plant(equation)
        stage = held_stage(plant, period, slice(equation.size - integrals, equation.size))
        try:
            return solve_stage(plant, stage, tol, guess, started)
        except RiccatiError:
            growth = abs(1 + np.linalg.eigvals(stage.change)).max()
            if growth > MAX_GROWTH:
                cause = f"an unstable mode grows {growth:.0e}-fold in a period"
                raise RiccatiError(cause) from None
            raise

    try:
        return solve_strong(solve, equation, guess, held=True)
    except RiccatiError as error:
        failure = error
    # If the continuous design fails too, its diagnosis is in the user's own terms.
    modes = solve_strong(DenseSolver().solve, equation, None).state.hidden_modes
    if modes is not None and equation.S is not None:
        try:
            return solve_with_disturbance(equation, modes, period, tol, integrals)
        except RiccatiError as error:
            failure = error
    raise RiccatiError(
        f"with the input held for {period:g}, {failure.finding}; choose a shorter sample_period",
        failure.eigenvalue,
    )
