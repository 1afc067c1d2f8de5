"""Choose a backend from the equation's size, structure and stiffness."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from solvers.base import Solver, check_arguments
from solvers.dense import DenseSolver
from solvers.dissection import DissectionSolver
from solvers.equation import Equation
from solvers.errors import RiccatiError
from solvers.hss import HSSSolver
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrix_free import MatrixFreeSolver
from solvers.solution import Solution
from solvers.structure import narrow_band, stiffness
from solvers.tink import TinkSolver

BACKENDS: dict[str, type[Solver]] = {
    backend.name: backend
    for backend in (DenseSolver, TinkSolver, HSSSolver, DissectionSolver, MatrixFreeSolver)
}
# Up to the first size no structure pays, and up to the second no hierarchy does. Above the
# third, a dense solve takes so many minutes that it should be asked for by name.
TINY, SMALL, LARGE = 64, 250, 5000
# The band of X is about four times the stiffness times the bandwidth. It suits tink while that
# product is within this limit, and the band within a quarter of the matrix.
BANDED_LIMIT = 22


@dataclass(frozen=True, kw_only=True)
class AutoSolver(Solver):
    """The backend that suits the equation, or the next one if that gives up.

    The solution's `solver` names the backend that ran, and ``stats["reason"]`` says why. Along a
    trajectory, the choice is kept for as long as it works.

    Parameters
    ----------
    tol
        The largest relative residual accepted.
    """

    name: ClassVar[str] = "auto"

    def solve(self, equation: Equation, guess: Any = None) -> Solution:
        started = time.perf_counter()
        guess = check_arguments(equation, guess)
        failures: dict[str, RiccatiError] = {}
        for name, reason in _choices(equation, guess):
            if name in failures:
                continue
            try:
                solution = BACKENDS[name](tol=self.tol).solve(equation, guess)
            except RiccatiError as error:
                if name == "dense":
                    raise
                failures[name] = error
                continue
            reasons = [reason, *(f"after: {_cause(error)}" for error in failures.values())]
            solution.stats.update(reason="; ".join(reasons), seconds=time.perf_counter() - started)
            return solution
        causes = "; ".join(f"{name}: {_cause(error)}" for name, error in failures.items())
        raise RiccatiError(
            f"no structured backend solved the equation ({causes}); at n = {equation.size}, "
            "solver 'dense' runs only if you name it"
        )


def _choices(equation: Equation, guess: Solution | None) -> Iterator[tuple[str, str]]:
    """Backends and reasons, best first. Each test runs only if those before it led nowhere."""
    size = equation.size
    if size <= TINY:
        yield "dense", f"n = {size} is small"
    if guess is not None and guess.solver in BACKENDS and "reason" in guess.stats:
        yield guess.solver, guess.stats["reason"]
    inputs = diagonal_of(equation.F)
    if inputs is not None and inputs.min() > 0:
        yield "matrix_free", "the plant is self-adjoint, with an input on every state"
    bandwidth = narrow_band(equation)
    limit = min(BANDED_LIMIT, size / 16)
    if bandwidth is not None and bandwidth * stiffness(equation) <= limit:
        yield "tink", f"the equation is banded (bandwidth {bandwidth}) and not stiff"
    if size <= SMALL:
        yield "dense", f"n = {size} is too small for a hierarchical solver to pay"
    diagonal_weights = inputs is not None and diagonal_of(equation.Q) is not None
    if bandwidth is None and diagonal_weights and _is_mesh_like(equation):
        yield "dissection", "A is sparse with no narrow band, and F and Q are diagonal"
    if bandwidth is None:
        yield "hss", "the off-diagonal blocks have low rank"
    else:
        yield "hss", "the equation is banded, but the band of X would be wide"
    if size <= LARGE:
        yield "dense", "no structured backend applies"


def _is_mesh_like(equation: Equation) -> bool:
    sparse = to_sparse(equation.A)
    return sparse is not None and sparse.nnz <= 40 * equation.size


def _cause(error: RiccatiError) -> str:
    """The message without its remedy, which `auto` has just applied."""
    return str(error).split("; ")[0]
