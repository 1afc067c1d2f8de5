"""Ask every backend what an equation would cost, and take the cheapest."""

import heapq
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from solvers.backends.dense.compiled import solve_compiled
from solvers.backends.dense.solver import DenseSolver
from solvers.backends.dissection.solver import DissectionSolver
from solvers.backends.hss.solver import HSSSolver
from solvers.backends.low_rank.solver import LowRankSolver
from solvers.backends.matrix_free.solver import MatrixFreeSolver
from solvers.backends.projection.solver import ProjectionSolver
from solvers.backends.tink.solver import TinkSolver
from solvers.base import CostEstimate, Solver, check_arguments
from solvers.checks.accuracy import PrecisionError
from solvers.equation.equation import Equation
from solvers.equation.solution import COLD_START, Solution
from solvers.matrices.operator import MatrixLike
from solvers.support.errors import RiccatiError, StructureError

BACKENDS: dict[str, type[Solver]] = {
    backend.name: backend
    for backend in (
        DenseSolver,
        TinkSolver,
        HSSSolver,
        DissectionSolver,
        MatrixFreeSolver,
        LowRankSolver,
        ProjectionSolver,
    )
}
# If a general backend will take longer than this, its reason says why each other one declined.
EXPLAINED_SECONDS = 0.1
# Once a backend has found the equation itself at fault, a general one may take this long to check.
CONFIRMING_SECONDS = 120.0


@dataclass(frozen=True, kw_only=True)
class AutoSolver(Solver):
    """The backend that expects to be quickest, or the next one if that gives up.

    The solution's `solver` names the backend that ran, and ``stats["reason"]`` says why. Along a
    trajectory, the choice is kept for as long as it works.

    Parameters
    ----------
    tol
        The largest relative residual accepted.
    """

    name: ClassVar[str] = "auto"
    takes_E: ClassVar[bool] = True
    takes_S: ClassVar[bool] = True
    transforms_itself: ClassVar[bool] = True

    def solve(self, equation: Equation, guess: Solution | MatrixLike | None = None) -> Solution:
        """Return the stabilising solution. `guess` is a nearby solution, or its X."""
        if solution := solve_compiled(equation, guess, self.tol):
            return solution
        started = time.perf_counter()
        guess = check_arguments(equation, guess)
        declined: dict[str, str] = {}
        failed: dict[str, str] = {}
        diagnosis: RiccatiError | None = None
        for name, (seconds, reason) in self._choices(equation, guess, declined):
            may_confirm = BACKENDS[name].is_general and seconds <= CONFIRMING_SECONDS
            if name in failed or (diagnosis and not may_confirm):
                continue
            try:
                solution = BACKENDS[name](tol=self.tol).solve(equation, guess)
            except RiccatiError as error:
                if BACKENDS[name].is_general:
                    raise
                failed[name] = error.finding
                # The other structured backends would take long to meet the same mode or rounding.
                if error.eigenvalue is not None or isinstance(error, PrecisionError):
                    diagnosis = error
                continue
            reason = "; ".join([reason, *(f"after: {cause}" for cause in failed.values())])
            solution.stats.update(reason=reason, seconds=time.perf_counter() - started)
            return solution.with_state(solution.state._replace(reason=reason))
        if diagnosis is not None and diagnosis.eigenvalue is not None:
            raise diagnosis
        causes = [*(f"{name}: {cause}" for name, cause in failed.items()), *declined.values()]
        raise (RiccatiError if failed else StructureError)(
            f"no backend {'solved' if failed else 'suits'} the equation: {'; '.join(causes)}"
        )

    def survey(
        self, equation: Equation, declined: dict[str, str]
    ) -> Iterator[tuple[str, CostEstimate]]:
        """The backends that suit, best first. Each is asked only once it could be the next.

        `declined` receives the reasons of those that were asked and do not suit.
        """
        least = {name: backend.least_seconds for name, backend in BACKENDS.items()}
        queue = [(fixed + each * equation.size, name, "") for name, (fixed, each) in least.items()]
        heapq.heapify(queue)
        # The backends share the search for penalties and for a diagonal scaling.
        state = COLD_START
        while queue:
            seconds, name, reason = heapq.heappop(queue)
            if reason:
                yield name, CostEstimate(seconds, reason)
                continue
            backend = BACKENDS[name](tol=self.tol)
            transform = backend.transform_for(equation, state)
            state = transform.record(state)
            try:
                seconds, reason = backend.estimate(equation, transform)
            except StructureError as error:
                declined[name] = error.finding
            else:
                heapq.heappush(queue, (seconds, name, reason))

    def _choices(
        self, equation: Equation, guess: Solution | None, declined: dict[str, str]
    ) -> Iterator[tuple[str, CostEstimate]]:
        """Backends and reasons, best first. The survey is made only if the last choice fails."""
        if guess is not None and guess.solver in BACKENDS and guess.state.reason:
            yield guess.solver, CostEstimate(0.0, guess.state.reason)
        for name, (seconds, reason) in self.survey(equation, declined):
            if BACKENDS[name].is_general and seconds > EXPLAINED_SECONDS:
                reason = "; ".join([reason, *declined.values()])
            yield name, CostEstimate(seconds, reason)
