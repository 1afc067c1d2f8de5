"""The contract that every backend keeps."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from solvers.arguments import check_tolerance
from solvers.checks import verify
from solvers.equation import Equation
from solvers.errors import InputError, RiccatiError, StructureError
from solvers.matrices.convert import as_matrix
from solvers.matrices.operator import Matrix
from solvers.plain import plain, with_mass, without_E, without_mass, without_S
from solvers.solution import Solution


@dataclass
class Checked:
    """An X that its backend has verified already, and its gain K if that came with it."""

    X: Matrix
    residual: float
    stats: dict[str, Any] = field(default_factory=dict)
    memo: Any = None
    K: Matrix = None


class Estimate(NamedTuple):
    """About how long a backend takes, with `equation.products` uses of X, and why it suits."""

    seconds: float
    reason: str


class Folded(NamedTuple):
    """The memo of a solution that came from an equation without E or S: that one's solution."""

    solution: Solution


def _folding(solve: Callable[..., Solution]) -> Callable[..., Solution]:
    """Let `solve` see only equations that its solver takes."""

    @functools.wraps(solve)
    def folding(self: "Solver", equation: Equation, *args: Any, **options: Any) -> Solution:
        taken = self.as_taken(equation) if isinstance(equation, Equation) else equation
        if taken is equation:
            return solve(self, equation, *args, **options)
        mass = None if self.takes_E else equation.weights.mass
        guess = check_arguments(equation, args[0] if args else options.pop("guess", None))
        if guess is not None and isinstance(guess.memo, Folded) and guess.solver == self.name:
            guess = guess.memo.solution
        elif guess is not None:
            guess = Solution(with_mass(guess.X, mass), np.inf, "", {})
        try:
            found = solve(self, taken, guess, *args[1:], **options)
        except StructureError as error:
            raise _after_folding(error, equation, taken) from None
        # K is the same with or without E, and more accurate from the X that was computed.
        weights = equation.weights if mass is None else without_E(equation).weights
        gain = functools.partial(weights.gain, found.X)
        return replace(found, X=without_mass(found.X, mass), _memo=Folded(found), gain=gain)

    folding.folds = True  # type: ignore[attr-defined]
    return folding


def _after_folding(error: StructureError, given: Equation, taken: Equation) -> StructureError:
    names = [n for n in "ES" if getattr(given, n) is not None and getattr(taken, n) is None]
    return StructureError(f"with {' and '.join(names)} folded into the plant, {error}")


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Base of all backends. A solver holds its options and no state.

    To add one, subclass it, set `name` and implement ``_solve(equation, guess)``: return X as an
    array, a sparse matrix or an operator, or raise `RiccatiError`. `solve` refuses an X that
    misses the tolerance or does not stabilise. Unless the class sets `takes_E` or `takes_S`, it is
    handed an equivalent equation without that matrix. For `auto`, implement `_estimate` too.

    Parameters
    ----------
    tol
        The largest ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F accepted, unless rounding alone exceeds it.
    """

    name: ClassVar[str] = "custom"
    takes_E: ClassVar[bool] = False
    takes_S: ClassVar[bool] = False
    # Whether it solves whatever has a solution, so that its refusal is the last word.
    is_general: ClassVar[bool] = False
    tol: float = 1e-8

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Code that was written without E or S in mind must not inherit the claim to take them.
        for claim in ("takes_E", "takes_S"):
            latest = next(c for c in cls.__mro__ if {claim, "solve", "_solve"} & vars(c).keys())
            setattr(cls, claim, vars(latest).get(claim, False))
        if not hasattr(cls.solve, "folds"):
            cls.solve = _folding(cls.solve)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        check_tolerance("tol", self.tol)

    @_folding
    def solve(self, equation: Equation, guess: Any = None) -> Solution:
        """Return the stabilising solution. `guess` is a nearby solution, or its X."""
        started = time.perf_counter()
        found = self._solve(equation, check_arguments(equation, guess))
        if not isinstance(found, Checked):
            found = self._check(equation, found)
        stats = {**found.stats, "seconds": time.perf_counter() - started}
        gain = functools.partial(equation.weights.gain, found.X) if found.K is None else found.K
        return Solution(found.X, found.residual, self.name, stats, found.memo, gain)

    def estimate(self, equation: Equation) -> Estimate:
        """Say quickly why this backend suits and at what cost, or raise `StructureError`."""
        taken = self.as_taken(equation)
        try:
            return self._estimate(taken)
        except StructureError as error:
            raise error if taken is equation else _after_folding(error, equation, taken) from None

    def as_taken(self, equation: Equation) -> Equation:
        """The equation, with what this backend does not take folded into the other matrices."""
        if equation.is_plain:
            return equation
        equation = equation if self.takes_S else without_S(equation)
        return equation if self.takes_E else without_E(equation)

    def _solve(self, equation: Equation, guess: Solution | None) -> Matrix:
        raise NotImplementedError(f"{type(self).__name__} must define _solve(equation, guess)")

    def _estimate(self, equation: Equation) -> Estimate:
        raise StructureError(f"{self.name} does not say which equations it suits")

    def _check(self, equation: Equation, X: Any) -> Checked:
        try:
            X = as_matrix(X, "X", equation.size)
        except InputError as error:
            raise RiccatiError(f"the solver {self.name!r} gave no usable result: {error}") from None
        return Checked(X, verify(plain(equation), with_mass(X, equation.weights.mass), self.tol))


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
