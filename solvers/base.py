"""The contract that every backend keeps."""

import time
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from solvers.arguments import check_tolerance
from solvers.checks import verify
from solvers.equation import Equation
from solvers.errors import InputError, RiccatiError
from solvers.matrices.convert import as_matrix
from solvers.matrices.operator import Matrix
from solvers.solution import Solution


@dataclass
class Checked:
    """An X that its backend has verified already, since it needed the verdict itself."""

    X: Matrix
    residual: float
    stats: dict[str, Any] = field(default_factory=dict)
    memo: Any = None


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Base of all backends. A solver holds its options and no state.

    To add one, subclass it, set `name` and implement ``_solve(equation, guess)``: return X as an
    array, a sparse matrix or an operator, or raise `RiccatiError`. `solve` refuses an X that
    misses the tolerance or does not stabilise.

    Parameters
    ----------
    tol
        The largest ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F accepted, unless rounding alone exceeds it.
    """

    name: ClassVar[str] = "custom"
    tol: float = 1e-8

    def __post_init__(self) -> None:
        check_tolerance("tol", self.tol)

    def solve(self, equation: Equation, guess: Any = None) -> Solution:
        """Return the stabilising solution. `guess` is a nearby solution, or its X."""
        started = time.perf_counter()
        found = self._solve(equation, check_arguments(equation, guess))
        if not isinstance(found, Checked):
            found = self._check(equation, found)
        stats = {**found.stats, "seconds": time.perf_counter() - started}
        return Solution(found.X, found.residual, self.name, stats, found.memo)

    def _solve(self, equation: Equation, guess: Solution | None) -> Matrix:
        raise NotImplementedError(f"{type(self).__name__} must define _solve(equation, guess)")

    def _check(self, equation: Equation, X: Any) -> Checked:
        try:
            X = as_matrix(X, "X", equation.size)
        except InputError as error:
            raise RiccatiError(f"the solver {self.name!r} gave no usable result: {error}") from None
        return Checked(X, verify(equation, X, self.tol))


def check_arguments(equation: Equation, guess: Any) -> Solution | None:
    """Validate the arguments of `solve`, and return the guess as a solution."""
    if not isinstance(equation, Equation):
        raise InputError("solve takes an sdre.Equation; for matrices, call sdre.solve_care")
    size = equation.size
    if guess is None:
        return None
    if not isinstance(guess, Solution):
        return Solution(as_matrix(guess, "guess", size), np.inf, "", {})
    if guess.X.shape[0] != size:
        raise InputError(f"guess must have {size} rows, but has shape {guess.X.shape}")
    return guess
