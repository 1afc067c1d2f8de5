"""A test of stability that needs no definiteness: random vectors must die out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from solvers.matrices.operator import Apply, norm
from solvers.support.errors import SingularError

PROBES = 4
# Four Gaussian probes all lie this near a given hyperplane with a chance below 1e-9.
DECAYED = 5e-3
# How far the probes may grow before they are taken to diverge.
DIVERGED = 1e12
MAX_SHIFTS = 16
# With a free choice of shift, move on after so many steps once they gain little.
STEPS_PER_SHIFT = 16
MAX_STEPS = 2000


@dataclass(frozen=True)
class Resolvent:
    """Solves with A − FX − σI, or with its transpose.

    Attributes
    ----------
    at
        Gives the solver for a shift σ > 0.
    only_shift
        The one shift that `at` takes, if it is tied to one.
    """

    at: Callable[[float], Apply]
    only_shift: float | None = None

    @classmethod
    def iterative(cls, closed_loop: Apply, size: int) -> "Resolvent":
        """For an X in a format that we cannot factorise."""

        def solve(shift: float, column: np.ndarray) -> np.ndarray:
            shifted = LinearOperator(
                (size, size), lambda v: closed_loop(v) - shift * v, dtype=float
            )
            solution, failed = gmres(shifted, column, rtol=1e-10, restart=100, maxiter=20)
            if failed:
                raise SingularError("GMRES did not converge on the shifted closed loop")
            return solution

        return cls(lambda shift: lambda block: np.column_stack([solve(shift, b) for b in block.T]))


def decays(closed_loop: Apply, size: int, resolvent: Resolvent, margin: float) -> bool:
    """Whether every pole lies left of −`margin`: then Cayley transforms wipe out random vectors.

    (λ + σ + 2m)/(λ − σ) has modulus at least 1 wherever Re λ ≥ −m, so such a mode's share stays.
    """
    block = np.random.default_rng(2).standard_normal((size, PROBES))
    fastest = norm(closed_loop(block)) / norm(block)
    for _ in range(MAX_SHIFTS if resolvent.only_shift is None else 1):
        # What is left lies in the modes that earlier shifts missed, so take the next from there.
        shift = resolvent.only_shift or norm(closed_loop(block)) / norm(block)
        # Any slower, and rounding could be what makes the mode decay.
        if not shift > 1e-11 * fastest:
            return False
        solve = resolvent.at(shift)
        for step in range(MAX_STEPS):
            before = norm(block)
            block = block + 2 * (shift + margin) * solve(block)
            after = norm(block)
            if not DECAYED < after < DIVERGED:
                return after <= DECAYED
            if resolvent.only_shift is None and step >= STEPS_PER_SHIFT and after > 0.9 * before:
                break
    return False
