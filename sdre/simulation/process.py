"""What is simulated: the design model itself, another model, or a function of (t, y, u)."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from models.evaluation.calls import call_checked
from models.evaluation.members import is_function
from models.evaluation.plant import DENSE_STATES, Plant, Point
from models.faults import PlantError
from models.given import as_model, initial_state
from models.linear import is_statespace
from models.model import Model
from solvers.arguments import as_vector
from solvers.errors import InputError
from solvers.matrices.convert import to_sparse
from solvers.matrices.operator import Matrix

# The share of a state's size by which a function is moved to find its slope.
STEP = 1e-7


class ModelProcess:
    """E y′ = f(y) + B(y) u, for a model."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.size, self.E, self.mass = plant, plant.size, plant.E, plant.mass
        self.is_linear, self.is_time_varying = plant.is_linear, plant.is_time_varying
        self.scale_for = plant.scale_for

    def force(
        self, t: float, y: np.ndarray, u: np.ndarray, known: Point | None = None
    ) -> np.ndarray:
        """E y′. An empty u is no input. `known` may be this plant at this state."""
        point = self._at(t, y, known)
        return point.drift + point.B @ u if u.size else point.drift

    def slopes(
        self, t: float, y: np.ndarray, u: np.ndarray, sizes: np.ndarray, known: Point | None = None
    ) -> tuple[Matrix, Matrix]:
        """About the derivatives of the force by y and by u."""
        point = self._at(t, y, known)
        # A model's own `jacobian` may hold only the stiff part.
        has_exact = self.is_linear and not isinstance(point.A, LinearOperator)
        return point.A if has_exact else self.plant.jacobian_at(point, u), point.B

    def _at(self, t: float, y: np.ndarray, known: Point | None) -> Point:
        fits = known is not None and known.plant is self.plant and known.y is y
        return known if known and fits else self.plant.at(y, t)


class FunctionProcess:
    """y′ = function(t, y, u). For a large one, the model's E and Jacobian steer the solves."""

    is_linear, is_time_varying = False, True

    def __init__(self, function: Callable[..., Any], design: Plant, size: int) -> None:
        self._function, self._design, self.size = function, design, size
        self.E, self.mass = (design.E, design.mass) if size == design.size else (None, None)

    def scale_for(self, peaks: np.ndarray) -> np.ndarray:
        """How large each state gets. For one beyond the model's, too small a guess is safe."""
        seen, extra = self._design.scale_for(peaks[: self._design.size]), peaks[self._design.size :]
        return np.concatenate([seen, np.where(extra > 0, extra, 1e-3 * seen.min())])

    def force(
        self, t: float, y: np.ndarray, u: np.ndarray, known: Point | None = None
    ) -> np.ndarray:
        """E y′. An empty u is no input."""
        inputs = self._design.inputs

        def call(state: np.ndarray) -> Any:
            return self._function(t, state, u.copy() if u.size else np.zeros(inputs))

        rate = call_checked("plant", call, y, lambda value: as_vector(value, "y′", self.size))
        return rate if self.E is None else self.E @ rate

    def slopes(
        self, t: float, y: np.ndarray, u: np.ndarray, sizes: np.ndarray, known: Point | None = None
    ) -> tuple[Matrix, Matrix]:
        """About the derivatives of the force by y and by u."""
        design = self._design
        if self.size <= DENSE_STATES:
            J = _differences(lambda state: self.force(t, state, u), y, STEP * (abs(y) + sizes))
            steps = np.full(len(u), STEP * (abs(u).max(initial=0.0) or 1.0))
            return J, _differences(lambda v: self.force(t, y, v), u, steps)
        point = design.at(y[: design.size], t)
        shapes = (self.size, self.size), (self.size, design.inputs)
        return _padded(design.jacobian_at(point, u), shapes[0]), _padded(point.B, shapes[1])


Process = ModelProcess | FunctionProcess


def bind(model: Model, true: Any, y0: Any) -> tuple[Plant, Process, np.ndarray]:
    """The design plant, what is simulated, and its first state.

    The true plant may have states beyond the model's, such as an actuator's lag. They come last.
    """
    if true is None:
        y0 = initial_state(model, y0)
        plant = Plant(model, y0)
        return plant, ModelProcess(plant), y0
    is_model = isinstance(true, Model | type) or is_statespace(true)
    if not (is_model or callable(true)):
        raise InputError(
            f"plant must be an sdre.Model or a function of (t, y, u), not {type(true).__name__}"
        )
    if is_model:
        true = as_model(true)
        y0 = initial_state(true, model.y0 if y0 is None and true.y0 is None else y0)
    elif np.ndim(y0) == 1 and np.size(y0) > 1:
        y0 = as_vector(y0, "y0", None)
    else:
        y0 = initial_state(model, y0)
    size = _states_of(model) or len(y0)
    if len(y0) < size:
        raise InputError(f"plant must have at least the model's {size} states, but has {len(y0)}")
    plant = Plant(model, y0[:size])
    if not is_model:
        return plant, FunctionProcess(true, plant, len(y0)), y0
    other = Plant(true, y0)
    if other.inputs != plant.inputs:
        raise InputError(f"plant must have the model's {plant.inputs} inputs, not {other.inputs}")
    return plant, ModelProcess(other), y0


def _states_of(model: Model) -> int | None:
    """The number of states, where the model or one of its constant members fixes it."""
    members: tuple[Any, ...] = (model.state_names, model.A, model.B, model.Q)
    shapes = [np.shape(member) for member in members if not is_function(member)]
    if np.ndim(model.y0):
        shapes.append((np.size(model.y0),))
    return model.state_size or next((shape[0] for shape in shapes if shape), None)


def _differences(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Forward differences. A column stays zero where the step leaves the function's domain."""
    value = function(point)
    slopes = np.zeros((len(value), len(point)))
    for column, moved in enumerate(point + np.diag(steps)):
        with suppress(PlantError):
            slopes[:, column] = (function(moved) - value) / steps[column]
    return slopes


def _padded(matrix: Any, shape: tuple[int, int]) -> sp.csr_array:
    sparse = to_sparse(matrix)
    if sparse is None:
        return sp.csr_array(shape)
    padded = sp.csr_array(sparse, copy=True)
    padded.resize(shape)
    return padded
