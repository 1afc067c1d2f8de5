"""One-sided differences, for the rough Jacobian that an implicit integrator needs."""

from collections.abc import Callable

import numpy as np

# A step above this share of its own state may see curvature, as that of a trace species does.
CURVED = 1e-3
# Such a step is shortened by this factor, at most so often. Each time costs one more Jacobian.
SHORTER, SHORTENINGS = 100.0, 4


def refined_quotients(
    quotients: Callable[[np.ndarray], np.ndarray],
    y: np.ndarray,
    steps: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """The Jacobian's entries, each column from the longest step that a shorter one agrees with.

    `quotients` gives the difference quotients for a vector of steps, and `columns` is the state
    that each of them belongs to. A column has one step, so that it keeps conservation laws.
    """

    def has_any(marks: np.ndarray) -> np.ndarray:
        return np.bincount(columns, marks, len(y)) > 0

    slopes, is_open = quotients(steps), y != 0
    for _ in range(SHORTENINGS):
        is_open &= np.abs(steps) > CURVED * np.abs(y)
        if not is_open.any():
            break
        steps = np.where(is_open, steps / SHORTER, steps)
        finer = quotients(steps)
        is_open &= has_any(np.abs(finer - slopes) > CURVED * np.abs(slopes))
        is_open &= ~has_any((finer == 0) & (slopes != 0))  # Lost in rounding.
        slopes = np.where(is_open[columns], finer, slopes)
    return slopes
