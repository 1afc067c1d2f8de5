"""Compare a trace with its Python function, which may use things that no trace can see."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

Arguments = Sequence[np.ndarray]
Evaluate = Callable[[Arguments], np.ndarray]

# The relative difference that needs no explanation.
AGREEMENT = 1e-10
# The probes' distances, as shares of each argument's scale. The shortest finds a cache that
# rounds its key, and the longest reach other branches.
DISTANCES = (1e-7, 1e-3, 0.1, 0.5, 1.0, 3.0, 10.0)
# Only so many of the given points are probed around, since a run may give thousands.
CENTRES = 4
# Rounding is measured by so many moves of this relative size. They change every rounding error.
TREMORS, TREMOR = 8, 1e-13


def probes(points: Sequence[Arguments], scales: Arguments) -> Iterator[Arguments]:
    """Points on both sides of the given ones."""
    random = np.random.default_rng(0)
    for centre in points[:: -(-len(points) // CENTRES)]:
        for distance in DISTANCES:
            moves = [distance * scale * random.uniform(-1, 1, scale.shape) for scale in scales]
            for side in (1, -1):
                yield [x + side * move for x, move in zip(centre, moves, strict=True)]


def disagreement(
    python: Evaluate, traced: Evaluate, point: Arguments, expected: np.ndarray, scales: Arguments
) -> str | None:
    """In words, how the trace misses the Python function's value by more than rounding."""
    found = traced(point)
    miss, allowed = np.abs(found - expected), AGREEMENT * np.abs(expected)
    if (miss <= allowed).all():
        return None
    if not np.array_equal(python(point), expected):
        return "it returns different values for the same arguments"
    if expected.ndim == 2:
        sizes = np.abs(expected)
        allowed = allowed + TREMOR * np.minimum(sizes.max(axis=0), sizes.max(axis=1)[:, None])
    random, noise = np.random.default_rng(0), np.zeros(expected.shape)
    for _ in range(TREMORS):
        near = [
            x + TREMOR * (np.abs(x) + scale) * random.uniform(-1, 1, x.shape)
            for x, scale in zip(point, scales, strict=True)
        ]
        change = np.abs(python(near) - expected) + np.abs(traced(near) - found)
        noise = np.fmax(noise, change)
    is_wrong = ~(miss <= allowed + 10 * noise)
    if not is_wrong.any():
        return None
    entry = tuple(np.argwhere(is_wrong)[0].tolist())
    place = f"entry {list(entry)}" if entry else "its value"
    return f"{place} is {expected[entry]:.12g} in Python but {found[entry]:.12g} in the trace"
