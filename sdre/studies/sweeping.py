"""A grid over scenario keys, or an ensemble of seeds."""

from collections.abc import Iterable, Mapping
from functools import partial

from sdre.files.output import PathLike
from sdre.scenario.resolving import override, section_keys
from sdre.scenario.source import Scenario, ScenarioLike, read_scenario
from sdre.studies.cases import make_cases, run_study
from sdre.studies.cluster import run_on_cluster
from sdre.studies.processes import run_in_processes
from sdre.studies.study import MODEL_SEED, SENSOR_SEED, Study, study_folder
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
    scenario : str, path or mapping
        A YAML file, the name of a shipped scenario, or a mapping with the same sections.
    grid : mapping of str to iterable, optional
        The values of each dotted key, such as ``{"model.gamma": [0.01, 0.1, 1]}``.
    seeds : int, optional
        Repeat each case with seeds from 0 to ``seeds - 1``: the model's, and that of the sensors'
        noise and dropouts, unless the grid or the overrides set the latter.
    overrides : mapping, optional
        Values for dotted keys that are the same in every case.
    workers : int, optional
        The number of local processes, by default one for each core. Each has one BLAS thread.
    scheduler : str, optional
        The address of a Dask scheduler, to run the cases on its workers instead.
    out : str or path, optional
        The folder for the tables and for every case's run. A case that is already finished
        there, from the same values, files and version of sdre, is not run again. Without it,
        nothing is written.
    plots : bool, optional
        Write the plot to `out`.
    progress : bool, optional
        Show a progress bar on standard error.

    Returns
    -------
    Study
        It has the varied `keys`, one of `rows` for each case, and `plot()`. It prints as a
        table.

    Raises
    ------
    InputError
        If nothing varies, a key or a value is wrong, or `out` cannot be used.

    Notes
    -----
    A saved case is reused only if its files are unchanged: the plant's file, the modules beside it
    that it imports, matrix files, and those under `files`. Failed and damaged cases run again. A
    case has no checkpoints, so one that was stopped starts from the beginning.

    Old cases are never deleted. The tables and the plot are those of the latest sweep that ran to
    its end, and leave out a column that is empty in every row. A folder that holds the table of
    `compare` is refused. The command's default folder is named after the scenario and the keys,
    such as ``runs/van_der_pol-sweep-plant.mu-y0``.

    A case's warnings are in its row, and each is issued once for the whole sweep. SIGTERM and
    SIGHUP stop a sweep as Ctrl-C does. Running cases stop with the sweep, even if it is killed.

    On Dask, each worker thread runs one case at a time, in a process of its own. The case of a lost
    worker goes to another. The runs come back to be saved on this machine.

    Examples
    --------
    >>> import sdre
    >>> short = {"simulation.t_final": 2}
    >>> study = sdre.sweep("van_der_pol", {"model.gamma": [0.1, 1]}, overrides=short, workers=1)
    >>> cheap, dear = study.rows
    >>> cheap["cost"] < dear["cost"]
    True
    """
    if not isinstance(grid, Mapping | None):
        raise InputError("grid must map keys to lists, as in {'model.gamma': [0.1, 1]}")
    axes, source, tied = dict(grid or {}), read_scenario(scenario), {}
    if seeds is not None:
        check_count("seeds", seeds)
        varied = [*axes, *(overrides or {})]
        first, *others = _seed_keys(override(source, overrides, "overrides"), varied)
        if first in axes:
            raise InputError(f"give either seeds or values for {first}, not both")
        axes[first], tied = range(seeds), {key: first for key in others if key not in varied}
    if not axes:
        raise InputError("nothing varies; give a grid (--grid KEY=A,B) or seeds (--seeds N)")
    runner = partial(run_in_processes, count=worker_count(workers, scheduler))
    if scheduler is not None:
        runner = partial(run_on_cluster, address=scheduler)
    cases = make_cases(source, axes, overrides, "grid", tied)
    folder = study_folder(out, "sweep", overwrite=False)
    return run_study(cases, runner, "sweep", folder, plots, progress)


def worker_count(workers: int | None, scheduler: str | None) -> int:
    """The number of local processes, which is 0 with a scheduler. Both arguments are checked."""
    if scheduler is None:
        count = available_cores() if workers is None else workers
        check_count("workers", count)
        return count
    if workers is not None:
        raise InputError("workers counts local processes; leave it out when there is a scheduler")
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address, tcp://HOST:PORT, not {scheduler!r}")
    return 0


def _seed_keys(scenario: Scenario, varied: list[str]) -> list[str]:
    """The model's seed if it has one, and the sensors' if they are random. Else the model's."""
    observer = scenario.section("simulation").get("observer")
    is_random = any(
        f"simulation.observer.{key}" in varied or (isinstance(observer, dict) and observer.get(key))
        for key in ("noise", "dropout")
    )
    if not is_random:
        return [MODEL_SEED]
    has_seed = "seed" in section_keys(scenario, "model") | set(scenario.section("model"))
    return [MODEL_SEED, SENSOR_SEED] if has_seed else [SENSOR_SEED]
