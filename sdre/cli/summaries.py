"""A run and a check, as text for the terminal."""

from typing import Any

from sdre.files.tables import Column, Table, as_text
from sdre.records import FIGURES, Optimum, Trajectory, final_norm, gap
from sdre.result import Result
from sdre.studies.study import FIGURE_COLUMNS

_COLUMNS = (
    Column("run", "Run"),
    Column("cost", "Cost", "#.8g"),
    Column("gap", "Gap (%)", ".2f"),
    Column("norm", "Final norm", ".3e"),
    Column("note", "Note"),
)
_WORK_STYLES = {"mean_bandwidth": ".1f", "mean_rank": ".1f", "max_residual": ".1e"}


def run_text(result: Result, summary: dict[str, Any]) -> str:
    """The costs, the figures, the solver's work and the folder."""
    named = {"Controlled": result, "Fixed gain": result.baseline, "Optimum": result.optimum}
    runs = {name: run for name, run in named.items() if run}
    lines = [_plant(summary), "", _costs(result, runs).text(), ""]
    if result.rms_error is not None:
        lines += [_figures(runs).text(), ""]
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


def _costs(result: Result, runs: dict[str, Trajectory]) -> Table:
    rows: list[dict[str, object]] = []
    for name, run in (runs | {"Uncontrolled": result.uncontrolled}).items():
        if run is not None:
            note = None if run.complete else f"incomplete: only up to t = {run.t[-1]:.6g}"
            if isinstance(run, Optimum):
                note = "local" if run.converged else "not converged: a lower cost may exist"
            above = gap(run, result.optimum) if name in ("Controlled", "Fixed gain") else None
            norm = final_norm(run, result)
            rows.append({"run": name, "cost": run.cost, "gap": above, "norm": norm, "note": note})
    return Table([c for c in _COLUMNS if any(row[c.key] is not None for row in rows)], rows)


def _figures(runs: dict[str, Trajectory]) -> Table:
    rows: list[dict[str, object]] = []
    for name, run in runs.items():
        if run.rms_error is not None:
            rows.append({"run": name} | {key: getattr(run, key) for key in FIGURES})
            if run.settling_time is None:
                rows[-1]["settling_time"] = "not settled"
    return Table((_COLUMNS[0], *FIGURE_COLUMNS), rows)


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
            "Margins:    " + "\n            ".join(_margin_lines(findings)),
        ]
    )


def _margin_lines(findings: dict[str, Any]) -> list[str]:
    lines = []
    for row in findings["margins"]:
        low, high, phase, delay = (
            "inf" if row[key] is None else f"{row[key]:.4g}"
            for key in ("gain_low", "gain_high", "phase", "delay")
        )
        name = as_text(row["input"])
        lines.append(f"{name}: gain factor {low} to {high}, phase {phase} degrees, delay {delay}")
    return [*lines, *filter(None, [findings["margins_note"]])]


def _plant(summary: dict[str, Any]) -> str:
    sizes = _counted(summary["states"], "state"), _counted(summary["inputs"], "input")
    return ", ".join([as_text(summary["model"]), *sizes])


def _backend(summary: dict[str, Any]) -> str:
    reason = summary["solver_reason"]
    return as_text(summary["solver"] + (f" (chosen by auto: {reason})" if reason else ""))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)
