"""Options and input conversion of the divide-and-conquer solver."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import ClassVar, NamedTuple

import numpy as np

from solvers.backends.divide_and_conquer.driver import solve_checked, still_solves
from solvers.backends.divide_and_conquer.parts import PARALLEL_SIZE
from solvers.backends.hss.recursion import divide_and_conquer
from solvers.backends.hss.splitting import coupling_rank, of_low_rank, splittable
from solvers.backends.sparsity import frequency_to_damping, narrow_band, peclet_number
from solvers.base import BackendResult, CostEstimate, Solver
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.equation.solution import COLD_START, Solution, backend_state
from solvers.matrices.hss.matrix import LOSSLESS_TOL, HSSMatrix
from solvers.matrices.operator import Matrix
from solvers.support.arguments import check_count
from solvers.support.threads import available_threads, run_both, single_threaded
from solvers.transforms.chain import Transform
from solvers.transforms.constraints import without_constraints
from solvers.transforms.penalties import elimination_step

# Coefficients are compressed to this fraction of tol, but no finer than rounding allows.
COMPRESSION = 1e-3
# The seconds a state for the leaves, and the rank that doubles the whole time.
STATE_SECONDS, DOUBLING_RANK = 3e-4, 16


class HSSState(NamedTuple):
    """F and Q of the coefficients `source`, as the `solver` compressed them."""

    source: Coefficients
    solver: Solver
    compressed: Coefficients


@dataclass(frozen=True, kw_only=True)
class HSSSolver(Solver):
    """Divide and conquer (Massei and Saluzzi, Algorithm 2), in about O(n log n · rank²).

    For A, F and Q whose off-diagonal blocks have low rank, in any format: banded matrices, smooth
    kernels, diagonal plus low rank. A may be non-symmetric, unstable and stiff. X is an
    `HSSMatrix`.

    Unlike in the paper, solves with the closed loop reuse those of the halves by Woodbury's
    formula, so no closed loop is factorised in HSS form and sparse coefficients stay sparse.

    A guess is returned if it still passes the checks. `stats` holds `rank`, and `phases`: the
    seconds of each phase, summed over threads.

    Parameters
    ----------
    tol : float, optional
        The largest relative residual accepted.
    leaf_size : int, optional
        Diagonal blocks up to this size are solved densely.
    max_rank : int, optional
        Give up when an off-diagonal block of A, F or Q has a higher rank, or a Krylov space has 8
        times as many columns. By default n/4, within 64 to 256.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.
    StructureError
        From `solve`, if the ranks exceed `max_rank`.

    Examples
    --------
    A full matrix from a smooth kernel:

    >>> import numpy as np
    >>> import sdre
    >>> x = np.linspace(0, 1, 200)
    >>> A = 1 / (1 + (x[:, None] - x) ** 2) / 200
    >>> X = sdre.solve_care(A, B=1.0, Q=1.0, solver=sdre.HSSSolver(leaf_size=100)).X
    >>> isinstance(X, sdre.HSSMatrix), X.rank < 20
    (True, True)
    """

    name: ClassVar[str] = "hss"
    least_seconds: ClassVar[tuple[float, float]] = (0.0, STATE_SECONDS)
    rescales: ClassVar[bool] = True
    # Smaller leaves leave more of the work to Python, which two threads cannot share.
    leaf_size: int = 200
    max_rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("leaf_size", self.leaf_size)
        if self.max_rank is not None:
            check_count("max_rank", self.max_rank)

    def estimate(self, equation: Equation, transform: Transform | None = None) -> CostEstimate:
        """Add the ranks that X owes to the dynamics, which no longer show once E is folded in."""
        plant = without_constraints(equation)
        transform = transform or self.transform_for(plant, COLD_START)
        seconds, reason = super().estimate(equation, transform)
        if step := elimination_step(plant, transform.elimination):
            plant = step.equation
        # Each frequency that survives the way along a chain adds to the ranks: about √Pe in a
        # flow, and in a wave as many as it makes swings before it has died.
        survivors = max(peclet_number(plant) ** 0.5, frequency_to_damping(plant))
        ranks = _rank_within(seconds, plant.size) + min(survivors, plant.size / 2)
        return CostEstimate(max(seconds, _seconds_at(ranks, plant.size)), reason)

    def within(self, seconds: float, equation: Equation) -> "HSSSolver | None":
        """A solver that gives up at ranks which would take longer, if this one allows such."""
        rank = math.ceil(_rank_within(seconds, equation.size))
        return replace(self, max_rank=rank) if rank < self._limits(equation)[1] else None

    def _estimate(self, equation: Equation) -> CostEstimate:
        limits = self._limits(equation)
        with single_threaded():
            rank = max(coupling_rank(getattr(equation, name), name, *limits) for name in "AFQ")
        reason = "the off-diagonal blocks have low rank"
        if narrow_band(equation) is not None:
            reason = "the equation is banded, so X has low ranks even where its band would be wide"
        return CostEstimate(_seconds_at(rank, equation.size), reason)

    def _limits(self, equation: Equation) -> tuple[float, int]:
        """The accuracy to which the coefficients are compressed, and the highest rank."""
        max_rank = self.max_rank or min(max(equation.size // 4, 64), 256)
        return max(COMPRESSION * self.tol, LOSSLESS_TOL), max_rank

    def _solve(self, equation: Equation, guess: Solution | None) -> BackendResult:
        if unchanged := still_solves(self, equation, guess):
            return unchanged
        started = time.perf_counter()
        max_rank = self._limits(equation)[1]
        compressed = self._compressed(equation, backend_state(guess, HSSState))
        conversion = time.perf_counter() - started
        solve = partial(
            divide_and_conquer, compressed.A, compressed.F, compressed.Q, self.leaf_size
        )
        with of_low_rank("a part of the equation"):
            found = solve_checked(equation, self.tol, self.leaf_size, solve, max_rank, compressed)
        found.stats["phases"]["conversion"] = conversion
        assert isinstance(found.X, HSSMatrix)
        found.stats["rank"] = found.X.rank
        found.state = HSSState(equation.coefficients, self, compressed.coefficients)
        return found

    def _compressed(self, equation: Equation, state: HSSState | None) -> Equation:
        accuracy, max_rank = self._limits(equation)

        def convert(name: str) -> Matrix:
            return splittable(getattr(equation, name), name, accuracy, self.leaf_size, max_rank)

        has_threads = available_threads() > 1
        with single_threaded():
            A = convert("A")
            if state and state.source is equation.coefficients and state.solver == self:
                return Equation.of(A, state.compressed)
            f, q = partial(convert, "F"), partial(convert, "Q")
            is_large = equation.size >= PARALLEL_SIZE and isinstance(equation.Q, np.ndarray)
            F, Q = run_both(f, q, Event()) if is_large and has_threads else (f(), q())
            return Equation.of(A, Coefficients(equation.size, F=F, Q=Q))


def _least_seconds(size: int) -> float:
    """The first coupling of two leaves is cheap. The later ones cost as much again."""
    return STATE_SECONDS * max(size, 2 * (size - HSSSolver.leaf_size))


def _seconds_at(rank: float, size: int) -> float:
    return _least_seconds(size) * (1 + (rank / DOUBLING_RANK) ** 2)


def _rank_within(seconds: float, size: int) -> float:
    return DOUBLING_RANK * math.sqrt(max(seconds / _least_seconds(size) - 1, 0.0))
