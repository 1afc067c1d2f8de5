"""A matrix M with M (end − start) equal to a field's change, from its values alone.

The states move from start to end one at a time, and each move gives a column. The mean over the
two opposite orders is the symmetrised discrete gradient of Itoh and Abe (1988). It is continuous
across kinks. It equals the mean Jacobian for terms that are quadratic or depend on one state, and
otherwise agrees with it to second order.
"""

import numpy as np

from models.evaluation.derivatives.central import CentralDifferences
from models.evaluation.derivatives.fixed_steps import ROUGH_STEP
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from solvers.matrices.operator import Matrix


def increments(
    field: VectorField, start: np.ndarray, end: np.ndarray, pattern: JacobianPattern
) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the change of its row as its state moves: in rising and in falling order."""
    count = len(pattern.groups)
    has_moved = pattern.colours < np.arange(count + 1)[:, None]
    rising, falling = np.where(has_moved, end, start), np.where(has_moved[1:-1], start, end)
    rates = field.at(np.vstack([rising, falling]))
    back = np.vstack([rates[count], rates[count + 1 :], rates[0]])
    place = pattern.colours[pattern.columns], pattern.rows
    return np.diff(rates[: count + 1], axis=0)[place], -np.diff(back, axis=0)[place]


def discrete_gradient(
    field: VectorField, start: np.ndarray, end: np.ndarray, differences: CentralDifferences
) -> Matrix | None:
    """M from two evaluations for each state; None if the field is undefined at one of them."""
    middle, pattern = (start + end) / 2, differences.pattern
    if not differences.finest[0]:
        differences.jacobian(field, middle)
    # A move that rounding would swamp is widened about its middle, to a central difference.
    half, least = (end - start) / 2, np.maximum(differences.finest, ROUGH_STEP * np.abs(middle))
    is_short = np.abs(half) < least
    start, end = np.where(is_short, middle - least, start), np.where(is_short, middle + least, end)
    rising, falling = increments(field, start, end, pattern)
    values = (rising + falling) / (2 * (end - start)[pattern.columns])
    return pattern.matrix(values) if np.isfinite(values).all() else None
