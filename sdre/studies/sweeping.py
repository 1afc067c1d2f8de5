"""A grid over scenario keys, or an ensemble of seeds."""

from collections.abc import Iterable, Mapping
from functools import partial

from sdre.files.output import PathLike
from sdre.scenario.source import ScenarioLike, read_scenario
from sdre.studies.cases import make_cases, run_study
from sdre.studies.cluster import run_on_cluster
from sdre.studies.processes import run_in_processes
from sdre.studies.study import SEED_KEY, Study, study_folder
from solvers.support.arguments import check_count
from solvers.support.errors import InputError
from solvers.support.threads import available_cores


def sweep(
    scenario: ScenarioLike,
    grid: Mapping[str, Iterable[object]] | None = None,
    *,
    seeds: int | None = None,
    overrides: Mapping[str, object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    plots: bool = True,
    progress: bool = False,
) -> Study:
    """Run a scenario at every combination of some values, as `sdre sweep` does.

    A case that fails gets its cause in its row, and the others go on.

    Parameters
    ----------
    scenario
        A YAML file, the name of a shipped scenario, or a mapping with the same sections.
    grid
        The values of each dotted key, such as ``{"model.gamma": [0.01, 0.1, 1]}``.
    seeds
        Repeat each case with `model.seed` from 0 to ``seeds - 1``.
    overrides
        Values for dotted keys that are the same in every case.
    workers
        The number of local processes, by default one for each core. Each has one BLAS thread.
    scheduler
        The address of a Dask scheduler, to run the cases on its workers instead.
    out
        The folder for the tables and for every case's run. A case that is already finished
        there, from the same values, files and version of sdre, is not run again. Without it,
        nothing is written.
    plots
        Write the plot to `out`.
    progress
        Show a progress bar on standard error.
    """
    if not isinstance(grid, Mapping | None):
        raise InputError("grid must map keys to lists, as in {'model.gamma': [0.1, 1]}")
    axes = dict(grid or {})
    if seeds is not None:
        check_count("seeds", seeds)
        if SEED_KEY in axes:
            raise InputError(f"give either seeds or values for {SEED_KEY}, not both")
        axes[SEED_KEY] = range(seeds)
    if not axes:
        raise InputError("nothing varies; give a grid (--grid KEY=A,B) or seeds (--seeds N)")
    if scheduler is None:
        count = available_cores() if workers is None else workers
        check_count("workers", count)
        runner = partial(run_in_processes, count=count)
    elif workers is not None:
        raise InputError("workers counts local processes; leave it out when there is a scheduler")
    elif not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address, tcp://HOST:PORT, not {scheduler!r}")
    else:
        runner = partial(run_on_cluster, address=scheduler)
    cases = make_cases(read_scenario(scenario), axes, overrides, "grid")
    folder = study_folder(out, "sweep", overwrite=False)
    return run_study(cases, runner, "sweep", folder, plots, progress)
