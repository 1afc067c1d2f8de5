"""C for the mean of a Jacobian on a segment, by a quadrature that checks itself."""

from importlib.resources import files
from string import Template

import casadi as ca
import numpy as np

from sdre.codegen.tracing.scalars import ON_KINK
from sdre.codegen.tracing.segments import SegmentMatrix, jacobian, varies
from sdre.codegen.tracing.traces import CASADI_LOCK
from sdre.codegen.writing.instructions import instructions, rounding_bound
from sdre.codegen.writing.source import CSource, parameter

# The error allowed in each entry, relative to its row, in double and in single precision.
ACCURACY = {False: 1e-7, True: 1e-4}
# This many attempts bound the time of a call. More would reach states that are farther away.
MAX_PIECES = 400
# The positive nodes that the nested rules of 3, 7 and 15 points add (Patterson, 1968).
PATTERSON = [
    *(0.774596669241483377, 0.434243749346802558, 0.960491268708020283),
    *(0.223386686428966882, 0.621102946737226403, 0.888459232872256999, 0.993831963212755022),
]
# The derivatives of these can be infinite or NaN where their values are finite.
SINGULAR = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_HYPOT, ca.OP_ATAN2, ca.OP_ASIN, ca.OP_ACOS}
# These jump without a switch.
JUMPING = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}


def nested_rules() -> tuple[np.ndarray, np.ndarray]:
    """The 15 nodes on [0, 1], and for each rule a row of weights."""
    nodes = np.array([0.0, *(side * x for x in PATTERSON for side in (-1, 1))])
    weights = np.zeros((3, len(nodes)))
    for row, count in zip(weights, (3, 7, 15), strict=True):
        moments = np.polynomial.legendre.legvander(nodes[:count], count - 1).T
        row[:count] = np.linalg.solve(moments, np.eye(count)[0])
    return (nodes + 1) / 2, weights


def add_mean_jacobian(source: CSource, name: str, matrix: SegmentMatrix) -> str:
    """Write ``static int PREFIX_name(const real *y, const real *start, ..., real *M)``.

    The other inputs follow the start in their order, and M is dense, by rows. The function
    returns 0 if M is finite and, by the quadrature's estimate, each |error of Mᵢⱼ| wⱼ is within
    `ACCURACY` of the size Σₖ |Mᵢₖ| wₖ of its row, where w = max(scale, |y − start|). Each piece
    of the segment must reproduce the field's change too. Otherwise it returns 1, and M must not
    be used: the field jumps, leaves its domain, or oscillates too often on the segment.

    Returns the function's full name.
    """
    with CASADI_LOCK:
        symbols = list(matrix.inputs.values())
        y, start = symbols[:2]

        def function(value: ca.SX) -> ca.Function:
            return ca.Function("part", symbols, [ca.cse(value)], list(matrix.inputs), ["result"])

        def add(part: str, value: ca.SX) -> None:
            source.add_function(f"{name}_{part}", function(value))

        J = jacobian(matrix.field, y)
        entries, slopes, fixed = _split(J, y)
        is_switch = varies(matrix.switches, y)
        switches = [matrix.switches[k] for k, is_kept in enumerate(is_switch) if is_kept]
        value = ca.densify(matrix.field - ca.mtimes(fixed, y))
        codes = {each.code for each in instructions(function(value))}
        is_affine = not (entries or codes & JUMPING or (switches and any(varies(value, y))))

        add("offset", matrix.offset + fixed)
        fields = _signature(source, source.reserve(name), matrix)
        if is_affine:
            source.add_text(template("affine").substitute(fields))
            return str(fields["name"])
        factors = ca.SX(1) if matrix.factors is None else matrix.factors
        add("factors", ca.densify(ca.sum1(ca.fabs(factors))))
        add("value", value)
        add("rounding", rounding_bound(function(value), ca.fabs(y) + ca.fabs(start)))
        # C has no empty arrays.
        add("slopes", ca.vertcat(*slopes or [ca.SX(0)]))
        add("switches", ca.vertcat(*switches or [ca.SX(0)]))
    rows, columns = zip(*entries or [(0, 0)], strict=True)
    text = template("quadrature").substitute(
        fields,
        **_tuning(source, matrix.scale, MAX_PIECES + 2 * len(switches)),
        entries=len(rows),
        row_of=", ".join(map(str, rows)),
        column_of=", ".join(map(str, columns)),
        switches=max(len(switches), 1),
        has_switches=int(bool(switches)),
        is_singular=int(bool(codes & SINGULAR)),
    )
    source.add_text(text)
    return str(fields["name"])


def _split(J: ca.SX, y: ca.SX) -> tuple[list[tuple[int, int]], list[ca.SX], ca.SX]:
    """The places and values of the entries that depend on y, and the matrix of the others."""
    entries, slopes, fixed = [], [], ca.SX(*J.shape)
    values = J.nonzeros()
    is_varying = varies(ca.vertcat(ca.SX(0, 1), *values), y)
    for row, column, value, flag in zip(
        *J.sparsity().get_triplet(), values, is_varying, strict=True
    ):
        if flag:
            entries.append((row, column))
            slopes.append(ca.SX(value))
        else:
            fixed[row, column] = value
    return entries, slopes, fixed


def _signature(source: CSource, name: str, matrix: SegmentMatrix) -> dict[str, object]:
    others = [parameter("in", *each) for each in enumerate(matrix.inputs)][2:]
    return {
        "name": name,
        "declared": ", ".join(f"const real *{x}" for x in ["start", *others]),
        "passed": ", ".join(["start", *others]),
        "rows": matrix.offset.size1(),
        "states": matrix.offset.size2(),
        "fabs": f"fabs{source.suffix}",
    }


def _tuning(source: CSource, scale: np.ndarray, pieces: int) -> dict[str, object]:
    eps = float(np.finfo(np.float32 if source.is_single else float).eps)
    nodes, weights = nested_rules()
    return {
        "nodes": source.literals(nodes),
        "weights": ",\n    ".join(map(source.literals, weights)),
        "scale": source.literals(np.where(scale > 0, scale, 1.0)),
        # Unequal steps leave a kink on which two states are equal.
        "direction": source.literals(np.random.default_rng(0).uniform(0.5, 1, len(scale))),
        "eps": source.literal(eps),
        "step": source.literal(eps ** (1 / 3)),
        # A piece may use its own size, its share of the rest, and a floor that sums to 8.
        "tolerance": source.literal(ACCURACY[source.is_single] / 10),
        "floor": source.literal(8 / pieces),
        "pieces": pieces,
        "on_kink": ON_KINK,
    }


def template(name: str) -> Template:
    return Template(files("sdre.codegen.writing").joinpath(f"{name}.c.in").read_text("ascii"))
