"""A linear loop of moderate size, moved from sample to sample by its matrix exponential.

Lightly damped fast modes, which hold every integrator to short steps, then cost nothing.
"""

import math
from collections import deque

import numpy as np

from sdre.simulation.integrators.jacobian import input_slope, loop_jacobian
from sdre.simulation.integrators.scales import Scales
from sdre.simulation.integrators.stretch import INSTANT, StepCallback, Stretch
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.options import Options
from sdre.simulation.recording.samples import MOST_SIGNALS
from solvers.matrices.convert import to_dense
from solvers.matrices.exponential import flows

# Beyond these sizes the exponential, taken once or for every held input, costs more than steps.
MOST_STATES, MOST_HELD_STATES = 600, 150
# Peaks are sought at this many points a radian of the fastest mode, and at most 2¹⁰ times a step.
POINTS_PER_RADIAN, MOST_HALVINGS = 8, 10
# A step is halved while a state grows more than this in it, so that a blow-up is found in time.
MOST_GROWTH = 1e3


def is_affine(loop: ClosedLoop, options: Options) -> bool:
    """Whether x′ is a constant matrix times x, plus a constant, between the sampling instants."""
    feedback = loop.feedback
    is_steady = feedback.reference.rest and not (feedback.angles or callable(options.disturbance))
    is_linear = feedback.plant.is_linear and feedback.plant.has_exact_jacobian
    if not (loop.true_plant.is_linear and is_linear and is_steady):
        return False
    if loop.is_continuous and (feedback.limits or feedback.is_time_varying):
        return False
    return loop.size <= (MOST_HELD_STATES if loop.period else MOST_STATES)


class ExactIntegrator:
    """The closed-form solution for ξ = (x − x*, 1), in which nothing cancels.

    Each of the sample `times` ends a step.
    """

    def __init__(self, loop: ClosedLoop, scales: Scales, times: np.ndarray) -> None:
        self._loop, self._scales, self._times = loop, scales, times

    def integrate(self, stretch: Stretch, callback: StepCallback, retry: bool) -> bool:
        """Step to the end of the stretch. Returns False if the state grows too fast to follow."""
        self._t, self._state, self._end = stretch[:3]
        self._linearise(self._t)
        while self._t < self._end:
            if not self._step():
                return False
            callback(self._t, self._state, self._nearer_end, self._path())
        return True

    def _linearise(self, t: float) -> None:
        """Find Z of ξ′ = Zξ, W of the cost ξᵀWξ, and the map from ξ to the input."""
        loop, sizes = self._loop, self._scales.sizes
        size, modelled = loop.size, loop.feedback.plant.size
        rest = self._rest = loop.rest(t)

        self._Z = np.zeros((size + 1, size + 1))
        self._Z[:size, :size] = loop.over_mass(loop_jacobian(loop, t, rest, sizes, dense=True).main)
        self._Z[:size, size] = loop.rate(t, rest)[:size]
        at = loop.evaluate(t, rest)
        self._inputs = np.zeros((loop.inputs, size + 1))
        if at.action is not None:
            gain, first = input_slope(loop, at), loop.estimate_start
            self._inputs[:, first : first + modelled] = gain[:, :modelled]
            self._inputs[:, loop.integral_start : size] = gain[:, modelled:]
        # The cost is charged on the deviations of the state and of the input.
        charged = np.vstack([np.eye(modelled, size + 1), self._inputs])
        charged[modelled:, size] = at.u - at.target.u[: loop.inputs]
        coefficients, self._inputs[:, size] = at.point.coefficients, at.u
        W = coefficients.W if loop.inputs else to_dense(coefficients.Q)
        self._W = charged.T @ W @ charged

        self._speed, self._longest = 0.0, math.inf
        if loop.true_plant.size + loop.inputs <= MOST_SIGNALS:
            self._speed = np.abs(np.linalg.eigvals(self._Z)).max()
        # A span, and the flows over it and over its halvings.
        self._doublings: tuple[float, deque[tuple[np.ndarray, np.ndarray]]] = 0.0, deque()

    def _step(self) -> bool:
        self._before = self._t, self._state
        later = self._times[np.searchsorted(self._times, self._t * (1 + INSTANT), "right") :]
        t = float(later[0]) if len(later) and later[0] < self._end * (1 - INSTANT) else self._end
        if t - self._t > 1.5 * self._longest:
            t = self._t + self._longest
        while not np.abs(self._flows(t - self._t)[-1][0].diagonal()).max() <= MOST_GROWTH:
            self._longest = (t - self._t) / 2
            if (t := self._t + self._longest) == self._t:
                return False
        change, integral = self._doublings[1][-1]
        start = self._lifted(self._state)
        state = self._rest + (start + change @ start)
        state[-1] = self._state[-1] + start @ integral @ start
        self._t, self._state = t, state
        return True

    def _nearer_end(self, t: float) -> np.ndarray:
        return self._before[1] if t - self._before[0] < self._t - t else self._state

    def _path(self) -> np.ndarray:
        """Rows of (t, y, u) through the last step, close enough together to show its peaks."""
        (t, state), shown = self._before, self._loop.true_plant.size
        points = self._lifted(state)[:, None]
        for change, _ in list(self._doublings[1])[:-1]:
            points = np.hstack([points, points + change @ points])
        times = np.linspace(t, self._t, points.shape[1], endpoint=False)
        states = points[:shown] + self._rest[:shown, None]
        return np.vstack([times, states, self._inputs @ points]).T

    def _lifted(self, state: np.ndarray) -> np.ndarray:
        lifted = state - self._rest
        lifted[-1] = 1.0
        return lifted

    def _flows(self, span: float) -> deque[tuple[np.ndarray, np.ndarray]]:
        """The flows over the span and, before it, over its half, its quarter and so on."""
        if abs(span - self._doublings[0]) > min(1e-14 * self._end, 1e-6 * span):
            points = POINTS_PER_RADIAN * self._speed * span
            halvings = min(max(math.frexp(points)[1], 0), MOST_HALVINGS)
            self._doublings = span, deque(flows(self._Z, self._W, span, halvings), halvings + 1)
        return self._doublings[1]
