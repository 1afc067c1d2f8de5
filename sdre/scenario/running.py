"""Run one scenario, and keep what it gave even if it stopped early."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from sdre.files.output import PathLike
from sdre.files.signals import stopping_gently
from sdre.result import Result
from sdre.result.folder import draw_run
from sdre.scenario.building import build, located
from sdre.scenario.export import as_data, bundle, fingerprint
from sdre.scenario.folders import fresh_folders, resumed_folders
from sdre.scenario.resolving import override, resolve
from sdre.scenario.source import Scenario, ScenarioLike, read_scenario
from sdre.simulation.errors import Interrupted, SimulationError
from sdre.simulation.options import Options
from sdre.simulation.recording.checkpoints import Checkpoints
from sdre.simulation.running import run_experiment
from solvers.support.arguments import as_flag, as_positive
from solvers.support.errors import InputError
from solvers.support.warning import WarningLog

CHECKPOINT_SECONDS = 60.0


@dataclass(frozen=True)
class Outcome:
    """A run as far as it went, what stopped it if anything did, and where it was saved."""

    result: Result
    stop: SimulationError | Interrupted | None
    folder: Path | None = None
    can_resume: bool = False


def run(
    scenario: ScenarioLike,
    overrides: Mapping[str, object] | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    plots: bool = True,
    animate: bool = False,
    progress: bool = False,
    checkpoint: float | None = None,
    resume: bool = False,
) -> Result:
    """Simulate a scenario, as `sdre run` does.

    Parameters
    ----------
    scenario : str, path or mapping
        A YAML file, the name of a shipped scenario, or a mapping with the same sections.
    overrides : mapping, optional
        Values for dotted keys, such as ``{"model.n": 2000, "solver.name": "hss"}``.
    out : str or path, optional
        The folder to save the run in. It is checked first. Without it, nothing is written.
    overwrite : bool, optional
        Replace a run that was saved in `out` before, instead of refusing. A finished run is
        not replaced by one that stops early, which goes to OUT-partial.
    plots : bool, optional
        Write the plots to `out`.
    animate : bool, optional
        Write a GIF to `out`.
    progress : bool, optional
        Show progress on standard error.
    checkpoint : float, optional
        The seconds between checkpoints in `out`: 60 by default, and 0 for none.
    resume : bool, optional
        Go on from the checkpoint in `out`, which must be of the same scenario and files.

    Returns
    -------
    Result
        The run, with the resolved scenario as its `scenario`.

    Raises
    ------
    InputError
        If the scenario is wrong, or `out` cannot be used.
    SimulationError
        If the run stops early. Its `result` is the run so far, which is saved to `out` too.

    Notes
    -----
    **Files as arguments.** A constructor's argument that has no annotation, or also takes a
    ``Path``, gets the name of a .txt, .dat, .tsv, .xlsx, .gz or HDF5 file. It gets the numbers
    instead if it is named like a matrix (A, K2, y0), or if the scenario names a variable.

    **Labelled tables.** A vector's entries follow the model's state or input names. So do the
    columns of `table`, `values`, `C` and `D`, and both sides of any other matrix. If only one side
    of a square matrix is labelled, the other has the same order. Another argument of your own plant
    is reordered, with a warning, on a side that has every name. Case, spaces and a unit in brackets
    count only where they tell two names apart.

    **Numbered rows.** A counting column stays in the matrix if its heading is like the next one
    (u1, u2) or is a time, or if it is written 0.0, 1.0. In a set-point table with just one more
    column for each state, an unnamed index is the time.

    **Resuming.** The integrator starts afresh at the checkpoint, so the result agrees with an
    unbroken run to its tolerance. What a model of your own remembers between calls is not saved. A
    change to an installed library other than sdre is not noticed.

    **Saving.** The files are written aside and then moved into place. If a file of yours under
    inputs/ is in the way of a copy, yours is renamed NAME-kept.

    Examples
    --------
    >>> import sdre
    >>> result = sdre.run("van_der_pol", {"model.mu": 1.0, "simulation.t_final": 2})
    >>> result.complete, float(result.t[-1])
    (True, 2.0)
    """
    for name, asked in {"animate": animate, "checkpoint": checkpoint, "resume": resume}.items():
        if asked and out is None:
            raise InputError(f"{name} needs the run's folder; give out as well")
    flags = {"overwrite": overwrite, "plots": plots, "animate": animate, "resume": resume}
    with WarningLog():  # So that a plant's file, which is looked at twice, warns once.
        resolved = resolve(override(read_scenario(scenario), overrides, "overrides"))
        if out is None:
            outcome = execute(resolved, progress)
        else:
            outcome = execute_and_save(resolved, out, checkpoint, progress=progress, **flags)
    if outcome.stop is not None:
        if outcome.folder is not None:
            outcome.stop.add_note(f"The run so far is saved in {outcome.folder}")
        raise outcome.stop
    return outcome.result


def execute(scenario: Scenario, progress: bool, checkpoints: Checkpoints | None = None) -> Outcome:
    """Simulate a resolved scenario."""
    with WarningLog() as log:
        arguments, stop = build(scenario), None
        try:
            with located(scenario, "simulation", "model"):
                result = run_experiment(Options(**arguments, progress=progress), checkpoints)
        except (SimulationError, Interrupted) as error:
            result, stop = error.result, error
    result.warnings = list(dict.fromkeys([*log.texts, *result.warnings]))
    result.scenario = as_data(scenario)
    return Outcome(result, stop)


def execute_and_save(
    scenario: Scenario,
    out: PathLike | None,
    checkpoint: float | None,
    *,
    resume: bool,
    overwrite: bool,
    plots: bool,
    animate: bool,
    progress: bool,
) -> Outcome:
    """Check the folder, by default one under runs/; simulate a resolved scenario; and save it."""
    checkpoint = CHECKPOINT_SECONDS if checkpoint is None else checkpoint
    seconds = as_positive(checkpoint, "checkpoint", or_zero=True)
    # Now, since the user may edit the files during a long run.
    digest, inputs = fingerprint(scenario), bundle(scenario)
    find = resumed_folders if as_flag(resume, "resume") else fresh_folders
    folders = find(scenario.name, digest, out, overwrite)
    checkpoints = None
    if seconds or resume:
        checkpoints = Checkpoints(folders.checkpoint, seconds or math.inf, digest, resume)
    with stopping_gently():
        outcome = execute(scenario, progress, checkpoints)
        folder = folders.save(outcome.result, inputs)
    # After a stop the user is waiting; `sdre plot` draws them later.
    if not isinstance(outcome.stop, Interrupted):
        draw_run(outcome.result, folder, plots=plots, animate=animate)
    return replace(outcome, folder=folder, can_resume=(folder / folders.checkpoint.name).exists())
