"""A Python function as a CasADi function that is known to agree with it."""

import inspect
import re
import threading
from collections.abc import Callable, Mapping
from functools import partial

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from models.evaluation.calls import cite
from sdre.codegen.tracing.arrays import Symbol, each, objects, symbolic
from sdre.codegen.tracing.comparison import Arguments, disagreement, probes
from sdre.codegen.tracing.paths import failing_line, follow_paths, refusal
from sdre.codegen.tracing.sandbox import Sandbox
from sdre.codegen.tracing.scalars import Tape, Untraceable, expression_of, is_zero, number
from solvers.matrices.convert import to_dense
from solvers.support.arguments import as_array
from solvers.support.errors import QUOTED_STATES, InputError, PlantError

Values = Mapping[str, ArrayLike]
Arrange = Callable[[np.ndarray], np.ndarray]

# CasADi's expressions share unguarded state, so one thread at a time may build them.
CASADI_LOCK = threading.RLock()


class TraceError(PlantError):
    """A function cannot be turned into C."""


class TracedFunction:
    """A function of numbers and arrays, recorded and then compared with the original.

    The function, its modules and its objects are only read while it is recorded, so other threads
    may go on using them. The comparison calls it some dozens of times, also far from the points.

    Parameters
    ----------
    python
        The function. It gets its arguments by position.
    points
        One or more mappings from each argument's name, in order, to a value at which the function
        works. They give the shapes, and the trace is compared at them and around them.
    label
        What messages call the function.
    scales
        The typical sizes of some arguments. By default, their largest entries in `points`, or 1.
    arrange
        Brings the value, as a dense array, into its final shape.
    source
        The user's function that messages point to, if `python` only wraps it.

    Attributes
    ----------
    function : casadi.Function
        Its inputs are columns, and a matrix argument is flattened by rows. Its output has no
        entry where the value is always zero, and holds NaN where Python raises an error.
    switches : casadi.Function
        Of the same inputs. An entry changes wherever the function changes its formula.
    shape : tuple of int
        The shape of the value.

    Raises
    ------
    TraceError
        If the function cannot be recorded, or the record disagrees with it.
    """

    def __init__(
        self,
        python: Callable[..., object],
        *points: Values,
        label: str | None = None,
        scales: Values | None = None,
        arrange: Arrange = lambda value: value,
        source: object = None,
    ) -> None:
        self._python, self._arrange = python, arrange
        self._definition = _definition(python if source is None else source)
        self.label = label or getattr(python, "__name__", "the function")
        self._shapes = {name: np.shape(value) for name, value in points[0].items()}
        columns = zip(*map(self._arguments, points), strict=True)
        largest = [np.abs(column).max(axis=0) for column in columns]
        self._scales = [
            np.broadcast_to((scales or {}).get(name, np.where(size > 0, size, 1.0)), size.shape)
            for name, size in zip(self._shapes, largest, strict=True)
        ]
        self._required(self._arguments(points[0]))
        with CASADI_LOCK, np.errstate(all="ignore"):
            self._record()
        self.check(*points)

    def __call__(self, *arguments: ArrayLike) -> np.ndarray:
        """The value of the trace, in the shape of the Python function's."""
        with CASADI_LOCK:
            (value,) = self.function.call([ca.DM(np.ravel(x).tolist()) for x in arguments])
            return value.full().reshape(self.shape)

    def check(self, *points: Values) -> None:
        """Compare with the Python function as it is now, at these points and around them."""
        given = list(map(self._arguments, points))
        with np.errstate(all="ignore"):
            for point in given:
                self._compare(point, self._required(point))
            # The first point comes again, to show whether the calls have changed anything.
            for point in [*probes(given, self._scales), given[0]]:
                if np.isfinite(expected := self._attempted(point)).all():
                    self._compare(point, expected)

    def _record(self) -> None:
        tape, shapes = Tape(Symbol), list(self._shapes.values())
        inputs = [ca.SX.sym(name, int(np.prod(shape))) for name, shape in self._shapes.items()]
        symbols = [objects([tape.scalar(x[k]) for k in range(x.numel())]) for x in inputs]

        def run(sandbox: Sandbox) -> np.ndarray:
            arguments = map(symbolic, map(np.reshape, map(np.copy, symbols), shapes))
            value = self._arrange(_entries(sandbox(self._python)(*arguments)))
            return objects(each(number, value))

        try:
            value = follow_paths(tape, run)
        except MemoryError:
            raise
        except (Untraceable, Exception) as error:
            raise self._refused(refusal(error), failing_line(error.__traceback__)) from error
        if value.ndim > 2:
            raise self._refused(f"it has {value.ndim} dimensions; return a vector or a matrix")
        self.shape = value.shape
        names = list(self._shapes)
        self.function = ca.Function("traced", inputs, [_matrix(value)], names, ["traced_value"])
        switches = ca.vertcat(ca.SX(0, 1), *tape.switches.values())
        self.switches = ca.Function("switches", inputs, [switches], names, ["traced_value"])

    def _arguments(self, point: Values) -> Arguments:
        arrays = {name: as_array(value, name) for name, value in point.items()}
        if (shapes := {name: x.shape for name, x in arrays.items()}) != self._shapes:
            raise InputError(f"{self.label} takes the shapes {self._shapes}, not {shapes}")
        return [arrays[name] for name in self._shapes]

    def _evaluate(self, point: Arguments) -> np.ndarray:
        value = self._python(*(np.array(x)[()] for x in point))
        return as_array(self._arrange(as_array(_entries(value), "its value")), "its value")

    def _required(self, point: Arguments) -> np.ndarray:
        try:
            return self._evaluate(point)
        except Exception as error:
            place = failing_line(error.__traceback__) or self._definition
            cause = f"{self.label} fails at {self._quoted(point)}: {type(error).__name__}: {error}"
            raise PlantError(cause + cite([place] if place else [])) from error

    def _attempted(self, point: Arguments) -> np.ndarray:
        """The Python function's value, or NaN outside its domain."""
        try:
            return self._evaluate(point)
        except Exception:
            return np.full(self.shape, np.nan)

    def _compare(self, point: Arguments, expected: np.ndarray) -> None:
        fault: str | None = f"its value has the shape {expected.shape}, not {self.shape}"
        if expected.shape == self.shape:
            fault = disagreement(self._attempted, lambda x: self(*x), point, expected, self._scales)
        if fault is not None:
            raise self._refused(
                f"at {self._quoted(point)}, {fault}; make it depend on its arguments alone, with "
                "no random numbers, clock, cache or variable that changes, and in double precision"
            )

    def _quoted(self, point: Arguments) -> str:
        show = partial(np.array2string, precision=6, threshold=QUOTED_STATES, separator=", ")
        text = ", ".join(f"{name} = {show(x)}" for name, x in zip(self._shapes, point, strict=True))
        return re.sub(r"\s+", " ", text)

    def _refused(self, reason: str, place: tuple[str, int] | None = None) -> TraceError:
        place = place or self._definition
        return TraceError(
            f"{self.label} cannot be traced: {reason}{cite([place] if place else [])}"
        )


def _entries(value: object) -> np.ndarray:
    """A dense array of objects. In a list of rows, a row of one entry counts as that entry."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "matvec"):
        value = to_dense(value)
    entries = np.array(value, dtype=object)
    for index in np.ndindex(entries.shape):
        entries[index] = number(entries[index])
    return entries


def _matrix(value: np.ndarray) -> ca.SX:
    entries = value.reshape(value.shape + (1,) * (2 - value.ndim))
    matrix = ca.SX(*entries.shape)
    for (row, column), entry in np.ndenumerate(entries):
        if not is_zero(entry):
            matrix[row, column] = expression_of(entry)
    return matrix


def _definition(function: object) -> tuple[str, int] | None:
    """Where the user's function begins."""
    function = inspect.unwrap(function)  # type: ignore[arg-type]
    if isinstance(function, partial):
        return _definition(function.func)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return code and (code.co_filename, code.co_firstlineno)


def trace_signal(
    function: Callable[..., object], label: str, size: int, time_span: float
) -> TracedFunction:
    """Trace a function of time that gives `size` entries, or one number for all of them."""
    return TracedFunction(
        function,
        {"t": 0.0},
        label=label,
        scales={"t": time_span},
        arrange=lambda value: np.broadcast_to(np.ravel(value), size, subok=True),
    )
