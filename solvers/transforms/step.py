"""One change from an equation to an equivalent one."""

from collections.abc import Callable
from typing import NamedTuple

from solvers.equation.equation import Equation
from solvers.equation.solution import LazyGain, Solution
from solvers.matrices.operator import Matrix


class TransformStep(NamedTuple):
    """The new equation, the maps of an X into it and out of it, and what was done, in words."""

    equation: Equation
    inward: Callable[[Matrix], Matrix]
    outward: Callable[[Matrix], Matrix]
    description: str
    # K from the new equation's solution, where that is more accurate than K from the original X.
    gain: Callable[[Solution], LazyGain | None] = lambda _: None
