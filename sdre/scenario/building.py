"""Make the plant, the backend and the arguments of `simulate` from a resolved scenario."""

import copy
import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from models.model import Model
from sdre.scenario.nested import dynamics_options, simulation_options, split_table
from sdre.scenario.references import MatrixReference, Reference, warn_of_unused_mass
from sdre.scenario.resolving import BASES, BUILT_IN, at_key
from sdre.scenario.source import PLANT, Scenario
from sdre.scenario.user_code import blaming
from solvers.errors import InputError


def build(scenario: Scenario) -> dict[str, Any]:
    """The keyword arguments of `simulate`, with every file loaded."""
    settings = scenario.settings
    made = {name: _make(scenario, name, settings[name]) for name in ("solver", "model")}
    warn_of_unused_mass(settings["model"])
    simulation = dict(settings["simulation"])
    states = _states(made["model"], simulation.get("y0"))
    if (plant := simulation.pop("plant", None)) is not None:
        if "name" in plant:
            warn_of_unused_mass(plant, PLANT)
            states = None  # It may have more than the model.
        else:
            plant = settings["model"] | plant
        made["plant"] = _make(scenario, PLANT, plant)
    for name, value in simulation.items():
        if isinstance(value, dict):
            made[name] = _load(scenario, f"simulation.{name}", value, states)
    if "set_point" in made:
        with at_key(scenario, "simulation.set_point"):
            made["set_point"] = split_table(made["set_point"])
    rest = {name: value for name, value in simulation.items() if name not in made}
    return made | _load(scenario, "simulation", rest, states)


@contextmanager
def located(scenario: Scenario, *sections: str) -> Iterator[None]:
    """Give an `InputError` the line of the key that its message starts with."""
    try:
        yield
    except InputError as error:
        # As in "t_final must …", or "observer's C must …".
        word, inner = re.findall(r"^(\w*)(?:'s |\.|)(\w*)", str(error))[0]
        known: dict[str, Any] = {section: scenario.section(section) for section in sections}
        if "simulation" in known:
            known["simulation"] = simulation_options()
        keys = [f"{section}.{word}.{inner}" for section in sections if word in known[section]]
        key = keys[0] if keys else sections[0] if len(sections) == 1 else ""
        error.args = scenario.error(key, str(error)).args
        raise


def _make(scenario: Scenario, section: str, settings: dict[str, Any]) -> Any:
    values, base = _load(scenario, section, settings), BASES[section]
    name = values.pop("name")
    factory = BUILT_IN[section][name] if isinstance(name, str) else name
    if isinstance(factory, base):
        return factory
    if section == PLANT and dynamics_options(factory, values) is not None:
        return functools.partial(factory, **values) if values else factory
    with located(scenario, section), blaming(f"making the {section.rpartition('.')[2]}"):
        made = factory(**values)
        if not (isinstance(made, base) or (section == PLANT and callable(made))):
            raise InputError(f"name must give an sdre.{base.__name__}, not {type(made).__name__}")
    return made


def _load(
    scenario: Scenario, section: str, settings: dict[str, Any], states: int | None = None
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    # A and R first, since their sizes say how to read the other matrices.
    for name in sorted(settings, key=lambda name: name not in ("A", "R")):
        value = settings[name]
        with at_key(scenario, f"{section}.{name}"):
            if isinstance(value, MatrixReference):
                values[name] = value.load(name, states or _side(values, "A"), _side(values, "R"))
            elif isinstance(value, Reference):
                values[name] = value.load(name)
            else:
                # A copy, because a plant may change a list that the next case of a study shares.
                values[name] = copy.deepcopy(value)
    return {name: values[name] for name in settings}


def _side(values: dict[str, Any], name: str) -> int | None:
    """The size of a square matrix, if it is among the loaded values."""
    matrix = values.get(name)
    shape = (len(matrix),) if isinstance(matrix, list) else getattr(matrix, "shape", ())
    return shape[0] if shape else None


def _states(model: Model, y0: Any) -> int | None:
    """The number of states, if it is known before any file is read."""
    is_flat = isinstance(y0, list) and not any(isinstance(entry, list) for entry in y0)
    return model.state_size or (len(y0) if is_flat else None)
