"""The Riccati equation of a finite horizon, for a plant frozen as it is now."""

import time

import numpy as np

from solvers.checks.accuracy import allowed_error
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.spectrum import is_semidefinite
from solvers.support.errors import InputError, RiccatiError
from solvers.support.warning import warn
from solvers.variants.horizon.problems import ContinuousProblem, HeldProblem

# Stricter than `judge`, which takes an error: the gain's error can far exceed this residual.
REFUSED_RESIDUAL = 1e-3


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
        self._latest: tuple[Equation, ContinuousProblem | HeldProblem] | None = None

    def solve(self, equation: Equation, remaining: float) -> Solution:
        """The cost from y is yᵀEᵀXEy, and u = −Ky. Beyond the end, EᵀXE is the terminal weight."""
        started, residual = time.perf_counter(), np.inf
        with np.errstate(all="ignore"):
            try:
                problem = self._problem(equation)
                P, K, error = problem.solve(max(remaining, 0.0))
                residual = error + problem.rounding_of_gain(P)
            except np.linalg.LinAlgError as failure:
                if isinstance(failure, RiccatiError):
                    raise
        if not residual <= REFUSED_RESIDUAL:
            raise RiccatiError(
                f"the cost over the remaining time {remaining:g} is beyond double precision, as "
                "when an unstable mode is uncontrollable; add an input, or shorten the horizon"
            )
        if residual > allowed_error(self._tol):
            text = f"the finite horizon is ill-conditioned: its residual is {residual:.0e}"
            warn(text, "horizon accuracy", residual)
        stats: dict[str, object] = {"seconds": time.perf_counter() - started}
        return problem.plant.solution(P, K, residual, stats)

    def _problem(self, equation: Equation) -> ContinuousProblem | HeldProblem:
        if self._latest is None or self._latest[0] is not equation:
            given, period = (equation, self._terminal), self._period
            problem = (
                HeldProblem(*given, period, self._integrals)
                if period
                else ContinuousProblem(*given)
            )
            self._latest = equation, problem
        return self._latest[1]
