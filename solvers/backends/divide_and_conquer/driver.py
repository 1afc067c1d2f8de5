"""Run a divide-and-conquer solve: share out the tolerance, check the result, tighten if needed."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from solvers.backends.divide_and_conquer.parts import Part, SolveContext
from solvers.base import BackendResult, Solver
from solvers.checks.decay import Resolvent
from solvers.checks.residual import Residual, probe_residual
from solvers.checks.stability import certify
from solvers.equation.coefficients import UNIFORM_SPREAD
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import diagonal_of
from solvers.matrices.operator import Matrix, norm, probes
from solvers.support.errors import RankError, RiccatiError
from solvers.support.log import LOGGER
from solvers.support.threads import available_threads, single_threaded

# The goals to try, as fractions of tol. The errors of the nodes are estimates, not bounds.
GOAL, SECOND_GOAL = 1 / 2.5, 1 / 60
# Graded weights refine the goal, but never ask for less than this, where rounding slows progress.
FINEST_GOAL = 1e-13
# The statistics that belong to one call of `solve`, and not to the X that it found.
REPORTED_BY_SOLVE = ("error", "row_error", "reason")


def still_solves(
    solver: Solver, equation: Equation, guess: Solution | None
) -> BackendResult | None:
    """The solver's last answer, if it solves this equation too, as happens near an equilibrium."""
    if guess is None or guess.solver != solver.name:
        return None
    with single_threaded(), suppress(RiccatiError):
        residual = probe_residual(equation, guess.X)
        residual.require(solver.tol * _grading(equation.Q, solver.tol))
        has_margin = certify(equation, guess.X, residual, solver.tol)
        stats = {key: value for key, value in guess.stats.items() if key not in REPORTED_BY_SOLVE}
        return BackendResult(
            guess.X,
            residual.relative,
            stats | {"phases": {}},
            guess.state.backend,
            needs_error_estimate=not has_margin,
        )
    return None


def solve_checked(
    equation: Equation,
    tol: float,
    leaf_size: int,
    solve: Callable[[SolveContext], Part],
    max_rank: int | None = None,
    compressed: Equation | None = None,
) -> BackendResult:
    """The verified X, with the seconds that each phase took, summed over threads.

    `compressed` is the equation in formats that are quicker to work with. The residual is always
    that of the equation as it was given.
    """
    compressed = compressed or equation
    constant, shift = _scales(compressed)
    levels = max(math.ceil(math.log2(equation.size / leaf_size)), 1)
    seconds: dict[str, float] = {}

    def attempt(fraction: float) -> BackendResult | Residual:
        goal, threads = fraction * tol * constant, available_threads()
        context = SolveContext(equation.size, goal, levels, shift, threads, max_rank, seconds)
        with np.errstate(all="ignore"):
            root = solve(context)
        with context.phase("check"), single_threaded():
            residual = probe_residual(equation, root.X)
            LOGGER.debug("divide and conquer, %d levels: residual %.1e", levels, residual.relative)
            if not residual.meets(tol):
                return residual
            resolvent = Resolvent(lambda _: root.solve, shift)
            has_margin = certify(compressed, root.X, residual, tol, resolvent)
        return BackendResult(
            root.X, residual.relative, {"phases": seconds}, needs_error_estimate=not has_margin
        )

    if (grading := _grading(equation.Q, tol)) < 1:
        # Where the finer goal cannot be met, an X that meets tol is still an answer.
        with suppress(RiccatiError, RankError):
            if isinstance(finer := attempt(GOAL * grading), BackendResult):
                return finer
    outcome = attempt(GOAL)
    if isinstance(outcome, Residual):
        outcome = attempt(SECOND_GOAL)
    if isinstance(outcome, Residual):
        raise outcome.refusal(tol)
    return outcome


def _grading(Q: Matrix, tol: float) -> float:
    """How much finer a residual the states with the least weights need, for digits of their own.

    A residual within ±εQ leaves X within ±εX, to first order.
    """
    weights = diagonal_of(Q)
    if weights is None or not (weights > 0).any():
        return 1.0
    ratio = weights[weights > 0].min() / weights.max()
    return min(max(float(ratio) * UNIFORM_SPREAD, FINEST_GOAL / tol), 1.0)


def _scales(equation: Equation) -> tuple[float, float]:
    """‖Q‖_F, and the pole σ of the Krylov spaces.

    For closed-loop poles in [−b, −a], alternating products with solves converges fastest near
    σ = ∛(a²b); the usual σ = 0 would also fail on a singular loop. The poles are about
    −√(A² + FQ). Too small a σ costs little and too large a one costs dearly, so guess a low.
    """
    with single_threaded():
        P = probes(equation.size)
        a, f, q = (norm(M @ P) / equation.size**0.5 for M in (equation.A, equation.F, equation.Q))
    fastest = math.sqrt(a * a + f * q) or 1.0
    slowest = math.sqrt(f * q) / 5000 or fastest / 1000
    inputs, weights = diagonal_of(equation.F), diagonal_of(equation.Q)
    if inputs is not None and weights is not None:
        local = inputs * weights
        if local.max() > 0:
            slowest = math.sqrt(local[local > 0].min()) / (2 if local.min() > 0 else 10)
    return q * equation.size**0.5, (slowest**2 * fastest) ** (1 / 3)
