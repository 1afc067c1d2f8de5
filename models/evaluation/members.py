"""What a model defines."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from solvers.equation import Equation

T = TypeVar("T")


class Reduction(NamedTuple):
    """A Riccati equation, and the way from its solution to the control.

    Attributes
    ----------
    equation
        The equation to solve.
    feedback
        ``feedback(X, y)`` is the control for the state `y`, given the equation's solution `X`.
        It is linear in `y`, which may be a vector or a block of columns.
    """

    equation: Equation
    feedback: Callable[[Any, np.ndarray], np.ndarray]


def default(method: T) -> T:
    """Mark a method of the base class, which a model does not count as defining."""
    method.is_default = True  # type: ignore[attr-defined]
    return method


def is_function(member: Any) -> bool:
    """Tell a function of y from a constant matrix, which may be a callable operator."""
    return callable(member) and not hasattr(member, "shape")


def defines(model: Any, name: str) -> bool:
    """Tell whether a plant has its own `name`, rather than the base class's or none."""
    member = getattr(model, name, None)
    if name in ("f", "reduce") and not is_function(member):
        return False  # a parameter that happens to have the name, such as a friction f
    return member is not None and not hasattr(member, "is_default")
