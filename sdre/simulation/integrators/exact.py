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
from sdre.simulation.loop.delayed_loop import DelayedLoop
from sdre.simulation.options import Options
from sdre.simulation.recording.samples import MOST_SIGNALS
from solvers.matrices.convert import to_dense
from solvers.matrices.exponential import flows

# Beyond these sizes the exponential, taken once or for every held input, costs more than steps.
MOST_STATES, MOST_HELD_STATES = 600, 150
# Peaks and figures are sought at this many points a radian of the fastest mode. A whole run has
# about the least number at least, which polynomial motion needs, and at most the others: for a
# small plant, and for a larger one, whose points cost more.
POINTS_PER_RADIAN, LEAST_POINTS, MOST_POINTS, MOST_POINTS_LARGE = 8, 2**7, 2**16, 2**11
# To follow a stiff mode's decay, any step may have so many points, and near the start their
# spacing may be halved so many more times. Each halving keeps one more exponential in memory.
STEP_POINTS, CROWDING = 16, 12
# A step is halved while a state grows more than this in it, so that a blow-up is found in time.
MOST_GROWTH = 1e3


def is_affine(loop: ClosedLoop, options: Options) -> bool:
    """Whether x′ is a constant matrix times x, plus a constant, between the sampling instants."""
    feedback, sensors = loop.feedback, loop.feedback.estimator
    if loop.true_plant.completion is not None or isinstance(loop, DelayedLoop):
        return False
    is_steady = feedback.reference.rest and not (feedback.angles or callable(options.disturbance))
    is_linear = feedback.plant.is_linear and feedback.plant.has_exact_jacobian
    if not (loop.true_plant.is_linear and is_linear and is_steady):
        return False
    is_bent = feedback.limits or feedback.rate_limits or (sensors and sensors.nonlinear)
    if loop.is_continuous and (is_bent or feedback.is_time_varying):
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

        self._longest, self._start = math.inf, t
        if loop.true_plant.size + loop.inputs <= MOST_SIGNALS:
            self._speed, self._most_points = np.abs(np.linalg.eigvals(self._Z)).max(), MOST_POINTS
        else:  # A bound will do, and an uncontrolled run has no figures.
            self._speed = np.abs(self._Z[:, :size]).sum(axis=1).max() if loop.inputs else 0.0
            self._most_points = MOST_POINTS_LARGE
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
        changes, span = [change for change, _ in self._doublings[1]][:-1], self._t - t
        even = min(len(changes), self._even_halvings(span))
        # Fast modes are excited at the start alone, so only there do the points crowd together.
        changes = changes if t == self._start else changes[len(changes) - even :]
        points = np.empty((len(state), 2**even + 1))
        points[:, 0], points[:, -1] = self._lifted(state), self._lifted(self._state)
        for level, change in enumerate(changes[:even]):
            known = points[:, : 2**level]
            points[:, 2**level : 2 ** (level + 1)] = known + change @ known
        offsets = np.arange(2**even + 1) * math.ldexp(span, -len(changes))
        if len(changes) > even:
            blocks, times, known = [points[:, :-1]], [offsets[:-1]], points[:, :-1]
            for level, change in enumerate(changes[even:], 1):
                blocks.append(known[:, ::2] + change @ known[:, ::2])
                times.append(offsets[2 ** (even - 1) : -1] * 2**level)
                known = np.hstack([known[:, ::2], blocks[-1]])
            points, offsets = np.hstack([*blocks, points[:, -1:]]), np.concatenate([*times, [span]])
        rows = np.empty((len(offsets), 1 + shown + len(self._inputs)))
        rows[:, 0], rows[-1, 0] = t + offsets, self._t
        rows[:, 1 : 1 + shown] = points[:shown].T + self._rest[:shown]
        rows[:, 1 + shown :] = (self._inputs @ points).T
        return rows

    def _even_halvings(self, span: float) -> int:
        """How often a step of this length may be halved to give evenly spaced points."""
        return math.frexp(max(self._most_points * span / self._times[-1], STEP_POINTS - 1))[1]

    def _lifted(self, state: np.ndarray) -> np.ndarray:
        lifted = state - self._rest
        lifted[-1] = 1.0
        return lifted

    def _flows(self, span: float) -> deque[tuple[np.ndarray, np.ndarray]]:
        """The flows over the span and, before it, over its half, its quarter and so on."""
        if abs(span - self._doublings[0]) > min(1e-14 * self._end, 1e-6 * span):
            # An uncontrolled run has no figures, so its peaks alone count.
            least = max(LEAST_POINTS * span / self._times[-1], 1) if self._loop.inputs else 0.5
            points = max(POINTS_PER_RADIAN * self._speed * span, least)
            halvings = min(math.frexp(points)[1], self._even_halvings(span) + CROWDING)
            self._doublings = span, deque(flows(self._Z, self._W, span, halvings), halvings + 1)
        return self._doublings[1]
