"""The functions of single numbers, by their names in NumPy and `scipy.special`."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca

from sdre.codegen.tracing.scalars import (
    OPERATORS,
    Number,
    Scalar,
    absolute,
    apply,
    compare,
    mark_kink,
    power,
    rounded,
    truth,
    where,
)

# Below this angle the series of sin(x) / x is exact to rounding, and its derivative cannot cancel.
SINC_SERIES_LIMIT = 0.25
SINC_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1)]

# The operations that CasADi and C's libm have under one name.
LIBM = {
    name: getattr(ca, f"OP_{name.upper()}")
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "hypot", "sqrt", "pow", "erf"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "exp", "expm1", "log", "log1p"),
        *("floor", "ceil", "fmod", "remainder", "fabs", "copysign"),
    )
}
exp, log, log1p = (partial(apply, LIBM[name]) for name in ("exp", "log", "log1p"))


def less(a: Number, b: Number) -> Number:
    return compare(ca.OP_LT, a, b)


def _extreme(a: Number, b: Number, is_first: Number, is_second: Number) -> Number:
    """Whichever operand is chosen. If either is NaN, neither test holds, and so is the result."""
    if not isinstance(b, Scalar):
        return where(is_second, b, a)
    return where(is_second, b, where(is_first, a, math.nan))


def maximum(a: Number, b: Number) -> Number:
    return _extreme(a, b, apply(ca.OP_LE, b, a), less(a, b))


def minimum(a: Number, b: Number) -> Number:
    return _extreme(a, b, apply(ca.OP_LE, a, b), less(b, a))


def sign(x: Number) -> Number:
    mark_kink(x, 0.0)
    return apply(ca.OP_SIGN, x)


def copysign(a: Number, b: Number) -> Number:
    mark_kink(b, 0.0)
    return absolute(a) * apply(ca.OP_COPYSIGN, 1.0, b)


def is_nan(x: Number) -> Number:
    return apply(ca.OP_NOT, apply(ca.OP_LE, x, math.inf))


def horner(coefficients: Sequence[Number], x: Number) -> Number:
    value: Number = 0.0
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


def sinc(x: Number) -> Number:
    angle = math.pi * x
    is_small = apply(ca.OP_LT, apply(ca.OP_FABS, angle), SINC_SERIES_LIMIT)
    quotient = apply(ca.OP_DIV, apply(ca.OP_SIN, angle), angle)
    return where(is_small, horner(SINC_SERIES, angle * angle), quotient)


def logaddexp(a: Number, b: Number) -> Number:
    """Each side is exact everywhere, so the choice only avoids overflow, and is no kink."""
    return where(apply(ca.OP_LT, a, b), b + log1p(exp(a - b)), a + log1p(exp(b - a)))


def piecewise_polynomial(
    x: Number, knots: Sequence[Number], pieces: Sequence[Sequence[Number]]
) -> Number:
    """Piece k holds from knot k on, in powers of x − knot. The first is extended to the left."""
    value = horner(pieces[0], x - knots[0])
    for knot, piece in zip(knots[1:], pieces[1:], strict=True):
        value = where(compare(ca.OP_LE, knot, x), horner(piece, x - knot), value)
    return value


ELEMENTARY: dict[str, Callable[..., Number]] = {
    **{name: partial(apply, code) for name, code in LIBM.items()},
    **{
        f"arc{name}": partial(apply, LIBM[f"a{name}"])
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    **OPERATORS,
    **{f"bitwise_{name}": OPERATORS[f"logical_{name}"] for name in ("and", "or", "xor")},
    **dict.fromkeys(["logical_not", "invert"], lambda x: apply(ca.OP_NOT, truth(x))),
    **dict.fromkeys(["absolute", "fabs"], absolute),
    **dict.fromkeys(["positive", "conjugate", "real"], lambda x: x),
    **dict.fromkeys(["radians", "deg2rad"], lambda x: x * (math.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda x: x * (180 / math.pi)),
    **dict.fromkeys(["pow", "float_power"], power),
    "imag": lambda _: 0.0,
    "negative": lambda x: -x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: apply(ca.OP_DIV, 1.0, x),
    "cbrt": lambda x: sign(x) * power(absolute(x), 1 / 3),
    "exp2": lambda x: power(2.0, x),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "logaddexp": logaddexp,
    "erfc": lambda x: 1 - apply(ca.OP_ERF, x),
    "expit": lambda x: exp(-logaddexp(0.0, -x)),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: where(is_nan(a), b, where(less(a, b), b, a)),
    "fmin": lambda a, b: where(is_nan(a), b, where(less(b, a), b, a)),
    "clip": lambda x, low, high: minimum(maximum(x, low), high),
    "sign": sign,
    "copysign": copysign,
    "heaviside": lambda x, at_zero: where(truth(x), (sign(x) + 1) / 2, at_zero),
    "rint": rounded,
    "trunc": lambda x: x - apply(ca.OP_FMOD, x, 1.0),
    "isnan": is_nan,
    "isinf": lambda x: apply(ca.OP_EQ, apply(ca.OP_FABS, x), math.inf),
    "isfinite": lambda x: apply(ca.OP_LT, apply(ca.OP_FABS, x), math.inf),
}
