"""What replaces those methods of sdre's own models that check numbers as they go."""

from collections.abc import Callable

import numpy as np

from models.evaluation.mechanics import Mechanics
from models.evaluation.members import FunctionMember, ModelBase, is_function
from models.model import Model
from sdre.codegen.tracing.arrays import array
from sdre.codegen.tracing.sparse import densified


def member_value(model: ModelBase, name: str, y: np.ndarray, t: float) -> object:
    return FunctionMember(model, name).at(t)(y.copy())


def in_shape(shape: tuple[int, ...], value: np.ndarray) -> np.ndarray:
    """A scalar stands for a multiple of the identity, and a vector for a row or a column."""
    if value.ndim == 0 and len(shape) == 2:
        return np.diag(np.repeat(value, shape[0]))
    return value.reshape(shape)


def _default_drift(self: Model, y: np.ndarray, t: float = 0.0) -> np.ndarray:
    y = array(y)
    return in_shape((len(y), -1), array(densified(member_value(self, "A", y, t)))) @ y


def _mechanical_member(self: Mechanics, name: str, y: np.ndarray, t: float) -> np.ndarray:
    given, count = self.given[name], len(y) // 2
    value = member_value(self, name, array(y), t) if is_function(given) else given
    entries = array(0.0 if value is None else densified(value))
    if name == "f":
        return array(np.broadcast_to(entries.ravel(), count))
    return array(in_shape((count, -1), entries))


def _mechanical_drift(self: Mechanics, y: np.ndarray, t: float) -> np.ndarray:
    """The original skips a product with a zero vector, which would lose its derivative there."""
    return self.state_matrix(y, t) @ y + self.remainder(np.zeros(len(y)), y, t)


METHODS: dict[object, Callable[..., np.ndarray]] = {
    Model.f: _default_drift,
    Mechanics.value: _mechanical_member,
    Mechanics.drift: _mechanical_drift,
}
