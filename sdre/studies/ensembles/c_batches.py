"""An ensemble's loop, prepared for batch.c. Any number of threads may run batches of it."""

import threading
from dataclasses import dataclass, field, replace
from importlib.resources import files

import numpy as np

from models.evaluation.plant import NEGLIGIBLE_MOVE
from sdre.codegen.structs import Struct, layout_of, layout_source, members_of
from sdre.controller.estimation.sensors import Imperfections
from sdre.simulation.compiled import state as in_c
from sdre.simulation.compiled.program import Program, Stop, macro_source
from sdre.simulation.events.schedule import StepSchedule, plan
from sdre.simulation.experiment import Experiment
from sdre.simulation.integrators.scales import Scales
from sdre.simulation.loop.closed_loop import Evaluation
from sdre.studies.ensembles import convergence
from sdre.studies.ensembles.batches import NUMBERS, Batch, Setup

MEMBERS = members_of(
    {
        np.float64: {"": "sizes driven tolerance band rounding growth excursion"},
        np.intc: {"": "has_end watches_gain phase"},
        np.longlong: {"": "count index"},
        np.uintp: {"": "starts parameters results"},
    }
)
# The columns of a result before its states.
COLUMNS = ("verdict", "t", "remaining", *NUMBERS)
# Functions of time are scanned at this share of the sizes from the target, where no term vanishes.
BESIDE = 1e-6


def batch_source() -> str:
    names = ("DWELL", "HORIZONS", "REST_OF_WAY", "REST_OF_ERROR", "REST_SINCE")
    macros = {name: getattr(convergence, name) for name in names}
    return (
        macro_source(macros | {"NEGLIGIBLE_MOVE": NEGLIGIBLE_MOVE})
        + files(__package__).joinpath("batch.c").read_text("ascii")
        + layout_source("demo_batch", MEMBERS)
    )


@dataclass
class Returned:
    """What the C gave for a batch. The keys of the mappings are rows.

    Attributes
    ----------
    results
        A row for each run: `COLUMNS`, the state at t_final, and the state at the verdict.
    stops
        Why a run has no verdict, with a copy of its ``demo_run``.
    doubts, first_doubts
        The statuses of each run's doubts, and for each status the first run that had it.
    """

    results: np.ndarray
    stops: dict[int, tuple[Stop, Struct]] = field(default_factory=dict)
    doubts: dict[int, tuple[int, ...]] = field(default_factory=dict)
    first_doubts: dict[int, tuple[int, Struct]] = field(default_factory=dict)


class CompiledLoop:
    """All that the runs under one gain share. `experiment` is that of the run `number`."""

    def __init__(self, program: Program, setup: Setup, experiment: Experiment, number: int) -> None:
        options, loop = experiment.options, experiment.loops["controlled"]
        feedback, size = loop.feedback, len(experiment.y0)
        self._library, self._options, self._number = program.library, options, number
        self._slice, self._noise = in_c.slice_of(feedback), in_c.noise_source(loop)
        sizes = convergence.state_sizes(feedback)
        schedule = _shared_schedule(experiment, sizes)
        test = convergence.ConvergenceTest(
            feedback, options, schedule.excursion, setup.tolerance, setup.growth
        )
        scales = Scales(loop, sizes, options.t_final, options.rtol)
        self.growth = test.growth
        self._blank = in_c.new_run(program, loop, loop.first_state(experiment.y0), options)
        in_c.set_schedule(self._blank, schedule)
        in_c.set_sizes(self._blank, scales.origin, scales.deviations, 1.0)
        if self._noise:  # With none drawn yet, the C asks for it.
            self._blank.point("noise", np.empty(1))
        self._batch = Struct(layout_of(program.library, "demo_batch", MEMBERS))
        self._batch.update(
            {
                "sizes": sizes,
                "driven": scales.deviations,
                "tolerance": test.tolerance,
                "band": test.band,
                "rounding": test.rounding,
                "growth": test.growth,
                "excursion": schedule.excursion[:size],
                "has_end": convergence.has_end(feedback, options),
                "watches_gain": not (options.hold_gain or loop.period),
            }
        )

    def run(self, batch: Batch, is_cancelled: threading.Event) -> Returned:
        """It holds the interpreter's lock only between slices, and calls no code of the user's."""
        shared, run, count = self._batch.copy(), self._blank.copy(), len(batch)
        returned = Returned(np.full((count, len(COLUMNS) + 2 * batch.starts.shape[1]), np.nan))
        columns = [values.reshape(count, -1) for values in batch.parameters.values()]
        parameters = np.hstack([np.empty((count, 0)), *columns])
        shared.point("starts", np.ascontiguousarray(batch.starts, float))
        shared.point("parameters", np.ascontiguousarray(parameters, float))
        shared.point("results", returned.results)
        shared["count"][0], pointers = count, (shared.pointer, run.pointer, self._blank.pointer)
        while not is_cancelled.is_set():
            stop = Stop(self._library.demo_batch_advance(*pointers, self._slice))
            row = int(shared["index"][0])
            if stop == Stop.FINISHED:
                break
            if stop == Stop.NEEDS_NOISE:
                self._draw_noise(run, int(batch.runs[row]))
            elif stop == Stop.DOUBTFUL:
                status = int(run["doubt.status"][0])
                returned.doubts[row] = (*returned.doubts.get(row, ()), status)
                if status not in returned.first_doubts:
                    returned.first_doubts[status] = row, run.copy()
                in_c.clear_doubt(run)
            elif stop != Stop.RUNNING:
                returned.stops[row] = stop, run.copy()
                shared.update({"index": row + 1, "phase": 0})
        return returned

    def _draw_noise(self, run: Struct, number: int) -> None:
        observer, period = self._options.observer, self._options.sample_period
        assert observer and period and self._noise
        seed = observer.seed + number - self._number
        given = observer.noise, observer.period, observer.dropout, seed, period
        in_c.draw_noise(run, Imperfections(len(self._noise.noise), *given), period)


def _shared_schedule(experiment: Experiment, sizes: np.ndarray) -> StepSchedule:
    """The schedule of a start beside the target, whose own distance is then left out."""
    loop, size = experiment.loops["controlled"], len(experiment.y0)
    offset = BESIDE * np.resize(sizes, size) * np.linspace(0.5, 1.0, size)
    y, u = loop.rest(0.0)[:size] + offset, loop.feedback.initial_input(0.0)
    loop.latest = Evaluation(0.0, y, y, u, None, *loop.feedback.locate(0.0, y[: len(sizes)]))
    schedule, loop.latest = plan(loop, y, experiment.options), None
    return replace(schedule, excursion=schedule.excursion * (schedule.excursion > 2 * offset))
