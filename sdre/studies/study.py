"""What a comparison or a sweep returns, and the files of its folder."""

from __future__ import annotations

import json
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdre.files.output import Destination, PathLike, replacing, write_json
from sdre.files.signals import uninterrupted
from sdre.files.tables import Column, Table, csv_encoding
from sdre.records import FORMAT_VERSION
from solvers.support.errors import InputError
from solvers.support.warning import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = "cases"
# The keys that `seeds` varies together. The first that a study has is its column of seeds.
SEED_KEYS = MODEL_SEED, SENSOR_SEED = "model.seed", "simulation.observer.seed"
_FORMATS = {"csv": Table.csv, "md": Table.markdown, "tex": Table.latex}
NOT_RUN = "not run: the study was stopped"
STUDY_FILE = "study.json"
_TABLES = tuple(f"{name}.{ending}" for name in ("table", "ensemble") for ending in _FORMATS)
_PARTIAL = {name: name.replace(".", "-partial.") for name in (STUDY_FILE, *_TABLES)}
_NAMES = (STUDY_FILE, CASES, "study.png", *_TABLES, *_PARTIAL.values())
_COST_STYLE = "#.8g"
FIGURE_COLUMNS = (
    Column("rms_error", "RMS error", "#.4g"),
    Column("peak_input", "Peak input", "#.4g"),
    Column("saturated_time", "Time saturated", ".4g"),
    Column("settling_time", "Settling time", "#.4g"),
)
RESULT_COLUMNS = (
    Column("solver", "Backend"),
    Column("seconds_per_control", "Seconds per control", ".2e"),
    Column("cost", "Cost", _COST_STYLE),
    Column("uncontrolled_cost", "Uncontrolled cost", _COST_STYLE),
    Column("baseline_cost", "Fixed-gain cost", _COST_STYLE),
    Column("optimum_cost", "Optimum cost", _COST_STYLE),
    Column("optimum_gap", "Gap (%)", ".2f"),
    Column("final_norm", "Final norm", ".3e"),
    *FIGURE_COLUMNS,
    Column("mean_bandwidth", "Mean bandwidth", ".1f"),
    Column("mean_rank", "Mean rank", ".1f"),
    Column("max_residual", "Max residual", ".1e"),
    Column("note", "Note"),
)
_STATISTICS: dict[str, Callable[[list[float]], float]] = {
    "mean": statistics.fmean,
    "std": statistics.stdev,
    "min": min,
    "max": max,
}


@dataclass(frozen=True, repr=False)
class Study:
    """The cases of a comparison or a sweep. Printing it gives the table.

    Attributes
    ----------
    keys : sequence of str
        The scenario keys that vary.
    rows : sequence of dict
        One dict for each case: the value of each key, the summary of its run, a `note` on
        any fault or warning, and the `folder` of its run within the study's. A case that did
        not finish has `complete` false, and None in place of its results.
    """

    keys: Sequence[str]
    rows: Sequence[dict[str, Any]]

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in _tables(self).values())

    def plot(self) -> Figure:
        """Draw the cost and the time per control against the first key, in a pyplot figure."""
        from sdre.files.notebook import new_figure
        from sdre.studies.plot import draw_study

        return draw_study(new_figure(), self.keys, self.rows, _seed_key(self))


def as_json(study: Study, kind: str) -> dict[str, Any]:
    """The contents of study.json. `kind` is the command that made it."""
    contents = {"keys": list(study.keys), "rows": list(study.rows)}
    return {"format_version": FORMAT_VERSION, "kind": kind} | contents


def study_folder(out: PathLike | None, kind: str, overwrite: bool) -> Path | None:
    """The folder for a study, checked. A sweep may go on where a sweep left off."""
    if out is None:
        return None
    folder = Path(out).expanduser()
    Destination(folder, _NAMES, overwrite or kind == "sweep").check()
    if kind == "sweep" and (earlier := _earlier(folder)) and earlier["kind"] != kind:
        raise InputError(
            f"{folder} holds {earlier['kind']}'s table, which a sweep would replace; "
            "choose another folder"
        )
    return folder


def write_study(study: Study, kind: str, folder: Path, plots: bool) -> None:
    """Write the tables and the plot. Those of an unfinished study go beside a finished one's."""
    written = {
        f"{name}.{ending}": render(table)
        for name, table in _tables(study).items()
        for ending, render in _FORMATS.items()
    }
    earlier = _earlier(folder)
    beside = earlier and _is_finished(earlier["rows"]) and not _is_finished(study.rows)
    place = _PARTIAL if beside else {name: name for name in _PARTIAL}
    stale = {*_PARTIAL.values(), *(() if beside else ("study.png", *_TABLES))}
    with uninterrupted():
        write_json(folder / place[STUDY_FILE], as_json(study, kind))
        for name, text in written.items():
            encoding = csv_encoding(text) if name.endswith(".csv") else "utf-8"
            with replacing(folder / place[name]) as temporary:
                temporary.write_text(text, encoding=encoding)
        for name in stale - {place[name] for name in (STUDY_FILE, *written)}:
            (folder / name).unlink(missing_ok=True)
    if beside:
        warn(f"{folder} keeps its finished table; the unfinished one is {place['table.csv']}")
    elif plots and any(row["complete"] for row in study.rows):
        from matplotlib.figure import Figure

        from sdre.plots.drawing import save_figure
        from sdre.studies.plot import draw_study

        save_figure(
            draw_study(Figure(), study.keys, study.rows, _seed_key(study)), folder / "study.png"
        )


def _earlier(folder: Path) -> dict[str, Any] | None:
    """The kind and the rows of the study in a folder; None if there is none, or it is damaged."""
    try:
        saved = json.loads((folder / STUDY_FILE).read_bytes())
        # Where an earlier version has not said, only a comparison is sure to vary the backend last.
        kind = saved.get("kind", "compare" if saved["keys"][-1] == "solver.name" else "sweep")
        return {"kind": kind, "rows": [dict(row) for row in saved["rows"]]}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None


def _is_finished(rows: Sequence[dict[str, Any]]) -> bool:
    """Whether every case was tried, and there is something to show."""
    tried = all(row.get("note") != NOT_RUN for row in rows)
    return tried and any(row.get("complete") for row in rows)


def _tables(study: Study) -> dict[str, Table]:
    # A result is shown unless every case lacks it, or a key's column already says the same.
    shown = [
        column
        for column in RESULT_COLUMNS
        if any(r.get(column.key) not in (None, r.get(f"{column.key}.name")) for r in study.rows)
    ]
    tables = {"table": Table([*(Column(key, key) for key in study.keys), *shown], study.rows)}
    if _seed_key(study) in study.keys:
        tables["ensemble"] = _ensemble(study)
    return tables


def _seed_key(study: Study) -> str:
    return next((key for key in SEED_KEYS if key in study.keys), MODEL_SEED)


def _ensemble(study: Study) -> Table:
    """Statistics of the cost over the seeds, for each combination of the other keys."""
    keys = [key for key in study.keys if key != _seed_key(study)]
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in study.rows:
        groups.setdefault(repr([row[key] for key in keys]), []).append(row)
    rows = []
    for members in groups.values():
        costs = [row["cost"] for row in members if row["complete"]]
        row = {key: members[0][key] for key in keys}
        row |= {"seeds": len(members), "finished": len(costs)}
        for name, statistic in _STATISTICS.items():
            row[f"{name}_cost"] = statistic(costs) if len(costs) > (name == "std") else None
        rows.append(row)
    columns = [*(Column(key, key) for key in keys), Column("seeds", "Seeds")]
    columns.append(Column("finished", "Finished"))
    columns += [Column(f"{n}_cost", f"{n.capitalize()} cost", _COST_STYLE) for n in _STATISTICS]
    return Table(columns, rows)
