"""The `Sampler` of ``Controller(compiled=True)``: the same samples, from generated C."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from sdre.codegen.building import compiler
from sdre.codegen.controller.options import Status, options_of
from sdre.codegen.controller.refusals import refuse_feedback
from sdre.codegen.host import Host, hosted_unit, library_of
from sdre.controller.estimation.gaps import NOTHING
from sdre.controller.estimation.sensors import as_reading
from sdre.controller.feedback import Feedback
from sdre.controller.sampling import Progress, Sample, Sampler
from solvers.equation.solution import Solution
from solvers.support.arguments import FLOAT
from solvers.support.errors import InputError, PlantError, RiccatiError
from solvers.support.warning import WarningLog, warn

IN_PYTHON = "which the Python controller can; use compiled=False"
# What is said where the C fails and Python does not.
FAILURES: dict[Status, tuple[type[Exception], str]] = {
    Status.BAD_TIME: (
        InputError,
        "a compiled controller with a delay can be called at most twice in each sample_period; "
        "shorten sample_period",
    ),
    Status.NO_GAIN: (RiccatiError, f"the generated C cannot solve this equation, {IN_PYTHON}"),
    Status.BAD_MODEL: (PlantError, f"the generated C cannot evaluate the model here, {IN_PYTHON}"),
    Status.BAD_SET_POINT: (PlantError, f"the generated C cannot follow set_point, {IN_PYTHON}"),
    Status.BAD_READING: (InputError, "y is so large that the input overflows"),
}


class CompiledSampler(Sampler):
    """The C gives only a status. To get the message, the same call is repeated in Python.

    Parameters
    ----------
    log
        Takes the warnings of `quick_input`, which is called outside it.
    earlier
        The sampler before an option was assigned. Its gains carry over, and its library if it can.
    """

    def __init__(
        self, feedback: Feedback, log: WarningLog, earlier: "CompiledSampler | None" = None
    ) -> None:
        super().__init__(feedback)
        self._log, self._doubts = log, Counter[int]()
        self._shape = (feedback.measurements,)
        self._attributes: dict[str, object] = {}
        self._is_static = not (feedback.has_memory or feedback.is_time_varying)
        # A path is the only live option that is part of the C.
        if earlier is not None and feedback.reference.path is None:
            refuse_feedback(feedback)
            self._attributes = earlier._attributes
            self._adopt(Host(earlier._host.library, {}), earlier._host)
        else:
            self._build(earlier._host if earlier else None)

    def quick_input(self, y: object) -> np.ndarray | None:
        if not (self._is_static and type(y) is np.ndarray and y.dtype is FLOAT):
            return None
        if y.shape != self._shape or self._has_model_changed():
            return None
        self._reading[:] = y
        if status := self._input():
            with self._log:
                as_reading(y, len(y), False)
                self._report(status, lambda python: python.input(0.0, y, NOTHING))
        return self._u.copy()

    def input(self, t: float, measurement: np.ndarray, controller_state: np.ndarray) -> np.ndarray:
        self._set_arguments(t, measurement, controller_state)
        self._report(self._input(), lambda python: python.input(t, measurement, controller_state))
        return self._u.copy()

    def rate(
        self,
        t: float,
        measurement: np.ndarray,
        controller_state: np.ndarray,
        applied: np.ndarray | None,
    ) -> np.ndarray:
        self._set_arguments(t, measurement, controller_state)
        members = self._members
        members["has_applied"][0] = applied is not None
        members["applied"][:] = 0.0 if applied is None else applied
        status = self._rate()
        self._report(status, lambda python: python.rate(t, measurement, controller_state, applied))
        return members["rate"][: self.feedback.order].copy()

    def before_first(self, t: float, applied: np.ndarray | None = None) -> Sample:
        # Without a memory this comes before every call, and its input is not used.
        is_needed = self.feedback.has_memory
        return super().before_first(t, applied if is_needed else self._u)

    def take(
        self,
        t: float,
        measurement: np.ndarray,
        last: Sample,
        elapsed: float,
        controller_state: np.ndarray,
    ) -> Sample:
        self._load(last, t, controller_state)
        self._reading[:], self._members["span"][0] = measurement, elapsed
        self._report(
            self._take(),
            lambda python: python.take(t, measurement, last, elapsed, controller_state),
        )
        return self._sample(t)

    def carry(self, sample: Sample, t: float) -> np.ndarray:
        self._load(sample, sample.t, sample.controller_state)
        self._members["span"][0] = t - sample.t
        self._report(self._carry(), lambda python: python.carry(sample, t))
        return self._members["s.last.state"][: self.feedback.order].copy()

    def overridden(self, sample: Sample, applied: np.ndarray) -> Sample:
        self._load(sample, sample.t, sample.controller_state)
        self._members["applied"][:] = applied
        if self._applied():
            raise InputError("applied is so large that the integrals overflow")
        return self._sample(sample.t)

    @property
    def solution(self) -> Solution | None:
        members, plant = self._members, self.feedback.plant
        if not members["s.gain.exists"][0]:
            return None
        K = members["s.K"].reshape(plant.inputs, -1).copy()
        X = members["s.X"].reshape(K.shape[1], -1).copy()
        if plant.mass is not None:  # The C has EᵀXE.
            inverse = np.eye(len(X))
            inverse[: plant.size, : plant.size] = plant.mass.solve(np.eye(plant.size))
            X = inverse.T @ X @ inverse
        stats = {"error": members["s.gain.error"].item()}
        return Solution(X, members["s.gain.residual"].item(), "compiled", stats, gain=K)

    @property
    def held_gains(self) -> int:
        return int(self._members["s.held_gains"][0])

    def progress(self) -> Progress:
        members, feedback = self._members, self.feedback
        is_fixed = feedback.design.fixed_gain and members["s.is_frozen"][0]
        solved = members["s.solved_t"].item(), members["s.solved_y"].copy()
        return (
            feedback.plant.first.y,
            members["s.frozen_at"].item() if is_fixed else None,
            solved if members["s.gain.exists"][0] else None,
            self.held_gains,
        )

    def resume(self, t: float, y: np.ndarray, held_gains: int) -> None:
        feedback = self.feedback
        reading = feedback.estimator.measure(y) if feedback.estimator else y
        self._set_arguments(t, reading, np.resize(y, feedback.order))
        self._rate()  # It solves both equations. A failure only leaves no gain to hold.
        self._members["s.held_gains"][0] = held_gains

    def _build(self, earlier: Host | None) -> None:
        compiler()  # Tracing takes time, which would be lost.
        library = library_of(hosted_unit(self.feedback))
        self._attributes = dict(vars(self.feedback.plant.model))
        self._adopt(Host(library, {}), earlier)

    def _adopt(self, host: Host, earlier: Host | None) -> None:
        if earlier is not None:
            host.memory[:] = earlier.memory
        host.configure(options_of(self.feedback))
        self._host, self._members = host, host.members
        self._reading, self._u = host.members["reading"], host.members["u"]
        self._input, self._rate, self._take, self._carry, self._applied = (
            host.function(f"demo_host_{name}")
            for name in ("input", "rate", "take", "carry", "applied")
        )

    def _has_model_changed(self) -> bool:
        """Whether an attribute of the model was assigned, which the trace holds as a constant."""
        try:
            return vars(self.feedback.plant.model) != self._attributes
        except (ValueError, TypeError):  # Two arrays were compared, so they are not one object.
            return True

    def _set_time(self, t: float) -> None:
        if self._has_model_changed():
            self._build(self._host)
        self._members["s.t"][0] = t

    def _set_arguments(self, t: float, reading: np.ndarray, controller_state: np.ndarray) -> None:
        self._set_time(t)
        self._reading[:] = reading
        self._members["state"][: len(controller_state)] = controller_state

    def _load(self, sample: Sample, t: float, controller_state: np.ndarray) -> None:
        """Make this the last sample, as seen from the time t."""
        self._set_time(t)
        members, queue = self._members, sample.queue
        members["s.last.u"][:], members["s.last.elapsed"][0] = sample.u, sample.elapsed
        members["s.last.has_acted"][0] = sample.wanted.size > 0
        members["s.last.has_excess"][0] = sample.excess.size > 0
        members["s.last.queued"][0], members["s.last.residuals"][:] = len(queue), 0.0
        for name, value in (
            ("s.last.state", controller_state),
            ("s.last.wanted", sample.wanted),
            ("s.last.integrand", sample.integrand),
            ("s.last.queue", queue),
            ("s.last.excess", sample.excess),
            ("s.last.residuals", sample.residuals),
        ):
            if value.size:
                members[name][: value.size] = value.ravel()
        if queue.size:
            members["s.last.queue"][: queue.size : queue.shape[1]] -= t

    def _sample(self, t: float) -> Sample:
        return read_sample(lambda name: self._members[f"s.last.{name}"], self.feedback, t)

    def _report(self, status: int, call: Callable[[Sampler], object]) -> None:
        if not status or status == Status.HELD:
            return
        # A warning status that recurs is explained only when its count is a power of two.
        self._doubts[status] += 1
        count = self._doubts[status]
        if status >= Status.NO_GAIN or not count & (count - 1):
            explain(Status(status), partial(call, Sampler(self.feedback.with_new_gains())))


def read_sample(member: Callable[[str], np.ndarray], feedback: Feedback, t: float) -> Sample:
    """The sample that was taken at t, from the members of a ``demo_sample``."""
    queue: np.ndarray = NOTHING
    excess: np.ndarray = NOTHING
    residuals: np.ndarray = NOTHING
    if count := member("queued")[0]:
        queue = member("queue").reshape(-1, 1 + feedback.plant.inputs)[:count].copy()
        queue[:, 0] += t
    if member("has_excess")[0]:
        excess = member("excess").reshape(feedback.estimates, -1).copy()
    if feedback.estimates and feedback.integrals:
        residuals = member("residuals").reshape(2, -1).copy()
    return Sample(
        t,
        member("u").copy(),
        member("wanted").copy(),
        member("state")[: feedback.order].copy(),
        member("integrand")[: feedback.integrals].copy(),
        member("elapsed").item(),
        queue,
        excess,
        residuals,
    )


def explain(status: Status, in_python: Callable[[], object]) -> None:
    """Raise the error, or give the warnings, that a status stands for.

    `in_python` repeats what the C did. It knows the causes, and so speaks first.
    """
    try:
        with WarningLog() as log:
            in_python()
    except RiccatiError:
        if status & Status.FAILED or not status & Status.HELD:
            raise
    for flag, (error, text) in FAILURES.items():
        if status & flag:
            raise error(text)
    topics = [entry.topic for entry in log.entries]
    if status & Status.INACCURATE and not any(topic.endswith("accuracy") for topic in topics):
        warn(
            "the compiled gain stabilises the plant, but its bound on the error in X is above the "
            "tolerance; to see if that matters, compare with compiled=False",
            "compiled accuracy",
        )
    if status & Status.MARGINAL and "strong solution" not in topics:
        warn(
            "the compiled gain leaves a pole on the stability boundary, as far as rounding lets it "
            "tell; give that mode a weight in Q",
            "strong solution",
        )
