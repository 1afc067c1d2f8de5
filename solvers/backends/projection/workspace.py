"""Choose among the methods for Xy, and keep the one that works along a trajectory."""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from solvers.backends.low_rank.thin import MOST_COLUMNS
from solvers.backends.projection.iteration import Iteration
from solvers.backends.projection.kleinman import GainIteration
from solvers.backends.projection.sign import SignIteration
from solvers.backends.projection.system import MANY_INPUTS, Coordinates, OptimalitySystem
from solvers.backends.sparsity import frequency_to_damping
from solvers.base import iterating
from solvers.checks.accuracy import PrecisionError
from solvers.checks.hautus import require_solvable
from solvers.matrices.low_rank import LowRankMatrix
from solvers.support.errors import RiccatiError

# A basis of this size costs about as much as Newton–Kleinman does for up to so many inputs. The
# cost of the one grows with the square of its size, and that of the other with the inputs.
BREAK_EVEN_BASIS, BREAK_EVEN_INPUTS = 180, 10
# Beyond this ratio of frequency to damping, the sweeps of Newton–Kleinman lengthen in step with it.
BREAK_EVEN_SWINGS = 100

T = TypeVar("T")
# The name of a method, and why it failed.
Failure = tuple[str, RiccatiError]


class Method(Protocol):
    """A way to Xy. It raises `RiccatiError` if it fails, with an eigenvalue if the plant is why."""

    name: str

    @property
    def stats(self) -> Mapping[str, int]: ...

    def follow(self, system: OptimalitySystem, tol: float) -> None:
        """Move on to a nearby equation, and look for modes that rule out its solution."""

    def apply(self, system: OptimalitySystem, block: np.ndarray, tol: float) -> np.ndarray:
        """X times a block, whose columns are not zero."""


class Workspace:
    """The method that the solutions along a trajectory share. It serves one at a time."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, self._lock = coordinates, threading.RLock()
        self._method: Method | None = None
        # The method's place in the order of trial. Until it has served a product or a second
        # equation, the failures of those before it are kept too.
        self._place = 0
        self._failures: dict[int, Failure] | None = None

    def prepare(self, system: OptimalitySystem, tol: float) -> dict[str, object]:
        """Make ready for products with this equation's X, and return the method's statistics."""

        def follow(method: Method) -> dict[str, object]:
            method.follow(system, tol)
            return {"method": method.name, **method.stats}

        with self._lock:
            self._failures = None
            return self._attempt(system, tol, follow)

    def apply(self, system: OptimalitySystem, block: np.ndarray, tol: float) -> np.ndarray:
        with self._lock:
            image = self._attempt(system, tol, lambda method: method.apply(system, block, tol))
            self._failures = None
            return image

    def _attempt(self, system: OptimalitySystem, tol: float, use: Callable[[Method], T]) -> T:
        """Use the present method, or else each that has not yet failed from a cold start."""
        # A method that fails or is interrupted may be left half changed.
        kept, self._method = self._method, None
        failures = {} if kept is None or self._failures is None else self._failures
        candidates = list(enumerate(_methods(system, tol)))
        if kept is not None:
            rest = candidates if self._failures is None else candidates[self._place + 1 :]
            candidates = [(self._place, (kept.name, lambda: kept)), *rest]
        for place, (name, build) in candidates:
            try:
                with iterating("projection"):
                    answer = use(method := build())
            except RiccatiError as error:
                if error.eigenvalue is not None:
                    raise
                if not failures:
                    # A mode at zero is the commonest fault, and can break a method unseen.
                    require_solvable(system.equation, [0.0], [0.0])
                # The traceback would keep the failed method's factorisations alive.
                failures[place] = name, error.with_traceback(None)
                continue
            self._method, self._place = method, place
            self._failures = self._failures if method is kept else failures
            return answer
        raise _refusal([failures[place] for place in sorted(failures)])


def _methods(system: OptimalitySystem, tol: float) -> list[tuple[str, Callable[[], Method]]]:
    """Projection is quickest while its basis is small. The next methods need no basis.

    If they fail too, no method can follow every state. Projection may still follow a smooth one.
    """
    B, F = system.equation.B, system.equation.F
    inputs = F.U if B is None and isinstance(F, LowRankMatrix) else B
    count = np.inf if inputs is None else inputs.shape[1]
    has_few = count <= min(MOST_COLUMNS, MANY_INPUTS * system.equation.size)
    most = BREAK_EVEN_BASIS * max(1.0, count / BREAK_EVEN_INPUTS) ** 0.5

    def projection() -> Method:
        if not has_few:
            return Iteration(system, np.inf)
        swings = frequency_to_damping(system.equation) / BREAK_EVEN_SWINGS
        return Iteration(system, most * max(1.0, swings) ** 0.5)

    others: list[type[GainIteration | SignIteration]] = [SignIteration]
    if count <= MOST_COLUMNS:
        others.insert(0 if has_few else 1, GainIteration)
    return [
        (Iteration.name, projection),
        *((method.name, partial(method, system, tol)) for method in others),
        (Iteration.name, partial(Iteration, system, is_last_resort=True)),
    ]


def _refusal(failures: list[Failure]) -> RiccatiError:
    for _, error in failures:
        if isinstance(error, PrecisionError):
            return error
    findings = {name: error.finding.replace("projection", "it") for name, error in failures}
    causes = ". ".join(f"By {name}, {finding}" for name, finding in findings.items())
    return RiccatiError(
        f"projection failed, and found no mode of the plant at fault. {causes}; "
        "use solver 'dense', on a coarser mesh if need be"
    )
