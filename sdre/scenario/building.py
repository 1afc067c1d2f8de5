"""Make the plant, the backend and the arguments of `simulate` from a resolved scenario."""

import copy
import functools
import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from models.linear import LinearModel
from models.model import Model
from models.second_order import SecondOrderModel
from sdre.files.matrices import TABLES
from sdre.files.tables import is_number
from sdre.scenario.nested import as_set_point, dynamics_arguments, simulation_options
from sdre.scenario.references import MatrixReference, Reference, warn_of_unused_mass
from sdre.scenario.resolving import BASES, BUILT_IN, at_key
from sdre.scenario.source import PLANT, Scenario
from sdre.scenario.user_code import reporting_user_errors
from solvers.support.errors import InputError

# Where a list can only mean the diagonal.
_DIAGONALS = ("Q", "R", "E", "W", "V", "weight", "terminal_weight")
# The square matrices of a second-order model. For other plants these letters may mean anything.
_OF_THE_POSITIONS = ("M", "D", "K")
# What belongs to the simulated plant, which may have other states than the model.
_OF_THE_PLANT = ("y0", "disturbance")

Names = dict[str, tuple[str, ...]]


def build(scenario: Scenario) -> dict[str, Any]:
    """The keyword arguments of `simulate`, with every file loaded."""
    settings = scenario.settings
    made: dict[str, Any] = {
        name: _make(scenario, name, settings[name]) for name in ("solver", "model")
    }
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
    names = _names(made["model"])
    for name, value in simulation.items():
        if isinstance(value, dict):
            size = states or (_states(made["model"], None) if name == "set_point" else None)
            loaded = _load(scenario, f"simulation.{name}", value, size, names)
            made[name] = _with_diagonals(loaded)
        elif name in _OF_THE_PLANT:
            of_plant = names | _names(made.get("plant"))
            made |= _load(scenario, "simulation", {name: value}, states, of_plant)
        else:
            made |= _with_diagonals(_load(scenario, "simulation", {name: value}, states, names))
    if isinstance(made.get("set_point"), dict):
        with at_key(scenario, "simulation.set_point"):
            made["set_point"] = as_set_point(made["set_point"])
    return made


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


def _make(scenario: Scenario, section: str, settings: dict[str, Any]) -> object:
    """A plant's names may depend on its arguments, so it is made again if they reorder a table."""
    is_mechanical = _takes_arguments_of(_factory(section, settings["name"]), SecondOrderModel)
    load = functools.partial(_load_mechanical if is_mechanical else _load, scenario, section)
    values = load(settings)
    # Copies, because the plant may change what it is given.
    tables = {
        name: np.copy(values[name])
        for name, value in settings.items()
        if isinstance(value, MatrixReference)
        and value.path.suffix.lower() in TABLES
        and isinstance(values[name], np.ndarray)
    }
    made = _construct(scenario, section, values)
    if tables and (names := _names(made)):
        values = load(settings, names=names)
        if not all(np.array_equal(values[name], table) for name, table in tables.items()):
            return _construct(scenario, section, values)
    return made


def _factory(section: str, name: object) -> Any:  # noqa: ANN401
    """What a section's name stands for: a class, a function or an object."""
    if isinstance(name, Reference):
        return name.load("name")
    return BUILT_IN[section][name] if isinstance(name, str) else name


def _takes_arguments_of(factory: object, model: type[Model]) -> bool:
    return inspect.getattr_static(factory, "__init__", None) is vars(model)["__init__"]


def _construct(scenario: Scenario, section: str, values: dict[str, Any]) -> object:
    base = BASES[section]
    factory = _factory(section, values.pop("name"))
    if isinstance(factory, base):
        return factory
    if section == PLANT and dynamics_arguments(factory, values):
        return functools.partial(factory, **values) if values else factory
    if _takes_arguments_of(factory, LinearModel):
        values = _with_diagonals(values)
    with (
        located(scenario, section),
        reporting_user_errors(f"making the {section.rpartition('.')[2]}"),
    ):
        made = factory(**values)
        if not (isinstance(made, base) or (section == PLANT and callable(made))):
            raise InputError(f"name must give an sdre.{base.__name__}, not {type(made).__name__}")
    if isinstance(made, Model):
        # A constructor of the user's gets the list itself, since it may make the diagonal.
        kept = {key: value for key, value in vars(made).items() if key in {"Q", "R"} & set(values)}
        for key, matrix in _with_diagonals(kept).items():
            if matrix is not kept[key]:
                setattr(made, key, matrix)
    return made


def _with_diagonals(values: dict[str, Any], names: Collection[str] = _DIAGONALS) -> dict[str, Any]:
    """The values, with each vector that stands for a diagonal matrix made into that matrix."""
    values = dict(values)
    for name in values.keys() & names:
        value = values[name]
        is_list = isinstance(value, list) and all(map(is_number, value))
        if (is_list or (isinstance(value, np.ndarray) and value.ndim == 1)) and len(value) > 1:
            values[name] = scipy.sparse.diags_array(np.array(value, dtype=float), format="csr")
    return values


def _names(plant: object) -> Names:
    """The names that a plant has. Ones of the wrong kind are refused when it is simulated."""
    given = {key: getattr(plant, key, None) for key in ("state_names", "input_names")}
    return {
        key: tuple(map(str, names))
        for key, names in given.items()
        if isinstance(names, Collection) and not isinstance(names, str) and len(names)
    }


def _load(
    scenario: Scenario,
    section: str,
    settings: dict[str, Any],
    states: int | None = None,
    names: Names | None = None,
    roles: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """The settings with their files read. `roles` names the keys that are laid out like another."""
    values: dict[str, Any] = {}
    # A and R first, since their sizes say how to read the other matrices.
    for name in sorted(settings, key=lambda name: name not in ("A", "R")):
        value = settings[name]
        with at_key(scenario, f"{section}.{name}"):
            if isinstance(value, MatrixReference):
                size, inputs = states or _side(values.get("A")), _side(values.get("R"))
                role = (roles or {}).get(name)
                values[name] = value.load(name, size, inputs, role, **(names or {}))
            elif isinstance(value, Reference):
                values[name] = value.load(name)
            else:
                # A copy, because a plant may change a list that the next case of a study shares.
                values[name] = copy.deepcopy(value)
    return {name: values[name] for name in settings}


def _load_mechanical(
    scenario: Scenario, section: str, settings: dict[str, Any], names: Names | None = None
) -> dict[str, Any]:
    """The same for a second-order model, whose forces have a row for each position only."""
    states = (names or {}).get("state_names", ())
    positions = (names or {}) | {"state_names": states[: len(states) // 2]}
    roles = dict.fromkeys(_OF_THE_POSITIONS, "A") | {"f": "y0"}

    def load(keys: Collection[str], size: int | None, names: Names | None) -> dict[str, Any]:
        chosen = {key: value for key, value in settings.items() if key in keys}
        return _load(scenario, section, chosen, size, names, roles)

    values = _with_diagonals(load(_OF_THE_POSITIONS, None, positions), _OF_THE_POSITIONS)
    count = next(filter(None, map(_side, values.values())), None)
    values |= load(("B", "R", "f"), count, positions)
    values |= load(settings.keys() - values.keys(), count and 2 * count, names)
    return _with_diagonals(values)


def _side(matrix: object) -> int | None:
    """The size of a square matrix, or None for a number or for nothing."""
    shape = (len(matrix),) if isinstance(matrix, list) else getattr(matrix, "shape", ())
    return shape[0] if shape else None


def _states(model: Model, y0: object) -> int | None:
    """The number of states, if it is known before any file is read."""
    if known := model.state_size or len(_names(model).get("state_names", ())):
        return known
    if isinstance(y0, list) and not any(isinstance(entry, list) for entry in y0):
        return len(y0)
    return None
