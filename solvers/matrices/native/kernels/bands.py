"""Products of band matrices, diagonal by diagonal."""

import numpy as np

from .signatures import MATRIX, REAL, WHOLE, Array, helper, kernel

# So many rows are multiplied at a time, so that they stay in the cache.
STRIP = 256


@helper
def _copy(out: Array, given: Array) -> None:
    for i in range(len(given)):
        out[i] = given[i]


@helper
def _add_band_product(out: Array, lowest: int, left: Array, right: Array) -> None:
    """Add diagonals `lowest`, `lowest` + 1, … of a product of bands to the rows of `out`."""
    size, wide, other = out.shape[1], len(left) // 2, len(right) // 2
    # Three rows of zeros let the diagonals be taken four at a time.
    near, far = np.zeros((len(left) + 3, STRIP)), np.zeros((len(right) + 3, STRIP + 2 * wide + 3))
    for start in range(0, size, STRIP):
        count, first = min(STRIP, size - start), max(start - wide, 0)
        for j in range(len(left)):
            _copy(near[j], left[j, start : start + count])
        for j in range(len(right)):
            _copy(far[j + 3, first - start + wide :], right[j, first : start + count + wide])
        for row in range(len(out)):
            k, part = lowest + row, out[row, start : start + count]
            for j in range(max(-wide, k - other) + wide, min(wide, k + other) + wide + 1, 4):
                m = k - j + wide + other + 3
                a, b, c, d = near[j], near[j + 1], near[j + 2], near[j + 3]
                e, f = far[m, j:], far[m - 1, j + 1 :]
                g, h = far[m - 2, j + 2 :], far[m - 3, j + 3 :]
                for i in range(count):
                    part[i] += a[i] * e[i] + b[i] * f[i] + c[i] * g[i] + d[i] * h[i]


@kernel((MATRIX, MATRIX, WHOLE))
def band_product(left: Array, right: Array, bandwidth: int) -> Array:
    """The diagonals of a product up to `bandwidth`, in the storage of `BandedMatrix`."""
    out = np.zeros((2 * bandwidth + 1, left.shape[1]))
    _add_band_product(out, -bandwidth, left, right)
    return out


@kernel((MATRIX, MATRIX, MATRIX))
def lyapunov_product(transposed: Array, C: Array, upper: Array) -> Array:
    """−(CᵀD + DC) within the band of a symmetric D. Diagonals above the main one are times √2."""
    width, size = len(upper) - 1, upper.shape[1]
    D, out = np.zeros((2 * width + 1, size)), np.zeros(upper.shape)
    for k in range(width + 1):
        given, above, below = upper[k], D[width + k], D[width - k, k:]
        scale = -(0.5**0.5) if k else -1.0
        for i in range(len(below)):
            above[i] = below[i] = scale * given[i]
    _add_band_product(out, 0, transposed, D)
    _add_band_product(out, 0, D, C)
    for k in range(1, width + 1):
        row = out[k]
        for i in range(size):
            row[i] *= 2**0.5
    return out


@kernel((MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, WHOLE))
def band_residual(
    transposed: Array, A: Array, X: Array, FX: Array, Q: Array, bandwidth: int
) -> Array:
    """AᵀX + X(A − FX) + Q up to `bandwidth`. It is symmetric, so only its upper half is summed."""
    size, half = X.shape[1], max(len(A), len(FX)) // 2
    closed_loop, out = np.zeros((2 * half + 1, size)), np.zeros((2 * bandwidth + 1, size))
    for k in range(len(A)):
        _copy(closed_loop[half - len(A) // 2 + k], A[k])
    for k in range(len(FX)):
        row, feedback = closed_loop[half - len(FX) // 2 + k], FX[k]
        for i in range(size):
            row[i] -= feedback[i]
    for k in range(min(len(Q) // 2, bandwidth) + 1):
        _copy(out[bandwidth + k], Q[len(Q) // 2 + k])
    _add_band_product(out[bandwidth:], 0, transposed, X)
    _add_band_product(out[bandwidth:], 0, X, closed_loop)
    for k in range(1, bandwidth + 1):
        _copy(out[bandwidth - k, k:], out[bandwidth + k, : size - k])
    return out


@kernel((MATRIX, MATRIX, MATRIX, REAL, WHOLE))
def lyapunov_cg(
    transposed: Array, C: Array, upper: Array, error: float, most: int
) -> tuple[Array, int]:
    """Conjugate gradients on `lyapunov_product`, from zero. Returns the iterations too."""
    residual, direction = upper.copy().ravel(), upper.copy()
    answer, along, count = np.zeros(upper.size), direction.ravel(), 0
    squared = residual @ residual
    while squared > error**2 and count < most:
        image = lyapunov_product(transposed, C, direction).ravel()
        step = squared / (along @ image)
        for i in range(len(answer)):
            answer[i] += step * along[i]
            residual[i] -= step * image[i]
        last, squared, count = squared, residual @ residual, count + 1
        ratio = squared / last
        for i in range(len(answer)):
            along[i] = residual[i] + ratio * along[i]
    return answer, count
