"""What each command does with its flags."""

import math
import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path

from sdre.cli.listing import listing
from sdre.cli.report import DONE, FAILED, INTERRUPTED, Report
from sdre.cli.starter import write_starter
from sdre.cli.summaries import check_text, run_text
from sdre.codegen.export.exporting import export_design
from sdre.controller.design import Design
from sdre.files import yaml_text
from sdre.files.output import DEFAULT_PARENT, Destination, default_folder, safe_name, write_json
from sdre.records import FORMAT_VERSION
from sdre.result import load
from sdre.scenario.building import build, located
from sdre.scenario.resolving import override, resolve
from sdre.scenario.running import execute_and_save
from sdre.scenario.source import Scenario, read_scenario
from sdre.simulation.checking import check, initial_equation
from sdre.simulation.loop.true_plant import bind
from sdre.simulation.options import Options
from sdre.studies.comparing import compare
from sdre.studies.ensembles.batches import SKIPPED
from sdre.studies.ensembles.ranges import run_scenario
from sdre.studies.ensembles.saved import ENSEMBLE_FILE, Ensemble, write_picture
from sdre.studies.study import Study, as_json
from sdre.studies.sweeping import sweep
from solvers.backends.sparsity import describe
from solvers.support.errors import InputError
from solvers.support.warning import WarningLog


def _run(options: Namespace) -> Report:
    flags = {name: getattr(options, name) for name in ("overwrite", "plots", "animate", "resume")}
    outcome = execute_and_save(
        _resolved(options), options.out, options.checkpoint, **flags, progress=True
    )
    summary = outcome.result.summary() | {"folder": str(outcome.folder)}
    report = Report(run_text(outcome.result, summary), summary, warnings=outcome.result.warnings)
    if outcome.stop is None:
        return report
    if not isinstance(outcome.stop, KeyboardInterrupt):
        return replace(report, status=FAILED, problem=str(outcome.stop))
    advice = "; to go on, give the same command with --resume" * outcome.can_resume
    return replace(report, status=INTERRUPTED, problem=f"{outcome.stop}{advice}")


def _check(options: Namespace) -> Report:
    scenario = _resolved(options)
    with WarningLog() as log:
        arguments = build(scenario)
        with located(scenario, "simulation", "model"):
            checked = check(**arguments)
    solution = checked.solution
    findings = {
        "format_version": FORMAT_VERSION,
        "model": type(arguments["model"]).__name__,
        "states": checked.states,
        "inputs": checked.inputs,
        "structure": describe(checked.equation),
        "solver": solution.solver,
        "solver_reason": solution.stats.get("reason"),
        "residual": float(solution.residual),
        "estimated_error": solution.stats.get("error"),
        "stability": checked.stability.text,
        # JSON has no infinity, so a margin without a bound is null.
        "margins": [
            {"input": name} | {k: None if math.isinf(v) else v for k, v in each._asdict().items()}
            for name, each in checked.margins
        ],
        "margins_note": checked.margins_note,
        "warnings": log.texts,
    }
    report = Report(check_text(findings), findings)
    if checked.stability.is_unstable:
        problem = "the loop is unstable at its target; see the warning"
        return replace(report, status=FAILED, problem=problem)
    if any(entry.topic.endswith("accuracy") for entry in log.entries):
        problem = "the solution at y0 is less accurate than was asked for; see the warning"
        return replace(report, status=FAILED, problem=problem)
    return report


def _plot(options: Namespace) -> Report:
    from sdre.plots import write_pictures

    folder = Path(options.folder).expanduser()
    if not (folder / ENSEMBLE_FILE).is_file():
        write_pictures(load(folder), folder, plots=True, animate=options.animate)
    elif options.animate:
        raise InputError("an ensemble keeps no trajectories to animate; leave --animate out")
    else:
        write_picture(Ensemble.load(folder), folder)
    return Report(f"Redrew the plots in {folder}")


def _structure(options: Namespace) -> Report:
    from sdre.analysis import Structure, advice, measure

    scenario = _resolved(options)
    out = Path(options.out or default_folder(f"{scenario.name}-structure")).expanduser()
    destination = Destination(out, ("structure.json", "structure.png"), options.overwrite)
    destination.check()
    arguments = build(scenario)
    with located(scenario, "simulation", "model"):
        equation = initial_equation(**arguments)
    # A plant that is too large for the dense measurements still gets the advice.
    fits = equation.size <= measure.MAX_SIZE
    found = measure.structure(equation) if fits else advice.advise(equation)
    note = "" if fits else f"\n\nX itself is measured up to {measure.MAX_SIZE} states only."
    summary = {"format_version": FORMAT_VERSION} | found.summary()

    def write(folder: Path) -> None:
        write_json(folder / "structure.json", summary)
        if options.plots and isinstance(found, Structure):
            from matplotlib import pyplot

            from sdre.plots.drawing import save_figure

            pyplot.switch_backend("agg")  # A file needs no window.
            figure = found.plot()
            save_figure(figure, folder / "structure.png")
            pyplot.close(figure)

    folder = destination.publish(write)
    return Report(f"{found.text()}{note}\n\nSaved in {folder}", summary | {"folder": str(folder)})


def _export(options: Namespace) -> Report:
    scenario = _resolved(options)
    name = options.name
    if name is None:
        name = re.sub(r"[^A-Za-z0-9]+", "_", scenario.name).lstrip("_0123456789") or "controller"
    out = options.out or default_folder(f"{scenario.name}-export")
    with WarningLog() as log:
        arguments = build(scenario)
        with located(scenario, "simulation", "model"):
            run = Options.of(**arguments)
            design = Design(**{each.name: getattr(run, each.name) for each in fields(Design)})
            y = bind(run.model, run.plant, run.y0)[0].first.y
        folder = export_design(design, y, out, name, options.precision, options.overwrite)
    text = f"Wrote {name}.h and {name}.c in {folder}\nFor their self-test, run `make test` there."
    data = {"format_version": FORMAT_VERSION, "folder": str(folder), "name": name}
    return Report(text, data | {"warnings": log.texts})


def _compare(options: Namespace) -> Report:
    out = options.out or default_folder(f"{read_scenario(options.scenario).name}-compare")
    solvers = None if options.solvers is None else _values(options.solvers, "--solvers")
    sizes = None if options.sizes is None else _values(options.sizes, "--sizes")
    return _study(compare, options, out, solvers=solvers, sizes=sizes, overwrite=options.overwrite)


def _sweep(options: Namespace) -> Report:
    grid = _assignments(options.grid, "--grid", _values)
    # The same command must come to the same folder, to resume there.
    varied = [key.partition(".")[2] or key for key in grid]
    varied += [] if options.seeds is None else ["seeds"]
    name = "-".join([read_scenario(options.scenario).name, "sweep", *varied])
    out = options.out or DEFAULT_PARENT / safe_name(name)
    how = {"workers": options.workers, "scheduler": options.scheduler}
    return _study(sweep, options, out, grid=grid, seeds=options.seeds, **how)


def _ensemble(options: Namespace) -> Report:
    scenario = read_scenario(options.scenario)
    given: dict[str, object] = {
        kind: _assignments(getattr(options, kind), f"--{kind}", lambda text, _: text) or None
        for kind in ("grid", "random")
    }
    # Ranges on the command line replace the scenario's, with the keys that then mean nothing.
    given |= {"runs": None} if options.grid else {}
    given |= {} if options.random else {"seed": None}
    given = given if options.grid or options.random else {}
    given |= {key: n for key in ("runs", "seed") if (n := getattr(options, key)) is not None}
    for key, value in given.items():
        scenario = scenario.with_value(f"ensemble.{key}", value, f"--{key}")
    scenario = override(scenario, _assignments(options.set, "--set", _value), "--set")
    out = options.out or default_folder(f"{scenario.name}-ensemble")
    how = {name: getattr(options, name) for name in ("workers", "scheduler", "overwrite", "plots")}
    runs, folder = run_scenario(scenario, out, **how)
    report = Report(f"{runs}\n\nSaved in {folder}", runs.summary() | {"folder": str(folder)})
    if runs.complete:
        return report
    causes = (c for each in runs.by_gain().values() for c in each.cause[each.outcome == SKIPPED])
    return replace(report, status=FAILED, problem=f"some runs were {next(causes)}")


def _study(function: Callable[..., Study], options: Namespace, out: Path, **more: object) -> Report:
    more |= {"overrides": _assignments(options.set, "--set", _value), "plots": options.plots}
    try:
        study = function(options.scenario, out=out, progress=True, **more)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"interrupted; any finished cases are in {out}") from None
    failed = sum(not row["complete"] for row in study.rows)
    problem = ""
    if function is sweep and failed:
        problem = f"{failed} of {len(study.rows)} cases failed; the same command tries them again"
    elif failed == len(study.rows):  # In a comparison, some backends may well not apply.
        problem = "no case finished; see the notes"
    data = as_json(study, options.command) | {"folder": str(out)}
    return Report(f"{study}\n\nSaved in {out}", data, FAILED if problem else DONE, problem)


def _resolved(options: Namespace) -> Scenario:
    scenario = read_scenario(options.scenario)
    return resolve(override(scenario, _assignments(options.set, "--set", _value), "--set"))


def _assignments(
    items: list[str], flag: str, read: Callable[[str, str], object]
) -> dict[str, object]:
    values = {}
    for item in items:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals and text):
            raise InputError(f"{flag} takes KEY=VALUE, as in model.gamma=0.1, not {item!r}")
        if key in values:
            raise InputError(f"{flag} gives {key} twice; keep one")
        values[key] = read(text, f"{flag} {key}")
    return values


def _value(text: str, place: str) -> object:
    # Only brackets and quotes make it YAML, so that a file's name may hold any other sign.
    if text.startswith(("[", "{", "'", '"')):
        return yaml_text.parse(text, place).value
    return yaml_text.scalar(text)


def _values(text: str, place: str) -> list[object]:
    return yaml_text.parse(f"[{text}]", place).value


COMMANDS: dict[str, Callable[[Namespace], Report]] = {
    "run": _run,
    "check": _check,
    "list": lambda options: Report(listing(options.topic)),
    "new": lambda options: Report(write_starter(options.name)),
    "plot": _plot,
    "structure": _structure,
    "export": _export,
    "compare": _compare,
    "sweep": _sweep,
    "ensemble": _ensemble,
}
