"""The folder of a saved run."""

import json
import tempfile
import uuid
import zipfile
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sdre.files.output import Destination, PathLike, write_json
from sdre.files.text import read_text
from sdre.records import FORMAT_VERSION, Record, Trajectory
from sdre.result.bundle import INPUTS, SCENARIO_FILE, Bundle
from solvers.errors import InputError

R = TypeVar("R", bound=Record)

SUMMARY_FILE = "summary.json"
_ARRAYS_FILE = "trajectory.npz"
_PICTURES = ("state.png", "control.png", "cost.png", "solver.png", "animation.gif")
_NAMES = (SUMMARY_FILE, _ARRAYS_FILE, SCENARIO_FILE, INPUTS, *_PICTURES)
_COMPARISONS = ("uncontrolled", "baseline")
_MAX_SUMMARY_BYTES = 10_000_000


def run_destination(folder: PathLike, overwrite: bool) -> Destination:
    """A folder that has been checked to take a run."""
    destination = Destination(Path(folder).expanduser(), _NAMES, overwrite)
    destination.check(_ARRAYS_FILE)
    return destination


def save_result(
    result: Record,
    destination: Destination,
    *,
    plots: bool,
    animate: bool = False,
    bundle: Bundle | None = None,
) -> Path:
    """Save a run and return its folder. The numbers are safe on disk before anything is drawn."""
    if bundle is None and result.scenario is not None:
        bundle = Bundle(result.scenario, {})

    def write(folder: Path) -> None:
        arrays, others = _flatten(result)
        np.savez(folder / _ARRAYS_FILE, fields=np.array(json.dumps(others)), **arrays)
        if bundle is not None:
            bundle.write(folder)
        write_json(folder / SUMMARY_FILE, result.summary())

    try:
        folder = destination.publish(write)
    except InputError as error:
        # The folder passed its check, so the disk has filled or gone while the run was made.
        spare = Path(tempfile.gettempdir(), f"sdre-run-{uuid.uuid4().hex[:8]}")
        with suppress(InputError):
            error.args = (f"{error}. The run is in {Destination(spare, _NAMES).publish(write)}",)
        raise
    if plots or animate:
        from sdre.plots import write_pictures

        try:
            write_pictures(result, folder, plots=plots, animate=animate)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"interrupted while drawing; the run is in {folder}") from None
    return folder


def read_run(folder: PathLike, kind: type[R]) -> R:
    """The saved run, as that kind of record."""
    folder = Path(folder).expanduser()
    read_summary(folder)
    try:
        with (folder / _ARRAYS_FILE).open("rb") as file, np.load(file, allow_pickle=False) as npz:
            values = dict(npz)
        values |= json.loads(str(values.pop("fields")))
        values["history"] = _take(values, "history")
        for name in _COMPARISONS:
            parts = _take(values, name)
            values[name] = Trajectory(**parts) if parts else None
        return kind(**values)
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{folder / _ARRAYS_FILE} is missing or damaged ({error}); run the scenario again"
        ) from error


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of a saved run, without its arrays."""
    path = folder / SUMMARY_FILE
    if not path.is_file():
        raise InputError(f"{folder} is not the folder of a saved run: it has no {SUMMARY_FILE}")
    text = read_text(path, _MAX_SUMMARY_BYTES)
    try:
        summary = json.loads(text)
        version = summary["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not the summary of a run") from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{folder} is in format {version!r}, and this version of sdre reads format "
            f"{FORMAT_VERSION}; upgrade sdre to read it"
        )
    return summary


def _flatten(result: Record) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the other fields, those of nested parts with the part's name in front."""
    values = _fields_of(result)
    parts = {name: _fields_of(run) for name in _COMPARISONS if (run := values.pop(name))}
    for prefix, part in (parts | {"history": values.pop("history")}).items():
        values |= {f"{prefix}_{name}": value for name, value in part.items()}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    return arrays, {name: value for name, value in values.items() if name not in arrays}


def _fields_of(run: Trajectory) -> dict[str, Any]:
    return {field.name: getattr(run, field.name) for field in fields(run)}


def _take(values: dict[str, Any], prefix: str) -> dict[str, Any]:
    names = [name for name in values if name.startswith(f"{prefix}_")]
    return {name.removeprefix(f"{prefix}_"): values.pop(name) for name in names}
