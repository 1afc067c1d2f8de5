"""The Riccati equation of a finite horizon, for a plant frozen as it is now.

Over a very long horizon, a weight at rounding level counts as a weight, so its mode is stabilised.
"""

import time

import numpy as np

from solvers.checks.accuracy import allowed_error
from solvers.checks.componentwise import last_digits
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.operator import norm, symmetric_part
from solvers.matrices.spectrum import is_semidefinite
from solvers.support.errors import InputError, RiccatiError
from solvers.support.warning import warn
from solvers.transforms.dense_balancing import balanced_plant
from solvers.variants.horizon.problems import ContinuousProblem, HeldProblem

# Stricter than `judge`, since the residual stands for the error where nothing is sensitive.
REFUSED_ERROR = 1e-3
# The data of a second and a third solve change by these multiples of their last digits. One alone
# could agree with the first by chance.
PERTURBATIONS = (3.0, -5.0)


class Horizon:
    """The least cost over the remaining time, plus yᵀ·terminal·y at its end.

    With a `period`, the input is held for that long at a time, starting now, and the last interval
    takes what is left; the last `integrals` states then follow the trapezoidal rule. Solves of the
    same equation share most of their work.
    """

    def __init__(
        self, terminal: np.ndarray, period: float | None, tol: float, integrals: int = 0
    ) -> None:
        if not is_semidefinite(terminal):
            raise InputError(
                "terminal_weight must be positive semidefinite, but rewards some states"
            )
        self._terminal, self._period, self._tol = terminal, period, tol
        self._integrals = integrals
        self._equation: Equation | None = None
        self._problems: dict[float, ContinuousProblem | HeldProblem] = {}

    def solve(self, equation: Equation, remaining: float) -> Solution:
        """The cost from y is yᵀEᵀXEy, and u = −Ky. Beyond the end, EᵀXE is the terminal weight."""
        started, remaining, error = time.perf_counter(), max(remaining, 0.0), np.inf
        with np.errstate(all="ignore"):
            try:
                problem = self._problem(equation, 0.0)
                P, K, residual = problem.solve(remaining)
                errors = [residual if norm(P) < np.inf else np.inf]
                for change in PERTURBATIONS if problem.is_sensitive(P) else ():
                    other_P, other_K, _ = self._problem(equation, change).solve(remaining)
                    errors.append(norm(other_P - P) / (norm(P) or 1.0))
                    errors.append(norm(other_K - K) / (norm(K) + problem.least_gain or 1.0))
                error = np.max(errors)
            except np.linalg.LinAlgError as failure:
                if isinstance(failure, RiccatiError):
                    raise
        if not error <= REFUSED_ERROR:
            raise RiccatiError(
                f"the cost over the remaining time {remaining:g} is beyond double precision, as "
                "when an unstable mode is uncontrollable or unobservable; add an input, give that "
                "mode a weight in Q, or shorten the horizon"
            )
        if error > allowed_error(self._tol):
            text = f"X and K have an estimated relative error of up to {error:.0e}"
            warn(f"the finite horizon is ill-conditioned: {text}", "horizon accuracy", error)
        return problem.plant.solution(P, K, residual, {"seconds": time.perf_counter() - started})

    def _problem(self, equation: Equation, change: float) -> ContinuousProblem | HeldProblem:
        """The problem whose data differ from the equation's by this many last digits."""
        if equation is not self._equation:
            self._equation, self._problems = equation, {}
        if change not in self._problems:
            plant = balanced_plant(equation)
            terminal = plant.weight(self._terminal)
            if change:
                A, B, W, terminal = (M + change * last_digits(M) for M in (*plant[:3], terminal))
                plant = plant._replace(A=A, B=B, W=symmetric_part(W))
                terminal = symmetric_part(terminal)
            given, period = (plant, terminal, equation.coefficients.is_convex), self._period
            if period:
                self._problems[change] = HeldProblem(*given, period, self._integrals)
            else:
                self._problems[change] = ContinuousProblem(*given)
        return self._problems[change]
