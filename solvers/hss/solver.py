"""Options and input conversion of the divide-and-conquer solver."""

import time
from dataclasses import dataclass
from typing import ClassVar

from solvers.arguments import check_count
from solvers.base import Checked, Solver
from solvers.correction.driver import solve_checked, still_solves
from solvers.equation import Equation
from solvers.hss.recursion import divide_and_conquer
from solvers.hss.splitting import no_structure, splittable
from solvers.matrices.errors import RankError
from solvers.matrices.operator import Matrix
from solvers.solution import Solution
from solvers.threads import single_threaded

# Coefficients are compressed to this fraction of tol, but no finer than rounding allows.
COMPRESSION, FINEST = 1e-3, 1e-14


@dataclass(frozen=True, kw_only=True)
class HSSSolver(Solver):
    """Divide and conquer (Massei and Saluzzi), in about O(n log n · rank²). X is an `HSSMatrix`.

    For A, F and Q whose off-diagonal blocks have low rank, in any format: banded matrices, smooth
    kernels, diagonal plus low rank. A may be non-symmetric, unstable and stiff.

    Parameters
    ----------
    tol
        The largest relative residual accepted.
    leaf_size
        Diagonal blocks up to this size are solved densely.
    max_rank
        Give up when an off-diagonal block of A, F or Q has a higher rank, or a Krylov space has 8
        times as many columns. By default n/4, within 64 to 256.
    """

    name: ClassVar[str] = "hss"
    # Leaves under 100 cost more in overhead than they save; those over 200 gain nothing on average.
    leaf_size: int = 200
    max_rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("leaf_size", self.leaf_size)
        if self.max_rank is not None:
            check_count("max_rank", self.max_rank)

    def _solve(self, equation: Equation, guess: Solution | None) -> Checked:
        if guess is not None and guess.solver == self.name:
            unchanged = still_solves(equation, guess, self.tol)
            if unchanged is not None:
                return unchanged
        started = time.perf_counter()
        max_rank = self.max_rank or min(max(equation.size // 4, 64), 256)
        with single_threaded():
            A, F, Q = self._coefficients(equation, max_rank)
        conversion = time.perf_counter() - started
        try:
            found = solve_checked(
                equation,
                self.tol,
                self.leaf_size,
                lambda context: divide_and_conquer(A, F, Q, self.leaf_size, context),
                max_rank,
                Equation._from_checked(A, F, Q),
            )
        except RankError as error:
            raise no_structure("a part of the equation", error) from None
        found.stats["phases"]["conversion"] = conversion
        found.stats["rank"] = found.X.rank
        return found

    def _coefficients(self, equation: Equation, max_rank: int) -> tuple[Matrix, Matrix, Matrix]:
        def convert(name: str) -> Matrix:
            tol = max(COMPRESSION * self.tol, FINEST)
            return splittable(getattr(equation, name), name, tol, self.leaf_size, max_rank)

        A = convert("A")
        key = (self.name, self.tol, self.leaf_size, max_rank)
        return A, *equation._from_weights(key, lambda: (convert("F"), convert("Q")))
