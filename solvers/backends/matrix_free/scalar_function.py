"""Y = Ã + √(Ã² + c), a scalar function of Ã: the case Q̃ = cI."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from solvers.backends.dense.direct import scalar_solution
from solvers.backends.matrix_free.chebyshev import MAX_DEGREE, Series, fit
from solvers.backends.matrix_free.self_adjoint import SelfAdjointForm
from solvers.matrices.convert import bandwidth_of
from solvers.matrices.factorisations.elimination import BAND_LIMIT
from solvers.matrices.operator import EPS, Apply, Matrix
from solvers.support.errors import StructureError

# Bounds are rounded outward to this many steps an octave, so that nearby states share a series.
STEPS_PER_OCTAVE = 8
# Up to this degree, a polynomial beats even the solves with a tridiagonal matrix.
LOW_DEGREE = 40


@dataclass(frozen=True)
class Approximation:
    """YM⁻¹ as a function on blocks, and a bound on the 2-norm of its residual, if one is known."""

    apply: Apply
    residual: float | None
    method: str
    degree: int


def scalar_function(form: SelfAdjointForm, c: float, goal: float) -> Approximation:
    """Y to a residual of `goal` times c: by a polynomial in Ã, or one in (σI − Ã)⁻¹."""
    unit = math.sqrt(c)
    low, high = -round_up(-form.low / unit), round_up(form.high / unit)
    rounding = 4 * EPS * (1 + form.radius / unit * float(scalar_solution(np.array(high), 1.0)))
    expected = math.log(1 / goal) * math.sqrt(high - low) / 2
    series = None
    # With a mass matrix, only the series of solves has a compiled kernel.
    prefers_solves = form.diagonals is not None and form.metric is not None
    if not prefers_solves and (expected <= LOW_DEGREE or expected <= affordable_degree(form)):
        series = _polynomial(low, high, max(goal, 16 * EPS * (1 - low + high) * (1 + abs(high))))
    if series is not None and (
        series.degree <= LOW_DEGREE or series.degree <= affordable_degree(form)
    ):
        polynomial = form.polynomial(series, unit)
        return Approximation(
            lambda block: unit * polynomial(block),
            c * (series.error + rounding),
            "polynomial",
            series.degree,
        )
    if not form.can_solve:
        raise too_stiff()
    rational, gap = _rational(max(high, -1.0), max(goal, 64 * EPS * (1 + max(high, 0)) ** 2))
    apply = form.rational(rational, (max(high, -1.0) + gap) * unit, 1 / (gap * unit))
    return Approximation(
        lambda block: gap * c * apply(block),
        c * (rational.error + rounding),
        "rational",
        rational.degree + 1,
    )


def affordable_degree(form: SelfAdjointForm) -> float:
    """About how many products with Ã cost as much as a factorisation and its solves."""
    A: Matrix = form.A
    if not form.can_solve:
        return MAX_DEGREE
    if not sp.issparse(A):
        return 200
    if form.metric is not None:
        # Each product takes a solve with M, which is as costly as one with the shifted matrix.
        return LOW_DEGREE
    bandwidth = form.diagonals.offsets.max() if form.diagonals else bandwidth_of(A) or 0
    return (
        LOW_DEGREE * bandwidth if bandwidth <= BAND_LIMIT // 8 else 200 + 2 * math.sqrt(A.shape[0])
    )


def too_stiff() -> StructureError:
    return StructureError(
        "the spectrum of A is too long for products alone, and matrix_free cannot solve with an "
        "operator; pass A as a sparse or HSS matrix, or use solver 'hss'"
    )


def round_up(value: float) -> float:
    """The next value above, on a grid that is even near zero and geometric far from it."""
    steps = STEPS_PER_OCTAVE / math.log(2)
    return math.sinh((math.floor(math.asinh(value) * steps) + 1) / steps)


def _residual(w: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (2 * w - y) * y + 1


@functools.lru_cache(maxsize=256)
def _polynomial(low: float, high: float, goal: float) -> Series | None:
    return fit(lambda w: scalar_solution(w, 1.0), low, high, _residual, goal)


@functools.lru_cache(maxsize=256)
def _rational(high: float, goal: float) -> tuple[Series, float]:
    """y/z as a series in z = gap/(high + gap − w), and the best gap.

    z maps all of (−∞, high] to (0, 1], and y/z is analytic there, so the degree does not depend
    on the stiffness. One real factorisation serves every term.
    """

    def fit_with(gap: float) -> Series | None:
        return fit(
            lambda z: scalar_solution(high + gap - gap / z, 1.0) / z,
            0.0,
            1.0,
            lambda z, values: _residual(high + gap - gap / z, z * values),
            goal,
        )

    gaps = math.hypot(1, high) * np.array([0.25, 0.5, 1.0, 2.0])
    fits = [(series, float(gap)) for gap in gaps if (series := fit_with(gap)) is not None]
    if not fits:
        raise StructureError(
            "A is too unstable, beside the weights, for matrix_free to approximate X; use solver "
            "'hss' or 'dense'"
        )
    return min(fits, key=lambda pair: pair[0].degree)
