"""Find where a function of time jumps or moves fast, so that no step of the integrator skips it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import median_filter

from solvers.matrices.operator import norm
from solvers.support.errors import SdreError

Signal = Callable[[float], np.ndarray]

# The grid has so many cells, and fewer where each value is a long vector.
CELLS, FEW_CELLS, LONG = 8192, 2048, 1000
# Neighbouring entries of a longer vector are summed, to leave this many channels.
CHANNELS = 64
# With a jump in more than this share of the cells, the signal is taken for noise.
NOISE = 1 / 8
# An entry that varies by less than this share of its value is constant, up to rounding.
CONSTANT_SHARE = 1e-12


@dataclass
class SignalFeatures:
    """What a scan found.

    Attributes
    ----------
    jumps
        The first time at which each new value holds.
    bursts
        (start, end, longest step) for each stretch that the usual steps would not resolve.
    low, high
        The range of each entry.
    cell
        The spacing of the grid.
    """

    low: np.ndarray
    high: np.ndarray
    cell: float
    jumps: list[float] = field(default_factory=list)
    bursts: list[tuple[float, float, float]] = field(default_factory=list)


def scan(signal: Signal, t_final: float, max_step: float) -> SignalFeatures:
    """Sample the signal on a fine grid. A fault in it ends the scan, and is left to the run."""
    first = signal(0.0)
    times = np.linspace(0.0, t_final, 1 + (CELLS if len(first) <= LONG else FEW_CELLS))
    found = SignalFeatures(first.copy(), first.copy(), times[1])
    # Random weights, so that a signal which sums to zero over a group is still found.
    weights = np.random.default_rng(0).standard_normal(len(first))
    starts, rows = np.arange(CHANNELS) * len(first) // CHANNELS, []

    def channels(value: np.ndarray) -> np.ndarray:
        return value if len(value) <= CHANNELS else np.add.reduceat(weights * value, starts)

    with suppress(SdreError):
        for t in times.tolist():
            value = signal(t)
            rows.append(channels(value))
            if len(value) > CHANNELS:
                np.minimum(found.low, value, out=found.low)
                np.maximum(found.high, value, out=found.high)
    values = np.array(rows)
    if len(first) <= CHANNELS:
        found.low, found.high = values.min(axis=0), values.max(axis=0)
    ranges = np.ptp(values, axis=0)
    moving = ranges > CONSTANT_SHARE * np.abs(values).max(axis=0)
    if not moving.any() or len(values) < 3:
        return found

    def relative(t: float) -> np.ndarray:
        return channels(signal(t))[moving] / ranges[moving]

    # A step of max_step resolves whatever bends less than this from one cell to the next.
    gentle = (found.cell / max_step) ** 2
    changes = np.diff(values[:, moving] / ranges[moving], axis=0)
    usual = median_filter(changes, size=(5, 1), mode="mirror")
    suspects = np.flatnonzero(np.abs(changes - usual).max(axis=1) > gentle)
    if len(suspects) <= NOISE * len(times):
        with suppress(SdreError):
            for cell in suspects:
                jump = locate_jump(relative, times[cell], times[cell + 1], usual[cell] / found.cell)
                if jump is not None:
                    found.jumps.append(jump)
                    changes[cell] = usual[cell]
    found.bursts = _bursts(times, np.abs(np.diff(changes, axis=0)).max(axis=1), gentle)
    return found


def locate_jump(
    signal: Signal, before: float, after: float, slope: np.ndarray | float = 0.0, halvings: int = 80
) -> float | None:
    """Bisect to the first point past a jump; None if the change beyond `slope` is continuous."""
    before, after = float(before), float(after)
    left, right = signal(before), signal(after)
    whole = norm(right - left - slope * (after - before))
    for _ in range(halvings):
        middle = (before + after) / 2
        if middle in (before, after):
            break
        value, trend = signal(middle), slope * (middle - before)
        first, second = norm(value - left - trend), norm(right - value - trend)
        if not max(first, second) > whole / 16:
            return None
        if first > second:
            after, right = middle, value
        else:
            before, left = middle, value
    return after


def _bursts(
    times: np.ndarray, bends: np.ndarray, gentle: float
) -> list[tuple[float, float, float]]:
    """The stretches of sharp bends. Those less than a usual step apart are one."""
    sharp = np.flatnonzero(bends > gentle)
    gaps = np.flatnonzero(np.diff(sharp) > gentle**-0.5)
    return [
        (times[run[0]], times[run[-1] + 2], times[1] / math.sqrt(min(bends[run].max(), 1.0)))
        for run in np.split(sharp, gaps + 1)
        if len(run)
    ]
