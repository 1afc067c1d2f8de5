"""The cases of a study: make them from a grid, and record each one as it ends."""

import itertools
import math
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdre.files.hints import quote
from sdre.files.output import safe_name, write_json
from sdre.files.signals import stopping_gently, uninterrupted
from sdre.result import Result
from sdre.result.folder import own_destination, read_whole_run, save_result
from sdre.scenario.export import fingerprint
from sdre.scenario.resolving import long_form, override, resolve
from sdre.scenario.running import execute
from sdre.scenario.source import Scenario, plain
from sdre.simulation.recording.progress import progress
from sdre.studies.study import CASES, FIGURES, NOT_RUN, STUDY_FILE, Study, as_json, write_study
from solvers.support.errors import InputError, SdreError
from solvers.support.warning import SdreWarning, warn

MAX_CASES = 10_000
_POSITION = "{n:g} of {total:g} cases"


@dataclass(frozen=True)
class Case:
    """One point of a grid: the values that set it apart, its scenario, and a digest of that."""

    values: dict[str, object]
    scenario: Scenario
    fingerprint: str


Ending = Result | str  # A run, complete or not, or why there is none.
Runner = Callable[[list[Case]], Generator[tuple[Case, Ending], None, None]]


def make_cases(
    scenario: Scenario,
    grid: Mapping[str, object],
    overrides: Mapping[str, object] | None,
    place: str,
) -> list[Case]:
    """Every combination of the grid's values, the last key varying fastest. All are checked."""
    axes = {}
    for key, given in grid.items():
        values = _axis(key, given)
        axes[long_form(key, values[0])] = values
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(f"{count:,} cases are more than the limit of {MAX_CASES:,}; split them up")
    scenario = override(scenario, overrides, "overrides")
    for key, value in (overrides or {}).items():
        if any(f"{long_form(key, value)}.".startswith(f"{varied}.") for varied in axes):
            raise InputError(f"{key} is both varied and set to one value; do one or the other")
    cases = []
    for combination in itertools.product(*axes.values()):
        point = dict(zip(axes, combination, strict=True))
        resolved = resolve(override(scenario, point, place, axes.get("solver.name", ())))
        cases.append(Case(point, resolved, fingerprint(resolved)))
    return cases


def attempt(scenario: Scenario, shown: bool = False) -> Ending:
    """Run one case. Whatever goes wrong with it must not stop the others."""
    try:
        # The result keeps its warnings, and the study issues each once for all its cases.
        with warnings.catch_warnings(action="ignore", category=SdreWarning):
            outcome = execute(scenario, shown)
    except SdreError as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    if isinstance(outcome.stop, KeyboardInterrupt):
        raise outcome.stop
    return outcome.result


def run_study(
    cases: list[Case], runner: Runner, kind: str, folder: Path | None, plots: bool, shown: bool
) -> Study:
    """Run the cases, and save each as soon as it ends. A sweep skips those that are finished."""
    saved = {} if folder is None else _saved_folders(folder)
    # Times from another day do not compare, so a comparison reuses no case.
    records = _finished(cases, saved) if kind == "sweep" else {}
    # Two points of a grid may come to the same scenario, which is then run once.
    pending = {case.fingerprint: case for case in cases if case.fingerprint not in records}

    def study() -> Study:
        rows = [c.values | records.get(c.fingerprint, _record({"cause": NOT_RUN})) for c in cases]
        return Study(list(cases[0].values), rows)

    def keep(case: Case, ending: Ending) -> dict[str, Any]:
        if isinstance(ending, str):
            return _record({"cause": ending})
        if folder is None:
            return _record(ending.summary())
        if not (folder / STUDY_FILE).exists():
            write_json(folder / STUDY_FILE, as_json(study(), kind))  # Marks it as a study's.
        home = saved.get(case.fingerprint) or folder / CASES / _folder_name(case)
        return _record(ending.summary(), save_result(ending, own_destination(home), plots=False))

    with stopping_gently() if folder else nullcontext():
        try:
            with (
                progress(kind, len(records) + len(pending), shown, _POSITION) as report,
                closing(runner(list(pending.values()))) as endings,
            ):
                for case, ending in endings if pending else ():
                    with uninterrupted():
                        records[case.fingerprint] = keep(case, ending)
                    report(len(records))
        except (KeyboardInterrupt, InputError):
            if folder is not None and (records or (folder / STUDY_FILE).exists()):
                with suppress(InputError):  # What stopped the study matters more.
                    write_study(study(), kind, folder, plots=False)
            raise
        if folder is not None:
            write_study(study(), kind, folder, plots)
    for text in dict.fromkeys(text for row in study().rows for text in row["warnings"]):
        warn(text)
    return study()


def _axis(key: str, given: object) -> list[object]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"the values of {key} must be a list, not {quote(given)}")
    values = [plain(value) for value in itertools.islice(given, MAX_CASES + 1)]
    if not values:
        raise InputError(f"{key} has no values; give at least one")
    return values


def _folder_name(case: Case) -> str:
    label = "_".join(
        f"{key.partition('.')[2] or key}={value}" for key, value in case.values.items()
    )
    return f"{safe_name(label)}-{case.fingerprint}"


def _saved_folders(folder: Path) -> dict[str, Path]:
    # By fingerprint alone, so that a grid may be widened or reordered.
    return {path.name.rpartition("-")[2]: path for path in (folder / CASES).glob("[!.]*-*")}


def _finished(cases: list[Case], saved: dict[str, Path]) -> dict[str, dict[str, Any]]:
    homes = {case.fingerprint: saved.get(case.fingerprint) for case in cases}
    return {
        digest: _record(summary, home)
        for digest, home in homes.items()
        if home and (summary := read_whole_run(home))
    }


def _record(summary: dict[str, Any], home: Path | None = None) -> dict[str, Any]:
    """A row's entries. The cost of part of a run must not stand in a column of total costs."""
    record: dict[str, Any] = dict.fromkeys(figure.key for figure in FIGURES)
    record["folder"] = home and f"{CASES}/{home.name}"
    record["warnings"] = warned = summary.get("warnings", [])
    notes = [f"warning: {text}" for text in warned]
    if not summary.get("complete"):
        return record | {"complete": False, "note": "; ".join([summary["cause"], *notes])}
    notes += [
        f"{name} run: {cause}"
        for name in ("uncontrolled", "baseline")
        if (cause := summary[f"{name}_cause"])
    ]
    if summary["held_gains"]:
        notes.append(f"the last good gain was held {summary['held_gains']} times")
    return record | summary | {"note": "; ".join(notes) or None}
