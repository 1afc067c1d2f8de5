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
from sdre.studies.study import (
    CASES,
    NOT_RUN,
    RESULT_COLUMNS,
    STUDY_FILE,
    Study,
    as_json,
    write_study,
)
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


CaseResult = Result | str  # A run, complete or not, or why there is none.
Runner = Callable[[list[Case]], Generator[tuple[Case, CaseResult], None, None]]


def make_cases(
    scenario: Scenario,
    grid: Mapping[str, object],
    overrides: Mapping[str, object] | None,
    place: str,
    tied: Mapping[str, str] | None = None,
) -> list[Case]:
    """Every combination of the grid's values, the last key varying fastest. All are checked.

    Each key of `tied` gets the value of the grid's key that it names.
    """
    axes = {}
    for key, given in grid.items():
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"the values of {key} must be a list, not {quote(given)}")
        if not (values := [plain(value) for value in itertools.islice(given, MAX_CASES + 1)]):
            raise InputError(f"{key} has no values; give at least one")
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
        changes = point | {key: point[leader] for key, leader in (tied or {}).items()}
        resolved = resolve(override(scenario, changes, place, axes.get("solver.name", ())))
        cases.append(Case(point, resolved, fingerprint(resolved)))
    return cases


def attempt(scenario: Scenario, shown: bool = False) -> CaseResult:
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
    # Saved cases are found by fingerprint alone, so that a grid may be widened or reordered.
    homes = (folder / CASES).glob("[!.]*-*") if folder else ()
    saved = {home.name.rpartition("-")[2]: home for home in homes}
    records = {}
    if kind == "sweep":  # Times from another day do not compare, so a comparison reuses no case.
        for digest in saved.keys() & {case.fingerprint for case in cases}:
            if summary := read_whole_run(saved[digest]):
                records[digest] = _record(summary, saved[digest])
    # Two points of a grid may come to the same scenario, which is then run once.
    pending = {case.fingerprint: case for case in cases if case.fingerprint not in records}

    def study() -> Study:
        rows = [c.values | records.get(c.fingerprint, _record({"cause": NOT_RUN})) for c in cases]
        return Study(list(cases[0].values), rows)

    def keep(case: Case, result: CaseResult) -> dict[str, Any]:
        if isinstance(result, str):
            return _record({"cause": result})
        if folder is None:
            return _record(result.summary())
        if not (folder / STUDY_FILE).exists():
            write_json(folder / STUDY_FILE, as_json(study(), kind))  # Marks it as a study's.
        label = "_".join(f"{k.partition('.')[2] or k}={v}" for k, v in case.values.items())
        new = folder / CASES / f"{safe_name(label)}-{case.fingerprint}"
        home = saved.get(case.fingerprint, new)
        return _record(result.summary(), save_result(result, own_destination(home)))

    with stopping_gently() if folder else nullcontext():
        try:
            with (
                progress(kind, len(records) + len(pending), shown, _POSITION) as report,
                closing(runner(list(pending.values()))) as results,
            ):
                for case, result in results if pending else ():
                    with uninterrupted():
                        records[case.fingerprint] = keep(case, result)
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


def _record(summary: dict[str, Any], home: Path | None = None) -> dict[str, Any]:
    """A row's entries. The cost of part of a run must not stand in a column of total costs."""
    record: dict[str, Any] = dict.fromkeys(column.key for column in RESULT_COLUMNS)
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
