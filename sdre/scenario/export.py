"""A resolved scenario as plain data again: to save it, to send it, or to see that it changed."""

import hashlib
import json
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

from sdre.files.installation import code_digest
from sdre.files.output import safe_name
from sdre.files.yaml_text import mapped
from sdre.result.bundle import INPUTS, Bundle
from sdre.scenario.references import FileReference, ModuleReference
from sdre.scenario.source import Scenario
from sdre.scenario.user_code import read_bytes, search_folders

Kind = TypeVar("Kind")


def bundle(scenario: Scenario) -> Bundle:
    """The scenario and its files as they are now."""
    settings, files = portable(scenario)
    return Bundle(settings, {name: read_bytes(path) for name, path in files.items()})


def as_data(scenario: Scenario) -> dict[str, Any]:
    """The scenario's sections, with files named by their full paths."""
    return mapped(partial(_written, str), scenario.settings)


def portable(scenario: Scenario) -> tuple[dict[str, Any], dict[str, Path]]:
    """The sections with files named under inputs/, and the file that each such name stands for.

    The files keep their places relative to each other, so that a plant finds its neighbours.
    """
    paths = [path for found in _references(scenario, FileReference) for path in found.files()]
    homes = [search_folders(path)[-1] if path.suffix == ".py" else path.parent for path in paths]
    levels = zip(*(home.parts for home in homes), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))

    def rename(path: Path) -> str:
        parts = path.parts[shared:] if shared else (safe_name(path.anchor), *path.parts[1:])
        return "/".join([INPUTS, *parts])

    return mapped(partial(_written, rename), scenario.settings), {rename(p): p for p in paths}


def fingerprint(scenario: Scenario) -> str:
    """A digest of every value and every file that the scenario uses, and of sdre's own code."""
    settings, files = portable(scenario)
    for reference in _references(scenario, ModuleReference):
        if source := reference.source():
            files[reference.module] = source
    digests = {name: _digest(path, _stamp(path)) for name, path in files.items()}
    text = json.dumps([settings, digests, code_digest()], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None  # Reading it will say what is wrong.
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=256)
def _digest(path: Path, stamp: tuple[int, ...] | None) -> str:
    # Every case of a sweep asks, and a matrix file may be large. The stamp expires the cache.
    return hashlib.sha256(read_bytes(path)).hexdigest()


def _references(scenario: Scenario, kind: type[Kind]) -> list[Kind]:
    values: list[object] = []
    mapped(values.append, scenario.settings)
    return [value for value in values if isinstance(value, kind)]


def _written(rename: Callable[[Path], str], value: object) -> object:
    if isinstance(value, FileReference):
        return rename(value.path) + (f":{value.member}" if value.member else "")
    return f"{value.module}:{value.member}" if isinstance(value, ModuleReference) else value
