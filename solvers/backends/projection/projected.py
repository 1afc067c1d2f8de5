"""The projected Riccati equation, solved by doubling from the last solution."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from solvers.backends.dense.direct import doubling
from solvers.matrices.operator import norm

# More would accept a pole that only rounding has moved off the axis.
MAX_DOUBLINGS = 42


class ProjectedLoop(NamedTuple):
    """x and the closed loop a − fx. Unless `is_exact`, they belong to a regularised equation."""

    x: np.ndarray
    matrix: np.ndarray
    is_exact: bool


def solve_projected(
    a: np.ndarray, f: np.ndarray, q: np.ndarray, guess: np.ndarray, slowest: float
) -> ProjectedLoop:
    """The stabilising solution or, if there is none, that with multiples of I added to f and q.

    While the basis grows, the projected plant may not be stabilisable although the plant is.
    """
    identity = np.eye(len(a))
    # The size of x at which feedback changes the slowest pole.
    size = slowest / norm(f) if f.any() else (norm(q) or 1.0) / slowest
    for added in (0.0, 1e-3 * slowest, slowest):
        inputs, costs = f + added / size * identity, q + added * size * identity
        # From a definite start, doubling stabilises even an unobservable mode.
        for start in (guess, size * identity):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                x = _solved_from(start, a, inputs, costs, slowest)
                if norm(x - start) > norm(x):
                    x = _solved_from(x, a, inputs, costs, slowest)
                return ProjectedLoop(x, a - inputs @ x, added == 0)
    raise np.linalg.LinAlgError("the projected equation has no solution")


def _solved_from(
    start: np.ndarray, a: np.ndarray, f: np.ndarray, q: np.ndarray, slowest: float
) -> np.ndarray:
    """`start`, plus the solution of the Riccati equation for the difference."""
    loop, half = a - f @ start, start @ (a - f @ start / 2)
    residual = half + half.T + q
    fastest = np.abs(loop).sum(axis=1).max() + abs(np.vdot(f, residual)) ** 0.5
    shift = 0.77 * (slowest * max(slowest, fastest / 2)) ** 0.5
    return start + doubling(loop, f, residual, shift, MAX_DOUBLINGS)[0]
