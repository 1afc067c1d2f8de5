"""The frequency response of a loop at one input, with the other inputs' loops closed.

It is kept as T, from a signal added to the plant's input to the controller's input as it arrives
there. The loop gain is L = −T/(1 + T). Unlike L, T of a stable loop is finite at every frequency,
and varies only as fast as the distance to the nearest pole allows. So a grid that follows the
poles misses no resonance, however lightly damped.
"""

import math
from functools import cached_property

import numpy as np

from sdre.controller.linearisation.dynamics import Dynamics
from sdre.controller.linearisation.loop import LinearisedLoop
from sdre.controller.linearisation.resolvent import DenseResolvent
from solvers.matrices.exponential import exponential_change

# A grid step is this share of the distance to the nearest pole. Less costs more solves.
STEP = 0.1
# Between neighbours, T and 1 + T may change by this share, and a delay turn them by this angle.
CHANGE = 0.3
# An interval that is too long is cut into so many pieces, at most so often.
PIECES, ROUNDS = 4, 5
# The grid reaches this factor beyond the slowest and the fastest pole.
BEYOND = 1e4
# A smaller T or 1 + T is not told from zero, so gain margins end at this factor and its inverse.
NEGLIGIBLE = 1e-9
# A part of a period is composed of so many of its halvings. Each keeps an n×n matrix.
HALVINGS = 16


class LoopResponse:
    """What the responses at all the inputs share. `delay` is the one that the design predicts."""

    def __init__(self, loop: LinearisedLoop, delay: float) -> None:
        self.plant, self.period, self.delay = loop.plant, loop.period, delay
        size, inputs = loop.size, loop.plant.B.shape[1]
        Z, self.C = loop.respond(np.eye(size), 0.0)
        if loop.period is None:
            self.B = loop.respond(np.zeros((size, inputs)), np.eye(inputs))[0]
            if delay:
                self._predict(loop, Z)
        self.resolvent = DenseResolvent(Z)

    def shifts(self, frequencies: np.ndarray) -> np.ndarray:
        """s = jω; or with a period h, (z − 1)/h."""
        period = self.period
        return np.expm1(1j * period * frequencies) / period if period else 1j * frequencies

    @cached_property
    def grid(self) -> np.ndarray:
        """From 0 to the Nyquist frequency, or to far beyond the fastest pole."""
        poles, period = self.resolvent.poles, self.period
        end = math.pi / period if period else BEYOND * np.abs(poles).max()
        longest = CHANGE / (self.delay + period) if period else math.inf
        points, point = [0.0], min(np.abs(poles).min() or end, end) / BEYOND
        while point < end:
            points.append(point)
            distance = np.abs(self.shifts(np.array(point)) - poles).min()
            point += max(min(STEP * distance, CHANGE * point, longest), 4 * math.ulp(point))
        # T is real at both ends, so a crossing close to one shows only at a point closer still.
        return np.array([*points, end - (end - points[-1]) / BEYOND, end])

    def pushed(self, index: int, share: float) -> np.ndarray:
        """What a unit input adds to the plant's state in this share of a period, per period."""
        halvings = self._halvings
        whole, rest = divmod(share * 2**HALVINGS, 1)
        total = rest * halvings[0][1][:, index]
        for bit, (change, push) in enumerate(halvings):
            if int(whole) >> bit & 1:
                total = total + change @ total + push[:, index]
        return total

    @cached_property
    def _halvings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """exp(At) − I and the input's share, for t from the shortest halving to the period."""
        plant, size = self.plant, self.plant.size
        assert self.period is not None
        span, identity = self.period / 2**HALVINGS, np.eye(size + plant.B.shape[1])
        rate = Dynamics(plant.A, plant.B, plant.mass, span).rate(identity[:size], identity[size:])
        halvings = [(span * rate[:, :size], rate[:, size:] / 2**HALVINGS)]
        for _ in range(HALVINGS):
            change, push = halvings[-1]
            halvings.append((2 * change + change @ change, 2 * push + change @ push))
        return halvings

    def _predict(self, loop: LinearisedLoop, Z: np.ndarray) -> None:
        """Turn Z and B, in place, into those of the prediction over a continuous delay.

        The prediction obeys the loop without delay, but what the model does not foresee enters it
        through the model's flow. With an observer, the estimation error takes the place of y.
        """
        size, outputs = loop.plant.size, loop.outputs
        model = np.zeros((size + len(outputs),) * 2)
        model[:size, :size] = loop.plant.rate(np.eye(size), np.zeros((len(self.C), size)))
        model[size:, :size] = outputs
        change = exponential_change(model, self.delay)
        if not loop.observer:
            self.B += change @ self.B
            return
        Z[:, size : 2 * size] += Z[:, :size]
        Z[:size] -= Z[size : 2 * size]
        Z[:size, size:] = 0.0
        Z[size:, :size] += change @ Z[size:, :size]


class InputResponse:
    """T at one input: its `values` at ascending `frequencies`, to which more can be added."""

    def __init__(self, loop: LoopResponse, index: int) -> None:
        self.loop, self._index, self.frequencies = loop, index, loop.grid
        self._rows = self._rows_at(self.frequencies)
        self.values = self.delayed(0.0)
        for _ in range(ROUNDS):
            self.divide(_is_coarse(np.abs(self.values) if loop.delay else self.values))
            if not loop.delay:
                self.divide(_is_coarse(1 + self.values))

    def at(self, frequency: float) -> complex:
        frequencies = np.array([frequency])
        return self._through(self._rows_at(frequencies), frequencies, self.loop.delay).item()

    def between(self, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and values that cover this range."""
        start, end = self.frequencies.searchsorted([first, last])
        shown = slice(max(start - 1, 1), end + 1)
        return self.frequencies[shown], self.values[shown]

    def delayed(self, delay: float) -> np.ndarray:
        """The values if the added signal were late by this time."""
        return self._through(self._rows, self.frequencies, self.loop.delay + delay)

    def divide(self, intervals: np.ndarray) -> bool:
        """Cut the intervals of this mask into pieces. Returns whether there were any."""
        low, high = self.frequencies[:-1][intervals], self.frequencies[1:][intervals]
        if not len(low):
            return False
        added = np.linspace(low, high, PIECES + 1)[1:-1].ravel()
        self.frequencies, order = np.unique(np.append(self.frequencies, added), return_index=True)
        self._rows = np.vstack([self._rows, self._rows_at(added)])[order]
        self.values = self.delayed(0.0)
        return True

    def follow_delay(self, level: float) -> None:
        """Resolve the turns that a delay gives to T, where |T| nears this level and they matter.

        There may be millions. But each whole turn holds every kind of crossing, so the gain and
        phase margins lie where |T| is largest, and the delay margin where the frequency over the
        phase is. A long interval thus rules out those that cannot do as well.
        """
        assured = np.zeros((2, 1))
        while self.loop.delay:
            sizes, turns = np.abs(self.values), self.loop.delay * np.diff(self.frequencies)
            phases = 2 * np.arcsin(0.5 / sizes.clip(0.5))
            scores = np.array([sizes, (sizes > 0.5) * self.frequencies / phases])
            least = np.minimum(scores[:, :-1], scores[:, 1:])[:, turns > 2 * math.tau]
            assured = np.hstack([assured, least]).max(axis=1, keepdims=True)
            is_high = ((scores >= assured) & (scores > 0)).any(axis=0)
            is_high &= sizes > (1 - CHANGE) * level
            # A peak may lie in the interval next to the highest point's own.
            is_near = np.convolve(is_high, np.ones(4))[2:-2] > 0
            if not self.divide(is_near & (turns > CHANGE)):
                return

    def _rows_at(self, frequencies: np.ndarray) -> np.ndarray:
        """The response to a push on each state of a sampled plant, or else to the input."""
        loop = self.loop
        rows = loop.resolvent(loop.shifts(frequencies), loop.C[self._index]).T
        return rows[:, : loop.plant.size] if loop.period else rows @ loop.B[:, [self._index]]

    def _through(self, rows: np.ndarray, frequencies: np.ndarray, delay: float) -> np.ndarray:
        period = self.loop.period
        if period is None:
            return rows[:, 0] * np.exp(-1j * delay * frequencies)
        # A held input acts for the rest of the period in which it arrives, and on into the next.
        periods, share = divmod(delay / period, 1)
        first, whole = (rows @ self.loop.pushed(self._index, part) for part in (1 - share, 1.0))
        angles = -1j * period * frequencies
        return np.exp(periods * angles) * (first + np.exp(angles) * (whole - first))


def _is_coarse(values: np.ndarray) -> np.ndarray:
    sizes = np.maximum(np.abs(values[:-1]), np.abs(values[1:]))
    return np.abs(np.diff(values)) > CHANGE * sizes + NEGLIGIBLE
