"""An `Integration` whose steps are taken in C. Python sees them a slice at a time."""

import ctypes
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sdre.codegen.sampler import read_sample
from sdre.records import FIGURES, Trajectory
from sdre.simulation.compiled import state as in_c
from sdre.simulation.compiled.program import Program, Stop
from sdre.simulation.events.schedule import StepSchedule
from sdre.simulation.integration import Integration
from sdre.simulation.integrators.scales import Scales
from sdre.simulation.loop.closed_loop import ClosedLoop, Evaluation
from sdre.simulation.options import Options
from sdre.simulation.recording.history import COLUMNS
from sdre.simulation.recording.samples import MOST_PENDING, MOST_SIGNALS
from solvers.support.errors import InputError, RiccatiError
from solvers.support.warning import muted

# Beside its samples and a Jacobian, the last step of a slice makes fewer evaluations than this.
OVERRUN = 200


class CompiledIntegration(Integration):
    """The C gives only a status. For the words, the same evaluation is repeated in Python."""

    def __init__(
        self, program: Program, loop: ClosedLoop, y0: np.ndarray, options: Options
    ) -> None:
        super().__init__(loop, y0, options)
        self._given = options
        self._library, self._slice = program.library, in_c.slice_of(loop.feedback)
        self._run = run = in_c.new_run(program, loop, self._reached[1], options)
        rows = self._slice + OVERRUN + 2 * loop.size + options.samples
        widths = {"steps": 1 + len(y0) + loop.inputs, "holds": 1 + loop.inputs, "solves": 4}
        self._logs = {name: np.empty((rows, width)) for name, width in widths.items()}
        for name, log in (self._logs | {"samples": self.samples.storage}).items():
            run.point(f"{name}.rows", log)
        run.point("times", self.samples.times)
        run.update({"log_rows": rows, "sample_count": options.samples})
        self._noise, self._has_begun = in_c.noise_source(loop), False
        self._draw_noise()

    def begin(self) -> None:
        loop, run = self.loop, self._run
        if stop := self._library.demo_run_begin(run.pointer):
            in_c.raise_cause(loop, run, Stop(stop))
        self._has_begun = True
        self._collect()
        self._explain_doubt()
        (t, state, u), modelled = self._reached, loop.feedback.plant.size
        located = loop.feedback.locate(t, state[:modelled])
        loop.latest = Evaluation(
            t, state[:-1], self.y, u, None, *located
        )  # `plan` reads its input.

    def run(self, schedule: StepSchedule, report: Callable[[float], None]) -> None:
        loop, run, options = self.loop, self._run, self._given
        scales = Scales(loop, schedule.excursion, options.t_final, options.rtol)
        in_c.set_sizes(
            run, scales.origin, scales.deviations, scales.sizes[: loop.true_plant.size].max()
        )
        in_c.set_schedule(run, schedule)
        if self.t == 0:  # The first stretch was begun without the schedule.
            run["end"][0] = 0.0
        loop.latest, stop = None, Stop.RUNNING
        while stop != Stop.FINISHED:
            stop = Stop(self._library.demo_run_advance(run.pointer, self._slice))
            steps = self._collect()
            if options.optimum:  # Its search starts from every step.
                reached = self._reached
                for row in steps[:-1]:
                    self._reached = row[0], row[1:], row[1 + loop.true_plant.size :]
                    report(row[0])
                self._reached = reached
            report(self.t)
            self._explain_doubt()
            if stop == Stop.NEEDS_NOISE:
                self._draw_noise()
            elif stop >= Stop.FAILED:
                self.has_diverged = in_c.has_diverged(run, stop)
                in_c.raise_cause(loop, run, stop)
        self._find_wanted_input()

    def trajectory(self, cause: str | None = None) -> Trajectory:
        self._collect()  # Ctrl-C may have come before the last slice was collected.
        run = super().trajectory(cause)
        if not (self.loop.inputs and self.t > 0):
            return run
        values = (ctypes.c_double * len(FIGURES))()
        self._library.demo_run_figures(self._run.pointer, values)
        rms_error, peak_input, saturated_time, settling_time = values
        return replace(
            run,
            rms_error=rms_error,
            peak_input=peak_input,
            saturated_time=saturated_time,
            settling_time=None if math.isnan(settling_time) else settling_time,
        )

    def save(self) -> dict[str, np.ndarray]:
        self._collect()
        samples = self.samples
        saved = {"memory": self._run.memory.copy(), "rows": samples.rows, "peaks": samples.peaks}
        return saved | {
            "holds": np.array(samples.holds),
            "history": np.array(self.loop.history.rows),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        if np.shape(saved.get("memory", ())) != self._run.memory.shape:
            raise InputError("the checkpoint is of another build of the C; run without --resume")
        self._run.load(saved["memory"])
        self.samples.restore(saved["rows"], saved["peaks"], saved["holds"])
        del self.loop.history.rows[:]
        self.loop.history.rows.frombytes(saved["history"].tobytes())
        self._draw_noise()
        self._collect()

    def _collect(self) -> np.ndarray:
        """Bring the Python side up to date. Returns a row (t, y, u) for each new step."""
        loop, run, samples, history = self.loop, self._run, self.samples, self.loop.history
        steps, holds, solves = map(self._taken, self._logs)
        if not self._has_begun:
            return steps
        t = run["now.t"].item()
        self._reached = t, in_c.state_of(loop, run["now.x"]), run["now.u"][: loop.inputs].copy()
        samples.kept = int(run["samples.count"][0])
        if samples.is_small and len(steps):
            samples.offer(steps)
        if len(holds) and loop.inputs <= MOST_SIGNALS and len(samples.holds) < MOST_PENDING:
            # The first input is logged again whenever its stretch is begun anew.
            is_new = holds[:, 0] > (samples.holds[-holds.shape[1]] if samples.holds else -1.0)
            samples.holds.frombytes(holds[is_new].tobytes())
        if len(solves):
            rows = np.full((len(solves), len(COLUMNS)), np.nan)
            rows[:, : solves.shape[1]] = solves
            history.rows.frombytes(rows.tobytes())
        if loop.inputs:
            history.controls, history.seconds = int(run["controls"][0]), run["seconds"].item()
            loop.feedback.regulator.gain.held = int(run["s.held_gains"][0])
        if loop.period:
            loop.sample = read_sample(lambda name: run[f"s.last.{name}"], loop.feedback, t)
        return steps

    def _taken(self, log: str) -> np.ndarray:
        count = self._run[f"{log}.count"]
        rows, count[0] = self._logs[log][: count[0]], 0
        return rows

    def _draw_noise(self) -> None:
        if self._noise and self.loop.period:
            in_c.draw_noise(self._run, self._noise, self.loop.period)

    def _explain_doubt(self) -> None:
        if self._run["doubt.status"][0]:
            in_c.explain_fault(self.loop, self._run, "doubt")
            in_c.clear_doubt(self._run)

    def _find_wanted_input(self) -> None:
        """A warning quotes what the control law asks for, if an input ends at its limit."""
        loop, (t, state, u) = self.loop, self._reached
        limits = loop.feedback.limits
        if loop.is_continuous and limits and ((u <= limits.low) | (u >= limits.high)).any():
            twin = in_c.python_twin(loop, self._run)
            with muted(), suppress(RiccatiError):
                if loop.feedback.design.fixed_gain:  # It belongs to the first target.
                    twin.feedback.resume(0.0, loop.feedback.plant.first.y, 0)
                loop.latest = twin.evaluate(t, state)
