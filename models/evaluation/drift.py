"""A model's f, with its Jacobian and the A(y) derived from it."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import cast

import numpy as np

from models.evaluation.derivatives.central import CentralDifferences
from models.evaluation.derivatives.mean_jacobian import MeanJacobian
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from models.evaluation.members import FunctionMember, MatrixMember, ModelBase
from solvers.matrices.convert import as_matrix, to_entries
from solvers.matrices.operator import Matrix
from solvers.support.arguments import FLOAT, as_array, as_vector, require_double
from solvers.support.errors import InputError, PlantError

# How far f of several states at once may lie from f of each, relative to its terms.
AGREEMENT = 1e-10


class Drift:
    """The model's f. A vectorised one takes states as the columns of an array."""

    def __init__(self, model: ModelBase, size: int) -> None:
        self._model, self._size = model, size
        self.method = FunctionMember(model, "f")
        self._given = MatrixMember(model, "jacobian", lambda J: as_matrix(J, "jacobian", size))
        self.has_jacobian = model._member("jacobian") is not None
        self.is_vectorized = bool(model._member("vectorized"))
        self._needs_columns = self.is_vectorized
        self._is_batch_checked = not self.is_vectorized

    def __call__(self, y: np.ndarray, t: float) -> np.ndarray:
        if not self._is_batch_checked:
            self._check_batch(y, t)
        return self.method(y[:, None] if self._needs_columns else y, t, self._as_rate)

    def field(self, t: float) -> VectorField:
        f = self.method.at(t)
        if not self.is_vectorized:
            return VectorField(lambda y: self(y, t), f)
        return VectorField(
            lambda y: self(y, t),
            lambda y: self._as_columns(f(y[:, None]), 1),
            lambda points: self._as_columns(f(points.T.copy()), len(points)).T,
        )

    def jacobian(self, y: np.ndarray, t: float) -> Matrix:
        """The model's own, or else by differences: an array or a sparse array."""
        if not self.has_jacobian:
            return self._differences.jacobian(self.field(t), y)
        return to_entries(self._given(y, t))

    def mean_jacobian(self, start: np.ndarray, y: np.ndarray, t: float) -> Matrix:
        field = self.field(t)
        field.jacobian = partial(self.jacobian, t=t) if self.has_jacobian else None
        return self._mean(field, start, y)

    @cached_property
    def pattern(self) -> JacobianPattern:
        if self._model.sparsity is None:
            return JacobianPattern(self._size)
        sparsity = as_matrix(self._model.sparsity, "sparsity", self._size)
        return JacobianPattern(self._size, to_entries(sparsity))

    @cached_property
    def _differences(self) -> CentralDifferences:
        return CentralDifferences(self.pattern)

    @cached_property
    def _mean(self) -> MeanJacobian:
        return MeanJacobian(None if self.has_jacobian else self._differences)

    def _as_rate(self, value: object) -> np.ndarray:
        if type(value) is not np.ndarray or value.dtype is not FLOAT:
            require_double(value, "f", "its differences and the integrator's tolerance")
            if self._needs_columns:
                value = self._as_columns(value, 1)
        return as_vector(value, "f", self._size)

    def _as_columns(self, value: object, count: int) -> np.ndarray:
        """An n × count array. In a list of rows, a constant row may be one number."""
        try:
            try:
                columns = np.asarray(value, float)
            except ValueError:
                rows = cast(Iterable, value)
                columns = np.array([np.broadcast_to(row, count) for row in rows], float)
        except (TypeError, ValueError):
            raise InputError(f"f must hold {self._size} rows of {count} numbers") from None
        is_vector = 1 in (self._size, count) and columns.size == self._size * count
        if columns.shape != (self._size, count) and not is_vector:
            raise InputError(
                f"with vectorized=True, f must have the shape {(self._size, count)} of its "
                f"argument, not {columns.shape}"
            )
        return columns.reshape(self._size, count)

    def _check_batch(self, y: np.ndarray, t: float) -> None:
        """Refuse an f that mixes up its columns, and learn whether it takes a plain vector."""
        rate = self.method(y[:, None], t, self._as_rate)
        f, count = self.method.at(t), 2 if self._size == 3 else 3
        alone = VectorField(lambda state: self._as_columns(f(state[:, None]), 1))
        sizes = np.where(y != 0, y, np.abs(y).max() or 1e-3)
        points = y + sizes * np.random.default_rng(0).uniform(0, 0.1, (count, self._size))
        expected = alone.at(points)
        if not np.isfinite(expected).all():
            points, expected = np.tile(y, (count, 1)), np.tile(rate, (count, 1))
        found = self.method(points.T, t, lambda v: as_array(self._as_columns(v, count), "f")).T
        allowed = AGREEMENT * np.abs(expected) + alone.spread(points[0], AGREEMENT * sizes)
        if (np.abs(found - expected) > allowed).any():
            raise PlantError(
                f"{self.method.label} gives other values for several states at once than for "
                "each alone; with vectorized=True every column is a state, so give axis=0 to "
                "any sum or norm"
            )
        from_vectors = VectorField(alone.checked, f).at(points)
        self._needs_columns = not (np.abs(from_vectors - expected) <= allowed).all()
        self._is_batch_checked = True
