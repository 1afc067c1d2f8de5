"""The gain that is optimal for an input held over each period."""

import time
from typing import Any

import numpy as np

from solvers.backends.dense import DenseSolver
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.support.errors import RiccatiError
from solvers.transforms.dense_balancing import balanced
from solvers.variants.discrete.dare import solve_stage
from solvers.variants.discrete.lasting import solve_lasting
from solvers.variants.discrete.stage import held_stage
from solvers.variants.strong import hidden_modes, solve_strong

# The cost of a period holds the square of its growth, and the rest drowns in that.
UNMANAGEABLE = 1e5


def solve_held(
    equation: Equation, period: float, tol: float = 1e-8, guess: Any = None, integrals: int = 0
) -> Solution:
    """Minimise the equation's continuous cost over inputs that are constant for each period.

    The cost from y is yᵀEᵀXEy, and the input u = −Ky. Modes on the imaginary axis that the cost
    does not see are left alone, with a warning, as by `solve_strong`. The last `integrals` states
    follow the trapezoidal rule.
    """

    def solve(equation: Equation, guess: Any) -> Solution:
        started, plant = time.perf_counter(), balanced(equation)
        stage = held_stage(plant, period, slice(equation.size - integrals, equation.size))
        try:
            return solve_stage(plant, stage, tol, guess, started)
        except RiccatiError:
            growth = abs(1 + np.linalg.eigvals(stage.change)).max()
            if growth > UNMANAGEABLE:
                raise RiccatiError(
                    f"an unstable mode grows {growth:.0e}-fold in a period"
                ) from None
            raise

    try:
        return solve_strong(solve, equation, guess, held=True)
    except RiccatiError as error:
        failure = error
    # If the continuous design fails too, its diagnosis is in the user's own terms.
    modes = hidden_modes(solve_strong(DenseSolver().solve, equation, None))
    if modes is not None and equation.S is not None:
        try:
            return solve_lasting(equation, modes, period, tol, integrals)
        except RiccatiError as error:
            failure = error
    cause = str(failure).split("; ")[0]
    raise RiccatiError(
        f"with the input held for {period:g}, {cause}; choose a shorter sample_period",
        failure.eigenvalue,
    )
