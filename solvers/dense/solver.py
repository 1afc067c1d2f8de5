"""Try the dense methods from the quickest to the most robust."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from solvers.actuation import SMALL
from solvers.base import Checked, Estimate, Solver
from solvers.checks.dense import verify_array
from solvers.dense.diagnosis import diagnose
from solvers.dense.direct import closed_form, doubling, has_closed_form, schur_method
from solvers.dense.newton import refine, residual_of
from solvers.equation import Equation
from solvers.errors import RiccatiError, StructureError
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import norm, symmetric_part
from solvers.memory import require_memory
from solvers.solution import Solution
from solvers.threads import single_threaded

# The relative residual to refine to, even if tol asks for less.
ACCURACY = 1e-11
# How many n×n arrays are alive at the peak.
WORKSPACE = 16
# BLAS starts no threads below this range, and gains from them above it.
ONE_THREAD = range(17, 400)
# Up to this size Newton from any guess is cheap; above it, the guess must be this good.
WARM_SIZE = 16
WARM_RESIDUAL = 1e-3
# Above this size a solve takes so many minutes that it should be asked for by name.
LARGE = 5000


@dataclass(frozen=True, kw_only=True)
class DenseSolver(Solver):
    """Any equation that has a stabilising solution, in O(n³) time and O(n²) memory.

    F and Q need only be symmetric. The closed form (A symmetric, F a multiple of I) or doubling
    gives X, with a balanced Schur method behind them; Newton–Kleinman steps refine it.

    Parameters
    ----------
    tol
        The largest relative residual accepted. X is refined beyond it where that is cheap.
    """

    name: ClassVar[str] = "dense"
    is_general: ClassVar[bool] = True

    def _estimate(self, equation: Equation) -> Estimate:
        size = equation.size
        if size > LARGE:
            raise StructureError(f"at n = {size}, solver 'dense' runs only if you name it")
        seconds = 2e-4 + 4e-9 * size**3
        return Estimate(seconds, f"n = {size} is small" + (" enough" if size > SMALL else ""))

    def _solve(self, equation: Equation, guess: Solution | None) -> Checked:
        require_memory(
            WORKSPACE * 8 * equation.size**2,
            f"solver 'dense' at n = {equation.size}",
            "use solver 'auto' or a structured one",
        )
        with single_threaded(equation.size in ONE_THREAD):
            start = None if guess is None else to_dense(guess.X)
            return solve_dense(*equation.toarrays(), self.tol, start)


def solve_dense(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, tol: float, guess: np.ndarray | None = None
) -> Checked:
    """The verified stabilising solution, or a `RiccatiError` that says why there is none."""
    verdict = None
    goal = min(tol / 2, ACCURACY) * norm(Q)
    with np.errstate(all="ignore"):
        for method, X, steps in candidates(A, F, Q, goal, guess):
            try:
                X, refinements = refine(A, F, Q, X, goal)
                residual = verify_array(A, F, Q, X, tol)
            except RiccatiError as error:
                verdict = error
            except np.linalg.LinAlgError:
                continue
            else:
                return Checked(X, residual, {"method": method, "iterations": steps + refinements})
        raise diagnose(A, F, Q, verdict)


def candidates(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, goal: float, guess: np.ndarray | None = None
) -> Iterator[tuple[str, np.ndarray, int]]:
    """Unchecked approximations, each with its method and the steps that it took."""
    if guess is not None and len(A) <= WARM_SIZE:
        yield "newton", symmetric_part(guess), 0
    if has_closed_form(A, F):
        with suppress(np.linalg.LinAlgError):
            yield "closed form", closed_form(A, F[0, 0], Q, goal), 0
    if guess is not None and len(A) > WARM_SIZE:
        guess = symmetric_part(guess)
        if norm(residual_of(A, F, Q, guess)[0]) <= WARM_RESIDUAL * norm(Q):
            yield "newton", guess, 0
    with suppress(np.linalg.LinAlgError):
        yield "doubling", *doubling(A, F, Q)
    # SciPy reports a Hamiltonian that overflowed as a ValueError.
    with suppress(ValueError):
        yield "schur", schur_method(A, F, Q), 0
