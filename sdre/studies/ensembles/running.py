"""`ensemble`: check the arguments, hand the runs to an engine, and gather what comes back."""

from collections import Counter
from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from models.arguments import ModelLike, as_model, state_count
from models.model import Model
from sdre.files.output import PathLike
from sdre.files.signals import stopping_gently
from sdre.simulation.errors import Interrupted
from sdre.simulation.experiment import Experiment
from sdre.simulation.options import Options
from sdre.simulation.recording.progress import progress as progress_bar
from sdre.studies.ensembles.batches import (
    OF_ONE_RUN,
    SKIPPED,
    UNDECIDED,
    Batch,
    Engine,
    GivenArguments,
    Outcomes,
    Setup,
)
from sdre.studies.ensembles.convergence import GROWTH
from sdre.studies.ensembles.engines import choose_engine
from sdre.studies.ensembles.member import first_rate
from sdre.studies.ensembles.saved import Ensemble, ensemble_destination, write_picture
from sdre.studies.sweeping import worker_count
from solvers.support.arguments import as_array, as_flag, as_number, as_vector, check_choice
from solvers.support.errors import InputError, PlantError, RiccatiError
from solvers.support.warning import muted, warn

# If the plant is faulty at this many starts, spread over all, the fault is taken to be the plant's.
MOST_TRIED = 200


def ensemble(
    model: ModelLike,
    starts: ArrayLike,
    t_final: float = 10.0,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    baseline: bool = False,
    tolerance: ArrayLike = 0.0,
    growth: float = GROWTH,
    compiled: bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: object,
) -> Ensemble:
    """Simulate the loop from many starts and plant parameters, and say which runs converge.

    The error of a run is max |yᵢ − rᵢ| / wᵢ, with angles modulo 2π. The size wᵢ is the deviation
    of state i that has unit cost, or what the others drive it to, so the units do not matter.

    A run has **converged** if its error has stayed below 1e-4 of its largest value (or 10 rtol, if
    that is more) for a tenth of `t_final`. One that has not by `t_final` goes on for its verdict
    alone, up to 4 `t_final`, unless the model, the set-point, the disturbance or the gain depends
    on time. It is then **stuck** if it rests away from the target, and **undecided** if it still
    moves, as on a limit cycle. A run ends early if it has **diverged** (see `growth`), or has
    **failed** as `simulate` would.

    Parameters
    ----------
    model : Model or control.StateSpace
        The plant that the controller is designed on.
    starts : array_like, shape (k, n)
        A first state in each row. With `parameters`, one state may serve all the runs.
    t_final : float
        The time up to which the cost and the figures are taken.
    parameters : dict of array_like, optional
        Numbers or arrays by name, k of each. They are passed to `plant`: a function
        ``(t, y, u, **parameters)`` → y′, or a class or function that makes a plant.
    baseline : bool
        Also make every run under the fixed LQR gain.
    tolerance : float or array_like, shape (n,)
        An error that counts as converged too, in the states' units: one number, or one for each
        state. Give it where noise, a disturbance or a wrong model leaves an error for ever.
    growth : float
        A run has diverged once its error is this many times the largest of its first error, the
        target and 1. With a disturbance, the square of this applies.
    compiled : bool, optional
        Whether to run in generated C, as ``simulate(compiled=True)`` does. By default it is used
        for more than 16 runs of up to 32 states, if it covers the loop; `Ensemble.engine` says
        what ran. It takes `parameters` only for a `plant` function that does not depend on t, and
        then leaves out the check of each run's linearised loop.
    workers : int, optional
        The number of threads in C, or of processes in Python: by default one for each core, or
        just this process for a few runs. A plant that other processes cannot import, such as a
        lambda, stays in this one.
    scheduler : str, optional
        The address of a Dask scheduler, to use its workers instead.
    out : path, optional
        A folder to save the runs in, even if they are stopped. It is checked first.
    overwrite : bool
        Replace an ensemble that was saved in `out` before, instead of refusing.
    progress : bool
        Show a progress bar on standard error.
    **options : optional
        Those of `simulate`. Run i adds i to the observer's seed, so each has its own noise.

    Returns
    -------
    Ensemble
        Its numbers do not depend on the number of workers.

    Raises
    ------
    InputError
        If an argument is malformed, or the plant is faulty at every start that is tried.
    Interrupted
        On Ctrl-C. Its `result` is the `Ensemble` so far.

    Examples
    --------
    With |u| ≤ 1, the plant y′ = y + u can be brought back only from |y| < 1:

    >>> import sdre
    >>> runs = sdre.ensemble(sdre.LinearModel(1, 1, 1, 1), [[0.99], [1], [1.01]], 5, limits=1)
    >>> runs.outcome.tolist()
    ['converged', 'stuck', 'diverged']
    """
    known = [each.name for each in fields(Options) if each.name != "y0"]
    for name, value in options.items():
        if name == "y0" or (name in OF_ONE_RUN and as_flag(value, name)):
            remedy = "give starts" if name == "y0" else "use simulate on the start in question"
            raise InputError(f"an ensemble takes no {name}; {remedy}")
        check_choice("ensemble's option", name, known)
    model = as_model(model)
    batch = _as_batch(model, starts, parameters)
    if batch.parameters and (not callable(plant := options.get("plant")) or hasattr(plant, "dt")):
        raise InputError(
            "parameters are passed to plant, so give plant as a function (t, y, u, "
            f"{', '.join(batch.parameters)}), or as a class that takes them"
        )
    arguments = GivenArguments({"model": model, "t_final": t_final} | options)
    setup = Setup(arguments, as_array(tolerance, "tolerance"), growth)
    request = Request(baseline, workers, scheduler, out, overwrite, True, progress, compiled)
    return run_ensemble(setup, batch, request)[0]


class Request(NamedTuple):
    """How the user wants an ensemble to be run and kept."""

    baseline: bool
    workers: int | None
    scheduler: str | None
    out: PathLike | None
    overwrite: bool
    plots: bool
    progress: bool
    compiled: bool | None
    scenario: dict[str, object] | None = None


def run_ensemble(setup: Setup, batch: Batch, request: Request) -> tuple[Ensemble, Path | None]:
    """The runs, and the folder that they were saved in."""
    for name in ("baseline", "overwrite", "progress"):
        as_flag(getattr(request, name), name)
    batches = [batch, replace(batch, is_baseline=True)] if request.baseline else [batch]
    compiled = None if request.compiled is None else as_flag(request.compiled, "compiled")
    worker_count(request.workers, request.scheduler)
    if request.out is not None:
        ensemble_destination(request.out, request.overwrite)
    setup, runs = _checked(setup, batch)
    if request.baseline and runs.fixed_gain:
        raise InputError("baseline would repeat the runs of fixed_gain; leave one of them out")
    engine, reason = choose_engine(setup, batches, request.workers, request.scheduler, compiled)
    runs.scenario, runs.engine_reason = request.scenario, reason
    runs.engine = "C" if reason is None else "Python"
    if request.baseline:
        runs.baseline = replace(runs, **vars(Outcomes.blank(batch.starts)), fixed_gain=True)

    def save() -> Path | None:
        if request.out is None:
            return None
        return runs.save(request.out, overwrite=request.overwrite, plots=False)

    with nullcontext() if request.out is None else stopping_gently():
        try:
            _gather(engine, setup, batches, runs, request.progress)
        except (KeyboardInterrupt, InputError) as error:
            made = sum(np.count_nonzero(e.outcome != SKIPPED) for e in runs.by_gain().values())
            kept = f"; they are saved in {folder}" if made and (folder := save()) else ""
            place = f"after {made} of {len(batch) * len(batches)} runs{kept}"
            if isinstance(error, InputError):
                error.args = (f"{error}. Stopped {place}",) if made else error.args
                raise
            stop = Interrupted(f"{str(error) or 'interrupted by Ctrl-C'} {place}")
            vars(stop)["result"] = runs
            raise stop from error
        folder = save()
    if folder is not None and request.plots:
        write_picture(runs, folder)
    for text in runs.warnings:
        warn(text)
    return runs, folder


def _gather(
    engine: Engine, setup: Setup, batches: list[Batch], runs: Ensemble, shown: bool
) -> None:
    """Fill in the runs as they end. A kind of warning is quoted from its worst run."""
    total, done = sum(map(len, batches)), 0
    counts: Counter[str] = Counter()
    worst: dict[str, tuple[float, bool, int, str]] = {}
    try:
        with (
            progress_bar("ensemble", total, shown, "{n:.0f} of {total:.0f} runs") as report,
            closing(engine(setup, batches)) as parts,
        ):
            for part in parts:
                batch = part.batch
                owner = runs.baseline if batch.is_baseline and runs.baseline else runs
                owner.fill(batch.runs, part.outcomes)
                for entry in part.warnings:
                    counts[entry.topic] += len(batch)
                    source = -entry.severity, batch.is_baseline, int(batch.runs[0]), entry.text
                    worst[entry.topic] = min(worst.get(entry.topic, source), source)
                report(done := done + len(batch))
    finally:
        for topic, (_, is_baseline, number, text) in sorted(worst.items()):
            run = f"{'baseline ' * is_baseline}run {number}"
            where = f"in {counts[topic]} of {total} runs, such as {run}"
            runs.warnings.append(text if counts[topic] == total else f"{text} ({where})")
        for label, each in runs.by_gain().items():
            if count := np.count_nonzero(each.outcome == UNDECIDED):
                runs.warnings.append(
                    f"{count} of {len(runs)} runs ({label}) are undecided, and count as not "
                    "converged: they still move at the end. If they converge slowly, raise "
                    "t_final; if they drift away, lower growth; if noise, a disturbance or a small "
                    "limit cycle leaves an error, give a tolerance"
                )


def _checked(setup: Setup, batch: Batch) -> tuple[Setup, Ensemble]:
    """Refuse what is wrong with every run, and return an ensemble in which none is made yet."""
    faults: list[InputError] = []
    for index in np.linspace(0, len(batch) - 1, min(len(batch), MOST_TRIED)).astype(int):
        run = batch.row(index)
        with muted(), np.errstate(all="ignore"):  # The runs give the same warnings.
            try:
                experiment = Experiment(setup.options(run))
                first_rate(setup, run)
            except RiccatiError:
                pass
            except InputError as error:
                if not (isinstance(error, PlantError) or batch.parameters):
                    raise
                faults.append(error)
                continue
        break
    else:
        raise faults[0]
    plant, options = experiment.feedback.plant, experiment.options
    if len(experiment.y0) != (size := batch.starts.shape[1]):
        raise InputError(f"starts must have {len(experiment.y0)} columns, one for each state")
    tolerance = as_vector(setup.tolerance, "tolerance", plant.size, fill=True)
    if tolerance.min() < 0:
        raise InputError("tolerance must not be negative")
    if as_number(setup.growth, "growth") <= 1:
        raise InputError(f"growth must be above 1, but is {setup.growth}")
    names = experiment.layout.get("state_names", [])
    return replace(setup, tolerance=tolerance, growth=float(setup.growth)), Ensemble(
        **vars(Outcomes.blank(batch.starts)),
        starts=batch.starts,
        parameters=batch.parameters,
        t_final=options.t_final,
        model=plant.name,
        state_names=[*names, *(f"y[{index}]" for index in range(len(names), size))],
        fixed_gain=options.fixed_gain,
        warnings=_repeated_starts(experiment, batch.starts),
    )


def _repeated_starts(experiment: Experiment, starts: np.ndarray) -> list[str]:
    """The warning for starts that differ only in what the constraints overwrite, if any do."""
    true_plant = experiment.loops["controlled"].true_plant
    if true_plant.completion is None:
        return []
    given, kept = (len(np.unique(each, axis=1).T) for each in (starts.T, true_plant.E @ starts.T))
    text = (
        f"the {given} different starts amount to only {kept}, since the constraints set the "
        "algebraic states; vary the other states instead"
    )
    return [text] if kept < given else []


def _as_batch(model: Model, starts: ArrayLike, parameters: Mapping[str, ArrayLike] | None) -> Batch:
    rows, size = as_array(starts, "starts").copy(), state_count(model)
    if rows.ndim < 2:  # One state, or the starts of a plant that has only one.
        rows = rows.reshape((-1, 1) if size in (None, 1) else (1, -1))
    if rows.ndim > 2 or not rows.size or rows.shape[1] < (size or 1):
        raise InputError(
            f"starts must have a state in each row, with shape (k, {size or 'n'}), but has shape "
            f"{np.shape(starts)}"
        )
    if not isinstance(parameters, Mapping | None):
        raise InputError("parameters must map names to values, as in {'mass': [0.9, 1.0, 1.1]}")
    columns = {}
    for name, given in (parameters or {}).items():
        as_array(given, f"parameter {name}")
        columns[str(name)] = values = np.array(given)  # Whole numbers stay whole.
        if values.dtype == object:
            columns[str(name)] = values.astype(float)
        if len(rows) == 1 and values.ndim and len(columns) == 1:
            rows = rows.repeat(max(len(values), 1), axis=0)
        if values.shape[:1] != (len(rows),):
            raise InputError(
                f"parameter {name} must have one value for each of the {len(rows)} runs, but has "
                f"shape {values.shape}"
            )
    return Batch(np.arange(len(rows)), rows, columns)
