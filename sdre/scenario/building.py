"""Make the plant, the backend and the arguments of `simulate` from a resolved scenario."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sdre.scenario.references import MatrixReference, Reference, sizes_in, warn_of_unused_mass
from sdre.scenario.resolving import BASES, BUILT_IN, at_key, simulation_options
from sdre.scenario.source import Scenario
from sdre.scenario.user_code import blaming
from solvers.errors import InputError


def build(scenario: Scenario) -> dict[str, Any]:
    """The keyword arguments of `simulate`, with every file loaded."""
    made = {section: _make(scenario, section) for section in ("solver", "model")}
    warn_of_unused_mass(scenario.settings["model"])
    # Another plant may have more states than the model.
    states = None if scenario.settings["simulation"].get("plant") else made["model"].state_size
    return made | _load(scenario, "simulation", states)


@contextmanager
def located(scenario: Scenario, *sections: str) -> Iterator[None]:
    """Give an `InputError` the line of the key that its message starts with."""
    try:
        yield
    except InputError as error:
        word = re.split(r"\W", str(error), maxsplit=1)[0]
        known = {section: scenario.settings[section] for section in sections}
        if "simulation" in known:
            known["simulation"] = simulation_options()
        keys = [f"{section}.{word}" for section in sections if word in known[section]]
        key = keys[0] if keys else sections[0] if len(sections) == 1 else ""
        error.args = scenario.error(key, str(error)).args
        raise


def _make(scenario: Scenario, section: str) -> Any:
    values, base = _load(scenario, section), BASES[section]
    name = values.pop("name")
    factory = BUILT_IN[section][name] if isinstance(name, str) else name
    if isinstance(factory, base):
        return factory
    with located(scenario, section), blaming(f"making the {section}"):
        made = factory(**values)
        if not isinstance(made, base):
            raise InputError(f"name must give an sdre.{base.__name__}, not {type(made).__name__}")
    return made


def _load(scenario: Scenario, section: str, states: int | None = None) -> dict[str, Any]:
    values: dict[str, Any] = {}
    # A and R first, since their sizes say how to read the other matrices.
    for name in sorted(scenario.settings[section], key=lambda name: name not in ("A", "R")):
        value = scenario.settings[section][name]
        with at_key(scenario, f"{section}.{name}"):
            if isinstance(value, MatrixReference):
                values[name] = value.load(name, *([states] if states else sizes_in(values)))
            elif isinstance(value, Reference):
                values[name] = value.load(name)
            else:
                # A copy, because a plant may change a list that the next case of a study shares.
                values[name] = copy.deepcopy(value)
    return {name: values[name] for name in scenario.settings[section]}
