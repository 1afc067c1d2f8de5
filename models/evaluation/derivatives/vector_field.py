"""A vector function of the state, to be probed at many points."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from solvers.matrices.operator import Apply, Matrix

# More random directions would miss a row's terms less often, at one evaluation each.
PROBES = 3


class VectorField:
    """A function from states to rates.

    Parameters
    ----------
    checked
        Takes one state, and raises a `PlantError` that explains any fault.
    unchecked
        The same without the checks, which would cost more than a small function itself.
    batch
        Takes states as the rows of an array.
    height
        The length of a value, if it is not that of the argument.

    Attributes
    ----------
    magnitude
        For each row, the size of any terms known to cancel inside the function.
    jacobian
        The exact Jacobian as a function of the state, or None.
    """

    def __init__(
        self,
        checked: Apply,
        unchecked: Callable[[np.ndarray], object] | None = None,
        batch: Apply | None = None,
        height: int | None = None,
    ) -> None:
        self.checked, self._unchecked, self._batch = checked, unchecked or checked, batch
        self._height = height
        self.magnitude: np.ndarray | float = 0.0
        self.jacobian: Callable[[np.ndarray], Matrix] | None = None

    def __add__(self, other: "VectorField") -> "VectorField":
        return VectorField(
            lambda y: self.checked(y) + other.checked(y),
            batch=lambda points: self.at(points) + other.at(points),
        )

    def at(self, points: np.ndarray) -> np.ndarray:
        """The rates at the rows of `points`, with NaN wherever the function fails."""
        height = self._height or points.shape[1]
        rates = np.empty((len(points), height))
        with np.errstate(all="ignore"):
            if self._batch is not None:
                with suppress(Exception):
                    return self._batch(points)
            for i, point in enumerate(points.copy()):
                try:
                    rates[i] = np.asarray(self._unchecked(point), float).reshape(height)
                except MemoryError:
                    raise
                except Exception:
                    rates[i] = np.nan
        return rates

    def spread(self, y: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """About how much each row changes if every state moves by its `slack`.

        The directions are random, since stiff terms cancel along a smooth one.
        """
        random = np.random.default_rng(0)
        shape = (PROBES, len(y))
        moves = random.uniform(0.5, 2, shape) * random.choice([-1.0, 1.0], shape) * slack
        rates = self.at(y + np.vstack([0 * y, moves, np.abs(moves[0]), -np.abs(moves[0])]))
        changes = np.abs(rates[1:] - rates[0])
        return np.max(changes, axis=0, where=np.isfinite(changes), initial=0.0)
