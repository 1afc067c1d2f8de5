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
# Where they crowd, a doubling of the time is halved at most so often, however long the step is.
OCTAVE_HALVINGS = 10
# After so many time constants, a mode is near rounding and needs no points of its own.
FADED = 30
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
        self._is_small = loop.true_plant.size + loop.inputs <= MOST_SIGNALS
        # exp(Zt) − I for a t that doubles up to the span of a step, and the `_row_maps` from them.
        self._changes: list[np.ndarray] = []
        self._maps: dict[int, np.ndarray] = {}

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
        # When each mode has faded, and its speed, for the modes that outlast all faster ones.
        self._lifetimes: list[tuple[float, float]] = []
        if self._is_small:
            poles = sorted(np.linalg.eigvals(self._Z).tolist(), key=abs, reverse=True)
            self._speed, self._most_points = abs(poles[0]), MOST_POINTS
            if self._speed * self._times[-1] > FADED:
                self._lifetimes = _lifetimes(poles)
        else:  # A bound will do, and an uncontrolled run has no figures.
            self._speed = np.abs(self._Z[:, :size]).sum(axis=1).max() if loop.inputs else 0.0
            self._most_points = MOST_POINTS_LARGE
        self._span = 0.0

    def _step(self) -> bool:
        self._before = self._t, self._state
        later = self._times[self._times.searchsorted(self._t * (1 + INSTANT), "right") :]
        t = float(later[0]) if len(later) and later[0] < self._end * (1 - INSTANT) else self._end
        if t - self._t > 1.5 * self._longest:
            t = self._t + self._longest
        while not self._find_flows(t - self._t) <= MOST_GROWTH:
            self._longest = (t - self._t) / 2
            if (t := self._t + self._longest) == self._t:
                return False
        change, integral = self._changes[-1], self._integral
        start = self._lifted(self._state)
        state = self._rest + (start + change @ start)
        state[-1] = self._state[-1] + start @ integral @ start
        self._t, self._state = t, state
        return True

    def _nearer_end(self, t: float) -> np.ndarray:
        return self._before[1] if t - self._before[0] < self._t - t else self._state

    def _path(self) -> np.ndarray:
        """Rows of (t, y, u) through the last step, close enough together to show its peaks."""
        (t, state), halvings = self._before, len(self._changes) - 1
        span, start = self._t - t, self._lifted(state)
        even = halvings and min(halvings, self._even_halvings(span))
        if even and self._lifetimes:
            even = min(even, self._live_halvings(t - self._start, span))
        if self._is_small and 2**even <= STEP_POINTS and t > self._start:
            rows = self._row_maps(even) @ start
        else:
            # Fast modes are excited at the start alone, so only there do the points crowd together.
            rows = self._rows(start, span, even, even < halvings and t == self._start)
        rows[:, 0] += t
        rows[-1, 0] = self._t
        return rows

    def _rows(self, start: np.ndarray, span: float, even: int, is_crowded: bool) -> np.ndarray:
        """The rows of `_path`, with the time counted from the start of the step."""
        changes, shown = self._changes[:-1], self._loop.true_plant.size
        points = _even_points(start, changes[(finer := len(changes) - even) :])
        offsets = np.arange(2**even + 1) * math.ldexp(span, -even)
        points[:, -1] = self._lifted(self._state)
        if is_crowded:
            crowd = min(even, OCTAVE_HALVINGS)
            early, counts = _crowded_points(start, changes[: finer + crowd], crowd)
            points = np.hstack([early, points[:, 2**crowd :]])
            offsets = np.append(counts * math.ldexp(span, -len(changes)), offsets[2**crowd :])
        rows = np.empty((len(offsets), 1 + shown + len(self._inputs)))
        rows[:, 0], rows[:, 1 : 1 + shown] = offsets, points[:shown].T + self._rest[:shown]
        rows[:, 1 + shown :] = (self._inputs @ points).T
        return rows

    def _row_maps(self, even: int) -> np.ndarray:
        """The matrices from ξ to each of the `_rows`. Short steps then take one product each."""
        if even not in self._maps:
            shown, size = self._loop.true_plant.size, len(self._rest)
            first = np.vstack([np.zeros(size), np.eye(shown, size), self._inputs])
            first[1 : 1 + shown, -1] = self._rest[:shown]
            maps = first[None]
            for change in self._changes[-1 - even :]:
                maps = np.concatenate([maps, maps + maps @ change])
            maps = self._maps[even] = maps[: 2**even + 1]
            maps[:, 0, -1] = np.arange(len(maps)) * math.ldexp(self._span, -even)
        return self._maps[even]

    def _even_halvings(self, span: float) -> int:
        """How often a step of this length may be halved to give evenly spaced points."""
        return math.frexp(max(self._most_points * span / self._times[-1], STEP_POINTS - 1))[1]

    def _live_halvings(self, age: float, span: float) -> int:
        """The even halvings that the modes need which have not faded by this time after the start.

        In the first step, a mode that fades early is left to the points that crowd at the start.
        """
        radians = (
            speed * (span if age else min(span, lifetime))
            for lifetime, speed in self._lifetimes
            if lifetime > age
        )
        least = max(LEAST_POINTS * span / self._times[-1], STEP_POINTS - 1)
        return math.frexp(max(POINTS_PER_RADIAN * max(radians, default=0.0), least))[1]

    def _lifted(self, state: np.ndarray) -> np.ndarray:
        lifted = state - self._rest
        lifted[-1] = 1.0
        return lifted

    def _find_flows(self, span: float) -> float:
        """Have the flows over the span and its halvings at hand. Returns a state's most growth."""
        if abs(span - self._span) > min(1e-14 * self._end, 1e-6 * span):
            # An uncontrolled run has no figures, so its peaks alone count.
            least = max(LEAST_POINTS * span / self._times[-1], 1) if self._loop.inputs else 0.5
            points = max(POINTS_PER_RADIAN * self._speed * span, least)
            halvings = min(math.frexp(points)[1], self._even_halvings(span) + CROWDING)
            kept = deque(flows(self._Z, self._W, span, halvings), halvings + 1)
            self._span, self._changes = span, [change for change, _ in kept]
            self._integral, self._maps = kept[-1][1], {}
            self._growth = float(np.abs(self._changes[-1].diagonal()).max())
        return self._growth


def _lifetimes(poles: list[complex]) -> list[tuple[float, float]]:
    """The lifetime and the speed of each pole that outlasts all those before it."""
    found: list[tuple[float, float]] = []
    for pole in poles:
        lifetime = FADED / -pole.real if pole.real < 0 else math.inf
        if not found or lifetime > found[-1][0]:
            found.append((lifetime, abs(pole)))
    return found


def _even_points(start: np.ndarray, changes: list[np.ndarray]) -> np.ndarray:
    """The states at every multiple of the first change's time, and room for one that ends them."""
    points = np.empty((len(start), 2 ** len(changes) + 1))
    points[:, 0] = start
    for level, change in enumerate(changes):
        known = points[:, : 2**level]
        points[:, 2**level : 2 ** (level + 1)] = known + change @ known
    return points


def _crowded_points(
    start: np.ndarray, changes: list[np.ndarray], even: int
) -> tuple[np.ndarray, np.ndarray]:
    """States whose spacing doubles after the first 2^`even`, and then whenever the time does.

    Also gives their times, as multiples of the first change's.
    """
    known, counts = _even_points(start, changes[:even])[:, :-1], np.arange(2.0**even)
    blocks, times = [known], [counts]
    for level, change in enumerate(changes[even:], 1):
        blocks.append(known[:, ::2] + change @ known[:, ::2])
        times.append(counts[2 ** (even - 1) :] * 2.0**level)
        known = np.hstack([known[:, ::2], blocks[-1]])
    return np.hstack(blocks), np.concatenate(times)
