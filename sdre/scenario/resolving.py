"""Check a scenario's keys against the plant, the backend and the simulation that it names."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from models.model import Model
from models.registry import MODELS
from sdre.files.hints import did_you_mean, quote, suggest
from sdre.scenario.nested import (
    ENSEMBLE_OPTIONS,
    dynamics_arguments,
    nested_options,
    simulation_options,
)
from sdre.scenario.options import REQUIRED, Option, options_of
from sdre.scenario.references import code_reference
from sdre.scenario.source import NAMED_SECTIONS, PLANT, Scenario, plain_mapping
from solvers.base import Solver
from solvers.registry import SOLVERS
from solvers.support.errors import InputError

SECTIONS = ("model", "solver", "simulation", "ensemble", "files")
BUILT_IN: dict[str, Mapping[str, type]] = {"model": MODELS, "solver": SOLVERS, PLANT: MODELS}
BASES = {"model": Model, "solver": Solver, PLANT: Model}
_FILE = Option("files", frozenset(["file"]))


def override(
    scenario: Scenario,
    changes: Mapping[str, object] | None,
    place: str,
    compared: Iterable[object] = (),
) -> Scenario:
    """Set dotted keys. A new backend drops the options of the old one and of those `compared`."""
    if not isinstance(changes, Mapping | None):
        raise InputError(f"{place} must map keys to values, as in {{'model.n': 100}}")
    values = {long_form(key, value): value for key, value in plain_mapping(changes or {}).items()}
    if "solver.name" in values:
        others = [scenario, *(scenario.with_value("solver.name", name, place) for name in compared)]
        scenario = scenario.with_value("solver.name", values["solver.name"], place)
        dropped = {key for other in others for key in section_keys(other, "solver")}
        dropped -= section_keys(scenario, "solver")
        kept = {key: item for key, item in scenario.section("solver").items() if key not in dropped}
        scenario = replace(scenario, settings=scenario.settings | {"solver": kept})
    # A whole mapping first, so that it does not undo a change to one of its keys.
    for key in sorted(values, key=lambda key: key.count(".")):
        scenario = scenario.with_value(key, values[key], place)
    return scenario


def long_form(key: str, value: object) -> str:
    """The key that is meant: `solver=hss` is short for `solver.name=hss`."""
    return f"{key}.name" if key in NAMED_SECTIONS and isinstance(value, str) else key


def resolve(scenario: Scenario) -> Scenario:
    """Check every key and value, fill in the defaults, and turn file names into references."""
    for key in scenario.settings:
        if key not in SECTIONS:
            hint = _section_hint(scenario, key)
            raise scenario.error(key, f"unknown section {quote(key)}; {hint}")
    settings: dict[str, Any] = {name: _resolve_named(scenario, name) for name in NAMED_SECTIONS}
    given = scenario.section("simulation")
    settings["simulation"] = _resolve_section(scenario, "simulation", given, simulation_options())
    if given := scenario.section("ensemble"):
        settings["ensemble"] = _resolve_section(scenario, "ensemble", given, ENSEMBLE_OPTIONS)
    if (files := scenario.settings.get("files")) is not None:
        names = files if isinstance(files, list) else [files]
        with at_key(scenario, "files"):
            settings["files"] = [_FILE.convert(n, scenario.origin("files").folders) for n in names]
    return replace(scenario, settings=settings)


def find_factory(scenario: Scenario, section: str) -> tuple[object, Any]:
    """The name of a section's plant or backend, resolved, and what it stands for."""
    key, known, given = f"{section}.name", BUILT_IN[section], scenario.section(section)
    if section == "solver" and "name" not in given:
        return "auto", known["auto"]
    name = given.get("name")
    if not isinstance(name, str):
        for typo in (word for word in given if word != "name" and did_you_mean(word, ["name"])):
            message = f"unknown key '{section}.{typo}'; did you mean 'name'?"
            raise scenario.error(f"{section}.{typo}", message)
        wanted = f"one of {', '.join(known)}, or file.py:Class"
        raise scenario.error(key, f"{key}: expected {wanted}, got {quote(name)}")
    if name in known:
        return name, known[name]
    with at_key(scenario, key):
        reference = code_reference(name, scenario.origin(key).folders)
        if reference is None:
            kind = section.rpartition(".")[2]
            raise InputError(f"unknown {kind} {quote(name)}; {suggest(name, known)}")
        factory, base = reference.load("name"), BASES[section]
        if isinstance(factory, type):
            usable = issubclass(factory, base)
        else:
            usable = isinstance(factory, base) or callable(factory)
        if not usable:
            raise InputError(f"{name} must be a subclass of sdre.{base.__name__}")
    return reference, factory


def section_keys(scenario: Scenario, section: str) -> set[str]:
    """The keys of a section's plant or backend; none if its name is wrong, as `resolve` reports."""
    with suppress(InputError):
        factory = find_factory(scenario, section)[1]
        return set() if isinstance(factory, BASES[section]) else set(options_of(factory))
    return set()


@contextmanager
def at_key(scenario: Scenario, key: str) -> Iterator[None]:
    """Put the place of a key, and its name, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise scenario.error(key, f"{key}: {error}") from error.__cause__


def _resolve_named(scenario: Scenario, section: str) -> dict[str, Any]:
    """A model, a backend or a plant. A plant with no name has only its changes to the model."""
    given = scenario.section(section)
    inherits = section == PLANT and "name" not in given
    name, factory = find_factory(scenario, "model" if inherits else section)
    given.pop("name", None)
    options = {} if isinstance(factory, BASES[section]) else options_of(factory, given)
    if section == PLANT and not inherits and not isinstance(factory, Model):
        with at_key(scenario, f"{section}.name"):
            for argument in dynamics_arguments(factory, given):
                options.pop(argument, None)
    values = _resolve_section(scenario, section, given, options, with_defaults=not inherits)
    return values if inherits else {"name": name} | values


def _resolve_section(
    scenario: Scenario,
    section: str,
    given: dict[str, Any],
    options: dict[str, Option],
    with_defaults: bool = True,
) -> dict[str, Any]:
    for name in given:
        if name not in options:
            key, hint = f"{section}.{name}", _key_hint(scenario, section, name, options)
            raise scenario.error(key, f"unknown key {quote(key)}; {hint}")
    values: dict[str, Any] = {}
    for name, option in options.items():
        key = f"{section}.{name}"
        value, inner = given.get(name), nested_options().get(key.removeprefix("simulation."))
        if key == PLANT and value is not None:
            values[name] = _resolve_named(scenario, key)
        elif inner and isinstance(value, dict):
            if name == "set_point" and isinstance(value.get("value"), dict):  # As in `Output`.
                value = value | {"value": None} | value["value"]
            values[name] = _resolve_section(scenario, key, value, inner)
        elif name in given:
            with at_key(scenario, key):
                values[name] = option.convert(value, scenario.origin(key).folders)
        elif not with_defaults:
            continue
        elif option.default is REQUIRED:
            raise scenario.error(section, f"{key} is missing, and has no default")
        elif type(option.default) in (bool, int, float, str):
            # Written out, so that a saved scenario outlives a change of defaults.
            with suppress(InputError):
                if option.convert(option.default, scenario.origin(key).folders) == option.default:
                    values[name] = option.default
    return values


def _section_hint(scenario: Scenario, key: str) -> str:
    if key == "control":
        return "the options of the control go under 'simulation'"
    keys = {section: section_keys(scenario, section) for section in NAMED_SECTIONS}
    for section, known in (keys | {"simulation": set(simulation_options())}).items():
        if key in known:
            return f"it goes under '{section}', as {section}.{key}"
    listed = f"choose from {', '.join(SECTIONS)}, and indent other keys below one of them"
    return did_you_mean(key, SECTIONS) or listed


def _key_hint(scenario: Scenario, section: str, name: str, options: dict[str, Option]) -> str:
    if name in SECTIONS:
        return f"'{name}' is a section of its own, and is not indented"
    if section != "simulation" and name in simulation_options():
        return "it goes under 'simulation'" + ", indented less" * ("." in section)
    if section == "simulation" and not did_you_mean(name, options):
        for outer in (outer for outer, inner in nested_options().items() if name in inner):
            return f"it goes one level down, as in simulation.{outer}.{name}"
    if section == "solver":
        owners = [backend for backend, solver in SOLVERS.items() if name in options_of(solver)]
        if owners:
            backend = scenario.section(section).get("name", "auto")
            return f"it is an option of {', '.join(owners)}, not of {backend}"
    return suggest(name, ["name", *options] if section in BASES else options)
