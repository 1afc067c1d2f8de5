"""Large plants with few inputs and few outputs, against pyMOR."""

import numpy as np
import scipy.sparse as sp

from models.convection import HEATER_RADIUS, HEATERS, SENSOR_RADIUS, SENSORS
from models.stencils import UnitGrid


def heated_flow(n: int, dimensions: int = 2) -> tuple[sp.csr_array, np.ndarray, np.ndarray, float]:
    """A, B, C and R of `Convection2D` with sensors, at rest; or of the like on a cube."""
    grid = UnitGrid(n, 2)
    A, points = grid.transport(0.04, [0.3, -0.3]) + 2.3 * sp.eye_array(n * n), grid.points.T
    if dimensions == 3:
        line = UnitGrid(n, 1)
        A = sp.kronsum(A, line.transport(0.04, [0.1]) + 0.5 * sp.eye_array(n))
        points = np.c_[np.tile(points, (n, 1)), np.repeat(line.points[0], n * n)]

    def balls(
        centres: list[tuple[float, float]], heights: list[float], radius: float
    ) -> np.ndarray:
        offsets = points - np.c_[centres, heights][:, None, :dimensions]
        return 1.0 * (np.linalg.norm(offsets, axis=2) < radius)

    C = balls(SENSORS, [0.5, 0.4, 0.7], SENSOR_RADIUS)
    B = balls(HEATERS, [0.5] * 4, HEATER_RADIUS).T
    return sp.csr_array(A), B, C / C.sum(axis=1, keepdims=True), 0.1
