"""The runs that a scenario's `ensemble` section asks for: a grid, or random draws from ranges."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from models.arguments import state_count
from sdre.files.hints import quote, suggest
from sdre.files.output import PathLike
from sdre.files.tables import is_number
from sdre.files.yaml_text import scalar
from sdre.scenario.building import located
from sdre.scenario.export import as_data
from sdre.scenario.resolving import at_key, section_keys
from sdre.scenario.source import PLANT, Scenario
from sdre.simulation.loop.true_plant import bind
from sdre.studies.ensembles.batches import Batch, ScenarioArguments, Setup
from sdre.studies.ensembles.convergence import GROWTH
from sdre.studies.ensembles.running import Request, run_ensemble
from sdre.studies.ensembles.saved import Ensemble
from solvers.support.arguments import as_array, check_count
from solvers.support.errors import InputError
from solvers.support.memory import require_memory
from solvers.support.warning import muted, warn

DEFAULT_RUNS = 200
_FORMS = {"grid": ("LOW", "HIGH", "COUNT"), "random": ("LOW", "HIGH")}
# About what a run's causes, figures and place in the queue take, besides its states.
_BYTES_PER_RUN = 4000


def run_scenario(
    scenario: Scenario,
    out: PathLike,
    *,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    plots: bool,
) -> tuple[Ensemble, Path | None]:
    """Do what `sdre ensemble` does."""
    arguments = ScenarioArguments(scenario)
    keys = {k: v for k, v in arguments.resolved.section("ensemble").items() if v is not None}
    if arguments.resolved.section("simulation").get("optimum"):
        warn("an ensemble does not search for the optimum; use sdre run on the start in question")
    with muted():  # The runs give the same warnings.
        nominal = arguments({})
    batch = _batch(scenario, keys, nominal)
    tolerance = as_array(keys.get("tolerance", 0.0), "tolerance")
    setup = Setup(arguments, tolerance, keys.get("growth", GROWTH))
    baseline = keys.get("baseline", not nominal.get("fixed_gain"))
    data = as_data(arguments.resolved)
    # Only a key that is written counts, since an ensemble's default is not that of one run.
    compiled = nominal["compiled"] if "compiled" in scenario.section("simulation") else None
    request = Request(baseline, workers, scheduler, out, overwrite, plots, True, compiled, data)
    return run_ensemble(setup, batch, request)


def _batch(scenario: Scenario, keys: dict[str, Any], nominal: dict[str, Any]) -> Batch:
    model = nominal["model"]
    names = [str(name) for name in ([] if model.state_names is None else model.state_names)]
    base = None
    if nominal.get("y0") is not None or model.y0 is not None:
        with located(scenario, "simulation", "model"), muted(), np.errstate(all="ignore"):
            base = bind(model, nominal.get("plant"), nominal.get("y0"))[2]
    size = state_count(model) if base is None else len(base)
    ranges: dict[str, dict[int | str, list[float]]] = {"grid": {}, "random": {}}
    for kind, found in ranges.items():
        with at_key(scenario, f"ensemble.{kind}"):
            for name, value in keys.get(kind, {}).items():
                meant = _meaning(scenario, str(name), names, size)
                if any(meant in each for each in ranges.values()):
                    raise InputError(f"{name} is varied twice; keep one")
                found[meant] = _range(str(name), value, _FORMS[kind])
    grid, random = ranges.values()
    if not (grid or random):
        first, second, *_ = names if len(names) > 1 else ["0", "1"]
        raise InputError(
            f"nothing varies; give a grid, as in --grid '{first}=-1:1:21' --grid "
            f"'{second}=-1:1:21', or ranges, as in --random '{first}=-1:1'"
        )
    with located(scenario, "ensemble"):
        if grid and "runs" in keys:
            raise InputError("runs counts random draws, and a grid has its own count; leave it out")
        if "seed" in keys and not random:
            raise InputError("seed is for random ranges, and there are none; leave it out")
        count = math.prod(int(each[2]) for each in grid.values()) if grid else None
        check_count("runs", count := count or keys.get("runs", DEFAULT_RUNS))
        check_count("seed", seed := keys.get("seed", 0), 0)
    needed = count * (_BYTES_PER_RUN + 24 * (size or 1))
    require_memory(needed, f"an ensemble of {count:,} runs", "ask for fewer")
    axes = [_evenly(low, high, int(points)) for low, high, points in grid.values()]
    columns = dict(zip(grid, (a.ravel() for a in np.meshgrid(*axes, indexing="ij")), strict=True))
    # Row by row, so that more runs begin with the same ones.
    draws = np.random.default_rng(seed).random((count, len(random))).T
    for (meant, (low, high)), draw in zip(random.items(), draws, strict=True):
        columns[meant] = low + (high - low) * draw
    states = {index: values for index, values in columns.items() if isinstance(index, int)}
    if base is None:
        base = np.zeros(size or max(states, default=0) + 1)
        if len(states) < len(base):
            raise InputError("simulation.y0 is needed, for the states that do not vary")
    starts = np.tile(base, (count, 1))
    for index, values in states.items():
        starts[:, index] = values
    parameters = {key: values for key, values in columns.items() if isinstance(key, str)}
    return Batch(np.arange(count), starts, parameters)


def _evenly(low: float, high: float, points: int) -> np.ndarray:
    """Like ``linspace``, but a point that should be a round number, such as 0, is exactly that."""
    steps = np.arange(points)
    return (low * steps[::-1] + high * steps) / (points - 1)


def _meaning(scenario: Scenario, name: str, states: list[str], size: int | None) -> int | str:
    """The index of a state, or the dotted key of a parameter."""
    if name in states:
        return states.index(name)
    if numbered := re.fullmatch(r"([0-9]+)|y\[([0-9]+)\]", name):
        index = int(numbered[1] or numbered[2])
        if size is not None and index >= size:
            raise InputError(f"there is no state {name}; they are numbered from 0 to {size - 1}")
        return index
    if name.startswith(("model.", "simulation.", "solver.")):
        if name in ("simulation.y0", "simulation.t_final"):
            raise InputError(f"{name} cannot vary here; name single states, or use sdre sweep")
        return name
    known = section_keys(scenario, PLANT if "name" in scenario.section(PLANT) else "model")
    if name not in known:
        choices = [*(states or ["y[0]"]), *sorted(known)]
        raise InputError(f"no state or parameter is called {quote(name)}; {suggest(name, choices)}")
    return f"{PLANT}.{name}"


def _range(name: str, value: object, form: tuple[str, ...]) -> list[float]:
    parts = [scalar(part.strip()) for part in value.split(":")] if isinstance(value, str) else value
    numbers = [float(p) for p in parts if is_number(p)] if isinstance(parts, list) else []
    is_whole = isinstance(parts, list) and len(parts) == len(numbers) == len(form)
    if not (is_whole and np.isfinite(numbers).all()):
        raise InputError(
            f"{name} takes {':'.join(form)}, or in a scenario [{', '.join(form)}], "
            f"not {quote(value)}"
        )
    low, high, *count = numbers
    if not low < high:
        raise InputError(f"{name} must go from a low value to a higher one, not {quote(value)}")
    if count and (count[0] < 2 or count[0] % 1):
        raise InputError(f"the COUNT of {name} must be a whole number from 2, not {count[0]:g}")
    return numbers
