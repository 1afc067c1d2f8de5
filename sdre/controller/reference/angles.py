"""States whose error is taken modulo 2π."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral

import numpy as np

from models.evaluation.plant import Plant
from models.evaluation.plot_layout import as_list
from solvers.support.errors import InputError, PlantError
from solvers.support.warning import warn

# States by index or by name.
AnglesLike = Sequence[int | str] | np.ndarray | int | str

TURN = 2 * np.pi
# A whole turn may change the plant's rate by this share of what a fraction of a turn does.
PERIODIC = 1e-6
# A table's angle may turn this many times faster across ±π than anywhere else.
PACE = 2.0
# A column of rounded angles may span more than a turn by this share.
ROUNDED = 1e-2


class Angles:
    """The indices of a plant's angles, given by number or by name."""

    def __init__(self, given: AnglesLike, plant: Plant) -> None:
        names = getattr(plant.model, "state_names", None)
        names = [] if names is None else list(names)
        listed = as_list(given)
        indices = [names.index(e) if isinstance(e, str) and e in names else e for e in listed]
        for index in indices:
            is_valid = isinstance(index, Integral) and 0 <= int(index) < plant.size
            if not is_valid or isinstance(index, bool):
                raise InputError(
                    f"angles must list states, by their names or by indices from 0 to "
                    f"{plant.size - 1}, but has {index!r}"
                )
        self.indices = np.unique(np.array(indices, dtype=int))
        with suppress(PlantError), np.errstate(all="ignore"):
            self._check_period(plant)

    def nearest(self, y: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The state with whole turns taken off, to lie within half a turn of the target."""
        turns = np.round((y[self.indices] - target[self.indices]) / TURN)
        if not turns.any():
            return y
        y = y.copy()
        y[self.indices] -= TURN * turns
        return y

    def among(self, C: np.ndarray) -> "Angles":
        """The angles among the outputs C y: those that are one angle as it stands."""
        other, is_one_state = copy.copy(self), np.count_nonzero(C, axis=1) == 1
        other.indices = np.flatnonzero(is_one_state & (np.abs(C[:, self.indices]) == 1).any(axis=1))
        return other

    def unwrapped(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A table's rows, with the turns put back that an angle drops at ±π, or at 0 and 2π.

        A change of over half a turn is such a drop if the short way round fits the column's pace.
        """
        values, spans = values.copy(), np.diff(times)
        for index in self.indices:
            column = values[:, index]
            changes = np.diff(column)
            turns = np.round(changes / TURN) * (spans > 0)
            if not turns.any() or np.ptp(column) > TURN * (1 + ROUNDED):
                continue
            paces = np.abs(changes - TURN * turns) / np.where(spans > 0, spans, np.inf)
            fastest = paces[turns == 0].max(initial=0.0)
            is_drop = (paces <= PACE * fastest) & (fastest > 0)
            # Exactly one turn is a ramp through a revolution, or no motion at all.
            is_doubtful = (turns != 0) & ~is_drop & (paces > 0)
            if is_doubtful.any():
                row = int(is_doubtful.argmax())
                warn(
                    f"set_point's angle y[{index}] goes from {column[row]:.6g} to "
                    f"{column[row + 1]:.6g} after t = {times[row]:.6g}, and is taken the long way "
                    "round, as written. If that is meant, add a row halfway; for the short way, "
                    f"write {column[row + 1] - TURN * turns[row]:.6g}"
                )
            column[1:] -= TURN * np.cumsum(turns * is_drop)
        return values

    def _check_period(self, plant: Plant) -> None:
        def rate(turns: float) -> np.ndarray:
            moved = plant.first.y.copy()
            # Each angle turns by its own count, or coupled ones would hide each other.
            moved[self.indices] += 0.3 + TURN * turns * (1 + np.arange(len(self.indices)) % 3)
            point = plant.at(moved)
            return np.array([point.drift, point.B @ np.linspace(1, 2, plant.inputs)])

        first = rate(0.0)
        if (abs(rate(1.0) - first) > PERIODIC * (abs(rate(0.27) - first) + abs(first))).any():
            warn(
                f"{plant.name} does not repeat when its angles {self.indices.tolist()} turn by 2π, "
                "so the control is right only within half a turn of the target; list only "
                "angles in radians that enter the plant through sines and cosines"
            )
