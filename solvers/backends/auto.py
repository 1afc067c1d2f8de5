"""Ask every backend what an equation would cost, and take the cheapest."""

import copy
import heapq
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar, NamedTuple

from solvers.backends.dense.compiled import solve_compiled
from solvers.backends.dense.solver import DenseSolver
from solvers.backends.dissection.solver import DissectionSolver
from solvers.backends.fallback import FallbackSolution, latest
from solvers.backends.hss.solver import HSSSolver
from solvers.backends.low_rank.solver import LowRankSolver
from solvers.backends.matrix_free.solver import MatrixFreeSolver
from solvers.backends.projection.solver import ProjectionSolver
from solvers.backends.tink.solver import TinkSolver
from solvers.base import Solver, check_arguments
from solvers.checks.accuracy import PrecisionError
from solvers.equation.equation import Equation
from solvers.equation.solution import COLD_START, Solution
from solvers.equation.state import Reordering
from solvers.matrices.operator import MatrixLike
from solvers.support.errors import RiccatiError, StructureError
from solvers.support.log import LOGGER
from solvers.transforms.chain import Transform
from solvers.transforms.constraints import solve_constrained
from solvers.transforms.reordering import find_reordering, reordering_step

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
# Their X does its work when it is applied, and may fail only then.
ON_DEMAND = (MatrixFreeSolver.name, ProjectionSolver.name)
# Along a loop, these start from their last answer. They then take about so many seconds of
# overhead, and this share of the rest of their first solve. The others all but start again.
WARM_STARTED = (TinkSolver.name, MatrixFreeSolver.name, LowRankSolver.name, ProjectionSolver.name)
WARM_SECONDS, WARM_SHARE = 0.01, 0.08
# They find a band or low ranks only if coupled states are numbered close together.
NEED_A_NUMBERING = (TinkSolver.name, HSSSolver.name)
# Seeking another numbering, and asking again, takes about this long. A quicker solve gains nothing.
RENUMBERING_SECONDS = 0.01
# If a general backend will take longer than this, its reason says why each other one declined.
EXPLAINED_SECONDS = 0.1
# How long a general backend may take for a last try, once another has found the equation itself at
# fault. It may well overcome rounding. A mode that is named has been checked on the whole plant,
# so there it can hardly do more than say the same.
SECONDS_AFTER_ROUNDING, SECONDS_AFTER_A_MODE = 120.0, 0.5
# `hss` learns its ranks only as it works. It yields to the next backend at ranks that would take so
# many times its estimate. Less would throw away work on plants that are merely stiff.
OVERRUN = 10.0

Failures = dict[str, RiccatiError]


class Choice(NamedTuple):
    """A backend that suits: about how long it takes, why, and in which numbering of the states.

    `limited` is that backend with a limit on its work, for a first try.
    """

    seconds: float
    name: str
    reason: str
    reordering: Reordering | None = None
    limited: Solver | None = None

    @property
    def attempt(self) -> str:
        """The name under which a failure is recorded."""
        return f"{self.name}, with limited work" if self.limited else self.name


@dataclass(frozen=True, kw_only=True)
class AutoSolver(Solver):
    """The backend that expects to be quickest, or the next one if that gives up.

    The solution's `solver` names the backend that ran, and ``stats["reason"]`` says why. Both
    change if that backend fails later, in a product with X or in `K`, and the next one takes over.
    Along a trajectory, the choice is kept for as long as it works. The states are renumbered where
    that gives `tink` or `hss` a band. `hss` yields to the next backend if its ranks turn out far
    higher than it expected.

    The estimates count how often X will be applied: once for each equation of a nonlinear loop, a
    thousand times for a constant plant, and five times from `solve_care`. To say otherwise, set
    `products` on an `Equation` and pass that to `solve`.

    Parameters
    ----------
    tol : float, optional
        The largest relative residual accepted.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.
    StructureError
        From `solve`, if no backend suits the equation. The message has each one's reason.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> import sdre
    >>> A = sp.diags([1.3, -1.5, 0.7], [-1, 0, 1], shape=(500, 500))
    >>> sdre.solve_care(A, B=1.0, Q=1.0, R=0.1, solver=sdre.AutoSolver(tol=1e-6)).solver
    'tink'
    """

    name: ClassVar[str] = "auto"
    takes_E: ClassVar[bool] = True
    takes_S: ClassVar[bool] = True
    transforms_itself: ClassVar[bool] = True

    def solve(self, equation: Equation, guess: Solution | MatrixLike | None = None) -> Solution:
        """Return the stabilising solution. `guess` is a nearby solution, or its X."""
        if solution := solve_compiled(equation, guess, self.tol):
            return solution
        guess = check_arguments(equation, guess)
        if equation.has_constraints:
            return solve_constrained(self.solve, equation, guess)
        failures: Failures = {}
        solution = self._first_to_solve(equation, guess and latest(guess), failures)
        if solution.solver not in ON_DEMAND:
            return solution
        return FallbackSolution.of(solution, partial(self._next_to_solve, equation, failures))

    def survey(self, equation: Equation, declined: dict[str, str]) -> Iterator[tuple[str, Choice]]:
        """The backends that suit, best first. Each is asked only once it could be the next.

        `declined` receives the reasons of those that were asked and do not suit.
        """
        queue = []
        for name, backend in BACKENDS.items():
            fixed, each = backend.least_seconds
            queue.append(Choice(_per_solve(fixed + each * equation.size, name, equation), name, ""))
        heapq.heapify(queue)
        # In each numbering, the backends share the search for penalties and for a diagonal scaling.
        states = {False: COLD_START, True: COLD_START}
        reordering = cache(partial(find_reordering, equation, None))

        def ask(name: str, numbering: Reordering | None) -> Choice:
            backend, is_renumbered = BACKENDS[name](tol=self.tol), numbering is not None
            asked = reordering_step(equation, numbering).equation if numbering else equation
            transform = backend.transform_for(asked, states[is_renumbered])
            states[is_renumbered] = transform.record(states[is_renumbered])
            seconds, reason = backend.estimate(asked, transform)
            reason = f"once auto has renumbered the states, {reason}" if numbering else reason
            return Choice(_per_solve(seconds, name, equation), name, reason, numbering)

        while queue:
            choice = heapq.heappop(queue)
            name, offers = choice.name, []
            if choice.reason:
                yield name, choice
                continue
            try:
                offers.append(ask(name, None))
            except StructureError as error:
                declined[name] = error.finding
            is_quick = any(each.reason and each.seconds < RENUMBERING_SECONDS for each in queue)
            if name in NEED_A_NUMBERING and not is_quick and reordering():
                with suppress(StructureError):
                    offers.append(ask(name, reordering()))
            if offers:
                declined.pop(name, None)
                heapq.heappush(queue, min(offers, key=lambda offer: offer.seconds))

    def _first_to_solve(
        self, equation: Equation, guess: Solution | None, failures: Failures
    ) -> Solution:
        """Try the backends that are not among the `failures`, and add those that fail."""
        started = time.perf_counter()
        declined: dict[str, str] = {}
        for choice in self._choices(equation, guess, declined):
            if failures and not _is_worth_trying(choice, failures):
                continue
            try:
                solution = self._solve_by(choice, equation, guess)
            except RiccatiError as error:
                LOGGER.info("%s gave up: %s", choice.attempt, error.finding)
                # If the limit was not the cause, a try without it would only fail again.
                attempt = choice.attempt if isinstance(error, StructureError) else choice.name
                failures[attempt] = _without_frames(error)
                if BACKENDS[choice.name].is_general:
                    raise
                continue
            reason = choice.reason
            for failure in failures.values():
                reason += f"; after: {failure.finding}"
            solution.stats.update(reason=reason, seconds=time.perf_counter() - started)
            state = solution.state._replace(reason=reason, reordering=choice.reordering)
            return solution.with_state(state)
        raise _refusal(failures, declined)

    def _next_to_solve(
        self, equation: Equation, failures: Failures, name: str, error: RiccatiError
    ) -> Solution:
        """The solution that replaces that of the backend `name`, which has failed in a product."""
        LOGGER.info("%s gave up in a product with X: %s", name, error.finding)
        failures[name] = _without_frames(error)
        return self._first_to_solve(equation, None, failures)

    def _choices(
        self, equation: Equation, guess: Solution | None, declined: dict[str, str]
    ) -> Iterator[Choice]:
        """Best first. The survey is made only if the last choice fails, or its band is lost."""
        if guess is not None and guess.solver in BACKENDS and guess.state.reason:
            earlier = guess.state.reordering
            reordering = earlier and find_reordering(equation, earlier)
            if reordering or not earlier:
                yield Choice(0.0, guess.solver, guess.state.reason, reordering)
        for choice in self._with_limits(equation, self.survey(equation, declined)):
            is_explained = BACKENDS[choice.name].is_general and choice.seconds > EXPLAINED_SECONDS
            causes = declined.values() if is_explained else ()
            LOGGER.info("auto proposes %s: %s", choice.name, choice.reason)
            yield choice._replace(reason="; ".join([choice.reason, *causes]))

    def _with_limits(
        self, equation: Equation, survey: Iterator[tuple[str, Choice]]
    ) -> Iterator[Choice]:
        """Limit the ranks of `hss` while another backend waits, and try it without that last."""
        last: list[Choice] = []
        for name, choice in survey:
            if name == HSSSolver.name and (following := next(survey, None)):
                seconds = max(OVERRUN * choice.seconds, following[1].seconds)
                limited = HSSSolver(tol=self.tol).within(seconds, equation)
                last = [choice] if limited else []
                yield choice._replace(limited=limited)
                yield following[1]
            else:
                yield choice
        yield from last

    def _solve_by(self, choice: Choice, equation: Equation, guess: Solution | None) -> Solution:
        backend = choice.limited or BACKENDS[choice.name](tol=self.tol)
        if guess and guess.solver != choice.name and guess.solver in ON_DEMAND:
            guess = None  # Writing that X out would take n products, and any of them may fail.
        if choice.reordering is None:
            return backend.solve(equation, guess)
        earlier = guess.state.reordering if guess else None
        if earlier and earlier.order is not choice.reordering.order:
            guess = None  # Its state belongs to another numbering.
        transform = Transform(equation)
        transform.add(reordering_step(equation, choice.reordering))
        return transform.back(backend.solve(transform.equation, transform.forward(guess)))


def _per_solve(seconds: float, name: str, equation: Equation) -> float:
    """The mean time of a solve, from that of the first. An X that is used once is one of a loop."""
    if equation.products > 1 or name not in WARM_STARTED:
        return seconds
    return min(seconds, WARM_SECONDS + WARM_SHARE * (seconds - WARM_SECONDS))


def _is_worth_trying(choice: Choice, failures: Failures) -> bool:
    """The other structured backends would take long to meet the same mode or rounding."""
    if choice.name in failures or choice.attempt in failures:
        return False
    if any(error.eigenvalue is not None for error in failures.values()):
        limit = SECONDS_AFTER_A_MODE
    elif any(isinstance(error, PrecisionError) for error in failures.values()):
        limit = SECONDS_AFTER_ROUNDING
    else:
        return True
    return BACKENDS[choice.name].is_general and choice.seconds <= limit


def _without_frames(error: RiccatiError) -> RiccatiError:
    """A copy to keep. The error's own traceback would keep the failed backend's arrays alive."""
    return copy.copy(error)


def _refusal(failures: Failures, declined: dict[str, str]) -> RiccatiError:
    """The error that names a mode, or else one with every backend's reason."""
    for error in reversed(failures.values()):
        if error.eigenvalue is not None:
            return _without_frames(error)
    causes = [*(f"{name}: {error.finding}" for name, error in failures.items()), *declined.values()]
    return (RiccatiError if failures else StructureError)(
        f"no backend {'solved' if failures else 'suits'} the equation: {'; '.join(causes)}"
    )
