"""A run and a check, as text for the terminal."""

from typing import Any

from sdre.files.tables import Column, Table, as_text
from sdre.records import FIGURES, final_norm
from sdre.result import Result
from sdre.studies.study import FIGURE_COLUMNS

_COLUMNS = (
    Column("run", "Run"),
    Column("cost", "Cost", "#.8g"),
    Column("norm", "Final norm", ".3e"),
    Column("note", "Note"),
)
_WORK_STYLES = {"mean_bandwidth": ".1f", "mean_rank": ".1f", "max_residual": ".1e"}


def run_text(result: Result, summary: dict[str, Any]) -> str:
    """The cost table, the solver's work and the folder."""
    runs = {"Controlled": result, "Fixed gain": result.baseline}
    rows: list[dict[str, object]] = [
        {
            "run": name,
            "cost": run.cost,
            "norm": final_norm(run, result),
            "note": None if run.complete else f"incomplete: only up to t = {run.t[-1]:.6g}",
        }
        for name, run in (runs | {"Uncontrolled": result.uncontrolled}).items()
        if run is not None
    ]
    columns = _COLUMNS if any(row["note"] for row in rows) else _COLUMNS[:-1]
    lines = [_plant(summary), "", Table(columns, rows).text(), ""]
    figures = [
        {"run": name} | {key: getattr(run, key) for key in FIGURES}
        for name, run in runs.items()
        if run is not None and run.rms_error is not None
    ]
    for row in figures:
        row["settling_time"] = (
            "not settled" if row["settling_time"] is None else row["settling_time"]
        )
    if figures:
        lines += [Table((_COLUMNS[0], *FIGURE_COLUMNS), figures).text(), ""]
    if summary["riccati_solves"]:
        work = [
            _counted(summary["riccati_solves"], "Riccati solve"),
            f"{1e3 * summary['seconds_per_control']:.3g} ms per control",
        ]
        for name, style in _WORK_STYLES.items():
            if summary[name] is not None:
                work.append(f"{name.replace('_', ' ')} {summary[name]:{style}}")
        lines += [f"Backend: {_backend(summary)}", ", ".join(work)]
    if summary["held_gains"]:
        lines.append(f"The last good gain was held {_counted(summary['held_gains'], 'time')}")
    saved = "Saved" if result.complete else "The run so far is saved, marked incomplete,"
    return "\n".join([*lines, f"{saved} in {summary['folder']}"])


def check_text(findings: dict[str, Any]) -> str:
    """What `sdre check` found."""
    accuracy = f"a residual of {findings['residual']:.1e}"
    if findings["estimated_error"] is not None:
        accuracy += f", with an estimated relative error of {findings['estimated_error']:.0e} in X"
    return "\n".join(
        [
            f"Plant:      {_plant(findings)}; shapes and weights are valid",
            f"Structure:  {findings['structure']}",
            f"Backend:    {_backend(findings)}",
            f"At y0:      stabilisable, solved to {accuracy}",
            f"Loop:       {as_text(findings['stability'])}",
        ]
    )


def _plant(summary: dict[str, Any]) -> str:
    sizes = _counted(summary["states"], "state"), _counted(summary["inputs"], "input")
    return ", ".join([as_text(summary["model"]), *sizes])


def _backend(summary: dict[str, Any]) -> str:
    reason = summary["solver_reason"]
    return as_text(summary["solver"] + (f" (chosen by auto: {reason})" if reason else ""))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)
