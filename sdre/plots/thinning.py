"""Fewer points than a run holds, with none of its extremes lost."""

import numpy as np

from sdre.records import Trajectory

MAX_TIMES = 1000
MAX_POINTS = 2000  # Along a line.
MAX_SIDE = 512  # Along each side of a grid.
MAX_CURVES = 250


def thin(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spread indices, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def thinned(label: str, count: int, most: int) -> str:
    """A label that says so if only some of the data is drawn."""
    return label if count <= most else f"{label} ({most:,} of {count:,} shown)"


def with_peaks(run: Trajectory, part: str) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the run's "y" or "u", with the extremes between the samples put in.

    A held input is given by the two ends of each of its steps.
    """
    values = getattr(run, part)
    if part == "u" and run.holds is not None:
        return np.append(run.holds[0], run.t[-1]).repeat(2)[1:-1], run.holds[1:].repeat(2, axis=1)
    if run.peaks is None:
        return run.t, values
    first = 1 if part == "y" else 1 + len(run.y)
    t = np.concatenate([run.t, run.peaks[0]])
    order = np.argsort(t, kind="stable")
    return t[order], np.hstack([values, run.peaks[first : first + len(values)]])[:, order]


def outline(
    t: np.ndarray, values: np.ndarray, most: int = MAX_TIMES
) -> tuple[np.ndarray, np.ndarray]:
    """A curve by its two ends, and by the lowest and the highest point of each stretch."""
    if len(t) <= most:
        return t, values
    edges = np.linspace(1, len(t) - 1, most // 2).astype(int)
    stretches = np.minimum(edges[:-1, None] + np.arange(np.diff(edges).max()), edges[1:, None] - 1)
    lowest = np.nan_to_num(values, nan=np.inf)[stretches].argmin(axis=1)
    highest = np.nan_to_num(values, nan=-np.inf)[stretches].argmax(axis=1)
    kept = np.sort(np.concatenate([[0, len(t) - 1], edges[:-1] + lowest, edges[:-1] + highest]))
    return t[kept], values[kept]


def pooled(values: np.ndarray, *most: int) -> np.ndarray:
    """At most so many entries along each axis: of each block, the one that stands out most."""
    level = _usual_level(values)
    for axis, limit in enumerate(most):
        if values.shape[axis] > limit:
            starts = np.arange(limit) * values.shape[axis] // limit
            low, high = (f.reduceat(values, starts, axis) for f in (np.fmin, np.fmax))
            values = np.where(high - level >= level - low, high, low)
    return values


def largest_rows(values: np.ndarray) -> list[int]:
    """At most `MAX_CURVES` rows, evenly spread: of each block, the one that stands out most."""
    level = _usual_level(values)
    peaks = np.fmax(np.fmax.reduce(values, axis=1) - level, level - np.fmin.reduce(values, axis=1))
    blocks = np.array_split(np.arange(len(values)), min(len(values), MAX_CURVES))
    return [block[peaks[block].argmax()] for block in blocks]


def _usual_level(values: np.ndarray) -> float:
    """Zero, unless the values keep to one side of it: then a dip is an extreme too."""
    return float(values.mean()) if values.min() > 0 or values.max() < 0 else 0.0
