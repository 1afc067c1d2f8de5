"""Carry an estimate over one interval of constant input, however stiff the model is."""

import numpy as np

from models.evaluation.plant import OUTGROWN, Plant
from solvers.matrices.factorisations.shifted import Pencil
from solvers.support.errors import PlantError, SingularError

# The error allowed is the sum of these shares of the distance from the target and of the estimate.
DISTANCE_TOLERANCE, ESTIMATE_TOLERANCE = 1e-7, 1e-10
MOST_SUBSTEPS = 6
MOST_HALVINGS = 30


class Predictor:
    """Linearly implicit Euler steps, extrapolated (Deuflhard, 1985).

    They keep their order with any Jacobian, so one Jacobian and its factors serve until they fail.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._pencil: Pencil | None = None
        self._deviations: np.ndarray | None = None

    def follow(self, distance: np.ndarray) -> None:
        """Take note of how far the estimate is from its target."""
        known = 0.0 if self._deviations is None else self._deviations
        if (distance > OUTGROWN * known + self._plant.rounding).any():
            self._deviations = self._plant.scale_for(np.maximum(distance, known))

    def __call__(
        self, t: float, y: np.ndarray, u: np.ndarray, span: float, depth: int = 0
    ) -> np.ndarray:
        plant, fault = self._plant, None
        # Intervals that differ only by the rounding of t should share their factorisations.
        nominal = float(f"{span:.9g}")
        for _ in range(1 if plant.is_linear or self._pencil is None else 2):
            if self._pencil is None:
                self._pencil = Pencil(plant.jacobian_at(plant.at(y, t), u), plant.E)
            try:
                reached = self._extrapolate(self._pencil, t, y, u, span, nominal)
            except (PlantError, SingularError) as error:
                reached, fault = None, error
            if reached is not None:
                return reached
            self._pencil = self._pencil if plant.is_linear else None
        if depth == MOST_HALVINGS:
            raise fault or PlantError(f"the estimate blew up at t = {t:.6g}; sample more often")
        middle = self(t, y, u, span / 2, depth + 1)
        return self(t + span / 2, middle, u, span / 2, depth + 1)

    def _extrapolate(
        self, pencil: Pencil, t: float, y: np.ndarray, u: np.ndarray, span: float, nominal: float
    ) -> np.ndarray | None:
        plant, first = self._plant, self._plant.at(y, t).rhs(u)
        row: list[np.ndarray] = []  # The latest row of the extrapolation table.
        for count in range(1, MOST_SUBSTEPS + 1):
            solve = pencil.factor(count / nominal).solve
            state = y + span / nominal * solve(first)
            for k in range(1, count):
                state = state + span / nominal * solve(plant.at(state, t + span * k / count).rhs(u))
            above, row = row, [state]
            for k, coarse in enumerate(above, 1):
                row.append(row[-1] + (row[-1] - coarse) * (count - k) / k)
            deviations = self._plant.scale if self._deviations is None else self._deviations
            allowed = DISTANCE_TOLERANCE * (np.abs(row[-1] - y) + deviations)
            allowed += ESTIMATE_TOLERANCE * np.abs(y)
            if above and (np.abs(row[-1] - row[-2]) <= allowed).all():
                return row[-1]
        return None
