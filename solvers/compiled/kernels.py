"""The kernels. This file is compiled from a copy, so it imports nothing of sdre."""

from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, types

Array = np.ndarray
EPS = float(np.finfo(float).eps)
NEWTON_STEPS, SQUARINGS = 8, 30
# A recurrence sweeps this many rows through all its terms, so that they stay in the cache.
TILE = 1024

REAL, WHOLE = types.float64, types.int64
VECTOR, MATRIX = (types.Array(REAL, rank, "C", readonly=True) for rank in (1, 2))
STRIDED = types.Array(REAL, 2, "A", readonly=True)
OFFSETS = types.Array(WHOLE, 1, "C", readonly=True)
INDICES = [types.Array(kind, 1, "C", readonly=True) for kind in (types.int32, WHOLE)]
# Sums may be reordered and fused, but NaN and infinity keep their meaning.
OPTIONS = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "nogil": True}


def kernel(*signatures: Any) -> Any:
    """Compile now for these arguments, and keep the code if this is the copy in the cache."""
    return njit(list(signatures), cache=Path(__file__).stem != "kernels", **OPTIONS)


helper: Any = njit(**OPTIONS)


@helper
def _norm(M: Array) -> float:
    total = 0.0
    for value in M.flat:
        total += value * value
    return total**0.5


@helper
def _scaled(M: Array, rows: Array, columns: Array) -> Array:
    out = np.empty(M.shape)
    for i in range(len(M)):
        for j in range(len(M)):
            out[i, j] = rows[i] * M[i, j] * columns[j]
    return out


@helper
def _sum(M: Array, factor: float, N: Array, shift: float) -> Array:
    """M + factor·N + shift·I."""
    out = np.empty(M.shape)
    for i in range(len(M)):
        for j in range(len(M)):
            out[i, j] = M[i, j] + factor * N[i, j]
        out[i, i] += shift
    return out


@helper
def _symmetric(M: Array, factor: float) -> Array:
    """factor·(M + Mᵀ)."""
    out = np.empty(M.shape)
    for i in range(len(M)):
        for j in range(len(M)):
            out[i, j] = factor * (M[i, j] + M[j, i])
    return out


@helper
def _inverse(M: Array) -> Array:
    """Gauss–Jordan with partial pivoting, which overwrites M. A singular M gives NaN."""
    size, out = len(M), _sum(M, -1.0, M, 1.0)
    for k in range(size):
        pivot = k
        for i in range(k, size):
            pivot = i if abs(M[i, k]) > abs(M[pivot, k]) else pivot
        scale = 1 / M[pivot, k]
        for j in range(size):
            M[pivot, j], M[k, j] = M[k, j], scale * M[pivot, j]
            out[pivot, j], out[k, j] = out[k, j], scale * out[pivot, j]
        for i in range(size):
            factor = M[i, k]
            if i != k:
                for j in range(size):
                    M[i, j] -= factor * M[k, j]
                    out[i, j] -= factor * out[k, j]
    return out


@helper
def _exceeds(M: Array, bound: float) -> bool:
    """Whether M − bound·I is positive definite, by elimination on its diagonal."""
    M = _sum(M, 0.0, M, -bound)
    for k in range(len(M)):
        if not M[k, k] > 0:
            return False
        for i in range(k + 1, len(M)):
            for j in range(k + 1, i + 1):
                M[i, j] -= M[i, k] * M[j, k] / M[k, k]
    return True


@helper
def _lyapunov(C: Array, R: Array) -> Array:
    """Solve CᵀD + DC + R = 0 by Smith's squared series. It is NaN unless C is stable."""
    shift = 0.0
    for i in range(len(C)):
        shift -= C[i, i] / len(C)
    inverse = _inverse(_sum(C, 0.0, C, -shift))
    E = _sum(inverse, 2 * shift - 1, inverse, 1.0)
    D = inverse.T @ (R @ inverse)
    for _ in range(SQUARINGS):
        D, E = _sum(D, 1.0, E.T @ (D @ E), 0.0), E @ E
        if shift > 0 and _norm(E) ** 2 <= EPS:
            return _symmetric(D, shift)
    return _symmetric(D, np.nan)


@helper
def _is_certified(C: Array, X: Array, noise: float, error: float, margin: float) -> bool:
    """Whether C is stable by `margin`, and a residual of `noise` moves X by at most error·X."""
    if not _exceeds(X, 0.0):
        return False
    margin *= 2 * _norm(C)
    if _exceeds(_symmetric(X @ C, -1.0), noise / error + margin * _norm(X)):
        return True
    # X proves too little where Q is singular. The error is within ±noise·Y, for this Y.
    Y = _lyapunov(C, _sum(C, -1.0, C, 2.0))
    if not (_exceeds(Y, 0.0) and _exceeds(_symmetric(Y @ C, -1.0), 1 + margin * _norm(Y))):
        return False
    return _exceeds(_sum(X, -noise / error, Y, 0.0), 0.0)


@kernel((STRIDED, STRIDED, STRIDED, STRIDED, REAL, REAL, REAL))
def follow(
    A: Array, F: Array, Q: Array, X: Array, goal: float, error: float, margin: float
) -> tuple[Array, float, int]:
    """Newton–Kleinman from X: the solution, its relative residual, and the steps taken.

    The residual is infinite unless the solution is certified. The work is done in units in which X
    has a diagonal near 1, so that no state hides from a norm.
    """
    up, down = np.empty(len(A)), np.empty(len(A))
    for i in range(len(A)):
        up[i] = 2.0 ** np.rint(np.log2(X[i, i]) / 2)
        down[i] = 1 / up[i]
    a, f, q = _scaled(A, up, down), _scaled(F, up, up), _scaled(Q, down, down)
    x, last = _symmetric(_scaled(X, down, down), 0.5), np.inf
    constant = _norm(_scaled(q, up, up))
    for step in range(NEWTON_STEPS + 1):
        C = _sum(a, -1.0, f @ x, 0.0)
        R = _sum(q, 1.0, _symmetric(x @ _sum(a, 1.0, C, 0.0), 0.5), 0.0)
        size, relative = _norm(R), _norm(_scaled(R, up, up)) / constant
        is_done = relative <= goal and size <= goal * _norm(q)
        if is_done or step == NEWTON_STEPS or not size < (0.9 * last if step > 1 else np.inf):
            break
        x, last = _sum(x, 1.0, _lyapunov(C, R), 0.0), size
    sizes = np.abs(x)
    terms = 2 * _norm(sizes @ _sum(np.abs(a), 1.0, np.abs(f) @ sizes, 0.0)) + _norm(q)
    if not _is_certified(C, x, size + EPS * terms, error, margin):
        relative = np.inf
    return _scaled(x, up, up), relative, step


@kernel(*((index, index, VECTOR, WHOLE) for index in INDICES))
def symmetric_diagonals(
    starts: Array, columns: Array, values: Array, most: int
) -> tuple[Array, Array, float, float]:
    """From CSR: the offsets ≥ 0, those diagonals, and Gershgorin's bounds.

    There are no offsets unless the matrix is exactly symmetric and has at most `most` of them.
    """
    size, count = len(starts) - 1, 1
    offsets, diagonals = np.zeros(most, np.int64), np.zeros((most, size))
    low, high, unmatched = np.inf, -np.inf, 0
    for i in range(size):
        radius = 0.0
        for entry in range(starts[i], starts[i + 1]):
            offset, value, k = columns[entry] - i, values[entry], 0
            while k < count and offsets[k] != abs(offset):
                k += 1
            if k == most or (offset < 0 and diagonals[k, i + offset] != value):
                return offsets[:0], diagonals[:0], low, high
            offsets[k], count = abs(offset), max(count, k + 1)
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
