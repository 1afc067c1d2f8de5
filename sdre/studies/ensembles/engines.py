"""The choice of an engine, and those in Python: in this process, in workers, or on Dask."""

import io
import pickle
import sys
import types
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from sdre.scenario.source import Scenario
from sdre.studies.cluster import ClusterJob, call_on_cluster, require_dask
from sdre.studies.ensembles.batches import (
    FAILED,
    Batch,
    Engine,
    Finished,
    GivenArguments,
    Outcomes,
    ScenarioArguments,
    Setup,
)
from sdre.studies.ensembles.member import first_rate, run_member
from sdre.studies.processes import call_in_processes
from sdre.studies.sweeping import worker_count
from solvers.support.errors import InputError, SdreError
from solvers.support.threads import single_threaded
from solvers.support.warning import Entry, muted, warn

# So few runs of a small plant end before a worker has started, or the C has been compiled.
HANDFUL = 16
# Beyond this, the C's dense solves and Jacobians can lose to Python's structured ones.
FEW_STATES = 32
# A job on Dask starts a process. More runs a job spread that cost, and lose more when stopped.
RUNS_PER_JOB = 32
# A worker's copy of the loop must give the same rates as the user's, to this share of the largest.
AGREEMENT = 1e-6
_DIFFERS = (
    "the loop is not the same there as here; a module may have been changed since it was imported"
)


def choose_engine(
    setup: Setup,
    batches: Sequence[Batch],
    workers: int | None,
    scheduler: str | None,
    compiled: bool | None,
) -> tuple[Engine, str | None]:
    """The engine for the user's options and, unless it is the C, the reason why it is not."""
    count, runs = worker_count(workers, scheduler), sum(map(len, batches))
    if scheduler is not None:
        if compiled:
            raise InputError("compiled runs use this machine's cores; leave scheduler out")
        reason = "the runs were sent to Dask"
    elif compiled is False:
        reason = "compiled is false"
    elif compiled is None and runs <= HANDFUL:
        reason = "so few runs end sooner than the C is compiled"
    elif compiled is None and batches[0].starts.shape[1] > FEW_STATES:
        reason = f"the C is dense, and is chosen only for up to {FEW_STATES} states"
    else:
        try:
            from sdre.studies.ensembles.c_engine import CompiledEngine  # It needs CasADi.

            return CompiledEngine(setup, batches, count), None
        except SdreError as error:
            if compiled:
                raise
            reason = str(error)
    return _in_python(workers, scheduler, count, runs), reason


def _in_python(workers: int | None, scheduler: str | None, count: int, runs: int) -> Engine:
    if scheduler is not None:
        return partial(run_on_dask, address=scheduler)
    if count == 1 or (workers is None and runs <= HANDFUL):
        return run_here
    return partial(run_in_workers, count=count, was_asked=workers is not None)


def run_here(setup: Setup, batches: Sequence[Batch]) -> Generator[Finished, None, None]:
    """One run after another, with one BLAS thread as in a worker."""
    with single_threaded():
        for run in _single_runs(batches):
            yield run_member(setup, run)


def run_in_workers(
    setup: Setup, batches: Sequence[Batch], count: int, was_asked: bool
) -> Generator[Finished, None, None]:
    """One run a call, so that a worker that dies takes no other run with it."""
    left = {(run.is_baseline, run.runs[0]): run for run in _single_runs(batches)}
    try:
        file = io.BytesIO()
        _ImportablePickler(file).dump((setup, _probes(setup, batches[0])))
    except Exception as error:  # An object's own pickling may raise anything.
        obstacle = str(error)
    else:
        call = partial(_run_copy, file.getvalue())
        with closing(call_in_processes(call, list(left.values()), count)) as ended:
            for run, reply in ended:
                if isinstance(reply, InputError):
                    obstacle = str(reply)
                    break
                del left[run.is_baseline, run.runs[0]]
                yield _as_finished(run, reply)
            else:
                return
    if was_asked:
        warn(f"the runs stay in this process, since workers cannot take them: {obstacle}")
    yield from run_here(setup, list(left.values()))


def run_on_dask(
    setup: Setup, batches: Sequence[Batch], address: str
) -> Generator[Finished, None, None]:
    """A scenario travels with its files. Python objects travel as Dask would send them."""
    runs, scenario, probes = _single_runs(batches), None, _probes(setup, batches[0])
    if isinstance(setup.arguments, ScenarioArguments):
        scenario, setup = setup.arguments.resolved, replace(setup, arguments=GivenArguments({}))
    require_dask()
    import cloudpickle  # It comes with Dask, and sends lambdas and a script's classes as code.

    try:
        packed = cloudpickle.dumps((setup, probes))
    except Exception as error:
        raise InputError(
            f"the loop cannot be sent to Dask ({error}); leave scheduler out"
        ) from error
    groups = [runs[first : first + RUNS_PER_JOB] for first in range(0, len(runs), RUNS_PER_JOB)]
    jobs = [ClusterJob(scenario, [(packed, run) for run in group]) for group in groups]
    with closing(call_on_cluster(_run_on_copy, jobs, address)) as ended:
        for index, replies, copies in ended:
            for run, reply in zip(groups[index], replies, strict=True):
                if isinstance(reply, InputError):
                    raise InputError(f"Dask's workers cannot take the runs: {reply}")
                part = _as_finished(run, reply)
                causes = part.outcomes.cause
                causes[0] = causes[0] and causes[0].replace(copies, "")
                part.warnings[:] = [
                    Entry(text.replace(copies, ""), topic.replace(copies, ""), severity)
                    for text, topic, severity in part.warnings
                ]
                yield part


class _ImportablePickler(pickle.Pickler):
    """Refuses what would be pickled by a name that no other process can import."""

    def reducer_override(self, value: object) -> types.NotImplementedType:
        if isinstance(value, type | types.FunctionType):
            module = sys.modules.get(value.__module__)
            is_script = value.__module__ == "__main__" or not getattr(module, "__spec__", None)
            if is_script or "<" in value.__qualname__:
                raise pickle.PicklingError(
                    f"{value.__qualname__} is not defined at the top of a module that they can "
                    "import; move it to one"
                )
        return NotImplemented


def _single_runs(batches: Sequence[Batch]) -> list[Batch]:
    return [batch.row(index) for batch in batches for index in range(len(batch))]


def _as_finished(run: Batch, reply: Finished | str) -> Finished:
    if isinstance(reply, str):
        return Finished(run, Outcomes.blank(run.starts, FAILED, reply))
    return reply


def _probes(setup: Setup, batch: Batch) -> list[tuple[Batch, np.ndarray]]:
    """A few runs with their first rates, by which a worker knows that it has the same loop."""
    runs = [batch.row(index) for index in {0, len(batch) // 3, len(batch) - 1}]
    return [(run, rate) for run in runs if (rate := _rate_if_any(setup, run)) is not None]


def _rate_if_any(setup: Setup, run: Batch) -> np.ndarray | None:
    try:
        with muted(), single_threaded(), np.errstate(all="ignore"):
            return first_rate(setup, run)
    except Exception:  # The run itself will report it.
        return None


@lru_cache(maxsize=1)
def _unpacked(packed: bytes, scenario: bytes | None) -> Setup | InputError:
    """The worker's copy of the setup, or why it has none."""
    try:
        setup, probes = pickle.loads(packed)
        if scenario is not None:
            setup = replace(setup, arguments=ScenarioArguments(pickle.loads(scenario)))
    except Exception as error:
        return InputError(f"{type(error).__name__}: {error}")
    for run, expected in probes:
        rate = _rate_if_any(setup, run)
        if rate is None or np.abs(rate - expected).max() > AGREEMENT * np.abs(expected).max():
            return InputError(_DIFFERS)
    return setup


def _run_copy(packed: bytes, run: Batch, scenario: bytes | None = None) -> Finished | InputError:
    with muted():  # The first check has given the warnings of loading the plant.
        setup = _unpacked(packed, scenario)
    return setup if isinstance(setup, InputError) else run_member(setup, run)


def _run_on_copy(scenario: Scenario | None, item: tuple[bytes, Batch]) -> Finished | InputError:
    return _run_copy(*item, None if scenario is None else pickle.dumps(scenario))
