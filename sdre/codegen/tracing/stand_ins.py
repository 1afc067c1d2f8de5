"""What replaces those functions of NumPy, SciPy, `math` and Python that need real floats.

The rest of NumPy only moves, adds and multiplies entries, and so runs on symbols as it is.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce

import casadi as ca
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from scipy.interpolate import PPoly

from sdre.codegen.tracing import linear_algebra
from sdre.codegen.tracing.arrays import SymbolArray, array, each, has_symbols, objects, symbolic
from sdre.codegen.tracing.elementary import (
    ELEMENTARY,
    less,
    log,
    maximum,
    piecewise_polynomial,
    sinc,
)
from sdre.codegen.tracing.scalars import Number, Untraceable, apply, is_zero, number, truth, where
from sdre.codegen.tracing.sparse import densified
from solvers.support.arguments import as_array, as_vector


def _where(condition: object, *sides: object) -> object:
    return each(where, condition, *sides) if sides else np.nonzero(objects(condition).astype(bool))


def _select(
    condlist: Sequence[object], choicelist: Sequence[object], default: object = 0
) -> object:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = each(where, condition, choice, default)
    return default


def _piecewise(x: object, condlist: Sequence[object], funclist: Sequence[object]) -> object:
    values = [piece(x) if callable(piece) else piece for piece in funclist]
    default = values.pop() if len(values) > len(condlist) else 0.0
    return _select(condlist[::-1], values[::-1], default)


def _clip(a: object, a_min: object = None, a_max: object = None, **named: object) -> object:
    return array(a).clip(named.pop("min", a_min), named.pop("max", a_max), **named)  # type: ignore[call-overload]


def _interp(
    x: object,
    xp: object,
    fp: object,
    left: Number | None = None,
    right: Number | None = None,
    period: float | None = None,
) -> SymbolArray:
    knots, values = array(xp), array(fp)
    if period is not None:
        x, left, right = array(x) % abs(period), None, None
        order = np.argsort(knots % abs(period))
        knots, values = array(knots[order] % abs(period)), values[order]
        knots = array([knots[-1] - abs(period), *knots, knots[0] + abs(period)])
        values = array([values[-1], *values, values[0]])
    starts, heights = list(map(number, knots)), list(map(number, values))
    widths, rises = list(map(number, np.diff(knots))), list(map(number, np.diff(values)))
    lines = [
        [0.0 if is_zero(width) else rise / width, height]
        for width, rise, height in zip(widths, rises, heights[:-1], strict=True)
    ]

    def at(point: Number) -> Number:
        value = piecewise_polynomial(point, starts, [*lines, heights[-1:]])
        value = where(less(point, starts[0]), heights[0] if left is None else number(left), value)
        return value if right is None else where(less(starts[-1], point), number(right), value)

    return each(at, x)


def spline_at(spline: PPoly, x: object, nu: int = 0) -> object:
    """The value of a `CubicSpline`, a `PchipInterpolator` or any other piecewise polynomial."""
    if (spline.axis != 0 and objects(x).ndim > 0) or spline.x[0] > spline.x[-1]:
        raise Untraceable("this spline needs ascending knots and axis=0, or use np.interp")
    knots, table = spline.x.tolist(), spline.derivative(nu).c
    if spline.extrapolate == "periodic":
        x = knots[0] + (array(x) - knots[0]) % (knots[-1] - knots[0])

    def at(pieces: np.ndarray, point: Number) -> Number:
        value = piecewise_polynomial(point, knots[:-1], pieces.T.tolist())
        if spline.extrapolate:
            return value
        return where(less(point, knots[0]) + less(knots[-1], point), math.nan, value)

    columns = np.moveaxis(table.reshape(*table.shape[:2], -1), 2, 0)
    values = np.stack([objects(each(partial(at, pieces), x)) for pieces in columns], axis=-1)
    return symbolic(values.reshape(objects(x).shape + table.shape[2:]))


def _isclose(a: object, b: object, rtol: float = 1e-5, atol: float = 1e-8) -> object:
    return abs(array(a) - array(b)) <= atol + rtol * abs(array(b))


def _math_isclose(a: Number, b: Number, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> object:
    return abs(a - b) <= maximum(rel_tol * maximum(abs(a), abs(b)), abs_tol)


def _scipy_solve(a: object, b: object, *, assume_a: str = "", check_finite: bool = True) -> object:
    """SciPy's hints change only its method, for a matrix that is what they say."""
    return linear_algebra.solve(a, b)


def _method(name: str) -> Callable[..., object]:
    return lambda a, *rest, **named: getattr(array(a), name)(*rest, **named)


def _on_numbers(function: Callable[..., Number]) -> Callable[..., Number]:
    return lambda *operands: function(*map(number, operands))


def extreme(builtin: Callable[..., object], *values: object, **named: object) -> object:
    """Python's `min` or `max`, as one formula rather than a branch for each comparison."""
    items = list(values[0] if len(values) == 1 and isinstance(values[0], Iterable) else values)
    if named or not has_symbols(items) or isinstance(items[0], list | tuple):
        return builtin(items, **named)

    def better(best: Number, x: Number) -> Number:
        return where(less(best, x) if builtin is max else less(x, best), x, best)

    return reduce(better, map(number, items))


STAND_INS: dict[object, Callable[..., object]] = {
    **{
        getattr(math, name): _on_numbers(function)
        for name, function in ELEMENTARY.items()
        if hasattr(math, name)
    },
    math.remainder: _on_numbers(partial(apply, ca.OP_REMAINDER)),
    math.log: _on_numbers(lambda x, base=math.e: log(x) / log(base)),
    math.hypot: lambda *sides: linear_algebra.norm(sides),
    math.dist: lambda p, q: linear_algebra.norm(array(p) - array(q)),
    math.fsum: sum,
    math.isclose: _math_isclose,
    float: number,
    np.float64: lambda x: symbolic(array(x)),
    int: _on_numbers(ELEMENTARY["trunc"]),
    **{
        getattr(np, name): _method(name)
        for name in ("max", "min", "sum", "prod", "mean", "any", "all", "round")
    },
    np.amax: _method("max"),
    np.amin: _method("min"),
    np.around: _method("round"),
    np.count_nonzero: lambda a, axis=None: array(each(truth, a)).sum(axis),
    np.empty_like: np.zeros_like,
    np.isscalar: lambda x: not isinstance(x, np.ndarray | list | tuple),
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.interp: _interp,
    np.sinc: partial(each, sinc),
    np.isclose: _isclose,
    np.allclose: lambda *operands, **named: array(_isclose(*operands, **named)).all(),
    np.searchsorted: lambda a, v, side="left": objects(a).searchsorted(objects(v), side),
    np.linalg.solve: linear_algebra.solve,
    np.linalg.inv: linear_algebra.inv,
    np.linalg.det: linear_algebra.det,
    np.linalg.norm: linear_algebra.norm,
    np.linalg.cholesky: linear_algebra.cholesky,
    scipy.linalg.solve: _scipy_solve,
    scipy.linalg.inv: linear_algebra.inv,
    scipy.linalg.det: linear_algebra.det,
    scipy.linalg.norm: linear_algebra.norm,
    scipy.linalg.cholesky: lambda a, lower=False: linear_algebra.cholesky(a, upper=not lower),
    scipy.linalg.cho_factor: lambda a, lower=False: (
        linear_algebra.cholesky(a, upper=not lower),
        lower,
    ),
    scipy.linalg.cho_solve: linear_algebra.cho_solve,
    scipy.sparse.linalg.spsolve: lambda A, b: linear_algebra.solve(densified(A), densified(b)),
    # The comparison with the Python function runs these checks on real numbers.
    as_vector: lambda value, *_, **__: array(value).flatten(),
    as_array: lambda value, _: array(value),
}
