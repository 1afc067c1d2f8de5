"""The contract that every backend keeps."""

import copy
import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from solvers.checks import verify
from solvers.checks.accuracy import NEGLIGIBLE, Checked, judge, second_opinion
from solvers.checks.graded import is_graded, judge_rows, row_error
from solvers.checks.warm_start import followed
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import as_matrix
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.support.arguments import check_tolerance
from solvers.support.errors import InputError, RiccatiError, StructureError
from solvers.support.threads import single_threaded
from solvers.transforms.penalties import without_penalties
from solvers.transforms.scaling import in_even_units
from solvers.transforms.standard_form import plain, with_mass
from solvers.transforms.step import Step, explained, folded, solve_through


class Estimate(NamedTuple):
    """About how long a backend takes, with `equation.products` uses of X, and why it suits."""

    seconds: float
    reason: str


def _recasting(solve: Callable[..., Solution]) -> Callable[..., Solution]:
    """Let `solve` see only equations in the form that its solver takes."""

    @functools.wraps(solve)
    def recasting(self: "Solver", equation: Equation, *args: Any, **options: Any) -> Solution:
        guess = args[0] if args else options.get("guess")
        if self.follows and type(guess) is Solution and type(equation) is Equation:
            solution = followed(equation, guess, self.tol)
            if solution is not None:
                return solution
        steps = self._steps(equation) if isinstance(equation, Equation) else None
        if not steps:
            return solve(self, equation, *args, **options)

        def solve_inner(inner: Equation, guess: Solution | None) -> Solution:
            return solve(self, inner, guess, *args[1:], **options)

        guess = check_arguments(equation, args[0] if args else options.pop("guess", None))
        return solve_through(steps, solve_inner, equation, guess)

    recasting.recasts = True  # type: ignore[attr-defined]
    return recasting


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Base of all backends. A solver holds its options and no state.

    To add one, subclass it, set `name` and implement ``_solve(equation, guess)``: return X as an
    array, a sparse matrix or an operator, or raise `RiccatiError`. `solve` refuses an X that
    misses the tolerance or does not stabilise. Unless the class sets `takes_E` or `takes_S`, it is
    handed an equivalent equation without that matrix. States held by a penalty are eliminated
    first. For `auto`, implement `_estimate` too.

    Parameters
    ----------
    tol
        The largest ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F accepted, unless rounding alone exceeds it.
    """

    name: ClassVar[str] = "custom"
    takes_E: ClassVar[bool] = False
    takes_S: ClassVar[bool] = False
    # Whether it is handed the equation in even units, since its own tests go by norms.
    rescales: ClassVar[bool] = False
    # Whether it only passes the equation on, to solvers that recast it for themselves.
    delegates: ClassVar[bool] = False
    # Whether it solves whatever has a solution, so that its refusal is the last word.
    is_general: ClassVar[bool] = False
    # No estimate is under this many seconds, plus so many a state. So `auto` need not always ask.
    least_seconds: ClassVar[tuple[float, float]] = (2e-3, 0.0)
    # Whether the compiled Newton steps of `dense` may answer for it, from a small dense guess.
    follows: ClassVar[bool] = False
    tol: float = 1e-8

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Code that was written without these in mind must not inherit the claim to them.
        for claim in ("takes_E", "takes_S", "rescales", "delegates", "follows"):
            latest = next(c for c in cls.__mro__ if {claim, "solve", "_solve"} & vars(c).keys())
            setattr(cls, claim, vars(latest).get(claim, False))
        if not hasattr(cls.solve, "recasts"):
            cls.solve = _recasting(cls.solve)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        check_tolerance("tol", self.tol)

    @_recasting
    def solve(self, equation: Equation, guess: Solution | MatrixLike | None = None) -> Solution:
        """Return the stabilising solution. `guess` is a nearby solution, or its X."""
        started = time.perf_counter()
        guess = check_arguments(equation, guess)
        found = self._solve(equation, guess)
        if not isinstance(found, Checked):
            found = self._check(equation, found)
        error = self._error(equation, found, guess is not None)
        stats = {**found.stats, "seconds": time.perf_counter() - started}
        if error is not None:
            judge(error, self.tol)
            stats["error"] = error
        if not isinstance(found.X, np.ndarray) and is_graded(equation.coefficients):
            earlier = None if guess is None else guess.stats.get("row_error")
            if (error := self._row_error(equation, found, earlier)) is not None:
                judge_rows(error, self.tol)
                stats["row_error"] = error
        gain = (
            functools.partial(equation.coefficients.gain, found.X) if found.K is None else found.K
        )
        return Solution(found.X, found.residual, self.name, stats, found.memo, gain)

    def estimate(self, equation: Equation) -> Estimate:
        """Say quickly why this backend suits and at what cost, or raise `StructureError`."""
        steps = self._steps(equation)
        try:
            return self._estimate(steps[-1].equation if steps else equation)
        except StructureError as error:
            raise explained(error, steps) from None

    def _steps(self, equation: Equation) -> list[Step]:
        steps: list[Step] = []
        if self.delegates:
            return steps
        if step := without_penalties(equation, self.tol):
            steps, equation = [step], step.equation
        if self.rescales and (step := in_even_units(equation)):
            steps, equation = [*steps, step], step.equation
        if not equation.is_plain and any(folds := self._folds(equation)):
            steps.append(folded(equation, *folds))
        return steps

    def _folds(self, equation: Equation) -> tuple[bool, bool]:
        """Whether E, and whether S, must be folded into the other matrices."""
        has_E, has_S = equation.E is not None, equation.S is not None
        return has_E and not self.takes_E, has_S and not self.takes_S

    def _error(self, equation: Equation, found: Checked, is_warm: bool) -> float | None:
        """The estimated error of X, or None where the residual speaks for it."""
        if found.error is not None or (found.residual <= self.tol and not found.doubtful):
            return found.error
        if found.residual <= NEGLIGIBLE and not found.doubtful:
            return found.residual
        memory: list[Any] = equation.coefficients.derived(("error", self.name, self.tol), list)
        if not is_warm:
            memory.clear()
        return second_opinion(
            equation, found.X, found.residual, self.tol, self._solve_again, memory
        )

    def _row_error(self, equation: Equation, found: Checked, earlier: float | None) -> float | None:
        """The error of X's worst row, for a graded Q. `earlier` is that of the guess."""
        if not self.rescales and in_even_units(equation):
            return None  # The units are mixed, and the weights are not graded.
        return row_error(equation, found, self.tol, self._solve_again, earlier)

    def _solve_again(self, equation: Equation, tol: float) -> Matrix:
        again = self.with_tol(tol)._solve(equation, None)
        return again.X if isinstance(again, Checked) else self._as_X(equation, again)

    def with_tol(self, tol: float) -> Self:
        """A copy of this solver with another tolerance."""
        check_tolerance("tol", tol)
        # A user's subclass may have a constructor of its own, which rules out dataclasses.replace.
        other = copy.copy(self)
        object.__setattr__(other, "tol", tol)
        return other

    def _solve(self, equation: Equation, guess: Solution | None) -> Matrix:
        raise NotImplementedError(f"{type(self).__name__} must define _solve(equation, guess)")

    def _estimate(self, equation: Equation) -> Estimate:
        raise StructureError(f"{self.name} does not say which equations it suits")

    def _check(self, equation: Equation, X: Any) -> Checked:
        X = checked = self._as_X(equation, X)
        if not isinstance(X, np.ndarray) and (step := in_even_units(equation)):
            equation, checked = step.equation, step.inward(X)
        found = verify(plain(equation), with_mass(checked, equation.coefficients.mass), self.tol)
        return replace(found, X=X)

    def _as_X(self, equation: Equation, X: Any) -> Matrix:
        try:
            return as_matrix(X, "X", equation.size)
        except InputError as error:
            raise RiccatiError(f"the solver {self.name!r} gave no usable result: {error}") from None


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


@contextmanager
def iterating(name: str) -> Iterator[None]:
    """For an iteration on thin blocks, which sees any overflow in its own estimate."""
    with single_threaded(), np.errstate(all="ignore"):
        try:
            yield
        except RiccatiError:
            raise
        except np.linalg.LinAlgError as error:
            raise RiccatiError(f"{name} broke down ({error}); use solver 'dense'") from None
