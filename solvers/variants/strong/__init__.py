"""The strong solution, for a plant with unobservable modes on the imaginary axis.

The motion of such modes costs nothing, so damping them in the equation changes neither X nor the
gain. It does give the equation a stabilising solution, which any backend can find and check.

Once the solver refuses, a weakly observable mode is taken for unobservable, such as a quaternion's
scalar part as the rotation dies out. The input then jumps once, by about that mode's coupling. A
quaternion factorised as q′ = ½Ω(ω)q alone is refused, since no input acts on q.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from solvers.checks.diagnosis import describe_mode
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.equation.state import HiddenModes
from solvers.support.errors import RiccatiError
from solvers.support.warning import warn
from solvers.transforms.constraints import solve_constrained
from solvers.variants.strong.modes import costs_nothing, with_damping
from solvers.variants.strong.search import is_worth_searching, search

Solve = Callable[[Equation, Solution | None], Solution]


def solve_strong(
    solve: Solve, equation: Equation, guess: Solution | None, *, held: bool = False
) -> Solution:
    """`solve`, or with a warning the solution that leaves unobservable modes on the axis alone.

    The solution's state holds those modes. Pass it as the next `guess` along a trajectory, so that
    no failure is repeated. With `held`, the modes must be unobservable through S too.
    """
    if equation.has_constraints:
        return solve_constrained(partial(solve_strong, solve, held=held), equation, guess)
    known = None if guess is None else guess.state.hidden_modes
    solution = None
    if known is not None or (guess is None and is_worth_searching(equation)):
        solution = _solve_damped(solve, equation, guess, search(equation, held, known))
    if solution is None:
        try:
            return solve(equation, guess)
        except RiccatiError as error:
            solution = _solve_damped(solve, equation, guess, search(equation, held, None, error))
            if solution is None:
                raise
    elif known is not None:
        return solution
    modes = solution.state.hidden_modes
    assert modes is not None
    names = " and ".join(dict.fromkeys(describe_mode(1j * each) for each in modes.frequencies))
    warn(
        f"the cost {'barely sees' if modes.is_faint else 'does not see'} the mode at eigenvalue "
        f"{names}, on the imaginary axis, so the control leaves it where it drifts (the strong "
        "solution); to steer it, give it a weight in Q",
        "strong solution",
    )
    return solution


def _solve_damped(
    solve: Solve, equation: Equation, guess: Solution | None, candidates: Iterator[HiddenModes]
) -> Solution | None:
    """The solution with the first set of modes damped that proves to cost nothing."""
    for modes in candidates:
        with suppress(RiccatiError):
            solution = solve(with_damping(equation, modes), guess)
            if costs_nothing(modes, solution.X, equation):
                return solution.with_state(solution.state._replace(hidden_modes=modes))
    return None
