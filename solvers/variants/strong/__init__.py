"""The strong solution, where modes on the imaginary axis are hidden from the cost.

Nothing that such modes do costs anything, so damping them in the equation changes neither X nor
the gain. It does give the equation a stabilising solution, which any backend can find and check.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from solvers.checks.modes import describe_mode
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.support.errors import RiccatiError
from solvers.support.warning import warn
from solvers.variants.strong.modes import HiddenModes
from solvers.variants.strong.search import is_worth_searching, search

Solve = Callable[[Equation, Any], Solution]

# The modes behind each strong solution, so that the next state starts from them.
_HIDDEN: "weakref.WeakKeyDictionary[Solution, HiddenModes]" = weakref.WeakKeyDictionary()


def solve_strong(solve: Solve, equation: Equation, guess: Any, *, held: bool = False) -> Solution:
    """`solve`, or with a warning the solution that leaves hidden modes on the axis alone.

    Pass the last solution as the `guess` along a trajectory, so that no failure is repeated. With
    `held`, S must not see the modes.
    """
    known = _HIDDEN.get(guess) if _HIDDEN and isinstance(guess, Solution) else None
    solution = None
    if known is not None or (guess is None and is_worth_searching(equation)):
        solution = _first_solved(solve, equation, guess, search(equation, held, known))
    if solution is None:
        try:
            return solve(equation, guess)
        except RiccatiError as error:
            solution = _first_solved(solve, equation, guess, search(equation, held, None, error))
            if solution is None:
                raise
    elif known is not None:
        return solution
    modes = _HIDDEN[solution]
    names = " and ".join(dict.fromkeys(describe_mode(1j * each) for each in modes.frequencies))
    warn(
        f"the cost {'barely sees' if modes.is_faint else 'does not see'} the mode at eigenvalue "
        f"{names}, on the imaginary axis, so the control leaves it where it drifts (the strong "
        "solution); to steer it, give it a weight in Q",
        "strong solution",
    )
    return solution


def hidden_modes(solution: Solution) -> HiddenModes | None:
    """The modes that a solution from `solve_strong` leaves alone, if there are any."""
    return _HIDDEN.get(solution)


def _first_solved(
    solve: Solve, equation: Equation, guess: Any, candidates: Iterator[HiddenModes]
) -> Solution | None:
    for modes in candidates:
        with suppress(RiccatiError):
            solution = solve(modes.damped_in(equation), guess)
            if modes.are_ignored_by(solution.X, equation):
                _HIDDEN[solution] = modes
                return solution
    return None
