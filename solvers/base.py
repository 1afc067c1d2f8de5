"""The contract that every backend keeps: transform, solve, check, transform back."""

import copy
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from solvers.checks import verify
from solvers.checks.accuracy import BackendResult, estimate_error, judge
from solvers.checks.graded import estimate_row_error, judge_rows
from solvers.equation.equation import Equation
from solvers.equation.solution import COLD_START, Solution, SolverState
from solvers.equation.state import Scaling
from solvers.matrices.convert import as_matrix
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.support.aliases import moved_members
from solvers.support.arguments import check_tolerance
from solvers.support.errors import InputError, RiccatiError, StructureError
from solvers.support.log import LOGGER
from solvers.support.threads import single_threaded
from solvers.transforms.chain import Transform
from solvers.transforms.constraints import solve_constrained, without_constraints
from solvers.transforms.penalties import elimination_step, find_penalties
from solvers.transforms.scaling import choose_scaling, scaling_step
from solvers.transforms.standard_form import folding_step

__getattr__ = moved_members(__name__)


class CostEstimate(NamedTuple):
    """About how long a backend takes, with `equation.products` uses of X, and why it suits."""

    seconds: float
    reason: str


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Base of all backends. A solver holds its options; its state travels on the `Solution`.

    To add one, subclass it, set `name` and implement ``_solve(equation, guess)``: return X as an
    array, a sparse matrix or an operator, or raise `RiccatiError`. `solve` refuses an X that
    misses the tolerance or does not stabilise. Unless the class sets `takes_E` or `takes_S`, it is
    handed an equivalent equation without that matrix. States held by a penalty are eliminated
    first. For `auto`, implement `_estimate` too.

    A subclass of a built-in backend that overrides `_solve` or `solve` does not inherit `takes_E`
    or `takes_S`. Overriding `solve` replaces the checks too. `solve_care`, `Controller` and
    `simulate` still hand it the equivalent equation, but a direct call gets the equation as it is.
    If a backend ignores `tol`, the estimate of X's error shows only the effect of rounding.

    Parameters
    ----------
    tol : float, optional
        The largest ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F accepted, unless rounding alone exceeds it.

    Raises
    ------
    InputError
        If `tol` is out of range.

    Examples
    --------
    A backend for an invertible F, whose answers pass the same checks as the built-in ones:

    >>> import numpy as np
    >>> import sdre
    >>> import scipy.linalg
    >>> class ViaSciPy(sdre.Solver):
    ...     name = "scipy"
    ...     def _solve(self, equation, guess):
    ...         A, F, Q = equation.toarrays()
    ...         return scipy.linalg.solve_continuous_are(A, np.eye(len(A)), Q, np.linalg.inv(F))
    >>> solution = ViaSciPy().solve(sdre.Equation([[1.0]], F=1.0, Q=3.0))
    >>> solution.solver, solution.X.round(6)
    ('scipy', array([[3.]]))
    """

    name: ClassVar[str] = "custom"
    # A subclass that overrides `solve` or `_solve` must set these four anew; see `_declares`.
    takes_E: ClassVar[bool] = False
    takes_S: ClassVar[bool] = False
    # Whether it needs a diagonally scaled equation, since its stopping tests use norms.
    rescales: ClassVar[bool] = False
    # Whether its override of `solve` applies the transforms, and so takes any equation.
    transforms_itself: ClassVar[bool] = False
    # Whether it solves every equation that has a solution, so that its refusal is final.
    is_general: ClassVar[bool] = False
    # A lower bound on its estimates, as seconds plus seconds a state. It spares `auto` asking.
    least_seconds: ClassVar[tuple[float, float]] = (2e-3, 0.0)
    tol: float = 1e-8

    def __post_init__(self) -> None:
        check_tolerance("tol", self.tol)

    def solve(self, equation: Equation, guess: Solution | MatrixLike | None = None) -> Solution:
        """Solve an equation, and check the answer.

        Parameters
        ----------
        equation : Equation
            The coefficients, for n states.
        guess : Solution or matrix of shape (n, n), optional
            The solution of a nearby equation, or its X, to start from.

        Returns
        -------
        Solution
            The stabilising solution.

        Raises
        ------
        RiccatiError
            If no X was found that meets the tolerance and stabilises.
        InputError
            If `equation` is not an `Equation`, or `guess` has another size.
        """
        started = time.perf_counter()
        solution = self._with_transforms(self._checked_solution, equation, guess)
        solution.stats["seconds"] = time.perf_counter() - started
        return solution

    def transform_for(self, equation: Equation, state: SolverState) -> Transform:
        """The steps to an equivalent equation that this backend takes."""
        transform = Transform(equation)
        transform.elimination = find_penalties(equation, self.tol, state.elimination)
        if transform.elimination:
            transform.add(elimination_step(equation, transform.elimination))
        if self._declares("rescales"):
            transform.scaling = choose_scaling(transform.equation, state.scaling)
            transform.add(scaling_step(transform.equation, transform.scaling))
        if not equation.is_standard and any(folds := self._folds(transform.equation)):
            transform.add(folding_step(transform.equation, *folds))
        return transform

    def estimate(self, equation: Equation, transform: Transform | None = None) -> CostEstimate:
        """Say quickly why this backend suits and at what cost, or raise `StructureError`."""
        transform = transform or self.transform_for(without_constraints(equation), COLD_START)
        try:
            return self._estimate(transform.equation)
        except StructureError as error:
            raise transform.explain(error) from None

    def with_tol(self, tol: float) -> Self:
        """A copy of this solver with another tolerance."""
        check_tolerance("tol", tol)
        # A user's subclass may have a constructor of its own, which rules out dataclasses.replace.
        other = copy.copy(self)
        object.__setattr__(other, "tol", tol)
        return other

    def _solve(self, equation: Equation, guess: Solution | None) -> MatrixLike | BackendResult:
        raise NotImplementedError(f"{type(self).__name__} must define _solve(equation, guess)")

    def _estimate(self, equation: Equation) -> CostEstimate:
        raise StructureError(f"{self.name} does not say which equations it suits")

    def _declares(self, flag: str) -> bool:
        """Whether the flag is set, by the class that solves or by a subclass of it.

        A user's `_solve` that knows nothing of E must not inherit `takes_E` from a built-in parent.
        """
        if not getattr(self, flag):
            return False
        for owner in (self, *type(self).__mro__):
            members = vars(owner)
            if flag in members:
                return True
            if "solve" in members or "_solve" in members:
                break
        return False

    def _folds(self, equation: Equation) -> tuple[bool, bool]:
        """Whether E, and whether S, must be folded into the other matrices."""
        has_E, has_S = equation.E is not None, equation.S is not None
        return has_E and not self._declares("takes_E"), has_S and not self._declares("takes_S")

    def _with_transforms(
        self,
        solve: Callable[[Equation, Solution | None], Solution],
        equation: Equation,
        guess: Solution | MatrixLike | None,
    ) -> Solution:
        guess = check_arguments(equation, guess)
        if equation.has_constraints:
            return solve_constrained(partial(self._with_transforms, solve), equation, guess)
        transform = self.transform_for(equation, guess.state if guess else COLD_START)
        try:
            return transform.back(solve(transform.equation, transform.forward(guess)))
        except StructureError as error:
            raise transform.explain(error) from None

    def _checked_solution(self, equation: Equation, guess: Solution | None) -> Solution:
        """Verify what `_solve` gives, estimate its error, and gather the next solve's state."""
        answer = self._solve(equation, guess)
        earlier, scaling, row_error = guess.state if guess else COLD_START, None, None
        if isinstance(answer, BackendResult):
            result = answer
        else:
            X = self._as_X(equation, answer)
            if not isinstance(X, np.ndarray):
                scaling = choose_scaling(equation, earlier.scaling)
            result = verify(equation, X, self.tol, scaling)
        X, stats = result.X, dict(result.stats)

        estimate = earlier.error if guess and guess.solver == self.name else None
        error, estimate = estimate_error(equation, result, self.tol, self._solve_again, estimate)
        if error is not None:
            judge(error, self.tol)
            stats["error"] = error

        if not isinstance(X, np.ndarray) and equation.coefficients.has_graded_Q:
            if not self._declares("rescales"):
                scaling = scaling or choose_scaling(equation, earlier.scaling)
            row_error = self._row_error(equation, result, earlier.row_error, scaling)
        if row_error is not None:
            judge_rows(row_error, self.tol)
            stats["row_error"] = row_error

        state = SolverState(result.state, scaling=scaling, error=estimate, row_error=row_error)
        gain = partial(equation.coefficients.gain, X) if result.K is None else result.K
        return Solution(X, result.residual, self.name, stats, state, gain)

    def _row_error(
        self,
        equation: Equation,
        result: BackendResult,
        earlier: float | None,
        scaling: Scaling | None,
    ) -> float | None:
        """The error of X's worst row, for a graded Q. `earlier` is that of the guess."""
        if scaling and scaling.scaled:
            return None  # Q only looks graded, because the states have mixed units.
        return estimate_row_error(equation, result, self.tol, self._solve_again, earlier)

    def _solve_again(self, equation: Equation, tol: float) -> Matrix:
        answer = self.with_tol(tol)._solve(equation, None)
        return answer.X if isinstance(answer, BackendResult) else self._as_X(equation, answer)

    def _as_X(self, equation: Equation, X: MatrixLike) -> Matrix:
        try:
            return as_matrix(X, "X", equation.size)
        except InputError as error:
            raise RiccatiError(f"the solver {self.name!r} gave no usable result: {error}") from None


def solve_with(solver: Solver, equation: Equation, guess: Solution | MatrixLike | None) -> Solution:
    """`solver.solve`, for any solver that a user may pass.

    One that overrides `solve` has left out the transforms, so they are applied around it here.
    """
    if type(solver).solve is Solver.solve or solver._declares("transforms_itself"):
        solution = solver.solve(equation, guess)
    else:
        solution = solver._with_transforms(solver.solve, equation, guess)
    if LOGGER.isEnabledFor(level := logging.INFO if guess is None else logging.DEBUG):
        LOGGER.log(level, "%s", _describe(solution, equation.size))
    return solution


def _describe(solution: Solution, size: int) -> str:
    figures = {"residual": solution.residual} | solution.stats
    listed = ", ".join(
        f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in figures.items()
        if isinstance(value, int | float)
    )
    return f"{solution.solver} solved an equation of size {size}: {listed}"


def check_arguments(equation: Equation, guess: Solution | MatrixLike | None) -> Solution | None:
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
    """Run an iteration on thin blocks: on one BLAS thread, with a breakdown as `RiccatiError`.

    NumPy's warnings are off, since an overflow shows in the iteration's own residual.
    """
    with single_threaded(), np.errstate(all="ignore"):
        try:
            yield
        except RiccatiError:
            raise
        except np.linalg.LinAlgError as error:
            raise RiccatiError(f"{name} broke down ({error}); use solver 'dense'") from None
