"""Changes of an equation that keep its answer, and a solve that goes through them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix
from solvers.support.errors import StructureError
from solvers.transforms.standard_form import with_mass, without_E, without_mass, without_S


class Step(NamedTuple):
    """The new equation, the maps of an X into it and out of it, and what was done, in words."""

    equation: Equation
    inward: Callable[[Matrix], Matrix]
    outward: Callable[[Matrix], Matrix]
    description: str
    # K from the inner solution, where that is more accurate than K from the outer X.
    gain: Callable[[Solution], Any] = lambda _: None


class Inner(NamedTuple):
    """The memo of a solution that came through steps: what they were, and what they led to."""

    description: str
    solution: Solution


def folded(equation: Equation, fold_E: bool, fold_S: bool) -> Step:
    """The equation with E, S or both folded into the other matrices."""
    mass = equation.coefficients.mass if fold_E else None
    inner = without_S(equation) if fold_S else equation

    def gain(found: Solution) -> Any:
        if isinstance(found.gain, np.ndarray):
            return found.gain + (
                equation.coefficients.divide(to_dense(equation.S).T) if fold_S else 0
            )
        return functools.partial(without_E(equation).coefficients.gain, found.X) if fold_E else None

    return Step(
        without_E(inner) if fold_E else inner,
        lambda X: with_mass(X, mass),
        lambda X: without_mass(X, mass),
        f"{' and '.join('E' * fold_E + 'S' * fold_S)} folded into the plant",
        gain,
    )


def solve_through(
    steps: Sequence[Step],
    solve: Callable[[Equation, Solution | None], Solution],
    equation: Equation,
    guess: Solution | None,
) -> Solution:
    """The solution of `equation`, from `solve` on the equation that the steps lead to."""
    description = _describe(steps)
    if guess is not None and isinstance(guess.memo, Inner) and guess.memo[0] == description:
        guess = guess.memo.solution
    elif guess is not None:
        X = functools.reduce(lambda X, step: step.inward(X), steps, guess.X)
        guess = Solution(X, np.inf, "", {})
    try:
        found = solve(steps[-1].equation, guess)
    except StructureError as error:
        raise explained(error, steps) from None
    X = functools.reduce(lambda X, step: step.outward(X), reversed(steps), found.X)
    gain = steps[0].gain(found) if len(steps) == 1 else None
    gain = functools.partial(equation.coefficients.gain, X) if gain is None else gain
    return replace(found, X=X, _memo=Inner(description, found), gain=gain)


def explained(error: StructureError, steps: Sequence[Step]) -> StructureError:
    return StructureError(f"with {_describe(steps)}, {error}") if steps else error


def _describe(steps: Sequence[Step]) -> str:
    return " and ".join(step.description for step in steps)
