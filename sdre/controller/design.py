"""A controller's options, checked as far as they can be without a state."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from models.arguments import as_model, state_count
from models.evaluation.plant import Plant
from models.model import Model
from sdre.controller.actuation.limits import LimitsLike
from sdre.controller.estimation.observer import Observer
from sdre.controller.integral import Integral
from sdre.controller.reference.angles import AnglesLike
from sdre.controller.reference.output import Output
from sdre.controller.reference.reference import SetPointLike, filled
from solvers.base import Solver
from solvers.matrices.operator import MatrixLike
from solvers.registry import get_solver
from solvers.support.arguments import as_flag, as_number, as_positive, as_vector, check_choice
from solvers.support.errors import InputError

Part = TypeVar("Part", Integral, Observer)
# With this many inputs on their way, one sample takes about a second.
MOST_QUEUED = 10_000


@dataclass(kw_only=True)
class Design:
    """The arguments of `Controller`. Pairs that cannot work together are refused here.

    Each field is a parameter of both `Controller` and `simulate`, and so a key of a scenario.
    The types are those after `__post_init__`, which converts the other forms that a user may give.
    """

    model: Model
    solver: Solver = field(default_factory=lambda: get_solver("auto"))
    set_point: SetPointLike | None = None
    limits: LimitsLike | None = None
    rate_limits: LimitsLike | None = None
    delay: float | None = None
    fixed_gain: bool = False
    hold_gain: bool = False
    integral: Integral | None = None
    observer: Observer | None = None
    angles: AnglesLike | None = None
    sample_period: float | None = None
    discrete: bool = False
    terminal_weight: MatrixLike | None = None
    t_final: float | None = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """From the ``locals()`` of a function that has a parameter for each field."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls)})

    def __post_init__(self) -> None:
        self.model, self.solver = as_model(self.model), get_solver(self.solver)
        for name in ("fixed_gain", "hold_gain", "discrete"):
            setattr(self, name, as_flag(getattr(self, name), name))
        for name in ("sample_period", "t_final"):
            if getattr(self, name) is not None:
                setattr(self, name, as_positive(getattr(self, name), name))
        if self.delay is not None:
            if as_number(self.delay, "delay") < 0:
                raise InputError(f"delay must not be negative, but is {self.delay!r}")
            self.delay = float(self.delay) or None
        self.integral = _as_part(self.integral, Integral, "integral")
        self.observer = _as_part(self.observer, Observer, "observer")

        if self.discrete and self.sample_period is None:
            raise InputError("discrete designs for a held input, so give sample_period too")
        if self.delay and self.sample_period and self.delay > MOST_QUEUED * self.sample_period:
            raise InputError(
                f"delay must be at most {MOST_QUEUED} times sample_period, since each sample "
                "predicts through every input on its way; sample less often"
            )
        if self.terminal_weight is not None and self.t_final is None:
            raise InputError("terminal_weight weighs the state at the end, so give t_final too")
        if self.has_dense_law and self.solver.name not in ("auto", "dense"):
            raise InputError(
                f"solver {self.solver.name!r} cannot be used with "
                f"{'discrete' if self.discrete else 'terminal_weight'}, which has a dense method "
                "of its own; leave solver out"
            )

    @property
    def time_span(self) -> float:
        """How long the loop runs, or a guess where it has no end."""
        return self.t_final or 1000 * (self.sample_period or 1e-3)

    @property
    def held_period(self) -> float | None:
        """The period that the gains are designed for; None in a continuous design."""
        return self.sample_period if self.discrete else None

    @property
    def has_dense_law(self) -> bool:
        """Whether the gain comes from another equation than the continuous algebraic one."""
        return self.discrete or self.terminal_weight is not None

    def guessed_state(self, measurements: int | None) -> np.ndarray:
        """A state at which the plant is defined, for when none has been measured."""
        model, observer = self.model, self.observer
        shape = np.shape(cast(ArrayLike, observer.C)) if observer else ()
        size = model.state_size or (shape[-1] if shape else measurements)
        if isinstance(self.set_point, Output) and self.set_point.states:
            size = model.state_size or self.set_point.states
        elif observer and not model.state_size and (observer.function or size is None):
            states = [np.asarray(y, object) for y in (observer.y0, model.y0, self.set_point)]
            size = state_count(model) or next((len(y) for y in states if y.ndim == 1), None)
            if size is None:
                raise InputError(
                    "observer's y0 is needed as a vector, since neither the model nor C says how "
                    "many states there are"
                )
        if size is None:
            raise InputError("inputs is needed, since the model does not say how many states")
        rests = [filled(self.set_point, value) for value in (0.0, 1.0)]
        for given in (observer and observer.y0, model.y0, *rests, 0.0):
            with suppress(InputError), np.errstate(all="ignore"):
                y = as_vector(given, "y", size, fill=True)
                Plant(model, y)
                return y
        return np.ones(size)


def _as_part(value: object, kind: type[Part], name: str) -> Part | None:
    """The object itself, or one made from a mapping of its arguments."""
    if value is None or isinstance(value, kind):
        return value
    if not isinstance(value, Mapping) or "C" not in value:
        raise InputError(
            f"{name} must be an sdre.{kind.__name__}, or its arguments with C among them"
        )
    for key in value:
        check_choice(f"{name}'s key", key, [each.name for each in fields(kind)])
    return kind(**value)
