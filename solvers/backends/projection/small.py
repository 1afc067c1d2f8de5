"""The projected Riccati equation, solved from the last solution."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from solvers.backends.dense.direct import doubling
from solvers.matrices.operator import norm

# More would accept a pole that only rounding has moved off the axis.
MAX_DOUBLINGS = 42


class Loop(NamedTuple):
    """x and the closed loop a − fx. Unless `is_exact`, they belong to an eased equation."""

    x: np.ndarray
    matrix: np.ndarray
    is_exact: bool


def close_loop(a: np.ndarray, f: np.ndarray, q: np.ndarray, guess: np.ndarray, rate: float) -> Loop:
    """The stabilising solution, or where there is none, that with a little more of f and q.

    A basis that is still growing may miss the input that reaches a mode. `rate` is about the
    modulus of the slowest pole.
    """
    identity = np.eye(len(a))
    # The size of x at which feedback changes the slowest pole.
    unit = rate / norm(f) if f.any() else (norm(q) or 1.0) / rate
    for ease in (0.0, 1e-3, 1.0):
        inputs, costs = f + ease * rate / unit * identity, q + ease * rate * unit * identity
        # From a definite start, even a mode that q does not see is stabilised.
        for start in (guess, unit * identity):
            x = _from(start, a, inputs, costs, rate)
            if x is not None and norm(x - start) > norm(x):
                x = _from(x, a, inputs, costs, rate)
            if x is not None:
                return Loop(x, a - inputs @ x, ease == 0)
    raise np.linalg.LinAlgError("the projected equation has no solution")


def _from(
    start: np.ndarray, a: np.ndarray, f: np.ndarray, q: np.ndarray, rate: float
) -> np.ndarray | None:
    """The solution, as `start` plus that of the equation for the difference."""
    loop, half = a - f @ start, start @ (a - f @ start / 2)
    defect = half + half.T + q
    fastest = np.abs(loop).sum(axis=1).max() + abs(np.vdot(f, defect)) ** 0.5
    shift = 0.77 * (rate * max(rate, fastest / 2)) ** 0.5
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        return start + doubling(loop, f, defect, shift, MAX_DOUBLINGS)[0]
    return None
