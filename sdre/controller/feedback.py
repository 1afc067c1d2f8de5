"""A design bound to a plant: from a measurement, through each part in turn, to the input."""

import copy
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from models.evaluation.equilibria.targets import Target
from models.evaluation.members import CachedCall
from models.evaluation.plant import Plant, Point
from models.evaluation.reduction import Reduction
from sdre.controller.actuation.delay import spans
from sdre.controller.actuation.limits import Limits, as_limits
from sdre.controller.design import Design
from sdre.controller.estimation.observer import Estimator
from sdre.controller.integral import IntegralAction
from sdre.controller.reference.angles import Angles
from sdre.controller.reference.hold import HeldFeedForward
from sdre.controller.reference.reference import Reference
from sdre.controller.regulator import Regulator
from solvers.support.errors import SdreError
from solvers.support.warning import warn

# The options whose design or prediction takes every state for a differential one.
NEED_INVERTIBLE_E = ("delay", "observer", "discrete", "terminal_weight")


class Action(NamedTuple):
    """The input, its value before the limits, and the model at the state estimate."""

    u: np.ndarray
    wanted: np.ndarray
    point: Point
    target: Target
    problem: Reduction


class Feedback:
    """u = u* − K(y)(y − y*), with the parts that the design asks for.

    The controller state is one vector of length `order`: the observer's estimate, then the
    integrals. The caller keeps it, so that an integrator can try steps and take them back.
    """

    def __init__(self, design: Design, plant: Plant) -> None:
        self.design, self.plant = design, plant
        if plant.mass is not None:
            for name in NEED_INVERTIBLE_E:
                if (option := getattr(design, name)) is not None and option is not False:
                    plant.mass.require_invertible(name, "leave it out")
            if plant.reduce is not None:
                plant.mass.require_invertible("a model's reduce", "leave it out")
        self.limits = self.rate_limits = self.integral = self.estimator = None
        self.angles = None if design.angles is None else Angles(design.angles, plant)
        span, end = design.time_span, design.t_final
        self.reference = Reference(design.set_point, plant, self.angles, span, end)
        rest = self.reference.rest
        if design.limits is not None:
            self.limits = as_limits(design.limits, plant.inputs, self.reference.holding_input)
            self.reference = self.reference.within(self.limits)
        if design.rate_limits is not None:
            still = np.zeros(plant.inputs)
            self.rate_limits = as_limits(
                design.rate_limits, plant.inputs, lambda _: still, "rate_limits"
            )
        if design.integral is not None:
            self.integral = IntegralAction(design.integral, plant)
        if design.observer is not None:
            self.estimator = self._new_estimator()
            if self.integral:
                self._from_sensors = CachedCall(self.integral.from_sensors)
                if not self.estimator.nonlinear:
                    self._from_sensors(self.estimator.C)  # It warns of outputs that are not sensed.
        self.regulator = Regulator(design, plant, self.integral)
        self._hold = None
        if design.held_period and not rest:
            outputs = self.integral.C if self.integral else None
            self._hold = HeldFeedForward(plant, design.held_period, outputs, self.limits)
        # The time and the state of the last equation that was solved.
        self.last_solved = 0.0, plant.first.y
        self.measurements = self.estimator.sensors if self.estimator else plant.size
        self.estimates = plant.size if self.estimator else 0
        self.integrals = self.integral.size if self.integral else 0
        self.order = self.estimates + self.integrals
        self.has_memory = bool(self.order or design.delay or self.rate_limits)
        has_horizon = design.terminal_weight is not None
        self.is_time_varying = plant.is_time_varying or not rest or has_horizon

    @property
    def held_gains(self) -> int:
        return self.regulator.gain.held + (self.estimator.gain.held if self.estimator else 0)

    @property
    def sensed_outputs(self) -> np.ndarray:
        """From the sensors' residuals to what they add to the rate of the integrals."""
        assert self.estimator is not None
        return self._from_sensors(self.estimator.C)

    @property
    def predicts_exactly(self) -> bool:
        """Whether a delay leaves the poles of the model's loop where they are.

        Only the integrals can move them, when their trapezoids end between the samples.
        """
        delay, period = self.design.delay, self.design.sample_period
        return not (self.integral and delay and period and spans(delay, period)[0] < period)

    def is_stable_by_design(self, period: float | None) -> bool:
        """Whether the loop around the model is the one that its Riccati equations stabilise."""
        has_left = self.design.fixed_gain and self.is_time_varying and not self.plant.is_linear
        has_slow_sensor = self.estimator is not None and self.estimator.imperfections.cycle > 1
        is_as_designed = self.predicts_exactly and not (has_left or has_slow_sensor)
        return (period is None or self.design.discrete) and is_as_designed

    def take_over(self, other: "Feedback") -> None:
        """Go on from the solutions of a feedback whose options were a little different."""
        self.regulator.gain.take_over(other.regulator.gain)
        if self.estimator and other.estimator:
            self.estimator.gain.take_over(other.estimator.gain)
        self.last_solved = other.last_solved

    def resume(self, t: float, y: np.ndarray, held_gains: int) -> None:
        """Solve again at what was `last_solved`, so that there is a gain to hold."""
        action = self.act(t, y, np.resize(y, self.order))
        if self.estimator:
            self.estimator.update(action.problem, t, y)
        self.regulator.gain.held = held_gains

    def with_new_gains(self) -> "Feedback":
        """A copy that solves its own equations, and leaves this one's solutions as they are."""
        twin = copy.copy(self)
        twin.regulator = Regulator(self.design, self.plant, self.integral)
        twin.estimator = self.estimator and self._new_estimator()
        return twin

    def check_reference(self, times: np.ndarray) -> None:
        """Warn of a moving set-point's worst faults at these times. A run would name the first."""
        reference, limits = self.reference, self.limits
        if reference.rest is not None:
            return
        with suppress(SdreError):  # The run will meet the fault, and keep what came before.
            faults = [
                (reference.mismatch(each), limits.excess(each.u).max() if limits else 0.0)
                for each in reference.waypoints(times)
            ]
            farthest, highest = reference.waypoints(times[np.argmax(faults, axis=0)])
            reference.warn_of_mismatch(farthest)
            if limits:
                self._warn_if_beyond_limits(highest.t, highest)

    def initial_state(self, t: float) -> np.ndarray:
        controller_state = np.zeros(self.order)
        if self.estimator:
            given = self.estimator.y0
            controller_state[: self.estimates] = self.reference.at(t).y if given is None else given
        return controller_state

    def initial_input(self, t: float) -> np.ndarray:
        """What acts before the first input does: the one that holds the target."""
        u = self.reference.at(t).u
        return self.limits.clip(u) if self.limits else u

    def locate(self, t: float, y: np.ndarray) -> tuple[Target, Point]:
        """The target, and the plant at the state, with its angles near the target's."""
        target = self.reference.rest or self.reference.at(t)
        return target, Point(self.plant, self.angles.nearest(y, target.y) if self.angles else y, t)

    def act(
        self,
        t: float,
        measurement: np.ndarray,
        controller_state: np.ndarray,
        reach: Limits | None = None,
    ) -> Action:
        """The input at time t. `reach` is what the rate limits allow."""
        estimate = controller_state[: self.estimates] if self.estimator else measurement
        target, point = self.locate(t, estimate)
        problem = self.regulator.problem(target, point)
        held = self.regulator.gain.held
        self.regulator.update(problem, t)
        aim, feed_forward = target.y, target.u
        if self._hold:
            aim, feed_forward = self._hold(self.reference, t, problem.equation)
        deviation = point.y - aim
        if self.integral:
            deviation = np.concatenate([deviation, controller_state[self.estimates :]])
        u = wanted = feed_forward + self.regulator.respond(deviation)
        if self.regulator.gain.held == held:
            self.last_solved = t, point.y
        if reach:
            u = reach.clip(u)
        if self.limits:
            u = self.limits.clip(u)
            if not self.reference.rest:
                self._warn_if_beyond_limits(t, target)
        return Action(u, wanted, point, target, problem)

    def state_rhs(
        self, action: Action, measurement: np.ndarray, controller_state: np.ndarray
    ) -> np.ndarray:
        """The controller state's rate in continuous time. The estimate's rows are times E."""
        parts, point, estimator, innovation = [], action.point, self.estimator, None
        estimate, z = controller_state[: self.estimates], controller_state[self.estimates :]
        if estimator:
            rhs, innovation = self.estimate_rhs(
                action.problem, point, action.u, measurement, estimate
            )
            parts.append(rhs)
        if self.integral:
            error = self.output_error(action.target, point, innovation)
            parts.append(self.integrand(error, z, action.u, action.wanted, action.target, point))
        return np.concatenate(parts)

    def estimate_rhs(
        self,
        problem: Reduction,
        point: Point,
        u: np.ndarray,
        measurement: np.ndarray,
        estimate: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """E ŷ′ in continuous time, and the innovation."""
        estimator, E = self.estimator, self.plant.E
        assert estimator is not None
        estimator.update(problem, point.t, estimate)
        innovation = estimator.innovation(measurement, estimate)
        push = estimator.correction(innovation)
        return point.rhs(u) + (push if E is None else E @ push), innovation

    def output_error(
        self, target: Target, point: Point, residuals: np.ndarray | None = None
    ) -> np.ndarray:
        """C(y − r) of the integral action. The sensors' `residuals` remove an estimate's bias."""
        assert self.integral is not None
        error = self.integral.C @ (point.y - target.y)
        return error if residuals is None else error + self.sensed_outputs @ residuals

    def integrand(
        self,
        error: np.ndarray,
        z: np.ndarray,
        u: np.ndarray,
        wanted: np.ndarray,
        target: Target,
        point: Point,
    ) -> np.ndarray:
        """The rate of the integrals z: the error, less what would wind them up."""
        assert self.integral is not None
        R = point.coefficients.R
        return self.integral.rate(error, z, u - target.u, wanted - u, R, self.regulator.respond)

    def _new_estimator(self) -> Estimator:
        design = self.design
        assert design.observer is not None
        options = design.solver, design.hold_gain, design.sample_period, design.discrete
        return Estimator(design.observer, self.plant, self.angles, *options)

    def _warn_if_beyond_limits(self, t: float, target: Target) -> None:
        assert self.limits is not None
        excess = self.limits.excess(target.u)
        if excess.any():
            index = int(excess.argmax())
            warn(
                f"limits are too tight to follow set_point: at t = {t:.6g} it takes u[{index}] = "
                f"{target.u[index]:.6g}, outside {self.limits.describe(index)}",
                "set_point beyond the limits",
                excess.max(),
            )
