"""The kernels as functions of arrays. C trusts its arguments, so their shapes are settled here."""

import ctypes
from collections.abc import Callable

import numpy as np

Array = np.ndarray
TYPES = {"i": ctypes.c_int, "n": ctypes.c_int64, "d": ctypes.c_double, "p": ctypes.c_void_p}
# Each C function's result, if any, and its arguments, in those letters.
SIGNATURES = {
    "band_product": ":npnpnpn",
    "band_residual": ":npnpnpnpnpn",
    "lyapunov_product": ":nppnpnpp",
    "lyapunov_cg": "n:nppnpndnpp",
    "symmetric_diagonals": "n:nppnpnpp",
    "series_of_diagonals": ":npnppnddpp",
    "series_of_resolvent": ":npdppnddppp",
    "follow_workspace": "i:ii",
    "follow": "i:iipppppddp",
}
_VIEW: Callable[..., object] = (ctypes.c_char * 0).from_buffer


class Kernels:
    """One library of kernels. A band is the `diagonals` of a `BandedMatrix`."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._c = library
        for name, signature in SIGNATURES.items():
            result, arguments = signature.split(":")
            function = getattr(library, f"sdre_{name}")
            function.restype, function.argtypes = TYPES.get(result), [TYPES[k] for k in arguments]

    def band_product(self, left: Array, right: Array, bandwidth: int) -> Array:
        """The diagonals of a product up to `bandwidth`."""
        size = left.shape[1]
        out = np.empty((2 * bandwidth + 1, size))
        self._c.sdre_band_product(size, *_bands(size, left, right, out))
        return out

    def band_residual(
        self, transposed: Array, X: Array, closed_loop: Array, Q: Array, bandwidth: int
    ) -> Array:
        """AᵀX + X·closed_loop + Q up to `bandwidth`, from its upper half."""
        size = X.shape[1]
        out = np.empty((2 * bandwidth + 1, size))
        self._c.sdre_band_residual(size, *_bands(size, transposed, X, closed_loop, Q, out))
        return out

    def lyapunov_product(self, transposed: Array, C: Array, upper: Array) -> Array:
        """−(CᵀD + DC) within the band of a symmetric D. Upper diagonals are times √2."""
        out, work = np.empty(upper.shape), np.empty(2 * upper.size)
        self._c.sdre_lyapunov_product(*_lyapunov(transposed, C, upper), _at(out), _at(work))
        return out

    def lyapunov_cg(
        self, transposed: Array, C: Array, upper: Array, error: float, most: int
    ) -> tuple[Array, int]:
        """Conjugate gradients on `lyapunov_product`, from zero. Returns the iterations too."""
        out, work = np.empty(upper.size), np.empty(5 * upper.size)
        operands = _lyapunov(transposed, C, upper)
        return out, self._c.sdre_lyapunov_cg(*operands, error, most, _at(out), _at(work))

    def symmetric_diagonals(
        self, starts: Array, columns: Array, values: Array, most: int
    ) -> tuple[Array, Array, float, float]:
        """From CSR: the offsets ≥ 0, those diagonals, and Gershgorin's bounds.

        There are no offsets unless the matrix is exactly symmetric and has at most `most` of them.
        """
        size, is_wide = len(starts) - 1, not starts.dtype == columns.dtype == np.int32
        kind = np.int64 if is_wide else np.int32
        offsets, out = np.empty(most, np.int64), np.empty(most * size + 2)
        given = _at(starts, kind=kind), _at(columns, kind=kind), is_wide, _at(values, len(columns))
        outputs = _at(offsets, kind=np.int64), _at(out)
        count = self._c.sdre_symmetric_diagonals(size, *given, most, *outputs)
        return offsets[:count], out[: count * size].reshape(count, size), out.item(-2), out.item(-1)

    def series_of_diagonals(
        self,
        offsets: Array,
        diagonals: Array,
        weights: Array,
        stretch: float,
        centre: float,
        vector: Array,
    ) -> tuple[Array, Array]:
        """Σ weights[k]·Tₖ(S)v and the last Tₖ(S)v, for 2S = stretch·M − centre·I."""
        size, count, degree = len(vector), len(offsets), len(weights) - 1
        out = np.empty((3, size))
        matrix = _at(offsets, kind=np.int64), count, _at(diagonals, count * size)
        series = _at(weights), degree, stretch, centre
        self._c.sdre_series_of_diagonals(size, *matrix, *series, _at(vector), _at(out))
        return out[0].copy(), out[1 + degree % 2]

    def series_of_resolvent(
        self,
        diagonals: Array,
        shift: float,
        mass: Array | None,
        weights: Array,
        stretch: float,
        centre: float,
        vector: Array,
    ) -> tuple[Array, Array]:
        """M times that sum, and its last term, for M = (shift·I − A)⁻¹ ≻ 0 and a tridiagonal A.

        With the diagonals of a tridiagonal `mass` E, the sum is in EM.
        """
        size, degree = len(vector), len(weights) - 1
        out = np.empty((7, size))
        matrix = _at(diagonals, 2 * size), shift, None if mass is None else _at(mass, 2 * size)
        series = _at(weights), degree, stretch, centre
        self._c.sdre_series_of_resolvent(
            size, *matrix, *series, _at(vector), _at(out), _at(out[3:])
        )
        return out[0].copy(), out[1 + degree % 2]

    def follow(
        self, A: Array, B: Array, H: Array, Q: Array, X: Array, goal: float, error: float
    ) -> tuple[Array, float, int] | None:
        """Newton–Kleinman from X, for F = BH: the solution, its relative residual, and the steps.

        It is None unless the solution is proved to stabilise, and to be within `error`.
        """
        n, m = B.shape
        # For matrices this small, a copy is quicker than asking for an address.
        a, b, h, q, x = A.tobytes(), B.tobytes(), H.tobytes(), Q.tobytes(), X.tobytes()
        if not (len(a) == len(q) == len(x) == 8 * n * n and len(b) == len(h) == 8 * n * m):
            raise ValueError("the matrices of a kernel do not fit together")
        out = np.empty(n * n + 1 + self._c.sdre_follow_workspace(n, m))
        steps = self._c.sdre_follow(n, m, a, b, h, q, x, goal, error, _at(out))
        return None if steps < 0 else (out[: n * n].reshape(n, n).copy(), out.item(n * n), steps)


def _at(array: Array, size: int | None = None, kind: type = np.float64) -> object:
    """A pointer to the entries in C's order, which keeps them alive."""
    if size is not None and array.size != size:
        raise ValueError("the matrices of a kernel do not fit together")
    array = np.ascontiguousarray(array, kind)
    try:
        return _VIEW(array)
    except TypeError:  # That is the quicker way, but it takes no read-only array.
        return array.ctypes.data_as(ctypes.c_void_p)


def _bands(size: int, *bands: Array) -> list[object]:
    """The entries and the bandwidth of each."""
    return [part for band in bands for part in (_at(band, (len(band) | 1) * size), len(band) // 2)]


def _lyapunov(transposed: Array, C: Array, upper: Array) -> tuple[object, ...]:
    size = upper.shape[1]
    return size, _at(transposed, C.size), *_bands(size, C), _at(upper), len(upper) - 1
