"""The number that a traced function computes with, and the tape that records its operations.

CasADi's own scalar will not do, since its ``float`` is NaN and raises nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import NoReturn

import casadi as ca
import numpy as np

# One call may test the state this often. More would only delay the refusal of a `while` loop.
MAX_DECISIONS = 500
# Each independent `if` doubles the paths. This allows twelve, which take seconds to follow.
MAX_PATHS = 4096
# A switch is 0 or 1 on either side of a kink, and this exactly on it.
ON_KINK = 2
CONDITIONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR)


class Untraceable(BaseException):
    """What cannot be traced, and what to write instead. ``except Exception`` cannot hide it."""


class Tape:
    """All operations of one trace, each recorded once however many paths repeat it.

    Attributes
    ----------
    switches
        For each comparison, an expression that tells on which side of it the arguments lie.
    decisions
        The tests that the current call has made, with their answers.
    """

    def __init__(self, kind: type[Scalar]) -> None:
        self._kind, self._count = kind, 0
        self._results: dict[tuple[object, ...], Number] = {}
        self.switches: dict[tuple[object, ...], ca.SX] = {}
        self._planned: list[bool] = []
        self._paths = 0
        self.decisions: dict[str, tuple[Scalar, bool]] = {}

    def scalar(self, expression: ca.SX, is_condition: bool = False) -> Scalar:
        self._count += 1
        return self._kind(self, expression, str(self._count), is_condition)

    def record(self, code: int, operands: tuple[Number, ...]) -> Number:
        key = (code, *map(key_of, operands))
        if key not in self._results:
            result = _evaluate(code, operands)
            is_constant = result.is_constant()
            self._results[key] = (
                float(result) if is_constant else self.scalar(result, code in CONDITIONS)
            )
        return self._results[key]

    def start_path(self, planned: list[bool]) -> None:
        """Begin a call whose first tests get these answers. Later tests are true."""
        self._planned, self.decisions = planned, {}
        self._paths += 1

    def decide(self, condition: Scalar) -> bool:
        if condition.key not in self.decisions:
            made = len(self.decisions)
            if made == MAX_DECISIONS:
                raise Untraceable(
                    f"one call tests its arguments more than {MAX_DECISIONS} times, as a `while` "
                    "loop on the state does; loop a fixed number of times, or use np.where"
                )
            if self._paths > MAX_PATHS:
                raise Untraceable(
                    f"its tests of the arguments give more than {MAX_PATHS} paths through it; "
                    "replace `if` and masks by np.where, np.clip, min or max"
                )
            answer = self._planned[made] if made < len(self._planned) else True
            self.decisions[condition.key] = condition, answer
        return self.decisions[condition.key][1]


def key_of(x: Number) -> object:
    return x.key if isinstance(x, Scalar) else x


def expression_of(x: Number) -> ca.SX:
    return x.expression if isinstance(x, Scalar) else ca.SX(x)


def number(x: object) -> Number:
    """A traced scalar or a float, from either or from an array with one entry."""
    if isinstance(x, Scalar) or type(x) is float:
        return x
    if isinstance(x, np.ndarray) and x.size == 1:
        return number(x.item())
    if isinstance(x, Real | np.bool_):
        return float(x)
    if isinstance(x, complex | np.complexfloating):
        raise Untraceable("it computes with complex numbers; use real and imaginary parts")
    raise TypeError(f"a number is needed, not {type(x).__name__}")


def _evaluate(code: int, operands: tuple[Number, ...]) -> ca.SX:
    build = ca.SX.unary if len(operands) == 1 else ca.SX.binary
    return build(code, *map(expression_of, operands))


def apply(code: int, *operands: Number) -> Number:
    """One of CasADi's operations. Constants give a constant."""
    for x in operands:
        if isinstance(x, Scalar):
            return x.tape.record(code, operands)
    return float(_evaluate(code, operands))


def is_zero(x: object) -> bool:
    return not isinstance(x, Scalar) and x == 0


def mark_kink(a: Number, b: Number, *, has_sides: bool = True) -> None:
    """Note that the function may change its formula where a = b."""
    traced = a if isinstance(a, Scalar) else b
    key = (frozenset([key_of(a), key_of(b)]), has_sides)
    if isinstance(traced, Scalar) and key not in traced.tape.switches:
        left, right = expression_of(a), expression_of(b)
        traced.tape.switches[key] = ON_KINK * (left == right) + has_sides * (left < right)


def compare(code: int, a: Number, b: Number) -> Number:
    mark_kink(a, b, has_sides=code in (ca.OP_LT, ca.OP_LE))
    return apply(code, a, b)


def truth(x: Number) -> Number:
    return x if isinstance(x, Scalar) and x.is_condition else compare(ca.OP_NE, x, 0.0)


def where(condition: Number, a: Number, b: Number) -> Number:
    """a or b. A NaN on the side that is not taken reaches neither the value nor its derivative."""
    if not isinstance(condition, Scalar):
        return a if condition else b
    if key_of(a) == key_of(b):
        return a
    holds = truth(condition)
    fails = apply(ca.OP_NOT, holds)
    return apply(ca.OP_IF_ELSE_ZERO, holds, a) + apply(ca.OP_IF_ELSE_ZERO, fails, b)


def absolute(x: Number) -> Number:
    mark_kink(x, 0.0)
    return apply(ca.OP_FABS, x)


def power(a: Number, b: Number) -> Number:
    if isinstance(b, Scalar) or not isinstance(a, Scalar):
        return apply(ca.OP_POW, a, b)
    if b == 0.5:
        return apply(ca.OP_SQRT, a)
    if not b.is_integer() or abs(b) > 64:
        return apply(ca.OP_CONSTPOW, a, b)
    if b <= 0:
        return 1 / power(a, -b) if b else 1.0
    half = power(a, b // 2)
    return half * half * (a if b % 2 else 1.0)


def modulo(a: Number, b: Number) -> Number:
    """Python's %, whose result has the sign of b."""
    rest = apply(ca.OP_FMOD, a, b)
    return rest + where(compare(ca.OP_LT, rest * apply(ca.OP_SIGN, b), 0.0), b, 0.0)


def rounded(x: Number) -> Number:
    """The nearest integer, and the even one at a tie."""
    return x - apply(ca.OP_REMAINDER, x, 1.0)


def floor_divide(a: Number, b: Number) -> Number:
    return rounded((a - modulo(a, b)) / b)


Binary = Callable[["Number", "Number"], "Number"]
# By the names of NumPy's functions. The tests for zero spare CasADi most of a sparse product.
OPERATORS: dict[str, Binary] = {
    "add": lambda a, b: b if is_zero(a) else a if is_zero(b) else apply(ca.OP_ADD, a, b),
    "subtract": lambda a, b: apply(ca.OP_SUB, a, b),
    "multiply": lambda a, b: 0.0 if is_zero(a) or is_zero(b) else apply(ca.OP_MUL, a, b),
    "divide": lambda a, b: apply(ca.OP_DIV, a, b),
    "floor_divide": floor_divide,
    "remainder": modulo,
    "power": power,
    "less": lambda a, b: compare(ca.OP_LT, a, b),
    "less_equal": lambda a, b: compare(ca.OP_LE, a, b),
    "greater": lambda a, b: compare(ca.OP_LT, b, a),
    "greater_equal": lambda a, b: compare(ca.OP_LE, b, a),
    "equal": lambda a, b: compare(ca.OP_EQ, a, b),
    "not_equal": lambda a, b: compare(ca.OP_NE, a, b),
    "logical_and": lambda a, b: apply(ca.OP_AND, truth(a), truth(b)),
    "logical_or": lambda a, b: apply(ca.OP_OR, truth(a), truth(b)),
    "logical_xor": lambda a, b: apply(ca.OP_NE, truth(a), truth(b)),
}


def _method(name: str, *, is_reflected: bool = False) -> Callable[[Scalar, object], Number]:
    def method(self: Scalar, other: object) -> Number:
        if isinstance(other, Scalar | Real | np.bool_ | complex):
            a, b = (number(other), self) if is_reflected else (self, number(other))
            return OPERATORS[name](a, b)
        if isinstance(other, np.ndarray | list | tuple):
            return getattr(np, name)(*((other, self) if is_reflected else (self, other)))
        return NotImplemented

    return method


def _both_ways(name: str) -> tuple[Callable[[Scalar, object], Number], ...]:
    return _method(name), _method(name, is_reflected=True)


class Scalar:
    """A number that depends on the traced arguments."""

    def __init__(self, tape: Tape, expression: ca.SX, key: str, is_condition: bool) -> None:
        self.tape, self.expression, self.key = tape, expression, key
        self.is_condition = is_condition

    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("subtract")
    __mul__, __rmul__ = _both_ways("multiply")
    __truediv__, __rtruediv__ = _both_ways("divide")
    __floordiv__, __rfloordiv__ = _both_ways("floor_divide")
    __mod__, __rmod__ = _both_ways("remainder")
    __pow__, __rpow__ = _both_ways("power")
    __and__, __rand__ = _both_ways("logical_and")
    __or__, __ror__ = _both_ways("logical_or")
    __xor__, __rxor__ = _both_ways("logical_xor")
    __lt__, __gt__ = _both_ways("less")
    __le__, __ge__ = _both_ways("less_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __divmod__(self, other: object) -> tuple[Number, Number]:
        return floor_divide(self, number(other)), modulo(self, number(other))

    def __neg__(self) -> Number:
        return apply(ca.OP_NEG, self)

    def __pos__(self) -> Number:
        return self

    def __abs__(self) -> Number:
        return absolute(self)

    def __invert__(self) -> Number:
        return apply(ca.OP_NOT, truth(self))

    def __round__(self, digits: int | None = None) -> Number:
        factor = math.pow(10, digits or 0)
        return rounded(self * factor) / factor

    def __bool__(self) -> bool:
        condition = truth(self)
        return self.tape.decide(condition) if isinstance(condition, Scalar) else bool(condition)

    def __index__(self) -> int:
        if self.is_condition:
            return int(bool(self))
        raise Untraceable(
            "a value that depends on the arguments is used as an integer: as an index, a count, "
            "or an entry of an integer array; look tables up with np.interp, choose with "
            "np.where, and make arrays of floats"
        )

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "a value that depends on the arguments is passed to compiled code, or stored in an "
            "array that came from such code or from integers; write the formula with NumPy or "
            "math, look tables up with np.interp, and make arrays by np.array(..., float)"
        )

    def __format__(self, _: str) -> str:
        return "<traced>"

    def __deepcopy__(self, _: object) -> Scalar:
        return self


Number = Scalar | float
