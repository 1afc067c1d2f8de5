"""The true plant under the input that a search found, as a loop for the usual integrators.

Alone, that input would let an unstable plant drift off by the search's own error. So the search's
feedback stays on, and what is recorded and charged is the input that was really applied.
"""

from bisect import bisect_right
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

from sdre.controller.feedback import Feedback
from sdre.controller.sampling import Sample, instant
from sdre.simulation.loop.closed_loop import NOTHING, ClosedLoop, Evaluation
from sdre.simulation.optimum.search import Search
from solvers.matrices.operator import Matrix


class HeldReplay(ClosedLoop):
    """At each sampling instant, u = clip(ū − K(y − ȳ))."""

    def __init__(self, loop: ClosedLoop, search: Search) -> None:
        super().__init__(loop.true_plant, _bare_feedback(loop), loop.disturbance, True)
        self._search = search

    def take_sample(self, number: int, state: np.ndarray) -> np.ndarray:
        assert self.period is not None
        search = self._search
        stage, node = search.stages[number], search.iterate.nodes[search.grid.stages[number].start]
        wanted = search.iterate.u[number] - stage.free * (stage.K @ (state[: self.size] - node))
        u = search.grid.problem.limits.clip(wanted)
        self.sample, self.latest = (
            Sample(instant(number, self.period), u, wanted, NOTHING, NOTHING),
            None,
        )
        self.deliver(self.sample.t)
        return u


class SmoothReplay(ClosedLoop):
    """u = clip(ū(t) − K(t)(y − ȳ(t))), interpolated through the middles of the steps.

    K(t) is the `fixed` gain on the free inputs, if there is one, and else that of the stages.
    """

    def __init__(self, loop: ClosedLoop, search: Search, fixed: Matrix | None) -> None:
        feedback, grid = _bare_feedback(loop), search.grid
        feedback.is_time_varying = True
        super().__init__(loop.true_plant, feedback, loop.disturbance, True)
        self._fixed, self._limits, self._starts = (
            fixed,
            grid.problem.limits,
            grid.edges[:-1].tolist(),
        )
        free = np.array([stage.free for stage in search.stages])
        gains = [stage.K.ravel() for stage in search.stages] if fixed is None else free
        rows = np.hstack([search.iterate.u, search.iterate.middles, gains])
        cuts = np.searchsorted(grid.middles, grid.edges[1:-1])
        pieces = zip(np.split(grid.middles, cuts), np.split(rows, cuts), strict=True)
        self._curves = [_curve(t, values, is_smooth=free.all()) for t, values in pieces]

    def tracking_gain(self, at: Evaluation) -> np.ndarray | None:
        if not isinstance(self._fixed, np.ndarray | None):
            return None
        gains, is_inside = (
            self._planned(at.t)[2],
            (self._limits.low < at.u) & (at.u < self._limits.high),
        )
        K = gains.reshape(self.inputs, -1) if self._fixed is None else gains[:, None] * self._fixed
        return is_inside[:, None] * K

    def _planned(self, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ū, ȳ, and the entries of K or the share of the fixed gain that each input gets."""
        row, inputs = self._curves[bisect_right(self._starts, t) - 1](t), self.inputs
        return row[:inputs], row[inputs : inputs + self.size], row[inputs + self.size :]

    def _evaluate(self, t: float, x: np.ndarray) -> Evaluation:
        self.y = x
        u, y, gains = self._planned(t)
        if self._fixed is None:
            u = u - gains.reshape(self.inputs, -1) @ (x - y)
        else:
            u = u - gains * (self._fixed @ (x - y))
        located = self.feedback.locate(t, x[: self.feedback.plant.size])
        return Evaluation(t, x, x, self._limits.clip(u), None, *located)


def _bare_feedback(loop: ClosedLoop) -> Feedback:
    """The loop's target, limits and cost, without a controller state."""
    design = replace(loop.feedback.design, observer=None, integral=None)
    return Feedback(design, loop.feedback.plant)


def _curve(t: np.ndarray, rows: np.ndarray, is_smooth: bool | np.bool_) -> PPoly:
    """A spline costs the integrator fewer steps, but only PCHIP keeps an input on its limit."""
    if len(t) == 1:
        return PPoly(rows[None], [t[0], 2 * t[0]])
    return CubicSpline(t, rows) if is_smooth else PchipInterpolator(t, rows)
