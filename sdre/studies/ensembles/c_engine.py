"""The engine that runs an ensemble in generated C, on threads. Python gives the messages."""

import math
import threading
from collections import defaultdict
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sdre.codegen.sampler import IN_PYTHON
from sdre.codegen.structs import Struct
from sdre.scenario.source import PLANT
from sdre.simulation.compiled import state as in_c
from sdre.simulation.compiled.program import Stop, build_program
from sdre.simulation.experiment import Experiment
from sdre.simulation.running import Reached
from sdre.studies.ensembles.batches import NUMBERS, OUTCOMES, Batch, Finished, Outcomes, Setup
from sdre.studies.ensembles.c_batches import COLUMNS, CompiledLoop, Returned, batch_source
from sdre.studies.ensembles.member import cause_of, quietly, run_member, verdict_on_error
from solvers.support.errors import InputError, PlantError, SdreError
from solvers.support.warning import Entry

# A thread takes at most so many runs at a time. More spread the cost in Python, and lose more when
# stopped. It takes fewer if that gives each thread so many turns, so that all end together.
MOST_RUNS, TURNS = 128, 8
# So many runs, spread over all, give the places at which the trace is compared.
PROBES = 5


class CompiledEngine:
    """An `Engine` for one setup. Making it raises an `SdreError` if the C cannot take the runs."""

    def __init__(self, setup: Setup, batches: Sequence[Batch], threads: int) -> None:
        self._threads, batch = threads, batches[0]
        probes = _probes(setup, batch)
        first, experiment = probes[0]
        keywords = _keywords(experiment, batch)
        values = [(each.y0, dict(zip(keywords, _values(run), strict=True))) for run, each in probes]
        program = quietly(partial(build_program, experiment, values, batch_source()))[0]
        if keywords and program.plant_uses_time:
            raise InputError("plant depends on time, and each run's parameters may move its jumps")
        self._loops: dict[bool, CompiledLoop] = {}
        self._warnings: dict[bool, list[Entry]] = {}

        def prepare(run: Batch) -> CompiledLoop:
            experiment = Experiment(setup.options(run))
            program.adapt(experiment)
            # With parameters each run has a loop of its own, and only its verdict tells.
            if not (experiment.is_stable_by_design or run.is_baseline or keywords):
                experiment.check_stability()
            return CompiledLoop(program, setup, experiment, int(run.runs[0]))

        for gain in (each.is_baseline for each in batches):
            prepared = quietly(partial(prepare, replace(first, is_baseline=gain)))
            self._loops[gain], self._warnings[gain] = prepared
        self._doubts: dict[tuple[bool, int], list[Entry]] = {}

    def __call__(self, setup: Setup, batches: Sequence[Batch]) -> Generator[Finished, None, None]:
        size = min(MOST_RUNS, math.ceil(sum(map(len, batches)) / (TURNS * self._threads)))
        parts = [b.rows(slice(k, k + size)) for b in batches for k in range(0, len(b), size)]
        is_cancelled, pool = threading.Event(), ThreadPoolExecutor(self._threads)
        try:
            # In their order, so that the run that a warning quotes does not depend on the threads.
            ended = pool.map(lambda p: self._loops[p.is_baseline].run(p, is_cancelled), parts)
            for part, returned in zip(parts, ended, strict=True):
                yield from self._finished(setup, part, returned)
        finally:
            is_cancelled.set()
            pool.shutdown(cancel_futures=True)

    def _finished(self, setup: Setup, batch: Batch, returned: Returned) -> list[Finished]:
        """The runs, grouped by their warnings."""
        gain, finished, groups = batch.is_baseline, [], defaultdict(list)
        for status, (row, run) in returned.first_doubts.items():
            if (gain, status) not in self._doubts:
                self._doubts[gain, status] = quietly(partial(_doubt, setup, batch.row(row), run))[1]
        verdicts: list[tuple[str, str | None]] = []
        verdict: tuple[str, str | None] | None
        for row, result in enumerate(returned.results):
            if row in returned.stops:
                verdict = quietly(partial(_stopped, setup, batch.row(row), *returned.stops[row]))[0]
            else:
                outcome, last = OUTCOMES[int(result[0])], result[-batch.starts.shape[1] :]
                growth = self._loops[gain].growth
                verdict = outcome, cause_of(outcome, result[1], last, growth, result[2])
            if verdict is None:
                finished.append(run_member(setup, batch.row(row)))
            else:
                groups[returned.doubts.get(row, ())].append(row)
            verdicts.append(verdict or ("", None))
        for doubts, rows in groups.items():
            part, results = batch.rows(np.array(rows)), returned.results[rows]
            outcomes = Outcomes.blank(part.starts)
            outcomes.outcome[:], outcomes.cause[:] = zip(*(verdicts[k] for k in rows), strict=True)
            outcomes.final_state[:] = results[:, len(COLUMNS) :][:, : part.starts.shape[1]]
            for name in NUMBERS:
                getattr(outcomes, name)[:] = results[:, COLUMNS.index(name)]
            entries = self._warnings[gain] + [e for k in doubts for e in self._doubts[gain, k]]
            finished.append(Finished(part, outcomes, list({e.topic: e for e in entries}.values())))
        return finished


def _probes(setup: Setup, batch: Batch) -> list[tuple[Batch, Experiment]]:
    """Some runs that can start. They must have one target, since the C is given only one."""
    probes = []
    for index in np.unique(np.linspace(0, len(batch) - 1, PROBES).astype(int)):
        with suppress(InputError):
            run = batch.row(index)
            probes.append((run, quietly(partial(_started, setup, run))[0]))
    if not probes:
        raise PlantError("the plant is faulty at every start that was tried for its trace")
    _keywords(probes[0][1], batch)
    targets = np.array([each.feedback.reference.state(0.0)[0] for _, each in probes])
    if (np.ptp(targets, axis=0) > 1e-9 * np.abs(targets).max()).any():
        raise InputError("the free entries of set_point depend on the start; give them values")
    return probes


def _started(setup: Setup, run: Batch) -> Experiment:
    experiment = Experiment(setup.options(run))
    u = experiment.feedback.initial_input(0.0)
    experiment.loops["controlled"].true_plant.rhs(0.0, experiment.y0, u)
    return experiment


def _keywords(experiment: Experiment, batch: Batch) -> list[str]:
    """The parameters as keywords of the `plant` function. In a scenario they are dotted keys."""
    plant = experiment.options.plant
    given = plant.keywords if isinstance(plant, partial) else {}
    names = [name.removeprefix(f"{PLANT}.") for name in batch.parameters]
    for name, keyword in zip(batch.parameters, names, strict=True):
        if keyword not in given:
            raise InputError(
                f"the C reads only the keywords of a plant function (t, y, u, …) at run time, and "
                f"{name} is not one"
            )
    return names


def _values(run: Batch) -> list[np.ndarray]:
    return [np.array(column[0], float) for column in run.parameters.values()]


def _doubt(setup: Setup, member: Batch, run: Struct) -> None:
    with suppress(SdreError):  # The C has gone on, with a gain that passed its checks.
        in_c.explain_fault(Experiment(setup.options(member)).loops["controlled"], run, "doubt")


def _stopped(setup: Setup, member: Batch, stop: Stop, run: Struct) -> tuple[str, str] | None:
    """The verdict on a run that the C gave up, or None if Python must make that run itself.

    That is so if it failed at its start, or if Python finds no fault where the C did.
    """
    if (t := run["now.t"].item()) == 0:
        return None
    experiment = Experiment(setup.options(member))
    loop, y = experiment.loops["controlled"], run["now.x"][: len(experiment.y0)]
    try:
        if stop == Stop.RUNS_AWAY:
            in_c.check_gain_growth(loop, run)
        else:
            in_c.raise_cause(loop, run, stop)
    except Exception as error:
        if IN_PYTHON not in str(error):
            reached = Reached(t, y, loop, in_c.has_diverged(run, stop))
            return verdict_on_error(error, reached, experiment.options.t_final)
    return None
