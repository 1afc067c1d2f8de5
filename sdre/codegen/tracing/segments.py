"""A matrix that is defined by the mean of a Jacobian along a segment."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sdre.codegen.tracing.traces import TracedFunction


def jacobian(field: ca.SX, y: ca.SX) -> ca.SX:
    """By forward mode. In reverse mode, a NaN in a branch that is not taken can spread."""
    seeds = ca.densify(ca.SX.eye(y.numel()))
    return ca.sparsify(ca.jtimes(ca.densify(field), y, seeds))


def varies(expression: ca.SX, y: ca.SX) -> list[bool]:
    """For each entry of a column, whether it depends on y."""
    return list(ca.which_depends(ca.densify(expression), y, 1, True)) if expression.numel() else []


@dataclass(frozen=True)
class SegmentMatrix:
    """M = offset(y) + ∫₀¹ ∂field(start + s (y − start)) ds.

    Attributes
    ----------
    inputs
        The symbols by name: y, the start, and then any others.
    switches
        The field's, as in `TracedFunction`.
    scale
        The typical size of each state, which weighs the columns of M in its error.
    factors
        If given, the field is constant whenever all of these are zero.
    """

    inputs: dict[str, ca.SX]
    offset: ca.SX
    field: ca.SX
    switches: ca.SX
    scale: np.ndarray
    factors: ca.SX | None = None

    @classmethod
    def of(cls, trace: TracedFunction, state: str, scale: ArrayLike) -> "SegmentMatrix":
        """The mean Jacobian of a traced vector, such as a sensor, in its argument `state`."""
        function = trace.function
        given = dict(zip(function.name_in(), function.sx_in(), strict=True))
        field, switches = (
            each.call(list(given.values()))[0] for each in (function, trace.switches)
        )
        y = given.pop(state)
        inputs = {state: y, f"{state}_start": ca.SX.sym("start", y.numel()), **given}
        sizes = np.broadcast_to(np.asarray(scale, float), y.numel())
        return cls(inputs, ca.SX(field.numel(), y.numel()), ca.vec(field.T), switches, sizes)
