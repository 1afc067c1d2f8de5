"""A controller as a python-control system."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from sdre.controller.actuation.delay import regular_queue, spans
from sdre.controller.estimation.gaps import MOST_STATES, NOTHING
from sdre.controller.estimation.sensors import as_reading
from sdre.controller.feedback import Feedback
from sdre.controller.sampling import Sample, Sampler, instant
from solvers.checks.accuracy import allowed_error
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
    applied: Sequence[str] | None,
    name: str | None,
    custom: Callable[..., np.ndarray] | None,
) -> "NonlinearIOSystem":
    """Its states are the controller state less the initial one, so that they start from zero.

    `current` gives the controller's sampler, which is replaced when one of its options is.
    `custom` is a subclass's own way from a state to an input.
    """
    control, feedback = python_control("to_iosystem"), current().feedback
    plant, period = feedback.plant, feedback.design.sample_period
    if period is None and (feedback.design.delay or feedback.rate_limits):
        option = "delay" if feedback.design.delay else "rate_limits"
        raise InputError(
            f"to_iosystem needs sample_period for {option}, since a continuous-time system of "
            "python-control cannot remember its past outputs"
        )
    start, memory = feedback.initial_state(0.0), SampleMemory(feedback)
    overrides = [] if applied is None else signal_names(applied, "applied")
    if applied is not None and len(overrides) != plant.inputs:
        raise InputError(f"applied must have {plant.inputs} names, not {len(overrides)}")
    outputs = signal_names(plant.inputs if outputs is None else outputs, "u")
    if len(inputs) != feedback.measurements:
        raise InputError(f"inputs must have {feedback.measurements} names, not {len(inputs)}")
    if len(outputs) != plant.inputs:
        raise InputError(f"outputs must have {plant.inputs} names, not {len(outputs)}")

    def respond(t: float, x: np.ndarray, signals: np.ndarray, advance: bool) -> np.ndarray:
        sampler, controller_state = current(), start + x[: len(start)]
        y, sent = np.array(signals[: len(inputs)], float), np.array(signals[len(inputs) :], float)
        feedback = sampler.feedback
        if custom is not None:
            return custom(y, t) if feedback.is_time_varying else custom(y)
        if np.isnan(y).any() and not memory.has_gaps:
            as_reading(y, len(y), bool(feedback.estimator))
            raise InputError(
                "a reading is NaN, and this system has no states for missing readings; give the "
                "observer a period or a dropout, or call the Controller itself"
            )
        if period is not None:
            t, elapsed = instant(0, period, t), period if np.any(x) else 0.0
            last = memory.unpacked(x[len(start) :], t) if elapsed else sampler.before_first(t)
            if feedback.estimator:
                y = feedback.estimator.imperfections.with_gaps(y, abs(round(t / period)))
            carried = controller_state if elapsed else last.controller_state
            sample = sampler.take(t, y, last, elapsed, carried)
            if not advance:
                return sample.u
            sample = sampler.overridden(sample, sent) if overrides else sample
            carried = sampler.carry(sample, t + period) - start
            following = np.concatenate([carried, memory.packed(sample)])
            return following if following.any() else following + STARTED
        if not advance:
            return sampler.input(t, y, controller_state)
        return sampler.rate(t, y, controller_state, sent if overrides else None)

    def update(t: float, x: np.ndarray, y: np.ndarray, _: object) -> np.ndarray:
        with log:
            return respond(t, x, y, True)

    latest = np.empty(0), np.empty(0)

    def repeatable(arguments: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The last output, if the same call has given it again to within the solver's accuracy.

        An interconnection repeats a call until not one bit changes, which a warm start prevents.
        """
        nonlocal latest
        accuracy = allowed_error(current().feedback.design.solver.tol) * np.max(np.abs(u))
        if not (np.array_equal(arguments, latest[0]) and np.abs(u - latest[1]).max() <= accuracy):
            latest = arguments, np.array(u)
        return latest[1].copy()

    def output(t: float, x: np.ndarray, y: np.ndarray, _: object) -> np.ndarray:
        with log, np.errstate(all="ignore"):
            try:
                return repeatable(np.hstack([t, x, y]), respond(t, x, y, False))
            except (PlantError, RiccatiError):
                # An interconnection finds its signals by iterating from zero, where the plant
                # need not be defined. That first answer is never used.
                if np.any(y):
                    raise
                return np.zeros(plant.inputs)

    estimates, integrals = feedback.estimates, feedback.integrals
    states = signal_names(estimates, "estimate") + signal_names(integrals, "integral")
    states += memory.names
    options: dict[str, object] = {"states": states} if states else {}
    if states or period is not None:
        options["dt"] = period or 0
    options |= {"inputs": inputs + overrides, "outputs": outputs, "name": name}
    return control.nlsys(update if states else None, output, **options)


class SampleMemory:
    """What a regular sample leaves for the next beside the controller state, as one vector."""

    def __init__(self, feedback: Feedback) -> None:
        design, estimator, size = feedback.design, feedback.estimator, feedback.plant.size
        self._period, self._delay = design.sample_period or 0.0, design.delay or 0.0
        self.has_gaps = estimator is not None and estimator.imperfections.has_gaps
        sent = len(spans(self._delay, self._period)) if self._delay else bool(feedback.rate_limits)
        self._shapes = {
            "sent": (int(sent), feedback.plant.inputs),
            "excess": (size * (self.has_gaps and size <= MOST_STATES), size),
            "residual": (2 * (self.has_gaps and feedback.integrals > 0), feedback.measurements),
        }
        self._sizes = [rows * columns for rows, columns in self._shapes.values()]
        named = zip(self._shapes, self._sizes, strict=True)
        self.names = [each for name, count in named for each in signal_names(count, name)]

    def packed(self, sample: Sample) -> np.ndarray:
        sent = sample.queue[-self._shapes["sent"][0] :, 1:] if self._delay else sample.u
        parts = zip((sent, sample.excess, sample.residuals), self._sizes, strict=True)
        return np.concatenate([np.resize(part, size) for part, size in parts])

    def unpacked(self, vector: np.ndarray, t: float) -> Sample:
        """The sample before time t, as far as `Sampler.take` reads it."""
        parts = zip(
            np.split(vector, np.cumsum(self._sizes)[:-1]), self._shapes.values(), strict=True
        )
        sent, excess, residuals = (part.reshape(shape) for part, shape in parts)
        queue = regular_queue(sent, t, self._delay, self._period) if self._delay else NOTHING
        u = sent[-1] if len(sent) else np.zeros(sent.shape[1])
        kept = excess if excess.any() else NOTHING
        return Sample(t - self._period, u, u, NOTHING, NOTHING, 0.0, queue, kept, residuals)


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
