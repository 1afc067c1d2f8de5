"""One scenario on several backends and at several sizes."""

from collections.abc import Generator, Iterable, Mapping

from sdre.files.output import PathLike
from sdre.scenario.resolving import find_factory, override, section_keys
from sdre.scenario.source import ScenarioLike, read_scenario
from sdre.studies.cases import Case, CaseResult, attempt, make_cases, run_study
from sdre.studies.study import Study, study_folder
from solvers.registry import SOLVERS
from solvers.support.errors import InputError

_SIZE_KEYS = ("n", "agents", "size")


def compare(
    scenario: ScenarioLike,
    solvers: Iterable[str] | None = None,
    sizes: Iterable[int] | None = None,
    *,
    overrides: Mapping[str, object] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    plots: bool = True,
    progress: bool = False,
) -> Study:
    """Tabulate the time per control and the cost of each backend, as `sdre compare` does.

    The cases run one after another, so that each has the machine to itself. A backend that does
    not apply gets its reason in its row.

    Parameters
    ----------
    scenario : str, path or mapping
        A YAML file, the name of a shipped scenario, or a mapping with the same sections.
    solvers : iterable of str, optional
        The backends' names, by default all of them.
    sizes : iterable of int, optional
        Values for the plant's key `n`, `agents` or `size`. By default, the scenario's own.
    overrides : mapping, optional
        Values for dotted keys that are the same in every case. A solver option goes to the
        backends that have it.
    out : str or path, optional
        The folder for the tables and for every case's run. Without it, nothing is written.
    overwrite : bool, optional
        Replace a study that was saved in `out` before, instead of refusing.
    plots : bool, optional
        Write the plot to `out`.
    progress : bool, optional
        Show progress bars on standard error.

    Returns
    -------
    Study
        It has the varied `keys`, one of `rows` for each case, and `plot()`. It prints as a
        table.

    Raises
    ------
    InputError
        If the scenario, a backend's name or a size is wrong, or `out` cannot be used.

    Examples
    --------
    >>> import sdre
    >>> short = {"simulation.t_final": 0.1}
    >>> study = sdre.compare("allen_cahn", ["dense", "tink"], [30], overrides=short)
    >>> [(row["solver.name"], row["complete"]) for row in study.rows]
    [('dense', True), ('tink', True)]
    """
    source = read_scenario(scenario)
    grid: dict[str, object] = {}
    if sizes is not None:
        changed = override(source, overrides, "overrides")
        find_factory(changed, "model")  # A wrong name is the first thing to report.
        if not (keys := [key for key in _SIZE_KEYS if key in section_keys(changed, "model")]):
            raise InputError(
                f"sizes needs a plant with one of the keys {', '.join(_SIZE_KEYS)}; "
                "to vary another key, use sweep"
            )
        grid[f"model.{keys[0]}"] = sizes
    grid["solver.name"] = list(SOLVERS) if solvers is None else solvers
    cases = make_cases(source, grid, overrides, "compare")
    folder = study_folder(out, "compare", overwrite)

    def run_here(pending: list[Case]) -> Generator[tuple[Case, CaseResult], None, None]:
        return ((case, attempt(case.scenario, progress)) for case in pending)

    return run_study(cases, run_here, "compare", folder, plots, progress)
