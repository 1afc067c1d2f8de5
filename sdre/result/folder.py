"""The folder of a saved run."""

import json
import os
import tempfile
import uuid
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sdre.files.archives import read_arrays
from sdre.files.output import Destination, PathLike, free_name, write_json
from sdre.files.text import read_text
from sdre.records import FORMAT_VERSION, Optimum, Record, Trajectory
from sdre.result.bundle import INPUTS, SCENARIO_FILE, Bundle, carry_over
from solvers.support.errors import InputError
from solvers.support.warning import warn

R = TypeVar("R", bound=Record)

PARTIAL = "-partial"
SUMMARY_FILE = "summary.json"
_ARRAYS_FILE = "trajectory.npz"
_PICTURES = ("state.png", "control.png", "cost.png", "solver.png", "animation.gif")
_NAMES = (SUMMARY_FILE, _ARRAYS_FILE, SCENARIO_FILE, INPUTS, *_PICTURES)
_COMPARISONS = {"uncontrolled": Trajectory, "baseline": Trajectory, "optimum": Optimum}
_MESH = ("points", "triangles", "nodes")  # Lists in a layout that are too long for JSON text.
_MAX_SUMMARY_BYTES = 10_000_000


def run_destination(folder: PathLike, overwrite: bool) -> Destination:
    """A folder that has been checked to take a run."""
    destination = Destination(Path(folder).expanduser(), _NAMES, overwrite)
    destination.check(_ARRAYS_FILE)
    return destination


def own_destination(folder: Path) -> Destination:
    """A folder that sdre has named itself, so that even the remains of a run there are its own."""
    return Destination(folder, _NAMES, overwrite=True)


def holds_finished_run(folder: Path) -> bool:
    """Whether there is a run, and it is not known to have stopped early."""
    with suppress(InputError, OSError):
        return read_summary(folder).get("complete") is not False
    return os.path.lexists(folder / SUMMARY_FILE)


def partial_folder(folder: Path) -> Path:
    """A free place for an unfinished run, beside a folder that holds a finished one."""
    named = folder.resolve() if folder.name in ("", "..") else folder
    return free_name(named.parent / f"{named.name}{PARTIAL}")


def remove_run(folder: Path) -> None:
    """Delete a run's own files, and no others."""
    own_destination(folder).publish(lambda new: carry_over(folder, new, _copies_in(folder)))


def save_result(result: Record, destination: Destination, bundle: Bundle | None = None) -> Path:
    """Save a run and return its folder. An unfinished run never replaces a finished one."""
    old = destination.path
    if destination.overwrite and not result.complete and holds_finished_run(old):
        destination = replace(destination, path=partial_folder(old), overwrite=False)
        warn(f"{old} keeps its finished run; the unfinished one goes to {destination.path}")
    if bundle is None and result.scenario is not None:
        bundle = Bundle(result.scenario, {})

    def write(folder: Path, replaces: bool = destination.overwrite) -> None:
        arrays, others = _flatten(result)
        texts = {"fields": others, "copies": bundle.digests() if bundle else {}}
        arrays |= {name: np.array(json.dumps(value)) for name, value in texts.items()}
        np.savez(folder / _ARRAYS_FILE, **arrays)
        if replaces:
            # A run made from the earlier copies, with none of its own, still needs them.
            needed = bundle and json.dumps(str(old.resolve()))[1:-1] in json.dumps(bundle.settings)
            carry_over(old, folder, {} if needed else _copies_in(old))
        if bundle is not None:
            bundle.write(folder)
        write_json(folder / SUMMARY_FILE, result.summary())

    try:
        return destination.publish(write)
    except InputError as error:
        # The folder passed its check, so the disk has filled or gone while the run was made.
        spare = Path(tempfile.gettempdir(), f"sdre-run-{uuid.uuid4().hex[:8]}")
        with suppress(InputError):
            spare = Destination(spare, _NAMES).publish(lambda new: write(new, replaces=False))
            error.args = (f"{error}. The run is in {spare}",)
        raise


def draw_run(result: Record, folder: Path, *, plots: bool, animate: bool) -> None:
    """Add the pictures, once the numbers are safe on disk."""
    try:
        if plots or animate:
            from sdre.plots import write_pictures

            write_pictures(result, folder, plots=plots, animate=animate)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"interrupted while drawing; the run is in {folder}") from None


def read_whole_run(folder: Path) -> dict[str, Any] | None:
    """The summary of a finished run of a scenario, or None if any part is missing or damaged."""
    with suppress(InputError):
        run = read_run(folder, Record)
        whole = run.complete and json.dumps(run.summary()) == json.dumps(read_summary(folder))
        if whole and (folder / SCENARIO_FILE).is_file():
            return run.summary()
    return None


def read_run(folder: PathLike, kind: type[R]) -> R:
    """The saved run, as that kind of record."""
    folder = Path(folder).expanduser()
    read_summary(folder)
    values: dict[str, Any] = _arrays_in(folder)
    try:
        values.pop("copies", None)
        values |= json.loads(str(values.pop("fields")))
        values["history"] = _take(values, "history")
        values["layout"] |= {key: part.tolist() for key, part in _take(values, "layout").items()}
        for name, comparison in _COMPARISONS.items():
            parts = _take(values, name)
            values[name] = comparison(**parts) if parts else None
        return kind(**values)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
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


def _arrays_in(folder: Path, only: str | None = None) -> dict[str, np.ndarray]:
    path = folder / _ARRAYS_FILE
    return read_arrays(path, str(path), "run the scenario again", only)


def _copies_in(folder: Path) -> dict[str, str]:
    """The files under inputs/ that a run says it put there. One of an earlier version says none."""
    try:
        copies = dict(json.loads(str(_arrays_in(folder, only="copies")["copies"])))
    except (InputError, KeyError, RecursionError, TypeError, ValueError):
        return {}
    inside = (name for name in copies if name.startswith(f"{INPUTS}/"))
    return {name: copies[name] for name in inside if ".." not in Path(name).parts}


def _flatten(result: Record) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the other fields, those of nested parts with the part's name in front."""
    values = _fields_of(result)
    parts = {name: _fields_of(run) for name in _COMPARISONS if (run := values.pop(name))}
    layout = values["layout"] = dict(result.layout)
    parts["layout"] = {key: np.array(layout.pop(key)) for key in _MESH if layout.get(key)}
    for prefix, part in (parts | {"history": values.pop("history")}).items():
        values |= {f"{prefix}_{name}": value for name, value in part.items()}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    return arrays, {name: value for name, value in values.items() if name not in arrays}


def _fields_of(run: Trajectory) -> dict[str, Any]:
    return {field.name: getattr(run, field.name) for field in fields(run)}


def _take(values: dict[str, Any], prefix: str) -> dict[str, Any]:
    names = [name for name in values if name.startswith(f"{prefix}_")]
    return {name.removeprefix(f"{prefix}_"): values.pop(name) for name in names}
