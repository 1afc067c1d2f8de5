"""A controller as a python-control system."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from sdre.controller.sampling import Sampler, instant
from solvers.support.errors import InputError, PlantError, RiccatiError
from solvers.support.warning import WarningLog

if TYPE_CHECKING:
    from control import NonlinearIOSystem

# A sampled system knows its first sample by its states of zero, whatever the time is. A loop that
# has rested since then keeps this negligible value in their place.
STARTED = 1e-300


def as_iosystem(
    current: Callable[[], Sampler],
    log: WarningLog,
    inputs: list[str],
    outputs: Sequence[str] | None,
    name: str | None,
    custom: Callable[..., np.ndarray] | None,
) -> "NonlinearIOSystem":
    """Its states are the controller state less the initial one, so that they start from zero.

    `current` gives the controller's sampler, which is replaced when one of its options is.
    `custom` is a subclass's own way from a state to an input.
    """
    control, feedback = python_control("to_iosystem"), current().feedback
    plant, period = feedback.plant, feedback.design.sample_period
    start = feedback.initial_state(0.0)
    outputs = signal_names(plant.inputs if outputs is None else outputs, "u")
    if len(inputs) != feedback.measurements:
        raise InputError(f"inputs must have {feedback.measurements} names, not {len(inputs)}")
    if len(outputs) != plant.inputs:
        raise InputError(f"outputs must have {plant.inputs} names, not {len(outputs)}")

    def respond(t: float, x: np.ndarray, y: np.ndarray, advance: bool) -> np.ndarray:
        sampler, controller_state, y = current(), start + x, np.array(y, dtype=float)
        feedback = sampler.feedback
        if custom is not None:
            return custom(y, t) if feedback.is_time_varying else custom(y)
        if period is not None:
            t, has_started = instant(0, period, t), bool(np.any(x))
            controller_state = controller_state if has_started else feedback.initial_state(t)
            sample = sampler.take(t, y, controller_state, period if has_started else 0.0)
            if not advance:
                return sample.u
            following = sampler.carry(sample, t + period) - start
            return following if following.any() else following + STARTED
        action = feedback.act(t, y, controller_state)
        if not advance:
            return action.u
        rate = feedback.state_rhs(action, y, controller_state)
        if feedback.estimates and plant.mass is not None:
            rate[: plant.size] = plant.mass.solve(rate[: plant.size])
        return rate

    def update(t: float, x: np.ndarray, y: np.ndarray, _: object) -> np.ndarray:
        with log:
            return respond(t, x, y, True)

    def output(t: float, x: np.ndarray, y: np.ndarray, _: object) -> np.ndarray:
        with log, np.errstate(all="ignore"):
            try:
                return respond(t, x, y, False)
            except (PlantError, RiccatiError):
                # An interconnection finds its signals by iterating from zero, where the plant
                # need not be defined. That first answer is never used.
                if np.any(y):
                    raise
                return np.zeros(plant.inputs)

    estimates, integrals = feedback.estimates, feedback.integrals
    states = signal_names(estimates, "estimate") + signal_names(integrals, "integral")
    options: dict[str, object] = {"states": states} if states else {}
    if states or period is not None:
        options["dt"] = period or 0
    return control.nlsys(
        update if states else None, output, inputs=inputs, outputs=outputs, name=name, **options
    )


def python_control(user: str) -> ModuleType:
    """The optional package python-control, for the function called `user`."""
    try:
        import control
    except ImportError:
        raise InputError(f"{user} needs python-control: pip install control") from None
    return control


def signal_names(names: int | Sequence[str], prefix: str) -> list[str]:
    if isinstance(names, int | np.integer):
        return [f"{prefix}[{i}]" for i in range(names)]
    return [names] if isinstance(names, str) else list(names)
