"""Newton–Kleinman steps on a small equation, and the certificate of their result."""

import numpy as np

from .signatures import (
    REAL,
    STRIDED,
    Array,
    helper,
    kernel,
)

EPS = float(np.finfo(float).eps)
NEWTON_STEPS, SQUARINGS = 8, 30
# Up to this size, plain loops multiply faster than a call of BLAS.
LOOPED = 5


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
def _product(M: Array, N: Array) -> Array:
    size = len(M)
    if size > LOOPED:
        return M @ N
    out = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += M[i, k] * N[k, j]
            out[i, j] = total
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
    D = _product(inverse.T, _product(R, inverse))
    for _ in range(SQUARINGS):
        D, E = _sum(D, 1.0, _product(E.T, _product(D, E)), 0.0), _product(E, E)
        if shift > 0 and _norm(E) ** 2 <= EPS:
            return _symmetric(D, shift)
    return _symmetric(D, np.nan)


@helper
def _is_certified(C: Array, X: Array, noise: float, error: float, margin: float) -> bool:
    """Whether C is stable by `margin`, and a residual of `noise` moves X by at most error·X."""
    if not _exceeds(X, 0.0):
        return False
    margin *= 2 * _norm(C)
    if _exceeds(_symmetric(_product(X, C), -1.0), noise / error + margin * _norm(X)):
        return True
    # X proves too little where Q is singular. The error is within ±noise·Y, for this Y.
    Y = _lyapunov(C, _sum(C, -1.0, C, 2.0))
    if not (_exceeds(Y, 0.0) and _exceeds(_symmetric(_product(Y, C), -1.0), 1 + margin * _norm(Y))):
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
        C = _sum(a, -1.0, _product(f, x), 0.0)
        R = _sum(q, 1.0, _symmetric(_product(x, _sum(a, 1.0, C, 0.0)), 0.5), 0.0)
        size, relative = _norm(R), _norm(_scaled(R, up, up)) / constant
        is_done = relative <= goal and size <= goal * _norm(q)
        if is_done or step == NEWTON_STEPS or not size < (0.9 * last if step > 1 else np.inf):
            break
        x, last = _sum(x, 1.0, _lyapunov(C, R), 0.0), size
    sizes = np.abs(x)
    terms = 2 * _norm(
        _product(sizes, _sum(np.abs(a), 1.0, _product(np.abs(f), sizes), 0.0))
    ) + _norm(q)
    if not _is_certified(C, x, size + EPS * terms, error, margin):
        relative = np.inf
    return _scaled(x, up, up), relative, step
