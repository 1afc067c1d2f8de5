"""A set-point for some outputs of the plant, from which the other states follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from models.evaluation.equilibria.trim import PartialState, as_entries
from solvers.equation.coefficients import as_output
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import MatrixLike
from solvers.support.errors import InputError

# A constant, a function of time, or a table of times and values.
SignalLike = PartialState | Callable[[float], PartialState] | Mapping[str, object]


@dataclass(frozen=True, eq=False)
class Output:
    """A set-point for the outputs C y. sdre finds the other states and the feed-forward.

    A constant value, and each level of a step, goes to an equilibrium. A moving value goes to the
    bounded solution of the plant's equations that has these outputs. With a zero in the right
    half-plane, that solution moves before the outputs do, so a function is read ahead of time. It
    is also read before t = 0 and after `t_final`, if it is defined there.

    Parameters
    ----------
    C : array_like, shape (p, n)
        The outputs, one a row. A vector is one output.
    value : array_like of shape (p,), callable or dict
        The value of C y: a constant, a function of time, or a table ``{"times": …, "values": …}``.

    Raises
    ------
    InputError
        From `simulate` or `Controller`, if a shape does not fit the plant, or no state and
        input give these outputs.

    Notes
    -----
    Where a corner would take an impulse, the reference jumps and the feedback catches up. Spare
    inputs minimise ∫ uᵀRu dt. Above 100 states and inputs, a succession of equilibria stands for
    the path.

    A `Controller` solves for the path 1,000 periods at a time, or one unit of time, and that call
    is slow.

    Examples
    --------
    >>> import numpy as np
    >>> import sdre
    >>> mass = sdre.LinearModel([[0, 1], [0, 0]], [0, 1], 1.0)
    >>> control = sdre.Controller(mass, set_point=sdre.Output([1, 0], np.sin))
    >>> control([np.sin(1), np.cos(1)], t=1.0).round(4)
    array([-0.8415])
    """

    C: MatrixLike
    value: SignalLike

    @property
    def states(self) -> int | None:
        """The number of states, unless C is a number."""
        return next(iter(np.shape(self.C)[-1:]), None)

    def rows(self, size: int, name: str = "set_point") -> np.ndarray:
        """C, checked against a plant with so many states."""
        try:
            C = to_dense(as_output(self.C, size))
        except InputError as error:
            raise InputError(f"{name}'s {error}") from None
        if not C.any(axis=1).all():
            raise InputError(f"{name}'s C has a row of zeros, which is no output; remove it")
        if self.value is None:
            raise InputError(f"{name}'s value is missing; give the value of C y")
        return C


def with_gaps(value: object, name: str, size: int) -> np.ndarray:
    """A vector with NaN for each free entry."""
    entries, is_free = as_entries(value, name, size)
    return np.where(is_free, np.nan, entries)
