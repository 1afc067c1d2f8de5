"""Finite differences with steps that the caller chooses. They are cheap, and are not checked.

They serve the integrator and the stability check, which need only a few digits. A(y) needs all
the digits at every state, so it uses the measured steps of `central.py` instead.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from solvers.matrices.operator import Matrix
from solvers.support.errors import PlantError

# A one-sided step, as a share of the state's scale. It trades rounding against curvature.
ROUGH_STEP = 1e-7
# A step above this share of its own state may be spoilt by curvature, as for a trace species.
CURVED = 1e-3
# Such a step is shortened by this factor, at most so often. Each time costs one more Jacobian.
SHORTER, SHORTENINGS = 100.0, 4


def one_sided_jacobian(
    field: VectorField, y: np.ndarray, steps: np.ndarray, pattern: JacobianPattern
) -> Matrix:
    """The Jacobian, each column from the longest step that a shorter one agrees with.

    A column has one step, so that it keeps conservation laws. It steps backwards where the field
    fails ahead, and is not finite where the field fails on both sides.
    """
    columns = pattern.columns

    def quotients(steps: np.ndarray) -> np.ndarray:
        rates = field.at(np.vstack([y + steps * pattern.groups, y]))
        return (rates[:-1] - rates[-1])[pattern.colours[columns], pattern.rows] / steps[columns]

    def columns_with(marks: np.ndarray) -> np.ndarray:
        return np.bincount(columns, marks, len(y)) > 0

    entries, is_open = quotients(steps), y != 0
    if not np.isfinite(entries).all():
        steps = np.where(columns_with(~np.isfinite(entries)), -steps, steps)
        entries = quotients(steps)
    for _ in range(SHORTENINGS):
        is_open &= np.abs(steps) > CURVED * np.abs(y)
        if not is_open.any():
            break
        steps = np.where(is_open, steps / SHORTER, steps)
        finer = quotients(steps)
        is_open &= columns_with(np.abs(finer - entries) > CURVED * np.abs(entries))
        is_open &= ~columns_with((finer == 0) & (entries != 0))  # The step was lost in rounding.
        entries = np.where(is_open[columns], finer, entries)
    return pattern.matrix(entries)


def directional_derivative(
    function: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    direction: np.ndarray,
    step: float,
    value: np.ndarray | None = None,
) -> np.ndarray:
    """The Jacobian times `direction`, by a central difference.

    The difference is one-sided at the edge of the function's domain. It is also one-sided if the
    `value` at the point is given, which saves a call.
    """

    def at(distance: float) -> np.ndarray:
        return function(point + distance * direction) if distance or value is None else value

    for behind in (-step, 0.0) if value is None else (0.0,):
        with suppress(PlantError):
            return (at(step) - at(behind)) / (step - behind)
    return (at(0.0) - at(-step)) / step
