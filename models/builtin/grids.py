"""Finite differences on the unit interval or square, for fields that vanish on the walls."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp

from models.evaluation.members import copied
from solvers.support.arguments import check_count
from solvers.support.memory import require_memory

# The matrices and the integrator's work arrays, without the solver or the samples.
BYTES_PER_STATE = 1000


def count_states(n: int, dimensions: int, fields: int = 1) -> int:
    """The size of a plant with n points a side, which must fit in memory."""
    check_count("n", n, 2)
    states = fields * int(n) ** dimensions
    require_memory(BYTES_PER_STATE * states, f"n = {n}", "choose a smaller n")
    return states


class UnitGrid:
    """The n inner points a side. The first coordinate runs fastest through the states."""

    def __init__(self, n: int, dimensions: int) -> None:
        self.n, self.size, self.spacing = int(n), int(n) ** dimensions, 1 / (n + 1)
        self.cell = self.spacing**dimensions
        side = self.spacing * np.arange(1, n + 1)
        self.points = np.stack([axis.ravel() for axis in np.meshgrid(*[side] * dimensions)])

    def transport(self, diffusion: float, wind: Sequence[float]) -> sp.csr_array:
        """diffusion Δ − wind · ∇, by central differences."""
        h, shape = self.spacing, (self.n, self.n)
        second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=shape) / h**2
        first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=shape) / (2 * h)
        along = [diffusion * second - speed * first for speed in wind]
        return sp.csr_array(reduce(sp.kronsum, along))

    def disc(self, centre: Sequence[float], radius: float) -> np.ndarray:
        """Which points lie within `radius` of `centre`; at least the nearest one."""
        distance = np.linalg.norm(self.points.T - centre, axis=1)
        return (distance < radius) | (distance == distance.min())

    def layout(self) -> dict[str, object]:
        extent = [self.spacing, 1 - self.spacing]
        if len(self.points) == 1:
            return {"kind": "line", "extent": extent}
        return {"kind": "grid", "shape": [self.n, self.n], "extent": extent * 2}


class ShiftedDiagonal:
    """A constant sparse matrix, to which a call adds values along the start of its diagonal."""

    def __init__(self, matrix: sp.csr_array) -> None:
        # The NaNs mark the diagonal, and keep a place for it where it is zero.
        self._matrix = sp.csr_array(matrix + np.nan * sp.eye_array(matrix.shape[0]))
        self._matrix.sum_duplicates()
        self._diagonal = np.flatnonzero(np.isnan(self._matrix.data))
        self._matrix.data[self._diagonal] = matrix.diagonal()

    def __call__(self, values: np.ndarray) -> sp.csr_array:
        matrix = copied(self._matrix)
        matrix.data[self._diagonal[: len(values)]] += values
        return matrix
