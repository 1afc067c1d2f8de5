"""Carry an estimate over one interval of constant input, however stiff the model is."""

import numpy as np

from models.evaluation.plant import Plant
from models.faults import PlantError
from solvers.matrices.errors import SingularError
from solvers.matrices.factorisations.shifted import Pencil

# The error allowed, as a share of the distance from the target, and at least of the estimate.
TOLERANCE, FINEST = 1e-7, 1e-10
# That distance is spread over the states again when it outgrows itself by this factor.
OUTGROWN = 10.0
MOST_SUBSTEPS = 6
MOST_HALVINGS = 30


class Predictor:
    """Linearly implicit Euler steps, extrapolated (Deuflhard, 1985).

    They keep their order with any Jacobian, so one Jacobian and its factors serve until they fail.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._pencil: Pencil | None = None
        self._spreads: np.ndarray | None = None

    def follow(self, distance: np.ndarray) -> None:
        """Take note of how far the estimate is from its target."""
        known = 0.0 if self._spreads is None else self._spreads
        if (distance > OUTGROWN * known + self._plant.rounding).any():
            self._spreads = self._plant.scale_for(np.maximum(distance, known))

    def __call__(
        self, t: float, y: np.ndarray, u: np.ndarray, span: float, depth: int = 0
    ) -> np.ndarray:
        plant, fault = self._plant, None
        # Rounded, so that intervals which differ by the rounding of t share their factors.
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
        def force(time: float, state: np.ndarray) -> np.ndarray:
            point = self._plant.at(state, time)
            return point.drift + point.B @ u

        first, row = force(t, y), []  # type: ignore[var-annotated]
        for count in range(1, MOST_SUBSTEPS + 1):
            solve = pencil.factor(count / nominal).solve
            state = y + span / nominal * solve(first)
            for k in range(1, count):
                state = state + span / nominal * solve(force(t + span * k / count, state))
            above, row = row, [state]
            for k, coarse in enumerate(above, 1):
                row.append(row[-1] + (row[-1] - coarse) * (count - k) / k)
            spreads = self._plant.scale if self._spreads is None else self._spreads
            allowed = TOLERANCE * (np.abs(row[-1] - y) + spreads) + FINEST * np.abs(y)
            if above and (np.abs(row[-1] - row[-2]) <= allowed).all():
                return row[-1]
        return None
