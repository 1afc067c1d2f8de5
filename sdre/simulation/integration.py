"""Step a closed loop through time, keeping only its samples."""

import math
from collections.abc import Callable

import numpy as np

from sdre.records import Trajectory
from sdre.simulation.events.breakdown import BreakdownMonitor, IntegrationError
from sdre.simulation.events.schedule import StepSchedule
from sdre.simulation.events.slewing import SlewMonitor, StepTooLongError
from sdre.simulation.integrators.bdf import BDF
from sdre.simulation.integrators.exact import ExactIntegrator, is_affine
from sdre.simulation.integrators.ivp import BDFIntegrator, GeneralIntegrator
from sdre.simulation.integrators.methods import choose_method
from sdre.simulation.integrators.scales import Scales
from sdre.simulation.integrators.stretch import INSTANT, Interpolant, Stretch
from sdre.simulation.loop.closed_loop import ClosedLoop, Evaluation
from sdre.simulation.options import Options
from sdre.simulation.recording.figures import Figures
from sdre.simulation.recording.samples import MOST_SIGNALS, Samples
from solvers.matrices.operator import norm
from solvers.support.errors import PlantError, RiccatiError, StructureError

# A trial step may leave the region where the plant is defined or stabilisable although the
# trajectory does not. So a failure is approached again, this often, in steps this much shorter.
RETRIES, SHORTER = 5, 4


class Integration:
    """One run. Whenever and however `run` ends, `trajectory` gives what there is."""

    def __init__(self, loop: ClosedLoop, y0: np.ndarray, options: Options) -> None:
        self.loop, self._options, self._states = loop, options, len(y0)
        times = np.linspace(0.0, options.t_final, options.samples)
        estimates = loop.feedback.estimates if loop.inputs else 0
        self.samples = Samples(times, len(y0), loop.inputs, estimates)
        self._figures = Figures(loop.feedback.limits)
        # Whether the plant or a solve failed only after the state had grown far beyond its size.
        self.has_diverged = False
        # The last accepted time, state and input. They are one tuple, so Ctrl-C cannot part them.
        self._reached = 0.0, loop.first_state(y0), np.full(loop.inputs, np.nan)

    @property
    def t(self) -> float:
        """The last time reached."""
        return self._reached[0]

    @property
    def y(self) -> np.ndarray:
        """The last state reached."""
        return self._reached[1][: self._states]

    @property
    def u(self) -> np.ndarray:
        """The last input applied."""
        return self._reached[2]

    def begin(self) -> None:
        """Find the input at the time reached."""
        t, state, _ = self._reached
        if self.loop.period and self.loop.sample is None:
            self.loop.take_sample(0, state)
        if self.loop.is_slewing:
            self.loop.anchor = t, self.loop.feedback.initial_input(t)
        self.loop.deliver(t)
        u = self.loop.evaluate(t, state).u
        self._reached = t, self.loop.completed(t, state, u), u

    def run(self, schedule: StepSchedule, report: Callable[[float], None]) -> None:
        """Integrate to the final time, and `report` each time reached."""
        loop, t_final, self._report = self.loop, self._options.t_final, report
        self._scales = Scales(loop, schedule.excursion, t_final, self._options.rtol)
        self._monitor = BreakdownMonitor(loop, t_final, self._scales.sizes[: self._states].max())
        self._slewing = SlewMonitor(loop, self._options.rtol) if loop.is_slewing else None
        self._integrator = self._choose_integrator()
        self._cost_size = self._guess_cost()
        self._scales.follow(*self._reached[:2])
        try:
            while self.t < t_final:
                end, max_step = schedule.stretch(self.t)
                loop.until = math.nextafter(end, 0.0)
                end = end if end < t_final * (1 - INSTANT) else t_final
                self._advance(min(end, self._sample_if_due(), self._deliver()), max_step)
        finally:
            del self._integrator  # It holds factorisations.

    def trajectory(self, cause: str | None = None) -> Trajectory:
        """The samples so far, closed by the last state reached."""
        (t, state, u), samples = self._reached, self.samples
        if samples.kept == 0 or (samples.kept < len(samples.times) and t > samples.rows[-1, 0]):
            # The estimate is not predicted to this time, since that may be what failed.
            loop, count = self.loop, len(samples.estimate)
            known = loop.sample.controller_state if loop.sample else np.full(count, np.nan)
            estimate = (state[self._states :] if loop.is_continuous else known)[:count]
            samples.add(t, self.y, u, estimate, state[-1])
        return self._figures.added_to(samples.trajectory(cause), t)

    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to go on from here."""
        (t, state, u), history = self._reached, self.loop.history
        saved = {"t": np.array(t), "state": state, "u": u, "rows": self.samples.rows}
        saved["peaks"], saved["figures"] = self.samples.peaks, self._figures.save()
        saved["history"], saved["holds"] = np.array(history.rows), np.array(self.samples.holds)
        held = self.loop.feedback.held_gains
        saved["counts"] = np.array([history.controls, history.seconds, held])
        if self._options.hold_gain:
            saved["last solved"] = np.append(*self.loop.feedback.last_solved)
        return saved | self.loop.save()

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._reached = float(saved["t"]), saved["state"], saved["u"]
        self.samples.restore(saved["rows"], saved["peaks"], saved["holds"])
        self._figures.restore(saved["figures"])
        history, (controls, seconds, held) = self.loop.history, saved["counts"]
        history.rows[:] = type(history.rows)("d", saved["history"].tobytes())
        history.controls, history.seconds = int(controls), float(seconds)
        if self.loop.inputs and "last solved" in saved:
            self.loop.feedback.resume(saved["last solved"][0], saved["last solved"][1:], int(held))
        self.loop.restore(saved)

    def _choose_integrator(self) -> ExactIntegrator | BDFIntegrator | GeneralIntegrator:
        loop, options, scales = self.loop, self._options, self._scales
        if options.method is None and is_affine(loop, options):
            return ExactIntegrator(loop, scales, self.samples.times)
        method = choose_method(loop, options.method)
        if method is BDF:
            return BDFIntegrator(loop, scales)
        return GeneralIntegrator(loop, scales, method)

    def _sample_if_due(self) -> float:
        """Take a sample if one is due, and return the time of the next."""
        loop, (t, state, _) = self.loop, self._reached
        if loop.period is None or loop.sample is None:
            return math.inf
        number = round(loop.sample.t / loop.period) + 1
        if t >= number * loop.period:
            self._reached = t, state, loop.take_sample(number, state)
            number += 1
        following = number * loop.period
        return following if following < self._options.t_final * (1 - INSTANT) else math.inf

    def _deliver(self) -> float:
        """Let a delayed input act if it has arrived, and return the time of the next."""
        loop, (t, state, _) = self.loop, self._reached
        if not loop.delay:
            return math.inf
        following = loop.deliver(t)
        state = loop.restarted(t, state)
        self._reached = t, state, loop.evaluate(t, state).u
        return following if following < self._options.t_final * (1 - INSTANT) else math.inf

    def _advance(self, end: float, longest: float) -> None:
        """Reach `end`, going over any stretch where the loop fails in ever shorter steps."""
        failures, bound, max_step = 0, end, longest
        while self.t < end:
            if end - self.t <= INSTANT * end and end < self._options.t_final:
                self._reached = end, *self._reached[1:]
                return
            try:
                self._step_to(bound, max_step, failures > 0)
                if self.t == bound:
                    failures, bound, max_step = 0, end, longest
            except StepTooLongError as step:
                bound, max_step = step.t, (step.t - self.t) / SHORTER
            except IntegrationError:
                self._check_gain_growth()
                raise
            except (PlantError, RiccatiError) as error:
                failures, bound = failures + 1, min(self.loop.t, end)
                max_step = (bound - self.t) / SHORTER
                hopeless = max_step <= INSTANT * (self.t or end)
                if hopeless or failures > RETRIES or isinstance(error, StructureError):
                    self._monitor.check_size(np.abs(self.loop.y).max(), 0.0)
                    self.has_diverged = self._monitor.has_grown
                    if isinstance(error, RiccatiError):
                        self._check_gain_growth()
                    raise

    def _check_gain_growth(self) -> None:
        """Raise the deeper cause of a failure, if the gain has run away and the state has not."""
        if self.loop.inputs and not self._monitor.has_grown:
            self.loop.feedback.regulator.gain.check_growth()

    def _step_to(self, end: float, max_step: float, retry: bool) -> None:
        """Step to `end`, or until the integrator must be started with new tolerances."""
        t, state, u = self._reached
        if self.samples.kept == 0:
            self.samples.add(t, self.y, u, self.loop.estimate(t, state), 0.0)
        if self.loop.period and self.loop.inputs <= MOST_SIGNALS:
            self.samples.hold(t, u)
        if self.loop.inputs:
            self._figures.start(t, *self._signals(self.loop.evaluate(t, state), state))
        rtol, atol, origin = self._options.rtol, self._tolerances(), self._scales.origin
        stretch = Stretch(t, state, end, rtol, atol, max_step, origin)
        if not self._integrator.integrate(stretch, self._after_step, retry):
            raise self._monitor.breakdown("the integrator's step shrank to nothing")

    def _after_step(
        self, t: float, state: np.ndarray, interpolant: Interpolant, path: np.ndarray | None
    ) -> np.ndarray | None:
        """Check and record a step. Returns a new `atol` if the states' sizes have changed."""
        loop, samples, y = self.loop, self.samples, state[: self._states]
        sizes = np.abs(y)
        self._monitor.check_size(sizes.item(sizes.argmax()), state.item(-1))  # Quicker than max.
        if self._slewing:
            self._slewing.check(self.t, t, state, interpolant)
        # Most methods evaluate last at the end of the step, to the tolerance, which saves a solve.
        is_at_end = path is None and abs(loop.t - t) <= INSTANT * t
        at = loop.latest if is_at_end and loop.latest else loop.evaluate(t, state)
        u = at.u
        if loop.true_plant.completion is not None:
            state = loop.completed(t, state, u)
            y = state[: self._states]
        if loop.inputs:
            self._add_to_figures(t, state, at, interpolant, path)
        # A sample at the end of the step waits for the next input.
        before = math.inf if t == self._options.t_final else t * (1 - INSTANT)
        while (due := samples.next_time) < before:
            self._keep_sample(due, interpolant(due))
        if samples.is_small:
            samples.offer([t, *y.tolist(), *u.tolist()] if path is None else path)
        if loop.delay or self._slewing:
            loop.accept(self.t, t, u, interpolant)
        self._reached = t, state, u
        self._report(t)
        self._monitor.check_progress(t, state, self._scales.sizes)
        has_grown = self._scales.follow(t, state)
        return self._tolerances() if has_grown and self._options.atol is None else None

    def _add_to_figures(
        self,
        t: float,
        state: np.ndarray,
        at: Evaluation,
        interpolant: Interpolant,
        path: np.ndarray | None,
    ) -> None:
        if path is not None:
            columns, target = path.T, at.target.y[:, None]
            errors = columns[1 : 1 + len(target)] - target
            return self._figures.path(columns[0], errors, columns[1 + self._states :])

        def square_at(inside: float) -> float:
            target = self.loop.feedback.reference.state(inside)[0]
            if self.loop.true_plant.completion is None:
                return self._squared_error(interpolant(inside), target)
            # Algebraic states follow the input, which is interpolated to spare a Riccati solve.
            u = at.u + (self._reached[2] - at.u) * (t - inside) / (t - self.t)
            return self._squared_error(self.loop.completed(inside, interpolant(inside), u), target)

        return self._figures.step(t, *self._signals(at, state), square_at)

    def _signals(self, at: Evaluation, state: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """‖y − r‖², the input, and its value before the limits."""
        wanted = at.u if at.action is None else at.action.wanted
        return self._squared_error(state, at.target.y), at.u, wanted

    def _squared_error(self, state: np.ndarray, target: np.ndarray) -> float:
        angles, y = self.loop.feedback.angles, state[: len(target)]
        error = (angles.nearest(y, target) if angles else y) - target
        return float(error.dot(error))

    def _keep_sample(self, t: float, state: np.ndarray) -> None:
        loop, at = self.loop, self.loop.evaluate(t, state)
        cost = state[-1] + (loop.terminal_cost(t, state) if t == self._options.t_final else 0.0)
        self.samples.add(t, at.y, at.u, loop.estimate(t, state), cost)

    def _tolerances(self) -> np.ndarray:
        options, sizes = self._options, self._scales.deviations
        atol = options.rtol * sizes if options.atol is None else np.full(len(sizes), options.atol)
        return np.append(atol, options.rtol * self._cost_size)

    def _guess_cost(self) -> float:
        """A little under the whole cost, whose units are not those of any state."""
        loop, sizes, t_final = self.loop, self._scales.deviations, self._options.t_final
        t, state, _ = self._reached
        rate, at = loop.rate(t, state), loop.evaluate(t, state)
        modelled, speed = len(at.point.y), norm(rate[:-1] / sizes)
        error = at.point.y - at.target.y
        lifetime = norm(error / sizes[:modelled]) / speed if speed else math.inf
        guess = 0.1 * abs(rate[-1]) * min(lifetime, t_final)
        shortest = min(1 / (speed or 1e-300), t_final)
        least = 1e-6 * abs(at.point.cost(sizes[:modelled], None)) * shortest
        return max(guess, least, state[-1]) or t_final * np.square(sizes).min()
