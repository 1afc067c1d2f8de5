"""A linear model's predictor in continuous time, around a plant that does not follow the model.

With ξ for the state estimate and the integrals, and v for the input that is sent, the prediction is

    exp(Ad) ξ + J,    J = ∫ exp(A(t − s)) B v(s) ds over [t − d, t]    (Manitius and Olbrot, 1979).

J′ = AJ + Bv(t) − exp(Ad) Bv(t − d) has the plant's own unstable modes. So G′ = AG + Bv starts from
0 at each multiple of d, and replaces J at the next. The past of v is kept as piecewise polynomials.
"""

import math
import time
from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from models.evaluation.plant import DENSE_STATES
from sdre.controller.actuation.delay import SAME_TIME
from sdre.controller.feedback import Action, Feedback
from sdre.simulation.loop.closed_loop import ClosedLoop, Evaluation
from sdre.simulation.loop.true_plant import TruePlant
from solvers.matrices.convert import to_dense
from solvers.matrices.exponential import exponential_change
from solvers.support.errors import InputError

# Each step's input is interpolated at these shares of it, to the order of the integrators.
NODES = (1 + np.polynomial.chebyshev.chebpts1(6)) / 2
TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))
# No step is longer than the delay, so a run takes minutes if it holds this many.
MOST_DELAYS = 1e5


class DelayedLoop(ClosedLoop):
    """x is y, the controller state, J and G. The last two count v from the initial input."""

    def __init__(
        self,
        true_plant: TruePlant,
        feedback: Feedback,
        disturbance: Callable[[float], np.ndarray] | None,
    ) -> None:
        super().__init__(true_plant, feedback, disturbance, True)
        plant, self._delay = feedback.plant, self.delay or 0.0
        _require_supported(true_plant, feedback, self._delay)
        size, width = plant.size, plant.size + feedback.integrals
        top = np.hstack([to_dense(plant.first.A), to_dense(plant.first.B)])
        top = top if plant.mass is None else plant.mass.solve(top)
        whole = np.zeros((width + self.inputs,) * 2)
        whole[:size, :size], whole[:size, width:] = top[:, :size], top[:, size:]
        if feedback.integral:
            whole[size:width, :size] = feedback.integral.C
        flow = np.eye(width, len(whole)) + exponential_change(whole, self._delay)[:width]
        self._A, self._B = whole[:width, :width], whole[:width, width:]
        self._flow, self._first_input = flow[:, :width], feedback.initial_input(0.0)
        self._offset = flow[:, width:] @ self._first_input
        self._own = slice(true_plant.size, self.size)
        self._J, self._G = (
            slice(self.size + k * width, self.size + (k + 1) * width) for k in (0, 1)
        )
        self.size, self._is_timed = self._G.stop, True
        # The multiples of the delay so far, and the start of the present stretch.
        self._windows, self._start = 0, 0.0
        # For each step its start, its length and the coefficients of v.
        self._past: list[np.ndarray] = []

    def first_state(self, y0: np.ndarray) -> np.ndarray:
        feedback, size = self.feedback, self.feedback.plant.size
        state = np.pad(super().first_state(y0), (0, 2 * len(self._A)))
        located = feedback.locate(0.0, state[self.estimate_start :][:size])
        if feedback.design.fixed_gain:  # It belongs to the first target.
            feedback.regulator.problem(*located)
        # The integrals start when the first input arrives.
        self._offset[size:] -= self._prediction(located[1].y, state)[size:]
        return state

    def deliver(self, t: float) -> float:
        self._start, self.latest = t, None
        return (self._window(t) + 1) * self._delay

    def restarted(self, t: float, state: np.ndarray) -> np.ndarray:
        if self._window(t) > self._windows:
            self._windows, state = self._window(t), state.copy()
            state[self._J], state[self._G] = state[self._G], 0.0
            del self._past[: max(self._step_at(t - self._delay) - 1, 0)]
        return state

    def command(self, t: float, state: np.ndarray) -> Action:
        feedback, size, started = self.feedback, self.feedback.plant.size, time.perf_counter()
        t, rates = min(t, self.until), feedback.rate_limits
        point = feedback.locate(t, state[self.estimate_start :][:size].copy())[1]
        ahead = self._prediction(point.y, state)
        arrival = min(self._shifted(t, self._delay), feedback.design.time_span)
        reach = rates and rates.around(self.anchor[1], t - self.anchor[0])
        action = feedback.act(arrival, ahead[:size], ahead[size - feedback.estimates :], reach)
        self.history.note(t, feedback.regulator.gain.solution, time.perf_counter() - started)
        return action

    def accept(
        self, start: float, t: float, u: np.ndarray, interpolant: Callable[[float], np.ndarray]
    ) -> None:
        times = start + NODES * (t - start)
        sent = np.array([self.command(each, interpolant(each)).u for each in times.tolist()])
        self._past.append(
            np.append([start, t - start], TO_COEFFICIENTS @ (sent - self._first_input))
        )
        self.anchor = t, self.command(t, interpolant(t)).u

    def save(self) -> dict[str, np.ndarray]:
        return {"past": np.array(self._past), "anchor": np.r_[self._windows, *self.anchor]}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._past, self._windows = list(saved["past"]), int(saved["anchor"][0])
        self.anchor = float(saved["anchor"][1]), saved["anchor"][2:]
        self.deliver(float(saved["t"]))

    def rhs(self, t: float, state: np.ndarray) -> np.ndarray:
        rhs, at, feedback = super().rhs(t, state), self.evaluate(t, state), self.feedback
        action, size = self.command(t, state), feedback.plant.size
        target, point = feedback.locate(at.t, state[self.estimate_start :][:size].copy())
        innovation = None
        if feedback.estimator:
            rows = slice(self.estimate_start, self.integral_start)
            problem = feedback.regulator.problem(target, point)
            measured = self._measure(at.y), state[rows]
            rhs[rows], innovation = feedback.estimate_rhs(problem, point, at.u, *measured)
        if feedback.integral:
            z, error = (
                self._prediction(point.y, state)[size:],
                feedback.output_error(target, point, innovation),
            )
            rate = feedback.integrand(
                error, z, action.u, action.wanted, action.target, action.point
            )
            # The prediction leaves out the reference over the delay, so this state takes it in.
            rate = rate + feedback.integral.C @ (target.y - action.target.y)
            rhs[self.integral_start : self._own.stop] = rate
        sent, arriving = (self._B @ (u - self._first_input) for u in (action.u, at.u))
        rhs[self._J] = self._A @ state[self._J] + sent - self._flow @ arriving
        rhs[self._G] = self._A @ state[self._G] + sent
        return rhs

    def _prediction(self, estimate: np.ndarray, state: np.ndarray) -> np.ndarray:
        z = state[self.integral_start : self._own.stop]
        return self._flow @ np.concatenate([estimate, z]) + self._offset + state[self._J]

    def _evaluate(self, t: float, x: np.ndarray) -> Evaluation:
        feedback, u = self.feedback, self._first_input
        self.y = y = x[: self.true_plant.size]
        if self._window(self._start):
            sent = self._shifted(t, -self._delay)
            step = self._past[max(self._step_at(sent), 0)]
            powers = ((sent - step[0]) / step[1]) ** np.arange(len(NODES))
            u = u + powers @ step[2:].reshape(len(NODES), -1)
            u = feedback.limits.clip(u) if feedback.limits else u
        return Evaluation(t, x, y, u, None, *feedback.locate(t, y[: feedback.plant.size]))

    def _shifted(self, t: float, shift: float) -> float:
        """t + shift, kept by more than its rounding from any jump at the ends of the stretch."""
        margin = SAME_TIME * (t + self._delay)
        return min(max(t, self._start + margin), self.until - margin) + shift

    def _window(self, t: float) -> int:
        return math.floor(t / self._delay * (1 + SAME_TIME))

    def _step_at(self, t: float) -> int:
        return bisect_right(self._past, t, key=lambda step: step[0]) - 1


def _require_supported(true_plant: TruePlant, feedback: Feedback, delay: float) -> None:
    plant = feedback.plant
    is_linear = plant.has_A and plant.A.is_constant and plant.B.is_constant
    if not is_linear or true_plant.size > DENSE_STATES or true_plant.completion is not None:
        raise InputError(
            "delay with an observer, a disturbance or another plant needs sample_period, unless "
            f"the model has constant A and B, and the plant at most {DENSE_STATES} states, none "
            "of them algebraic"
        )
    if feedback.design.time_span > MOST_DELAYS * delay:
        raise InputError(f"delay is too short: t_final holds more than {MOST_DELAYS:g} of them")
