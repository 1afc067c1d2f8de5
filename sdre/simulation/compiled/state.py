"""The ``demo_run`` of a loop: what Python sets in it, and the words for what the C reports."""

import math
from contextlib import suppress
from functools import partial
from typing import NoReturn

import numpy as np

from sdre.codegen.controller.options import Status, options_of
from sdre.codegen.sampler import explain, read_sample
from sdre.codegen.structs import Struct
from sdre.controller.estimation.sensors import Imperfections
from sdre.controller.feedback import Feedback
from sdre.simulation.compiled.program import Program, Stop
from sdre.simulation.events.breakdown import (
    STALL_STEPS,
    SUSPECT_GROWTH,
    BreakdownMonitor,
    IntegrationError,
)
from sdre.simulation.events.schedule import StepSchedule
from sdre.simulation.integrators.methods import METHODS, choose_method
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.options import Options
from solvers.support.errors import RiccatiError
from solvers.support.warning import muted

# Python gets control back, for Ctrl-C and progress, after about this many operations of n³, which
# take some milliseconds, or else after so many evaluations.
SLICE, MOST_EVALUATIONS = 2_000_000, 4000
# Noise is drawn for so many samples at a time.
NOISY_SAMPLES = 128
SYMPTOMS = {
    Stop.SHRANK: "the integrator's step shrank to nothing",
    Stop.SLIDING: "the integrator is stalled at a jump of y′",
    Stop.STALLED: f"the integrator stalled for {STALL_STEPS} steps",
}
_NO_STOPS = np.array([math.inf])


def new_run(program: Program, loop: ClosedLoop, state: np.ndarray, options: Options) -> Struct:
    """A run at its first state, which still needs `set_schedule` and `set_sizes`."""
    run = Struct(program.layout)
    program.library.demo_init(run.pointer)
    run.update(options_of(loop.feedback, end=options.t_final), "s.options.")
    is_radau = options.method and choose_method(loop, options.method) is METHODS["Radau"]
    run.update(
        {
            "t_final": options.t_final,
            "rtol": options.rtol,
            "atol": options.atol or 0.0,
            "is_controlled": loop.inputs > 0,
            "is_implicit": bool(is_radau),
            "may_switch": options.method is None,
        }
    )
    run["now.x"][: loop.size] = state[:-1]
    if loop.disturbance and not callable(options.disturbance):
        run["push"][:] = loop.disturbance(0.0)
    run.point("stops", _NO_STOPS)
    return run


def set_schedule(run: Struct, schedule: StepSchedule) -> None:
    stops, longest = np.array([schedule.stretch(t) for t in (0.0, *schedule.stops)]).T.copy()
    run.point("stops", stops)
    run.point("longest", longest)


def set_sizes(run: Struct, origin: np.ndarray, sizes: np.ndarray, scale: float) -> None:
    """Without control, the controller state stays at zero, and any size will do for it."""
    run["sizes"][:], run["scale"][0] = 1.0, max(scale, 1.0)
    run["sizes"][: len(sizes)], run["origin"][: len(sizes)] = sizes, origin[: len(sizes)]


def slice_of(feedback: Feedback) -> int:
    """How many evaluations the C makes before it returns."""
    return min(max(SLICE // (feedback.plant.size + feedback.integrals) ** 3, 1), MOST_EVALUATIONS)


def noise_source(loop: ClosedLoop) -> Imperfections | None:
    faults = loop.feedback.estimator.imperfections if loop.feedback.estimator else None
    return faults if loop.period and faults and (faults.noise.any() or faults.has_gaps) else None


def draw_noise(run: Struct, faults: Imperfections, period: float) -> None:
    """Give the C what the next samples add to the readings, with NaN for a gap."""
    first, exact = int(run["taken"][0]), np.zeros(len(faults.noise))
    last = min(first + NOISY_SAMPLES, max(first, math.ceil(run["t_final"][0] / period)) + 1)
    rows = [faults.with_gaps(faults.with_noise(exact, k), k) for k in range(first, last)]
    run.point("noise", np.array(rows))
    run.update({"first_noisy": first, "last_noisy": last})


def clear_doubt(run: Struct) -> None:
    """Let the run go on, and not stop for this kind of doubt again."""
    run["doubted"][0] |= run["doubt.status"][0]
    run["doubt.status"][0] = 0


def state_of(loop: ClosedLoop, x: np.ndarray) -> np.ndarray:
    """The loop's state with its cost, from the C's, which always has the controller state."""
    return np.concatenate([x[: loop.size], x[-1:]])


def python_twin(loop: ClosedLoop, run: Struct) -> ClosedLoop:
    """A copy of the loop whose solves leave no trace in the run's record."""
    feedback = loop.feedback.with_new_gains()
    twin = ClosedLoop(loop.true_plant, feedback, loop.disturbance, loop.inputs > 0)
    twin.anchor = run["now.t"].item(), run["now.u"].copy()
    return twin


def explain_fault(loop: ClosedLoop, run: Struct, fault: str) -> None:
    """Raise the error of the "failure", or give the warnings of the "doubt"."""
    twin, t = python_twin(loop, run), run[f"{fault}.t"].item()
    number, state = int(run[f"{fault}.sample"][0]), state_of(loop, run[f"{fault}.x"])
    loop.t, loop.y = t, state[: loop.true_plant.size]
    if loop.period and number:
        last_t = run[f"{fault}.last_t"].item()
        twin.sample = read_sample(lambda name: run[f"{fault}.last.{name}"], loop.feedback, last_t)
        twin.deliver(t)
    repeat = (
        partial(twin.take_sample, number, state) if number >= 0 else partial(twin.rhs, t, state)
    )
    explain(Status(int(run[f"{fault}.status"][0])), repeat)


def raise_cause(loop: ClosedLoop, run: Struct, stop: Stop) -> NoReturn:
    """Raise what `Integration` would, and leave the place in the loop's t and y."""
    monitor = BreakdownMonitor(loop, run["t_final"].item(), run["scale"].item(), "Radau")
    monitor.check_size(math.inf if stop == Stop.BLEW_UP else run["peak"].item(), 0.0)
    try:
        if stop == Stop.FAILED:
            monitor.check_size(np.abs(run["failure.x"][: loop.true_plant.size]).max(), 0.0)
            explain_fault(loop, run, "failure")
        raise monitor.breakdown(SYMPTOMS[stop])
    except (IntegrationError, RiccatiError):
        if not monitor.has_grown:
            check_gain_growth(loop, run)
        raise


def has_diverged(run: Struct, stop: Stop) -> bool:
    """Whether the plant or a solve failed only after the state had grown far beyond its size."""
    peak, scale = run["peak"].item(), run["scale"].item()
    return stop == Stop.FAILED and peak > SUSPECT_GROWTH * scale


def check_gain_growth(loop: ClosedLoop, run: Struct) -> None:
    """Raise a `RiccatiError` that names the mode, if the last gain was running away."""
    if not (run["s.gain.exists"][0] and run["now.t"][0]):
        return
    feedback = loop.feedback.with_new_gains()
    with muted(), suppress(RiccatiError):
        feedback.resume(0.0, feedback.plant.first.y, 0)
        feedback.resume(run["watched_t"].item(), run["watched_y"].copy(), 0)
    try:
        feedback.regulator.gain.check_growth()
    except RiccatiError:
        loop.t, loop.y = run["now.t"].item(), run["now.x"][: loop.true_plant.size].copy()
        raise
