"""Ask every backend what an equation would cost, and take the cheapest."""

import heapq
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from solvers.backends.dense import DenseSolver
from solvers.backends.dissection import DissectionSolver
from solvers.backends.hss import HSSSolver
from solvers.backends.low_rank import LowRankSolver
from solvers.backends.matrix_free import MatrixFreeSolver
from solvers.backends.projection import ProjectionSolver
from solvers.backends.tink import TinkSolver
from solvers.base import Estimate, Solver, check_arguments
from solvers.checks.accuracy import PrecisionError
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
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
# Above this many seconds, the reason for a general backend says why no other would do.
NOTICEABLE = 0.1
# Once a backend has found the equation itself at fault, a second opinion may take this long.
PATIENCE = 120.0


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
    delegates: ClassVar[bool] = True
    follows: ClassVar[bool] = True

    def solve(self, equation: Equation, guess: Solution | MatrixLike | None = None) -> Solution:
        started = time.perf_counter()
        guess = check_arguments(equation, guess)
        declined: dict[str, str] = {}
        failed: dict[str, str] = {}
        verdict: RiccatiError | None = None
        for name, (seconds, reason) in self._choices(equation, guess, declined):
            if name in failed or (
                verdict and (seconds > PATIENCE or not BACKENDS[name].is_general)
            ):
                continue
            try:
                solution = BACKENDS[name](tol=self.tol).solve(equation, guess)
            except RiccatiError as error:
                if BACKENDS[name].is_general:
                    raise
                failed[name] = _cause(error)
                # The other structured backends would take long to meet the same mode or rounding.
                if error.eigenvalue is not None or isinstance(error, PrecisionError):
                    verdict = error
                continue
            reasons = [reason, *(f"after: {cause}" for cause in failed.values())]
            solution.stats.update(reason="; ".join(reasons), seconds=time.perf_counter() - started)
            return solution
        if verdict is not None and verdict.eigenvalue is not None:
            raise verdict
        causes = [*(f"{name}: {cause}" for name, cause in failed.items()), *declined.values()]
        raise (RiccatiError if failed else StructureError)(
            f"no backend {'solved' if failed else 'suits'} the equation: {'; '.join(causes)}"
        )

    def survey(
        self, equation: Equation, declined: dict[str, str]
    ) -> Iterator[tuple[str, Estimate]]:
        """The backends that suit, best first. Each is asked only once it could be the next.

        `declined` receives the reasons of those that were asked in vain.
        """
        queue = [
            (fixed + each * equation.size, name, "")
            for name, backend in BACKENDS.items()
            for fixed, each in [backend.least_seconds]
        ]
        heapq.heapify(queue)
        while queue:
            seconds, name, reason = heapq.heappop(queue)
            if reason:
                yield name, Estimate(seconds, reason)
                continue
            try:
                seconds, reason = BACKENDS[name](tol=self.tol).estimate(equation)
            except StructureError as error:
                declined[name] = _cause(error)
            else:
                heapq.heappush(queue, (seconds, name, reason))

    def _choices(
        self, equation: Equation, guess: Solution | None, declined: dict[str, str]
    ) -> Iterator[tuple[str, Estimate]]:
        """Backends and reasons, best first. The survey is made only if the last choice fails."""
        if guess is not None and guess.solver in BACKENDS and "reason" in guess.stats:
            yield guess.solver, Estimate(0.0, guess.stats["reason"])
        for name, (seconds, reason) in self.survey(equation, declined):
            if BACKENDS[name].is_general and seconds > NOTICEABLE:
                reason = "; ".join([reason, *declined.values()])
            yield name, Estimate(seconds, reason)


def _cause(error: RiccatiError) -> str:
    """The message without its remedy, which `auto` has just applied."""
    return str(error).split("; ")[0]
