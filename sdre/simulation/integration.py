"""Step a closed loop through time, keeping only its samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.integrate
import scipy.sparse as sp

from models.faults import PlantError
from sdre.records import Trajectory
from sdre.simulation.closed_loop import ClosedLoop
from sdre.simulation.jacobian import LoopJacobian
from solvers.errors import RiccatiError, StructureError
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix, norm

IMPLICIT = ("BDF", "Radau", "LSODA")
METHODS = (*IMPLICIT, "RK45", "RK23", "DOP853")

# The integrators bound the root mean square of the errors, in which one cost among a million
# states would count for nothing. So the cost is carried once for every so many states.
STATES_PER_COST = 8
# Growth beyond the first state's size (or 1) that counts as a blow-up, and that suggests one.
BLOW_UP, SUSPECT_GROWTH = 1e12, 1e3
# A trial step may leave the region where the plant is defined or stabilisable although the
# trajectory does not. So a failure is approached again, this often, in steps this much shorter.
RETRIES, SHORTER = 5, 4
# A run that covers less than this share of its time in so many steps will never end. One that
# is large and still growing, like a pendulum whirled ever faster, gets less benefit of the doubt.
STALL_SHARE, DIVERGING_SHARE, STALL_STEPS = 1e-6, 1e-2, 2000
# Times closer than this share of the run are one instant.
INSTANT = 1e-12


class IntegrationError(Exception):
    """The integrator cannot go on from the last state that it reached."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments of `simulate` that concern time."""

    t_final: float
    method: str
    rtol: float
    atol: float
    max_step: float
    samples: int
    sample_period: float | None


class Integration:
    """One run. Whenever and however `run` ends, `trajectory` gives what there is."""

    def __init__(self, loop: ClosedLoop, y0: np.ndarray, settings: Settings) -> None:
        self.loop, self._settings, self._size = loop, settings, len(y0)
        self._times = np.linspace(0.0, settings.t_final, settings.samples)
        self._y = np.empty((settings.samples, self._size))
        self._u = np.empty((settings.samples, loop.inputs))
        self._cost = np.empty(settings.samples)
        self._kept = 0
        # The last accepted time, state with its costs, and input; replaced as one, for Ctrl-C.
        state = np.concatenate([y0, np.zeros(1 + self._size // STATES_PER_COST)])
        self._reached = 0.0, state, np.full(loop.inputs, np.nan)
        self._scale = max(1.0, np.abs(y0).max(), np.abs(loop.equilibrium.y).max())
        self._loop_jacobian = LoopJacobian(loop)
        self._J: Matrix = None
        self._restarting = False
        self._steps, self._longest_step = 0, 0.0
        # The largest entry so far; and the time and that peak when progress was last checked.
        self._peak, self._checkpoint = 0.0, (0.0, math.inf)

    @property
    def t(self) -> float:
        """The last time reached."""
        return self._reached[0]

    @property
    def y(self) -> np.ndarray:
        """The last state reached."""
        return self._reached[1][: self._size]

    def run(self, report: Callable[[float], None]) -> None:
        """Integrate to the final time, and `report` each time reached."""
        t_final = self._settings.t_final
        period = self._settings.sample_period if self.loop.feedback else None
        self._report = report
        # Overflow on a trial step is no news; every value that counts is checked.
        with np.errstate(all="ignore"):
            self._reached = 0.0, self._reached[1], self.loop.evaluate(0.0, self.y).u
            self._atol = self._tolerances()
            if period is None:
                return self._advance(t_final)
            intervals = max(1, math.ceil(t_final * (1 - INSTANT) / period))
            for k in range(1, intervals + 1):
                self.loop.hold(self.t, self.y)
                self._advance(k * period if k < intervals else t_final)

    def trajectory(self, cause: str | None = None) -> Trajectory:
        """The samples so far, closed by the last state reached."""
        t, state, u = self._reached
        times, kept = self._times.copy(), self._kept
        if kept < len(times) and (kept == 0 or t > times[kept - 1]):
            times[kept] = t
            self._store(kept, state, u)
            kept += 1
        y, u, cost = self._y[:kept].T, self._u[:kept].T, self._cost[:kept]
        return Trajectory(t=times[:kept], y=y, u=u, running_cost=cost, cause=cause)

    def _advance(self, end: float) -> None:
        """Reach `end`, going over any stretch where the loop fails in ever shorter steps."""
        failures, bound, max_step = 0, end, self._settings.max_step
        while self.t < end:
            try:
                self._step_to(bound, max_step)
                failures, bound, max_step = 0, end, self._settings.max_step
            except IntegrationError:
                self._blame_gain()
                raise
            except (PlantError, RiccatiError) as error:
                failures, bound = failures + 1, min(self.loop.t, end)
                max_step = (bound - self.t) / SHORTER
                hopeless = max_step < INSTANT * self._settings.t_final
                if hopeless or failures > RETRIES or isinstance(error, StructureError):
                    if isinstance(error, RiccatiError):
                        self._blame_gain()
                    raise

    def _blame_gain(self) -> None:
        """Raise the deeper cause of a failure, if the gain has run away and the state has not."""
        if self.loop.feedback is not None and not self._has_grown():
            self.loop.feedback.check_gain()

    def _step_to(self, end: float, max_step: float) -> None:
        stepper = self._start(end, max_step)
        try:
            while stepper.status == "running":
                self._step(stepper)
        finally:
            # A stepper refers to itself, so its factors would wait for the garbage collector.
            vars(stepper).clear()

    def _step(self, stepper: Any) -> None:
        stepper.step()
        if stepper.status == "failed":
            raise self._breakdown("the integrator's step shrank to nothing")
        largest = np.abs(stepper.y[: self._size]).max()
        if not (largest <= BLOW_UP * self._scale and math.isfinite(stepper.y[-1])):
            raise IntegrationError("the state blew up")
        self._peak = max(self._peak, largest)
        assert self.loop.latest is not None
        # The input of the step's last evaluation is that of its end, to the tolerance.
        reached = stepper.t, stepper.y, self.loop.latest.u
        self._sample(stepper)
        self._reached = reached
        self._longest_step = max(self._longest_step, stepper.step_size)
        self._report(stepper.t)
        self._check_progress()

    def _start(self, end: float, max_step: float) -> Any:
        settings = self._settings
        t, state, _ = self._reached
        if self._kept == 0:
            self._store(0, state, self._reached[2])
            self._kept = 1
        options: dict[str, Any] = {"rtol": settings.rtol, "atol": self._atol, "max_step": max_step}
        if max_step < settings.max_step:
            options["first_step"] = min(max_step, end - t)
        elif self._longest_step and settings.method not in ("BDF", "LSODA"):
            # A one-step method can go on at the pace it had before the input jumped.
            options["first_step"] = min(2 * self._longest_step, end - t, max_step)
        if settings.method in IMPLICIT:
            options["jac"] = self._jacobian
        self._longest_step, self._restarting = 0.0, True
        stepper = getattr(scipy.integrate, settings.method)(self._rate, t, state, end, **options)
        self._restarting = False
        return stepper

    def _rate(self, t: float, state: np.ndarray) -> np.ndarray:
        y, rate = state[: self._size], np.empty_like(state)
        rate[: self._size] = self.loop.rate(t, y)
        rate[self._size :] = self.loop.cost_rate(t, y)
        return rate

    def _jacobian(self, t: float, state: np.ndarray) -> Matrix:
        """The cost's rows are left empty: nothing depends on it, and they would fill the LU."""
        if self._J is None or not self._restarting:
            J, costs = self._loop_jacobian(t, state[: self._size]), len(state) - self._size
            if isinstance(J, np.ndarray) or self._settings.method == "LSODA":
                self._J = np.pad(to_dense(J), (0, costs))
            else:
                self._J = sp.block_diag([J, sp.csr_array((costs, costs))], format="csc")
        return self._J

    def _tolerances(self) -> np.ndarray:
        """Absolute tolerances. The cost's follows a first guess at its size, having other units."""
        settings, loop = self._settings, self.loop
        speed = norm(loop.rate(0.0, self.y))
        lifetime = norm(self.y - loop.equilibrium.y) / speed if speed else math.inf
        lifetime = min(max(lifetime, 1e-3 * settings.t_final), settings.t_final)
        guess = abs(loop.cost_rate(0.0, self.y)) * lifetime
        atol = np.full(len(self._reached[1]), settings.atol)
        atol[self._size :] = 0.1 * settings.rtol * guess or settings.atol
        return atol

    def _sample(self, stepper: Any) -> None:
        """Keep the samples that the last step passed. One at its end waits for the next input."""
        t_final, interpolant = self._settings.t_final, None
        before = math.inf if stepper.t == t_final else stepper.t - INSTANT * t_final
        while self._kept < len(self._times) and self._times[self._kept] < before:
            t = self._times[self._kept]
            interpolant = interpolant or stepper.dense_output()
            state = interpolant(t)
            self._store(self._kept, state, self.loop.evaluate(t, state[: self._size]).u)
            self._kept += 1

    def _store(self, row: int, state: np.ndarray, u: np.ndarray) -> None:
        self._y[row], self._u[row], self._cost[row] = state[: self._size], u, state[-1]

    def _check_progress(self) -> None:
        self._steps += 1
        if self._steps % STALL_STEPS:
            return
        (t, peak), self._checkpoint = self._checkpoint, (self.t, self._peak)
        diverging = self._has_grown() and self._peak > 1.01 * peak
        if self.t - t < (DIVERGING_SHARE if diverging else STALL_SHARE) * self._settings.t_final:
            raise self._breakdown(f"the integrator stalled for {STALL_STEPS} steps")

    def _has_grown(self) -> bool:
        return self._peak > SUSPECT_GROWTH * self._scale

    def _breakdown(self, symptom: str) -> IntegrationError:
        if self._has_grown():
            return IntegrationError(f"the state blew up, and {symptom}")
        return IntegrationError(
            f"{symptom}. The loop may be singular or chattering here; try limits or "
            "sample_period, or for a stiff plant the method BDF"
        )
