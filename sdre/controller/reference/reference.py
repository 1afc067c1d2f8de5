"""Where the plant should be at each time, and the input that keeps it there."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TypeGuard

import numpy as np

from models.evaluation.calls import call_checked
from models.evaluation.equilibria.targets import Origin, SetPoint, Target, Waypoint
from models.evaluation.equilibria.trim import PartialState
from models.evaluation.plant import Plant
from models.evaluation.plot_layout import as_list
from sdre.controller.reference.angles import Angles
from sdre.controller.reference.paths import FunctionPath, TabulatedPath
from solvers.support.arguments import as_vector, require_double
from solvers.support.errors import SdreError
from solvers.support.warning import is_new, warn

# A constant state, a function of time, or a table of times and values.
SetPointLike = PartialState | Callable[[float], PartialState] | Mapping[str, object]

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
    ) -> None:
        self._plant, self._span, self._end = plant, span, end
        self.path: TabulatedPath | FunctionPath | None = None
        self.rest: Target | None = None
        self._latest: tuple[float, np.ndarray, Target] | None = None
        self._trimmed: tuple[list[object], np.ndarray] = [], np.empty(0)
        if isinstance(given, Mapping):
            self.path = TabulatedPath(given, self._complete, angles)
        elif callable(given):
            self._function = given
            self.path = FunctionPath(self._value, self._span, self._end)
        else:
            target = Origin(plant) if given is None else SetPoint(plant, given)
            self._state = target.y
            if given is None or not plant.is_time_varying:
                self.rest = target

    def state(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The state to be in, and its rate."""
        return self.path(t) if self.path else (self._state, np.zeros_like(self._state))

    def without_trim(self, t: float) -> np.ndarray:
        """A function's value with zeros for its free entries, which takes no trim."""
        function, complete = self._function, self._complete
        return call_checked("set_point", function, t, lambda y: complete(filled(y, 0.0)))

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
            target = Waypoint(self._plant, y, rate, t)
            self.warn_of_mismatch(target)
        self._latest = t, rate, target
        return target

    def waypoints(self, times: np.ndarray) -> Iterator[Waypoint]:
        """The targets at these times, unchecked."""
        return (Waypoint(self._plant, *self.state(t), t) for t in times.tolist())

    def mismatch(self, target: Waypoint) -> float:
        """The largest part of a rate that no input can give; zero if all are negligible."""
        return 0.0 if self._is_followable(target) else float(np.abs(target.mismatch).max())

    def _is_followable(self, target: Waypoint) -> bool:
        if target.relative_mismatch() <= FOLLOWABLE:
            return True
        # Every term of a row may pass through zero at once, and leave only the rate's own error.
        move = LATER * self._span
        t = target.t + (move if self._end is None or target.t + move <= self._end else -move)
        with suppress(SdreError):
            later = Waypoint(self._plant, *self.state(t), t)
            return target.relative_mismatch(later.terms) <= FOLLOWABLE
        return False

    def warn_of_mismatch(self, target: Waypoint) -> None:
        sizes = np.abs(target.mismatch)
        if is_new(UNFOLLOWABLE, sizes.max()) and not self._is_followable(target):
            warn(
                f"no input can follow set_point: at t = {target.t:.6g}, the best one leaves a "
                f"mismatch of {sizes.max():.3g} in the rate of y[{sizes.argmax()}], so an error "
                "will remain. Give a reference that obeys the plant's equations, such as "
                "velocities that are the derivatives of the positions",
                UNFOLLOWABLE,
                sizes.max(),
            )

    def _value(self, t: float) -> np.ndarray:
        def precise(value: object) -> np.ndarray:
            require_double(value, "it", "its rate", ", or give a table of times and values")
            return self._complete(value)

        return call_checked("set_point", self._function, t, precise)

    def _complete(self, value: object) -> np.ndarray:
        """The state, with any free entries taken from the equilibrium that has the others."""
        if not _has_free(value):
            return as_vector(value, "set_point", self._plant.size, fill=True)
        if list(value) != self._trimmed[0]:
            self._trimmed = list(value), SetPoint(self._plant, value).y
        return self._trimmed[1]


def filled(value: object, free: float) -> object:
    """A set-point with this number for its free entries."""
    return [free if entry is None else entry for entry in value] if _has_free(value) else value


def _has_free(value: object) -> TypeGuard[Sequence[object]]:
    is_list = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype("O")
    return is_list and any(entry is None for entry in as_list(value))
