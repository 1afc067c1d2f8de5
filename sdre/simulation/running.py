"""Run an experiment's loops in turn, and make a result of however far they get."""

import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdre.records import Optimum
from sdre.result import Result
from sdre.simulation.errors import Interrupted, SimulationError, UnsolvedStateError
from sdre.simulation.events.breakdown import IntegrationError
from sdre.simulation.events.schedule import StepSchedule, plan
from sdre.simulation.experiment import Experiment
from sdre.simulation.integration import Integration
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.optimum.finding import find_optimum
from sdre.simulation.optimum.path import StepRecord
from sdre.simulation.options import Options
from sdre.simulation.recording.checkpoints import Checkpoints
from sdre.simulation.recording.progress import progress
from solvers.support.errors import QUOTED_STATES, InputError, RiccatiError, SdreError
from solvers.support.warning import WarningLog, warn

# An input is at its limit if more than this share of its largest size is cut off.
SATURATED = 1e-5


class Reached(NamedTuple):
    """How far a run has come that no `Integration` holds."""

    t: float
    y: np.ndarray
    loop: ClosedLoop
    has_diverged: bool


def run_experiment(options: Options, checkpoints: Checkpoints | None = None) -> Result:
    """Do what `simulate` does. With `checkpoints`, the run can be stopped and resumed."""
    # A trial step may overflow harmlessly, and every value that is kept is checked.
    with WarningLog() as log, np.errstate(all="ignore"):
        result, failure = ExperimentRunner(Experiment(options), checkpoints, log).run_all()
    if failure is None:
        return result
    stop: SimulationError | Interrupted
    if isinstance(failure, KeyboardInterrupt):
        stop = Interrupted(result.cause)
    elif isinstance(failure, RiccatiError):
        stop = UnsolvedStateError(str(result.cause), failure.eigenvalue)
    else:
        stop = SimulationError(result.cause)
    stop.result = result
    raise stop from failure


class ExperimentRunner:
    """The runs of one experiment, as far as each has come."""

    def __init__(
        self, experiment: Experiment, checkpoints: Checkpoints | None, log: WarningLog
    ) -> None:
        self._experiment, self._options = experiment, experiment.options
        self._checkpoints, self._log = checkpoints, log
        self._saved = checkpoints.read() if checkpoints else {}
        self._notes = json.loads(str(self._saved.pop("notes", "{}")))
        for entry in self._notes.get("warnings", []):
            warn(*entry)
        self._started = time.perf_counter() - self._notes.get("seconds", 0.0)
        self._new_run = _integration_for(experiment)
        self._runs: dict[str, Integration] = {}
        self._causes: dict[str, str] = {}
        self._plan: StepSchedule | None = None
        self._traces: dict[str, StepRecord] = {}
        self._optimum: Optimum | None = None

    def run_all(self) -> tuple[Result, BaseException | None]:
        """The result, and what ended it early if anything did."""
        for name, loop in self._experiment.loops.items():
            try:
                self._run(name)
            except (Exception, KeyboardInterrupt) as error:
                if name == "controlled" and isinstance(error, InputError) and loop.t == 0:
                    raise type(error)(f"at t = 0: {error}") from error.__cause__
                if name not in self._runs:
                    raise
                cause = self._causes[name] = explain(error, self._runs[name])
                # If a comparison run blows up, that is a result and not an error.
                if name == "controlled" or isinstance(error, KeyboardInterrupt):
                    if self._checkpoints and self._runs["controlled"].t > 0:
                        self._checkpoints.write(self._snapshot())
                    if name != "controlled":
                        cause = f"the controlled run is whole, but the {name} run {cause}"
                    return self._result(cause), error
        try:
            self._optimum = self._find_optimum() if self._options.optimum else None
        except (Exception, KeyboardInterrupt) as error:
            if self._checkpoints:
                self._checkpoints.write(self._snapshot())
            stop = "was interrupted" if isinstance(error, KeyboardInterrupt) else f"met {error!r}"
            cause = f"the controlled run is whole, but the search for the optimum {stop}"
            return self._result(cause), error
        return self._result(None), None

    def _find_optimum(self) -> Optimum:
        assert self._plan is not None
        whole = {name: self._runs[name] for name in self._traces if name not in self._causes}
        runs = {name: run.trajectory() for name, run in whole.items()}
        best = min(runs, key=lambda name: runs[name].cost)
        path, loop = self._traces[best].path(runs[best]), self._runs["controlled"].loop
        self._traces.clear()
        with progress("optimum", 1.0, self._options.progress, "of the search") as show:
            return find_optimum(loop, runs[best], path, self._plan, self._options, show)

    def _run(self, name: str) -> None:
        options, loop, y0 = self._options, self._experiment.loops[name], self._experiment.y0
        run = self._runs[name] = self._new_run(loop, y0, options)
        if self._plan is None:
            loop.feedback.check_reference(run.samples.times[:: 1 + options.samples // 200])
        run.begin()
        experiment, is_unstable = self._experiment, False
        if name == "controlled" and not experiment.is_stable_by_design:
            is_unstable = experiment.check_stability().is_unstable
        self._plan = self._plan or plan(loop, y0, options)
        if keys := [key for key in self._saved if key.startswith(f"{name}/")]:
            run.restore({key.partition("/")[2]: self._saved.pop(key) for key in keys})
        trace = (
            self._traces.setdefault(name, StepRecord()) if options.optimum and loop.inputs else None
        )
        if run.t == options.t_final:
            return
        with progress(name, options.t_final, options.progress) as show:

            def report(t: float) -> None:
                show(t)
                if trace:
                    trace.add(t, run.y, run.u)
                if self._checkpoints and self._checkpoints.is_due:
                    self._checkpoints.write(self._snapshot())

            run.run(self._plan, report if self._checkpoints or trace else show)
        if name == "controlled" and not is_unstable:  # Wider limits would not mend that.
            self._check_limits(run)

    def _check_limits(self, run: Integration) -> None:
        limits, latest = run.loop.feedback.limits, run.loop.latest
        last = run.loop.sample or (latest and run.loop.command(latest.t, latest.x))
        if limits and last:
            cut = np.abs(last.wanted - last.u) > SATURATED * np.abs(run.trajectory().u).max(axis=1)
            cut &= last.u == limits.clip(last.wanted)  # Or else a rate limit holds it back.
            # A one-way actuator may rest on its limit at the target itself.
            cut &= last.u != run.loop.feedback.reference.at(run.t).u
            if cut.any():
                index = int(cut.argmax())
                warn(
                    f"u[{index}] ends the run at its limit, {last.u[index]:.6g}, where the control "
                    f"law asks for {last.wanted[index]:.6g}; the limits may be too tight to reach "
                    "the target, or t_final too short"
                )

    def _snapshot(self) -> dict[str, np.ndarray]:
        arrays = {
            f"{name}/{key}": value
            for name, run in self._runs.items()
            for key, value in run.save().items()
        }
        notes = {"seconds": time.perf_counter() - self._started, "warnings": self._log.entries}
        # A run that was read from the checkpoint, but not yet restored, is written back as it was.
        return arrays | self._saved | {"notes": np.array(json.dumps(notes))}

    def _result(self, cause: str | None) -> Result:
        runs = {name: run.trajectory(self._causes.get(name)) for name, run in self._runs.items()}
        main, feedback = self._runs["controlled"], self._experiment.feedback
        solution, reference = feedback.regulator.gain.solution, feedback.reference
        history, solver = main.loop.history, self._options.solver.name
        if self._options.compiled:  # Python has solved only for its checks.
            solution, solver = None, "compiled"
        fields: dict[str, Any] = vars(runs["controlled"]) | {"cause": cause}
        if reference.path is not None:
            fields["reference"] = np.array([reference.state(t)[0] for t in fields["t"].tolist()]).T
        elif self._options.set_point is not None:
            fields["set_point"] = reference.state(0.0)[0]
        return Result(
            **fields,
            uncontrolled=runs.get("uncontrolled"),
            baseline=runs.get("baseline"),
            optimum=self._optimum,
            estimate=main.samples.estimate if feedback.estimator else None,
            limits=np.array(feedback.limits) if feedback.limits else None,
            warnings=self._log.texts,
            model=feedback.plant.name,
            layout=self._experiment.layout,
            solver=solution.solver if solution else solver,
            solver_reason=solution.stats.get("reason") if solution else None,
            history=history.columns(),
            seconds_per_control=history.seconds / max(history.controls, 1),
            held_gains=feedback.held_gains,
            seconds=time.perf_counter() - self._started,
        )


def _integration_for(
    experiment: Experiment,
) -> Callable[[ClosedLoop, np.ndarray, Options], Integration]:
    if not experiment.options.compiled:
        return Integration
    # These need CasADi, which is optional.
    from sdre.simulation.compiled.integration import CompiledIntegration
    from sdre.simulation.compiled.program import program_for

    return partial(CompiledIntegration, program_for(experiment))


def explain(error: BaseException, run: Integration | Reached) -> str:
    """When, where and why a run stopped."""
    if isinstance(error, KeyboardInterrupt):
        return f"stopped at t = {run.t:.6g}: {str(error) or 'interrupted by Ctrl-C'}"
    place = run if isinstance(error, IntegrationError) else run.loop
    if len(place.y) <= QUOTED_STATES:
        state = f"y = [{', '.join(f'{value:.6g}' for value in place.y)}]"
    else:
        state = f"max |y| = {np.abs(place.y).max():.6g}"
    kind = "" if isinstance(error, SdreError | IntegrationError) else f"{type(error).__name__}: "
    if run.has_diverged:
        kind = "the state has grown a thousandfold, and that far from the target "
    return f"stopped at t = {place.t:.6g}, {state}: {kind}{error}"
