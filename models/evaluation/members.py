"""What a model defines, and its matrices read with every value checked."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any, Generic

import numpy as np
import scipy.sparse as sp

from models.evaluation.calls import Value, call_checked
from models.evaluation.derivatives.vector_field import VectorField
from solvers.equation.actuation import SMALL
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.support.errors import InputError, PlantError
from solvers.support.warning import warn

# What a user may give for a matrix of a model: a constant, or a function of y and perhaps t.
MemberLike = MatrixLike | Callable[..., MatrixLike]

# A plain model may use any other name, such as E or C, for a parameter of its own.
PLAIN_MEMBERS = frozenset(["A", "B", "Q", "R", "jacobian"])
# This stands in the place of a constant while a member is a function.
VARYING = object()
# Up to this many entries, arrays are quickest to compare as bytes.
FEW_ENTRIES = 4096
STORED = {sp.csr_array: ("data", "indices", "indptr"), BandedMatrix: ("diagonals",)}


class ModelBase:
    """The base of every model: how its matrices are read."""

    sparsity: MatrixLike | None
    plot_layout: dict[str, Any] | None
    _read_members = PLAIN_MEMBERS

    def _member(self, name: str) -> object:
        """What sdre reads under this name, or None."""
        return getattr(self, name, None) if name in self._read_members else None

    def _prepare(self) -> None:
        """Called whenever a controller or a run starts to use the model."""


def default(method: Callable[..., object]) -> Any:  # noqa: ANN401
    """Mark a method of the base class, which a model does not count as defining.

    Its type is erased, since a subclass may replace it by a constant, or by a method without `t`.
    """
    vars(method)["is_default"] = True
    return method


def is_function(member: object) -> bool:
    """Tell a function of y from a constant matrix, which may be a callable operator."""
    # A method is tested first, since it is slow to say that it lacks an attribute.
    return type(member) is MethodType or (callable(member) and not hasattr(member, "shape"))


def defines(model: ModelBase, name: str) -> bool:
    """Tell whether a plant has its own `name`, rather than the base class's or none."""
    member = getattr(model, name, None)
    if name in ("f", "reduce") and not is_function(member):
        return False  # It is a parameter that happens to have the name, such as a friction f.
    return member is not None and not hasattr(member, "is_default")


class FunctionMember:
    """A model's function of y, which gets the time too if it requires a parameter `t`.

    It is read from the model at each use, so that assigning another takes effect.
    """

    def __init__(self, model: ModelBase, name: str) -> None:
        self._model, self._name = model, name
        self.label = f"{type(model).__name__}.{name}"
        self._function: object = None
        self._place: str | None = None

    @property
    def takes_time(self) -> bool:
        self.at(0.0)
        return self._place is not None

    def at(self, t: float) -> Callable[[np.ndarray], object]:
        function = getattr(self._model, self._name)
        if function is not self._function and function != self._function:
            self._function, self._place = function, _place_of_time(function, self.label)
        if self._place is None:
            return function
        if self._place == "keyword":
            return partial(function, t=t)
        return partial(function, t) if self._place == "first" else lambda y: function(y, t)

    def __call__(self, y: np.ndarray, t: float, convert: Callable[[object], Value]) -> Value:
        return call_checked(self.label, self.at(t), y, convert)


class MatrixMember:
    """One matrix of a model: constant, a function or absent.

    While its value stays the same, the same object is returned, so nothing is solved again.
    """

    def __init__(self, model: ModelBase, name: str, convert: Callable[[object], Matrix]) -> None:
        self._read, self._name, self._convert = model._member, name, convert
        self._constant: object = None
        self._matrix: Matrix | None = None
        self._method = FunctionMember(model, name)

    @property
    def is_constant(self) -> bool:
        return not is_function(self._read(self._name))

    @property
    def takes_time(self) -> bool:
        return not self.is_constant and self._method.takes_time

    def __call__(self, y: np.ndarray, t: float) -> Matrix:
        source = self._read(self._name)
        if source is self._constant:
            return self._matrix
        if is_function(source):
            self._constant = VARYING
            return self._kept(self._method(y, t, self._convert))
        try:
            matrix = None if source is None else self._convert(source)
        except InputError as error:
            raise PlantError(
                f"{self._method.label} does not fit y of length {len(y)}: {error}"
            ) from None
        self._constant = source
        return self._kept(matrix)

    def product(self, vector: np.ndarray, t: float) -> VectorField:
        """y ↦ M(y) vector, for a member that is a function. The cached matrix is not changed."""
        function = self._method.at(t)

        def unchecked(y: np.ndarray) -> np.ndarray:
            value = function(y)
            if type(value) is np.ndarray and value.ndim == 2:
                return value @ vector
            return self._convert(value) @ vector

        return VectorField(lambda y: self._method(y, t, self._convert) @ vector, unchecked)

    def _kept(self, matrix: Matrix) -> Matrix:
        """The last object if its value is the same, and else one that the model cannot change."""
        if type(matrix) is BandedMatrix and matrix.shape[0] <= SMALL:
            matrix = to_dense(matrix)
        if not _equal(matrix, self._matrix):
            self._matrix = copied(matrix)
        return self._matrix


class CachedCall(Generic[Value]):
    """Remember a function's last result, for as long as its arguments are the same objects."""

    _result: Value

    def __init__(self, function: Callable[..., Value]) -> None:
        self._function = function
        self._arguments: tuple[object, ...] = ()
        self._identities: list[int] = []

    def __call__(self, *arguments: object) -> Value:
        identities = list(map(id, arguments))
        if identities != self._identities:
            self._result = self._function(*arguments)
            # Holding the arguments keeps their identities from being used again.
            self._arguments, self._identities = arguments, identities
        return self._result


def copied(matrix: Matrix) -> Matrix:
    """A copy with entries of its own. SciPy's would check a sparse matrix all over again."""
    if type(matrix) is not sp.csr_array:
        return matrix.copy() if hasattr(matrix, "copy") else copy.copy(matrix)
    other = object.__new__(sp.csr_array)  # As copy.copy does, in a fifth of the time.
    vars(other).update(vars(matrix))
    for part in STORED[sp.csr_array]:
        setattr(other, part, getattr(matrix, part).copy())
    return other


def _place_of_time(function: Callable[..., object], label: str) -> str | None:
    """Where a function takes a required `t`: first, second or as a keyword."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # A compiled function need not have a signature.
        return None
    required = [
        name
        for name, each in parameters.items()
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    if required == ["t"]:
        warn(
            f"{label} takes only t, so it is given the state, not the time; for the time, let it "
            "take (y, t)"
        )
    if "t" not in required or len(required) == 1:
        return None
    if parameters["t"].kind is inspect.Parameter.KEYWORD_ONLY:
        return "keyword"
    return "first" if required[0] == "t" else "second"


def _equal(new: Matrix, old: Matrix) -> bool:
    """Whether two matrices are known to be equal. Most operators cannot be compared."""
    if type(new) is not type(old) or new is None or new.shape != old.shape:
        return False
    if not isinstance(new, np.ndarray):
        parts = STORED.get(type(new), ())
        return bool(parts) and all(_equal(getattr(new, part), getattr(old, part)) for part in parts)
    if new.size <= FEW_ENTRIES:
        return new.tobytes() == old.tobytes()
    return np.array_equal(new, old)
