"""Chebyshev series in a matrix with few diagonals, or in a tridiagonal one's inverse."""

import numpy as np

from .signatures import (
    INDICES,
    MATRIX,
    OFFSETS,
    REAL,
    VECTOR,
    WHOLE,
    Array,
    helper,
    kernel,
)

# A recurrence sweeps this many rows through all its terms, so that they stay in the cache.
TILE = 1024


@kernel(*((index, index, VECTOR, WHOLE) for index in INDICES))
def symmetric_diagonals(
    starts: Array, columns: Array, values: Array, most: int
) -> tuple[Array, Array, float, float]:
    """From CSR: the offsets ≥ 0, those diagonals, and Gershgorin's bounds.

    There are no offsets unless the matrix is exactly symmetric and has at most `most` of them.
    """
    size, count = len(starts) - 1, 1
    offsets, diagonals = np.zeros(most, np.int64), np.empty((most, size))
    diagonals[0] = 0.0
    low, high, unmatched = np.inf, -np.inf, 0
    for i in range(size):
        radius = 0.0
        for entry in range(starts[i], starts[i + 1]):
            offset, value, k = columns[entry] - i, values[entry], 0
            while k < count and offsets[k] != abs(offset):
                k += 1
            if k == count < most:
                offsets[k], diagonals[k], count = abs(offset), 0.0, count + 1
            if k == most or (offset < 0 and diagonals[k, i + offset] != value):
                return offsets[:0], diagonals[:0], low, high
            if offset >= 0:
                diagonals[k, i] = value
            if offset != 0 and value != 0:
                radius, unmatched = radius + abs(value), unmatched + (1 if offset > 0 else -1)
        low, high = min(low, diagonals[0, i] - radius), max(high, diagonals[0, i] + radius)
    count = 0 if unmatched else count
    return offsets[:count], diagonals[:count], low, high


@helper
def _add_product(out: Array, factor: float, first: Array, second: Array) -> None:
    for i in range(len(out)):
        out[i] += factor * first[i] * second[i]


@kernel((OFFSETS, MATRIX, VECTOR, REAL, REAL, VECTOR))
def series_of_diagonals(
    offsets: Array, diagonals: Array, weights: Array, stretch: float, centre: float, vector: Array
) -> tuple[Array, Array]:
    """Σ weights[k]·Tₖ(S)v and the last Tₖ(S)v, for 2S = stretch·M − centre·I and a symmetric M.

    Each tile leans back by the bandwidth from term to term, so it finds its neighbours ready.
    """
    size, width, degree = len(vector), 0, len(weights) - 1
    for offset in offsets:
        width = max(width, offset)
    terms, total, tile = np.zeros((2, size)), np.empty(size), max(TILE, 2 * width)
    for i in range(size):
        terms[0, i], total[i] = vector[i], weights[0] * vector[i]
    for start in range(0, size + degree * width, tile):
        for k in range(1, degree + 1):
            first, last = max(start - k * width, 0), min(start + tile - k * width, size)
            if first >= last:
                continue
            old, new, half = terms[(k - 1) % 2], terms[k % 2], 0.5 if k == 1 else 1.0
            for d in range(1, len(offsets)):
                gap, beside, factor = offsets[d], diagonals[d], -half * stretch
                top, bottom = max(first, gap), max(min(last, size - gap), first)
                _add_product(new[first:bottom], factor, beside[first:], old[first + gap :])
                _add_product(new[top:last], factor, beside[top - gap :], old[top - gap :])
            here, out, on, part = old[first:], new[first:last], diagonals[0, first:], total[first:]
            weight = weights[k]
            for i in range(len(out)):
                out[i] = half * (stretch * on[i] - centre) * here[i] - out[i]
                part[i] += weight * out[i]
    return total, terms[degree % 2]


@helper
def _solve_twisted(inverse: Array, link: Array, right: Array, out: Array) -> None:
    size, middle = len(out), len(out) // 2
    pairs, above, below = size - 1 - middle, 0.0, 0.0
    for i in range(pairs):
        j = size - 1 - i
        out[i], out[j] = right[i] + above, right[j] + below
        above, below = link[i] * above + link[i] * right[i], link[j] * below + link[j] * right[j]
    if pairs < middle:
        out[pairs] = right[pairs] + above
        above = link[pairs] * out[pairs]
    out[middle] = above = below = (right[middle] + above + below) * inverse[middle]
    if pairs < middle:
        out[pairs] = above = out[pairs] * inverse[pairs] + link[pairs] * above
    for j in range(middle + 1, size):
        i = size - 1 - j
        out[i] = above = link[i] * above + out[i] * inverse[i]
        out[j] = below = link[j] * below + out[j] * inverse[j]


@helper
def _times_tridiagonal(on: Array, beside: Array, vector: Array, out: Array) -> None:
    size = len(out)
    out[0] = on[0] * vector[0] + beside[0] * vector[1]
    for i in range(size - 2):
        out[i + 1] = (
            beside[i] * vector[i] + on[i + 1] * vector[i + 1] + beside[i + 1] * vector[i + 2]
        )
    out[size - 1] = beside[size - 2] * vector[size - 2] + on[size - 1] * vector[size - 1]


@kernel((VECTOR, VECTOR, REAL, MATRIX, VECTOR, REAL, REAL, VECTOR))
def series_of_resolvent(
    on: Array,
    beside: Array,
    shift: float,
    mass: Array,
    weights: Array,
    stretch: float,
    centre: float,
    vector: Array,
) -> tuple[Array, Array]:
    """M times that sum, and its last term, for M = (shift·I − A)⁻¹ ≻ 0 and a tridiagonal A.

    A is eliminated from both ends towards the middle, which gives two independent recurrences.
    If `mass` has rows, they are the diagonals of a tridiagonal E, and the sum is in EM.
    """
    size, middle = len(on), len(on) // 2
    pairs = size - 1 - middle
    inverse, link, sweep = np.empty(size), np.zeros(size), np.empty(size)
    above = below = 0.0
    for i in range(middle):
        inverse[i] = 1 / (shift - on[i] - above)
        link[i] = beside[i] * inverse[i]
        above = link[i] * beside[i]
        if i < pairs:
            j = size - 1 - i
            inverse[j] = 1 / (shift - on[j] - below)
            link[j] = beside[j - 1] * inverse[j]
            below = link[j] * beside[j - 1]
    inverse[middle] = 1 / (shift - on[middle] - above - below)
    old, new, total = vector.copy(), np.zeros(size), np.empty(size)
    image = np.empty(size) if len(mass) else sweep
    for i in range(size):
        total[i] = weights[0] * vector[i]
    for k in range(1, len(weights)):
        _solve_twisted(inverse, link, old, sweep)
        if len(mass):
            _times_tridiagonal(mass[0], mass[1], sweep, image)
        half, weight = 0.5 if k == 1 else 1.0, weights[k]
        for i in range(size):
            new[i] = half * (stretch * image[i] - centre * old[i]) - new[i]
            total[i] += weight * new[i]
        old, new = new, old
    _solve_twisted(inverse, link, total, sweep)
    return sweep, old
