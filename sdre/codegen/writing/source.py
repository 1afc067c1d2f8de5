"""Straight-line C99 for CasADi functions: no heap, no mutable global, and no library but libm."""

import math
import re
from collections.abc import Iterable

import casadi as ca
import numpy as np

from sdre.codegen.tracing.elementary import LIBM
from sdre.codegen.tracing.traces import CASADI_LOCK
from sdre.codegen.writing.instructions import instructions
from solvers.support.arguments import check_choice
from solvers.support.errors import InputError
from solvers.support.warning import warn

# In these formats, f is the suffix of libm's routines in single precision.
FORMATS = {
    **{code: name + "{f}({all})" for name, code in LIBM.items()},
    ca.OP_FMIN: "fmin{f}({all})",
    ca.OP_FMAX: "fmax{f}({all})",
    ca.OP_CONSTPOW: "pow{f}({all})",
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "2 * {0}",
    ca.OP_INV: "1 / {0}",
    ca.OP_LT: "{0} < {1}",
    ca.OP_LE: "{0} <= {1}",
    ca.OP_EQ: "{0} == {1}",
    ca.OP_NE: "{0} != {1}",
    ca.OP_NOT: "{0} == 0",
    ca.OP_AND: "{0} != 0 && {1} != 0",
    ca.OP_OR: "{0} != 0 || {1} != 0",
    ca.OP_SIGN: "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    ca.OP_IF_ELSE_ZERO: "{0} != 0 ? {1} : 0",
}


def constant_value(function: ca.Function) -> np.ndarray | None:
    """The first output as a dense matrix, or None if it depends on an input."""
    with CASADI_LOCK:
        value = function.call(function.sx_in())[0]
        return ca.evalf(value).full() if value.is_constant() else None


class CSource:
    """A growing piece of C, in which every name begins with a prefix.

    Its functions are `static`, so C warns of any that is added and never called.
    """

    def __init__(self, prefix: str, precision: str = "double") -> None:
        check_choice("precision", precision, ("double", "single"))
        self.prefix, self.is_single = _identifier(prefix), precision == "single"
        self.suffix = "f" if self.is_single else ""
        self._parts: list[str] = []
        self._names: set[str] = set()

    @property
    def preamble(self) -> str:
        """What must come before `text`, once in a file."""
        return f"#include <math.h>\n\ntypedef {'float' if self.is_single else 'double'} real;\n\n"

    @property
    def text(self) -> str:
        return "\n".join(self._parts)

    def add_text(self, text: str) -> None:
        self._parts.append(text)

    def reserve(self, name: str) -> str:
        """The name with the prefix. Each is given out once."""
        if name in self._names:
            raise InputError(f"the C source has a function {name} already")
        self._names.add(name)
        return _identifier(f"{self.prefix}_{name}")

    def literal(self, value: float) -> str:
        """A constant of the type `real`, to its full precision."""
        if not math.isfinite(value):
            return f"({'-' if value < 0 else ''}(real){'NAN' if math.isnan(value) else 'INFINITY'})"
        text = repr(float(value))
        if self.is_single:
            if abs(value) > float(np.finfo(np.float32).max):
                raise InputError(
                    f"the constant {value:g} is too large for single precision; use "
                    'precision="double", or other units'
                )
            if 0 < abs(value) < float(np.finfo(np.float32).tiny):
                warn(
                    f"the constant {value:g} is too small for single precision, and loses some "
                    'or all of its digits; use precision="double", or other units'
                )
            text = np.format_float_scientific(np.float32(value), trim="0") + "f"
        return f"({text})" if text.startswith("-") else text

    def literals(self, values: Iterable[float]) -> str:
        """The initialiser of an array."""
        return "{" + ", ".join(map(self.literal, values)) + "}"

    def add_function(self, name: str, function: ca.Function, *, split: bool = False) -> str:
        """Write ``static void PREFIX_name(const real *input, ..., real *output, ...)``.

        Every argument is a dense array, by rows; a scalar is an array of one. No output may
        overlap an input. With `split`, the function writes only the entries that vary, and
        ``PREFIX_name_constants(real *output, ...)`` writes the rest, which is needed only once.

        Returns the function's full name.
        """
        with CASADI_LOCK:
            inputs = [parameter("in", *each) for each in enumerate(function.name_in())]
            outputs = [parameter("out", *each) for each in enumerate(function.name_out())]
            constants, varying = self._statements(function, inputs, outputs)
        full_name = self.reserve(name)
        if split:
            self._define(self.reserve(f"{name}_constants"), [], outputs, constants)
        self._define(full_name, inputs, outputs, varying if split else constants + varying)
        return full_name

    def _statements(
        self, function: ca.Function, inputs: list[str], outputs: list[str]
    ) -> tuple[list[str], list[str]]:
        """Those that write the constant entries, and those that compute the others."""
        reads = [_places(function.sparsity_in(k)) for k in range(len(inputs))]
        writes = [_places(function.sparsity_out(k)) for k in range(len(outputs))]
        constants = [
            f"for (int k = 0; k < {function.numel_out(k)}; k++) {output}[k] = 0;"
            for k, output in enumerate(outputs)
            if len(writes[k]) < function.numel_out(k)
        ]
        varying: list[str] = []
        work: dict[int, str] = {}
        for code, operands, results, constant in instructions(function):
            if code == ca.OP_CONST:
                work[results[0]] = self.literal(constant)
            elif code == ca.OP_OUTPUT:
                value, (argument, entry) = work[operands[0]], results
                statements = varying if value.startswith("v") else constants
                statements.append(f"{outputs[argument]}[{writes[argument][entry]}] = {value};")
            else:
                if code == ca.OP_INPUT:
                    value = f"{inputs[operands[0]]}[{reads[operands[0]][operands[1]]}]"
                elif code in FORMATS:
                    names = [work[k] for k in operands]
                    value = FORMATS[code].format(*names, all=", ".join(names), f=self.suffix)
                else:
                    raise InputError(f"CasADi's operation number {code} has no counterpart in C")
                work[results[0]] = f"v{len(varying)}"
                varying.append(f"const real v{len(varying)} = {value};")
        return constants, varying

    def _define(self, name: str, inputs: list[str], outputs: list[str], body: list[str]) -> None:
        declared = [f"const real *{x}" for x in inputs] + [f"real *{x}" for x in outputs]
        text = "".join(f"    {line}\n" for line in body)
        unused = "".join(f"    (void){x};\n" for x in inputs + outputs if f"{x}[" not in text)
        self.add_text(f"static void {name}({', '.join(declared)})\n{{\n{unused}{text}}}\n")


def parameter(kind: str, place: int, name: str) -> str:
    """A parameter's name in C. Whatever the user called it, it is no keyword and no code."""
    return f"{kind}{place}_{re.sub(r'[^A-Za-z0-9]', '_', name)}"


def _identifier(name: str) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        raise InputError(
            f"{name!r} cannot be a name in C; use ASCII letters, digits and _, with a letter first"
        )
    return name


def _places(sparsity: ca.Sparsity) -> list[int]:
    """Where each nonzero lies in a dense array by rows."""
    rows, columns = sparsity.get_triplet()
    return [row * sparsity.size2() + column for row, column in zip(rows, columns, strict=True)]
