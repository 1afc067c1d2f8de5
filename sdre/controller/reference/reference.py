"""Where the plant should be at each time, and the input that keeps it there."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeGuard

import numpy as np

from models.evaluation.calls import call_checked
from models.evaluation.equilibria.allocation import Allocation, Bounds
from models.evaluation.equilibria.outputs import output_equilibrium, within_bounds
from models.evaluation.equilibria.targets import Origin, SetPoint, Target, Waypoint
from models.evaluation.equilibria.trim import set_point_state
from models.evaluation.members import CachedCall
from models.evaluation.plant import Plant
from models.evaluation.plot_layout import as_list
from sdre.controller.reference.angles import Angles
from sdre.controller.reference.completion import MOST_INVERTED, CompletedPath
from sdre.controller.reference.output import Output, SignalLike, with_gaps
from sdre.controller.reference.paths import FunctionPath, TabulatedPath, table_rows
from solvers.matrices.convert import to_dense
from solvers.support.arguments import as_vector, require_double
from solvers.support.errors import PlantError, SdreError
from solvers.support.warning import is_new, warn

SetPointLike = SignalLike | Output

# A reference is followable if no more than this share of its rate is beyond the inputs.
FOLLOWABLE = 1e-4
# A mismatch is also compared with the rates at a time that is later by this share of the run.
LATER = 1e-2
UNFOLLOWABLE = "set_point cannot be followed"


class Reference:
    """The target at each time.

    Attributes
    ----------
    path
        Gives the state and its rate at a time; None if the state to reach is constant.
    rest
        The target, if neither it nor its input ever changes.
    """

    def __init__(
        self,
        given: SetPointLike | None,
        plant: Plant,
        angles: Angles | None,
        span: float,
        end: float | None,
        bounds: Bounds | None = None,
    ) -> None:
        self._plant, self._span, self._end, self._bounds = plant, span, end, bounds
        self._given = given
        self._rebuilt = partial(Reference, plant=plant, angles=angles, span=span, end=end)
        self._allocation = CachedCall(partial(Allocation, bounds=bounds))
        self.path: TabulatedPath | FunctionPath | CompletedPath | None = None
        self.rest: Target | None = None
        self._latest: tuple[float, np.ndarray, Target] | None = None
        self._trimmed: tuple[bytes, np.ndarray] = b"", np.empty(0)
        # The outputs that the set-point gives; None if it gives states.
        self._C: np.ndarray | None = None
        if isinstance(given, Output):
            self._C, given = given.rows(plant.size), given.value
        if isinstance(given, Mapping):
            self.path = self._table_path(given, angles)
        elif callable(given):
            self._function = given
            self.path = self._function_path()
        else:
            target: Target = Origin(plant) if given is None else self._set_point(given)
            self._state = target.y
            if given is None or not plant.is_time_varying:
                self.rest = target

    def within(self, bounds: Bounds) -> "Reference":
        """The same set-point, with the feed-forward shared among the inputs within these bounds."""
        rest = self.rest
        if rest is None or self._C is not None:
            return self._rebuilt(self._given, bounds=bounds)
        if (np.clip(rest.u, *bounds) == rest.u).all() or self._plant.is_time_varying:
            return self
        # Inputs that cannot be switched off may cancel each other at the origin.
        return self._rebuilt(0.0 if self._given is None else self._given, bounds=bounds)

    def holding_input(self, bounds: Bounds) -> np.ndarray | None:
        """The feed-forward within these bounds, or as near as can be; None if it moves."""
        rest = self.rest and self.within(bounds).rest
        return None if rest is None else rest.u

    def state(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The state to be in, and its rate."""
        return self.path(t) if self.path else (self._state, np.zeros_like(self._state))

    def without_trim(self, t: float) -> np.ndarray:
        """The state as far as it can be had without a trim for each time, and else zeros."""
        if isinstance(self.path, CompletedPath):
            return self.path(t)[0]
        value = np.nan_to_num(call_checked("set_point", self._function, t, self._entries))
        return value if self._C is None else value / (self._C**2).sum(axis=1) @ self._C

    def at(self, t: float) -> Target:
        if self.rest is not None:
            return self.rest
        latest = self._latest
        if latest is not None and latest[0] == t:
            return latest[2]
        y, rate = self.state(t)
        is_still = latest is not None and not (self._plant.is_time_varying or rate.any())
        if latest and is_still and not latest[1].any() and np.array_equal(y, latest[2].y):
            target = latest[2]
        else:
            target = Waypoint(self._plant, y, rate, t, self._allocation)
            self.warn_of_mismatch(target)
        self._latest = t, rate, target
        return target

    def waypoint(self, t: float) -> Waypoint:
        """The target at this time, unchecked."""
        return Waypoint(self._plant, *self.state(t), t, self._allocation)

    def waypoints(self, times: np.ndarray) -> Iterator[Waypoint]:
        """The targets at these times, unchecked."""
        return (self.waypoint(t) for t in times.tolist())

    def mismatch(self, target: Waypoint) -> float:
        """The largest part of a rate that no input can give; zero if all are negligible."""
        return 0.0 if self._is_followable(target) else float(np.abs(target.mismatch).max())

    def _is_followable(self, target: Waypoint) -> bool:
        if target.relative_mismatch() <= FOLLOWABLE:
            return True
        if isinstance(self.path, CompletedPath):
            speeds, mass = self.path.speeds(target.t), self._plant.mass
            terms = speeds if mass is None else np.abs(to_dense(mass.E)) @ speeds
            return target.relative_mismatch(terms) <= FOLLOWABLE
        # Every term of a row may pass through zero at once, and leave only the rate's own error.
        move = LATER * self._span
        t = target.t + (move if self._end is None or target.t + move <= self._end else -move)
        with suppress(SdreError):
            later = self.waypoint(t)
            return target.relative_mismatch(later.terms) <= FOLLOWABLE
        return False

    def warn_of_mismatch(self, target: Waypoint) -> None:
        sizes = np.abs(target.mismatch)
        if is_new(UNFOLLOWABLE, sizes.max()) and not self._is_followable(target):
            remedy = (
                "Give a reference that obeys the plant's equations, such as velocities that are "
                "the derivatives of the positions"
            )
            if isinstance(self.path, CompletedPath):
                remedy = "No path of the other states was found; give fewer or gentler outputs"
            elif self._trimmed[0] and not self._can_invert:
                remedy = (
                    f"Above {MOST_INVERTED} states and inputs, the states that are not given are "
                    "those of equilibria; give them all, or move the set_point more slowly"
                )
            warn(
                f"no input can follow set_point: at t = {target.t:.6g}, the best one leaves a "
                f"mismatch of {sizes.max():.3g} in the rate of y[{sizes.argmax()}], so an error "
                f"will remain. {remedy}",
                UNFOLLOWABLE,
                sizes.max(),
            )

    def _set_point(self, given: object) -> SetPoint:
        plant = self._plant
        is_partial = self._C is not None or _has_free(given)
        y = self._complete(given) if is_partial else set_point_state(plant, given)
        return SetPoint(plant, y, self._bounds)

    def _table_path(
        self, table: Mapping[str, object], angles: Angles | None
    ) -> TabulatedPath | CompletedPath:
        """Rows are completed one by one if they are steps, or leave different entries free."""
        gaps = np.isnan([self._entries(row) for row in table_rows(table)])
        is_partial = self._C is not None or gaps.any()
        is_moving = table.get("interpolation") != "step" and gaps.size and (gaps == gaps[0]).all()
        if not (is_partial and is_moving and self._can_invert):
            return TabulatedPath(table, self._complete, angles)
        angles = angles if angles is None or self._C is None else angles.among(self._C)
        given = TabulatedPath(table, lambda row: np.nan_to_num(self._entries(row)), angles)
        return self._completed(lambda t: np.where(gaps[0], np.nan, given(t)[0]), given.times)

    def _function_path(self) -> FunctionPath | CompletedPath:
        is_partial = self._C is not None
        with suppress(PlantError), np.errstate(all="ignore"):  # A loop need not start at t = 0.
            is_partial = is_partial or bool(np.isnan(self._signal(0.0)).any())
        if is_partial and self._can_invert:
            return self._completed(self._signal, np.empty(0))
        return FunctionPath(self._value, self._span, self._end)

    @property
    def _can_invert(self) -> bool:
        return self._plant.size + self._plant.inputs <= MOST_INVERTED

    def _completed(self, signal: Callable[[float], np.ndarray], knots: np.ndarray) -> CompletedPath:
        plant = self._plant
        C = np.eye(plant.size) if self._C is None else self._C
        return CompletedPath(plant, C, signal, self._equilibrium, knots, self._span, self._end)

    def _signal(self, t: float) -> np.ndarray:
        return call_checked("set_point", self._function, t, lambda v: self._entries(_precise(v)))

    def _value(self, t: float) -> np.ndarray:
        return call_checked("set_point", self._function, t, lambda v: self._complete(_precise(v)))

    def _entries(self, value: object) -> np.ndarray:
        """The states or the outputs that are given, with NaN for the free ones."""
        if self._C is None:
            return with_gaps(value, "set_point", self._plant.size)
        return with_gaps(value, "set_point's value", len(self._C))

    def _complete(self, value: object) -> np.ndarray:
        """The state, with whatever is not given taken from an equilibrium."""
        if self._C is None and not _has_free(value):
            return as_vector(value, "set_point", self._plant.size, fill=True)
        return self._equilibrium(self._entries(value))

    def _equilibrium(self, entries: np.ndarray) -> np.ndarray:
        plant = self._plant
        if entries.tobytes() != self._trimmed[0]:
            if self._C is not None:
                guesses = [np.zeros(plant.size), plant.first.y, np.ones(plant.size)]
                y = output_equilibrium(plant, self._C, entries, guesses, self._bounds, "set_point")
            else:
                y = set_point_state(plant, [None if np.isnan(v) else v for v in entries.tolist()])
                y = within_bounds(plant, y, np.isnan(entries), self._bounds)
            self._trimmed = entries.tobytes(), y
        return self._trimmed[1]


def _precise(value: object) -> object:
    require_double(value, "it", "its rate", ", or give a table of times and values")
    return value


def filled(value: object, free: float) -> object:
    """A set-point with this number for its free entries."""
    return [free if entry is None else entry for entry in value] if _has_free(value) else value


def _has_free(value: object) -> TypeGuard[Sequence[object]]:
    is_list = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype("O")
    return is_list and any(entry is None for entry in as_list(value))
