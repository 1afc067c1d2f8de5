"""Inputs on their way to the plant.

A queue has a row (time of arrival, u) for each input, oldest first. Each acts until the next one
arrives, and the first is acting already.
"""

import math
from collections.abc import Iterator

import numpy as np

# Times that differ by less than this share of themselves are one instant.
SAME_TIME = 1e-12


def queued(queue: np.ndarray, t: float, arrival: float, u: np.ndarray) -> np.ndarray:
    """The queue at time t, with one more input, and without those that no longer act."""
    return np.vstack([queue[_acting(queue, t) :], np.append(arrival, u)])


def regular_queue(sent: np.ndarray, t: float, delay: float, period: float) -> np.ndarray:
    """The queue of these inputs, one a row, if they were sent at the samples before time t."""
    return np.column_stack([t + delay + period * np.arange(-len(sent), 0), sent])


def delivered(queue: np.ndarray, t: float) -> tuple[np.ndarray, float]:
    """The input that acts from time t on, and the time at which the next one arrives."""
    row = _acting(queue, t)
    return queue[row, 1:], queue.item(row + 1, 0) if row + 1 < len(queue) else math.inf


def pieces(queue: np.ndarray, t: float, end: float) -> Iterator[tuple[float, float, np.ndarray]]:
    """The start, the end and the input of each stretch of constant input from t to `end`."""
    while t < end:
        u, following = delivered(queue, t)
        following = following if following < end - SAME_TIME * abs(end) else end
        yield t, following, u
        t = following


def spans(delay: float, period: float) -> list[float]:
    """At a regular sample, how long each input that was sent before it has still to act."""
    count = math.ceil(delay / period * (1 - SAME_TIME))
    first = delay - (count - 1) * period
    is_whole = first >= period - SAME_TIME * delay
    return [period if is_whole else first] + [period] * (count - 1)


def _acting(queue: np.ndarray, t: float) -> int:
    return int(queue[1:, 0].searchsorted(t + SAME_TIME * abs(t), "right"))
