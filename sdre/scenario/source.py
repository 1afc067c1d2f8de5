"""A scenario as it was written: found, read and overridden, but not yet checked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sdre.files import yaml_text
from sdre.files.hints import quote, suggest
from sdre.files.installation import ROOT
from sdre.files.output import PathLike
from sdre.files.text import read_text
from solvers.support.errors import InputError

ScenarioLike = PathLike | Mapping[str, object]
NAMED_SECTIONS = ("model", "solver")
PLANT = "simulation.plant"
_INSTALLED = ROOT / "sdre" / "_scenarios"
_SHIPPED = _INSTALLED if _INSTALLED.is_dir() else ROOT / "scenarios"


@dataclass(frozen=True)
class Provenance:
    """Where a value was given, and the folders in which the files that it names are sought."""

    place: str
    folders: tuple[Path, ...]


@dataclass(frozen=True)
class Scenario:
    """Sections of plain values, with the origin of each dotted key ("" for the whole)."""

    name: str
    settings: dict[str, Any]
    origins: dict[str, Provenance]

    def origin(self, key: str) -> Provenance:
        """The origin of a key, or of the nearest section around it that was given."""
        while key not in self.origins:
            key = key.rpartition(".")[0]
        return self.origins[key]

    def error(self, key: str, message: str) -> InputError:
        """An error that points at a key."""
        return InputError(f"{self.origin(key).place}: {message}")

    def section(self, name: str) -> dict[str, Any]:
        """A copy of the keys below a dotted key. `solver: tink` is short for `{name: tink}`."""
        outer, _, last = name.rpartition(".")
        value = (self.section(outer) if outer else self.settings).get(last)
        if isinstance(value, str) and name in (*NAMED_SECTIONS, PLANT):
            return {"name": value}
        if not isinstance(value, dict | None):
            raise self.error(name, f"{name}: expected indented keys below it, got {quote(value)}")
        return dict(value or {})

    def with_value(self, key: str, value: object, place: str) -> "Scenario":
        """A copy with one dotted key set. Files that it names are sought from here first."""
        origin = Provenance(place, (Path.cwd(), *self.origins[""].folders))
        origins = {k: v for k, v in self.origins.items() if not k.startswith(f"{key}.")}
        origins = {key.partition(".")[0]: origin} | origins | {key: origin}
        while "." in key:
            key, _, last = key.rpartition(".")
            try:
                value = self.section(key) | {last: value}
            except InputError as error:
                if "." not in key:
                    raise
                raise InputError(
                    f"{place}: {key} is not given as keys with values, so {last} cannot be "
                    f"changed alone; set the whole of {key}"
                ) from error
        return replace(self, settings=self.settings | {key: value}, origins=origins)


def read_scenario(source: ScenarioLike) -> Scenario:
    """Read a file, a shipped scenario by its name, or a mapping of the same sections."""
    if isinstance(source, Mapping):
        origin = Provenance("scenario", (Path.cwd(),))
        return Scenario("scenario", plain_mapping(source), {"": origin})
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario must be a name, a path or a mapping, not {quote(source)}")
    path = _find(os.fspath(source))
    label = path.name if path.parent == _SHIPPED else str(path)
    document = yaml_text.parse(read_text(path, yaml_text.MAX_BYTES), label)
    if not isinstance(document.value, dict):
        raise InputError(
            f"{label}: a scenario has the sections model, solver and simulation, but this file "
            f"holds {quote(document.value)}; `sdre new NAME` writes an example"
        )
    folders = (path.parent.resolve(),)
    origins = {key: Provenance(f"{label}, line {n}", folders) for key, n in document.lines.items()}
    return Scenario(path.stem, document.value, origins | {"": Provenance(label, folders)})


def shipped_scenarios() -> dict[str, Path]:
    """The scenarios that come with the package, by name."""
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.yaml"))}


def plain_mapping(values: Mapping[str, object]) -> dict[str, object]:
    return {str(key): plain(item) for key, item in values.items()}


def plain(value: object) -> object:
    """A value given in Python, as the plain data that a scenario file could hold."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return plain_mapping(value)
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | int | float | None):
        return value
    raise InputError(
        f"a scenario holds numbers, text and lists, not {quote(value)}; name a Python object as "
        "file.py:name, or pass it to sdre.simulate"
    )


def _find(name: str) -> Path:
    shipped = shipped_scenarios()
    for path in (os.path.expanduser(name + suffix) for suffix in ("", ".yaml", ".yml")):
        if os.path.exists(path) and not os.path.isdir(path):
            return Path(path)
    if name in shipped:
        return shipped[name]
    if os.path.isfile(inside := os.path.join(name, "scenario.yaml")):
        raise InputError(f"{name} is a folder; did you mean '{inside}'?")
    folder = os.path.dirname(name)
    beside = Path(folder).glob("*.y*ml") if os.path.isdir(folder or ".") else []
    # A name typed without its ending is compared with the others without theirs.
    files = (path if Path(name).suffix else path.with_suffix("") for path in beside)
    choices = [*sorted(map(str, files)), *shipped]
    hint = suggest(Path(name).stem if Path(name).stem in shipped else name, choices)
    raise InputError(f"no scenario file or shipped scenario is called {name!r}; {hint}")
