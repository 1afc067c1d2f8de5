"""A model bound to a number of states: every value checked, and nothing computed twice."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from models.evaluation.calls import Convert, call_checked
from models.evaluation.differences import Differences, mean_jacobian
from models.evaluation.members import Reduction, defines, is_function
from models.faults import PlantError
from solvers.actuation import SMALL, Actuation
from solvers.arguments import as_array, as_vector
from solvers.equation import Equation
from solvers.errors import InputError
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import as_matrix, as_symmetric, to_dense, to_sparse
from solvers.matrices.operator import Matrix, norm
from solvers.weights import Weights

# How far A(y) y may lie from f(y) in a model that gives both, relative to their terms.
AGREEMENT = 1e-8


class Coefficient:
    """One matrix of a model, constant or not. While its value stays, so does the object."""

    def __init__(self, model: Any, name: str) -> None:
        self._model, self._name = model, name
        self._label = f"{type(model).__name__}.{name}"
        self._constant: Any = None
        self._matrix: Matrix = None

    @property
    def is_constant(self) -> bool:
        return not is_function(getattr(self._model, self._name))

    def __call__(self, y: np.ndarray, convert: Convert) -> Matrix:
        source = getattr(self._model, self._name)
        if source is self._constant:
            return self._matrix
        if is_function(source):
            matrix = call_checked(self._label, source, y, convert)
            self._constant = None
        else:
            try:
                matrix = convert(source)
            except InputError as error:
                raise PlantError(
                    f"{self._label} does not fit y of length {len(y)}: {error}"
                ) from None
            self._constant = source
        if isinstance(matrix, BandedMatrix) and matrix.shape[0] <= SMALL:
            matrix = to_dense(matrix)
        if not _equal(matrix, self._matrix):
            # A model may hand back one buffer, refilled at every call.
            self._matrix = matrix.copy() if hasattr(matrix, "copy") else copy.copy(matrix)
        return self._matrix


class Latest:
    """Remember a function's last result, for as long as its arguments are the same objects."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self._function = function
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def __call__(self, first: Any, second: Any) -> Any:
        if first is not self._last[0] or second is not self._last[1]:
            self._last = (first, second, self._function(first, second))
        return self._last[2]


class Plant:
    """What the controller and the integrator know of a model. `at` gives it at one state."""

    def __init__(self, model: Any, y: np.ndarray, check: bool = True) -> None:
        size = len(y)
        self.model, self.size, self.name = model, size, type(model).__name__
        self.has_A, self.has_f = defines(model, "A"), defines(model, "f")
        self.reduces = defines(model, "reduce")
        if not self.has_A and not self.has_f:
            raise PlantError(f"{self.name} must define A(y), or the drift f(y)")
        self.A, self.B, self.Q, self.R, self.jacobian = (
            Coefficient(model, name) for name in ("A", "B", "Q", "R", "jacobian")
        )
        self.inputs: int | None = None
        self.actuation = Latest(lambda B, R: Actuation(B, R, size))
        self._weighted = Latest(lambda actuation, Q: Weights(size, B=actuation, Q=Q))
        self._regulator = Latest(_regulator)
        if check:
            self._check(self.at(y))

    def _check(self, point: Point) -> None:
        y, drift = point.y, point.drift
        self.actuation(point.B, point.R)
        if self.has_A and self.has_f:
            # Stiff terms cancel in A y for a smooth y, but not for a rough one.
            rough = y * np.random.default_rng(0).choice([-1.0, 1.0], len(y))
            gap = norm(point.A @ y - drift)
            if gap > AGREEMENT * (norm(drift) + norm(point.A @ rough) + norm(y)):
                raise PlantError(
                    f"{self.name}.A(y) y differs from {self.name}.f(y) by {gap:.3g} at the first "
                    "state; correct one of them, or define only one"
                )

    def at(self, y: np.ndarray) -> Point:
        return Point(self, y)

    def regulator(self, A: Matrix, point: Point) -> Reduction:
        """The full equation with this A, and the feedback u = −R⁻¹ Bᵀ X y."""
        return self._regulator(A, self._weighted(point.actuation, point.Q))

    @cached_property
    def pattern(self) -> sp.csr_array | None:
        """The model's `sparsity`, checked."""
        if self.model.sparsity is None:
            return None
        pattern = as_matrix(self.model.sparsity, "sparsity", self.size)
        sparse = to_sparse(pattern)
        return sp.csr_array(to_dense(pattern)) if sparse is None else sparse

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.size, self.pattern)

    def drift(self, y: np.ndarray) -> np.ndarray:
        if self.has_f:
            return call_checked(f"{self.name}.f", self.model.f, y, self._as_rate)
        return self.at(y).A @ y

    def drift_jacobian(self, y: np.ndarray, shrink: float = 1.0) -> Matrix:
        """The model's own Jacobian of f as an array or a sparse array, or else differences."""
        if self.model.jacobian is None:
            # Checking each of many calls would cost more than f itself. So check their result,
            # and repeat them with checks only to report a fault.
            with suppress(Exception):
                J = self.differences(self._unchecked_drift, y, shrink)
                return as_matrix(J, "jacobian", self.size)
            return self.differences(self.drift, y, shrink)
        J = self.jacobian(y, lambda value: as_matrix(value, "jacobian", self.size))
        sparse = None if isinstance(J, np.ndarray) else to_sparse(J)
        return to_dense(J) if sparse is None else sparse

    def derive_A(self, start: np.ndarray, y: np.ndarray) -> Matrix:
        """The mean Jacobian of f between two states."""
        return mean_jacobian(self.drift, self.drift_jacobian, start, y)

    def _unchecked_drift(self, y: np.ndarray) -> np.ndarray:
        return np.array(self.model.f(y), dtype=float).reshape(self.size)

    def _as_rate(self, value: Any) -> np.ndarray:
        return as_vector(value, "f", self.size)


class Point:
    """A plant at one state. Each quantity is evaluated when first asked for."""

    def __init__(self, plant: Plant, y: np.ndarray) -> None:
        self.plant, self.y = plant, y

    @cached_property
    def A(self) -> Matrix:
        plant = self.plant
        if not plant.has_A:
            return plant.derive_A(np.zeros(plant.size), self.y)
        return plant.A(self.y, lambda value: as_matrix(value, "A", plant.size))

    @cached_property
    def B(self) -> Matrix:
        return self.plant.B(self.y, self._as_input_matrix)

    @cached_property
    def Q(self) -> Matrix:
        return self.plant.Q(self.y, lambda value: as_symmetric(value, "Q", self.plant.size))

    @cached_property
    def R(self) -> Matrix:
        inputs = self.B.shape[1]
        return self.plant.R(self.y, lambda value: as_symmetric(value, "R", inputs))

    @cached_property
    def drift(self) -> np.ndarray:
        return self.plant.drift(self.y) if self.plant.has_f else self.A @ self.y

    @property
    def actuation(self) -> Actuation:
        return self.plant.actuation(self.B, self.R)

    def reduction(self) -> Reduction | None:
        """What the model's `reduce` gives, with its feedback checked at each use."""
        plant = self.plant
        if not plant.reduces:
            return None
        name, inputs = f"{plant.name}.reduce", self.B.shape[1]
        reduce = plant.model.reduce
        reduction = call_checked(name, lambda y: reduce(y) or (), self.y, _as_reduction)
        if reduction is None:
            return None

        def feedback(X: Matrix, y: np.ndarray) -> np.ndarray:
            def as_control(value: Any) -> np.ndarray:
                u, shape = as_array(value, "u"), (inputs, *y.shape[1:])
                if u.shape != shape:
                    raise InputError(f"u must have shape {shape}, not {u.shape}")
                return u

            label = f"the feedback of {name}"
            return call_checked(label, lambda v: reduction.feedback(X, v), y, as_control)

        return Reduction(reduction.equation, feedback)

    def _as_input_matrix(self, value: Any) -> Matrix:
        plant = self.plant
        B = as_matrix(value, "B", plant.size, square=False)
        if plant.inputs is None:
            plant.inputs = B.shape[1]
        elif B.shape[1] != plant.inputs:
            raise InputError(f"B must keep its {plant.inputs} columns, but has shape {B.shape}")
        return B


def _regulator(A: Matrix, weights: Weights) -> Reduction:
    return Reduction(Equation.of(A, weights, 1), lambda X, y: -weights.apply_gain(X, y))


def _as_reduction(value: Any) -> Reduction | None:
    if isinstance(value, tuple) and not value:
        return None
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if not (is_pair and isinstance(value[0], Equation) and callable(value[1])):
        raise InputError("it must be None, or a pair of an sdre.Equation and a function")
    return Reduction(*value)


def _equal(new: Matrix, old: Matrix) -> bool:
    """Whether two matrices are known to be equal. Of operators, that is never known."""
    if type(new) is not type(old) or new.shape != old.shape:
        return False
    if isinstance(new, np.ndarray):
        return new.tobytes() == old.tobytes()
    if isinstance(new, BandedMatrix):
        return np.array_equal(new.diagonals, old.diagonals)
    parts = ("data", "indices", "indptr")
    return sp.issparse(new) and all(np.array_equal(getattr(new, p), getattr(old, p)) for p in parts)
