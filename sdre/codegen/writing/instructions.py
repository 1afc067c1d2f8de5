"""A CasADi function as a list of scalar operations."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import casadi as ca


class Instruction(NamedTuple):
    """One operation, in the terms of `casadi.Function.instruction_input` and its kin.

    Operands and results are places in a work array. An input's operands, and an output's results,
    are the number of the argument and that of its nonzero.
    """

    code: int
    operands: list[int]
    results: list[int]
    constant: float


def instructions(function: ca.Function) -> Iterator[Instruction]:
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        constant = function.instruction_constant(k) if code == ca.OP_CONST else 0.0
        yield Instruction(
            code, function.instruction_input(k), function.instruction_output(k), constant
        )


def rounding_bound(function: ca.Function, uncertainty: ca.SX) -> ca.SX:
    """A first-order bound on the rounding error of a dense vector, in units of the roundoff.

    This is running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, §3.3).
    `uncertainty` is the error of the first input. The bound is in the symbols of the inputs.
    """
    inputs, bound = function.sx_in(), ca.SX.zeros(function.nnz_out(0))
    work: dict[int, tuple[ca.SX, ca.SX]] = {}
    for code, operands, results, constant in instructions(function):
        if code == ca.OP_OUTPUT:
            bound[results[1]] = work[operands[0]][1]
        elif code == ca.OP_CONST:
            work[results[0]] = ca.SX(constant), ca.SX(0)
        elif code == ca.OP_INPUT:
            argument, entry = operands
            error = uncertainty[entry] if argument == 0 else ca.SX(0)
            work[results[0]] = inputs[argument][entry], error
        else:
            step = _propagation(code, len(operands))
            value, error = step.call([part for place in operands for part in work[place]])
            work[results[0]] = value, error
    return bound


@cache
def _propagation(code: int, count: int) -> ca.Function:
    """From each operand and its error to the result and its error."""
    pairs = [(ca.SX.sym("x"), ca.SX.sym("error")) for _ in range(count)]
    operands = [x for x, _ in pairs]
    value = (ca.SX.unary if count == 1 else ca.SX.binary)(code, *operands)
    if code == ca.OP_IF_ELSE_ZERO:
        error = ca.SX.binary(code, operands[0], pairs[1][1])
    else:
        error = sum((ca.fabs(ca.gradient(value, x)) * e for x, e in pairs), ca.fabs(value))
    return ca.Function("propagation", [part for pair in pairs for part in pair], [value, error])
