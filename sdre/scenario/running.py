"""Run one scenario, and keep what it gave even if it stopped early."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdre.errors import Interrupted, SimulationError
from sdre.files.output import PathLike
from sdre.result import Result
from sdre.result.folder import run_destination, save_result
from sdre.scenario.building import build, located
from sdre.scenario.export import as_data, bundle
from sdre.scenario.resolving import override, resolve
from sdre.scenario.source import Scenario, ScenarioLike, read_scenario
from sdre.simulation import simulate
from solvers.errors import InputError


@dataclass(frozen=True)
class Outcome:
    """A run as far as it went, what stopped it if anything did, and where it was saved."""

    result: Result
    stop: SimulationError | Interrupted | None
    folder: Path | None = None


def run(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    plots: bool = True,
    animate: bool = False,
    progress: bool = False,
) -> Result:
    """Simulate a scenario, as `sdre run` does.

    Parameters
    ----------
    scenario
        A YAML file, the name of a shipped scenario, or a mapping with the same sections.
    overrides
        Values for dotted keys, such as ``{"model.n": 2000, "solver.name": "hss"}``.
    out
        The folder to save the run in. It is checked first. Without it, nothing is written.
    overwrite
        Replace a run that was saved in `out` before, instead of refusing.
    plots
        Write the plots to `out`.
    animate
        Write a GIF to `out`.
    progress
        Show a progress bar on standard error.

    Raises
    ------
    InputError
        If the scenario is wrong, or `out` cannot be used.
    SimulationError
        If the run stops early. Its `result` is the run so far, which is saved to `out` too.
    """
    if animate and out is None:
        raise InputError("animate needs a folder to write to; give out as well")
    resolved = resolve(override(read_scenario(scenario), overrides, "overrides"))
    if out is None:
        outcome = execute(resolved, progress)
    else:
        outcome = execute_and_save(resolved, out, overwrite, plots, animate, progress)
    if outcome.stop is not None:
        raise outcome.stop
    return outcome.result


def execute(scenario: Scenario, progress: bool) -> Outcome:
    """Simulate a resolved scenario."""
    arguments, stop = build(scenario), None
    try:
        with located(scenario, "simulation", "model"):
            result = simulate(**arguments, progress=progress)
    except (SimulationError, Interrupted) as error:
        result, stop = error.result, error
    result.scenario = as_data(scenario)
    return Outcome(result, stop)


def execute_and_save(
    scenario: Scenario, out: PathLike, overwrite: bool, plots: bool, animate: bool, progress: bool
) -> Outcome:
    """Check the folder, simulate a resolved scenario, and save the run."""
    destination = run_destination(out, overwrite)
    inputs = bundle(scenario)  # Now, since the user may edit the files during a long run.
    outcome = execute(scenario, progress)
    if isinstance(outcome.stop, Interrupted):
        plots = animate = False  # The user is waiting; `sdre plot` draws them later.
    folder = save_result(outcome.result, destination, plots=plots, animate=animate, bundle=inputs)
    return Outcome(outcome.result, outcome.stop, folder)
