"""Newton's method on a dense X: the Newton–Kleinman iterates, and the one rule for stopping."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

import numpy as np

from solvers.checks.componentwise import DenseEquation
from solvers.checks.dense import residual_of
from solvers.matrices.lyapunov import solve_lyapunov, squared_smith
from solvers.matrices.operator import EPS, norm, symmetric_part

T = TypeVar("T")

# Newton's method converges quadratically, so more steps than this would only meet rounding.
MAX_STEPS = 12
# From a nearby solution, more steps than this cost more than doubling from scratch.
WARM_STEPS = 3


def residual_goal(tol: float) -> float:
    """The relative residual to refine to. Digits beyond `tol` cost a Newton step at most."""
    return min(tol / 2, 1e-11)


def best_iterate(
    iterates: Iterable[tuple[float, T]], goal: float, may_overshoot: bool = True
) -> tuple[T, int]:
    """Take iterates, each with its residual or error, until that meets `goal` or stalls.

    Returns the best of them and the number of steps. From a rough start, the first Newton step
    `may_overshoot`. After that, a step that gains nothing has reached the level of rounding.
    """
    for step, (size, iterate) in enumerate(islice(iterates, MAX_STEPS + 1)):
        if step == 0:
            best, least = iterate, size
        has_stalled = step > (1 if may_overshoot else 0) and not size < 0.9 * least
        if size < least:
            best, least = iterate, size
        if has_stalled or not goal < size < np.inf:
            break
    return best, step


def newton_kleinman(
    A: np.ndarray,
    F: np.ndarray,
    Q: np.ndarray,
    X: np.ndarray,
    lyapunov: Callable[[np.ndarray, np.ndarray], np.ndarray | None] = solve_lyapunov,
) -> Iterator[tuple[float, np.ndarray]]:
    """X and the iterates after it, each with its residual norm, until `lyapunov` gives up."""
    while True:
        residual, closed_loop = residual_of(A, F, Q, X)
        yield norm(residual), X
        correction = lyapunov(closed_loop, residual)
        if correction is None:
            return
        X = X + correction


def refine(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray, goal: float
) -> tuple[np.ndarray, int]:
    """X refined towards a residual norm of `goal`, and the number of steps."""
    return best_iterate(newton_kleinman(A, F, Q, X), goal)


def refine_componentwise(
    equation: DenseEquation, X: np.ndarray, goal: float
) -> tuple[np.ndarray, float]:
    """X refined towards a componentwise error of `goal`, and that error."""

    def iterates(X: np.ndarray) -> Iterator[tuple[float, tuple[np.ndarray, float]]]:
        while True:
            error = equation.error_of(X)
            yield error, (X, error)
            X = X + equation.newton_correction(X)

    return best_iterate(iterates(X), goal, may_overshoot=False)[0]


def solve_near(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray, goal: float
) -> np.ndarray | None:
    """The stabilising solution near X, to a residual norm of `goal`, or None if it is not near.

    Smith's series converges only for a stable closed loop. So at least one step is taken, which
    rules out the solutions that do not stabilise.
    """

    def smith(closed_loop: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        tol = max(EPS, 0.1 * goal / max(norm(residual), goal))
        correction = squared_smith(closed_loop, residual, tol)
        return None if correction is None else symmetric_part(correction)

    iterates = islice(newton_kleinman(A, F, Q, X, smith), 1, WARM_STEPS + 1)
    return next((X for size, X in iterates if size <= goal), None)
