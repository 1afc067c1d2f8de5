"""An equation with the way from its solution to the control: the full one, or a model's own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.evaluation.calls import call_checked
from models.evaluation.members import FunctionMember
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.matrices.operator import Matrix
from solvers.support.arguments import as_array
from solvers.support.errors import InputError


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
    feedback: Callable[[Matrix, np.ndarray], np.ndarray]


def regulator(A: Matrix, coefficients: Coefficients, products: float) -> Reduction:
    """The full equation, and the feedback u = −K y."""
    equation = Equation.of(A, coefficients, products)
    return Reduction(equation, lambda X, y: -coefficients.apply_gain(X, y))


def reduced(reduce: FunctionMember, y: np.ndarray, t: float, inputs: int) -> Reduction | None:
    """What a model's `reduce` gives, with its feedback checked at each use."""
    reduction = call_checked(reduce.label, lambda y: reduce.at(t)(y) or (), y, _as_reduction)
    if reduction is None:
        return None

    def feedback(X: Matrix, y: np.ndarray) -> np.ndarray:
        def as_control(value: object) -> np.ndarray:
            u, shape = as_array(value, "u"), (inputs, *y.shape[1:])
            if u.shape != shape:
                raise InputError(f"u must have shape {shape}, not {u.shape}")
            return u

        label = f"the feedback of {reduce.label}"
        return call_checked(label, lambda v: reduction.feedback(X, v), y, as_control)

    return Reduction(reduction.equation, feedback)


def _as_reduction(value: object) -> Reduction | None:
    if isinstance(value, tuple) and not value:
        return None
    match value:
        case (Equation() as equation, feedback) if callable(feedback):
            return Reduction(equation, feedback)
    raise InputError("it must be None, or a pair of an sdre.Equation and a function")
