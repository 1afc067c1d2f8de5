"""What is simulated: the design model itself, another model, or a function of (t, y, u)."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from models.arguments import as_model, initial_state, state_count
from models.evaluation.calls import call_checked
from models.evaluation.derivatives.field import Field
from models.evaluation.derivatives.one_sided import refined_quotients
from models.evaluation.derivatives.stencil import Stencil
from models.evaluation.plant import DENSE_STATES, Plant, Point
from models.faults import PlantError
from models.linear import is_statespace
from models.model import Model
from sdre.controller.gain import THIN
from solvers.equation.mass import Mass
from solvers.matrices.operator import Matrix, times
from solvers.matrices.scaling import placed
from solvers.matrices.spectrum import has_entries
from solvers.support.arguments import as_vector
from solvers.support.errors import InputError

# The share of a state's size by which a function is moved to find its slope.
STEP = 1e-7


class ModelProcess:
    """E y′ = f(y) + B(y) u, for a model."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.size, self.E, self.mass = plant, plant.size, plant.E, plant.mass
        self.is_linear = plant.is_linear and plant.has_exact_jacobian
        self.is_time_varying = plant.is_time_varying
        self.scale_for = plant.scale_for

    def force(
        self, t: float, y: np.ndarray, u: np.ndarray, known: Point | None = None
    ) -> np.ndarray:
        """E y′. An empty u is no input. `known` may be this plant at this state."""
        point = self._at(t, y, known)
        return point.drift + times(point.B, u) if u.size else point.drift

    def slopes(
        self, t: float, y: np.ndarray, u: np.ndarray, sizes: np.ndarray, known: Point | None = None
    ) -> tuple[Matrix, Matrix]:
        """About the derivatives of the force by y and by u."""
        point = self._at(t, y, known)
        return self.plant.jacobian_at(point, u), point.B

    def _at(self, t: float, y: np.ndarray, known: Point | None) -> Point:
        fits = known is not None and known.plant is self.plant and known.y is y
        return known if known and fits else self.plant.at(y, t)


class FunctionProcess:
    """y′ = function(t, y, u). A large one is taken to have the model's E and pattern."""

    is_linear, is_time_varying = False, True

    def __init__(self, function: Callable[..., Any], design: Plant, size: int) -> None:
        self._function, self._design, self.size = function, design, size
        self.mass = design.mass if size == design.size else None
        if design.mass is not None and size > max(design.size, DENSE_STATES):
            extra = np.arange(size) >= design.size
            self.mass = Mass(placed(design.E, (size, size)) + sp.diags_array(1.0 * extra), size)
        self.E = None if self.mass is None else self.mass.E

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
        design, steps = self._design, STEP * (abs(y) + sizes)
        force = partial(self.force, t, u=u)
        if self.size <= DENSE_STATES:
            J = _differences(force, y, steps)
        else:
            J = self._sparse_slope(force, design.at(y[: design.size], t), y, u, steps)
        u = u if u.size else np.zeros(design.inputs)
        step = STEP * (abs(u).max() or 1.0)
        if self.size <= DENSE_STATES or design.inputs <= THIN:
            return J, _differences(partial(self.force, t, y), u, np.full(len(u), step))
        # Many inputs are moved all at once. As many further states are taken for their lags.
        effect = _differences(
            lambda move: self.force(t, y, u + move), np.zeros(1), np.full(1, step)
        )[:, 0]
        B, shape = design.at(y[: design.size], t).B, (self.size, len(u))
        B = placed(B, shape) if has_entries(B) else sp.csr_array(shape)
        B = sp.diags_array(1.0 * (effect != 0)) @ B
        if self.size == design.size + len(u):
            B += sp.diags_array(effect[design.size :], offsets=-design.size, shape=B.shape)
        return J, B

    def _sparse_slope(
        self,
        force: Callable[[np.ndarray], np.ndarray],
        point: Point,
        y: np.ndarray,
        u: np.ndarray,
        steps: np.ndarray,
    ) -> Matrix:
        """The function's own slopes on the model's pattern, and those by the further states."""
        seen = self._design.size
        own, extra = y[:seen], y[seen:]
        J = None
        if self._stencil is not None:
            field = Field(lambda part: force(np.concatenate([part, extra]))[:seen])
            J = self._stencil.rough_jacobian(field, own, steps[:seen])
        J = placed(self._design.jacobian_at(point, u) if J is None else J, (self.size, self.size))
        if len(extra) <= THIN:
            columns = _differences(
                lambda part: force(np.concatenate([own, part])), extra, steps[seen:]
            )
            return J + sp.hstack([sp.csr_array((self.size, seen)), sp.csr_array(columns)], "csr")
        # Many are moved all at once, which gives the rate at which each relaxes.
        is_extra = np.arange(self.size) >= seen
        with suppress(PlantError):
            J = J + sp.diags_array(is_extra * (force(y + is_extra * steps) - force(y)) / steps)
        return J

    @cached_property
    def _stencil(self) -> Stencil | None:
        """The pattern of the model's Jacobian and mass, if a few calls difference all of it."""
        design = self._design
        if design.size <= DENSE_STATES:
            return Stencil(design.size)
        shape = design.size, design.size
        mass = sp.eye_array(design.size) if design.E is None else placed(design.E, shape)
        pattern = abs(placed(design.jacobian_at(design.first, None), shape)) + abs(mass)
        is_sparse = np.diff(pattern.indptr).max() <= THIN
        return Stencil(design.size, pattern) if is_sparse else None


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
            f"plant must be an sdre.Model or a function of (t, y, u), or a python-control system, "
            f"not {type(true).__name__}"
        )
    if is_model:
        true = as_model(true)
        y0 = initial_state(true, model.y0 if y0 is None and true.y0 is None else y0)
    elif _is_iosystem(true):
        _check_iosystem(true)
        given = initial_state(model, None) if y0 is None else y0
        y0 = as_vector(given, "y0", true.nstates, fill=True)
    elif np.ndim(y0) == 1 and np.size(y0) > 1:
        y0 = as_vector(y0, "y0", None)
    else:
        y0 = initial_state(model, y0)
    size = state_count(model) or len(y0)
    if len(y0) < size:
        raise InputError(f"plant must have at least the model's {size} states, but has {len(y0)}")
    plant = Plant(model, y0[:size])
    process: Process
    if is_model:
        process = ModelProcess(Plant(true, y0))
        inputs = process.plant.inputs
    elif _is_iosystem(true):
        process, inputs = FunctionProcess(true.dynamics, plant, len(y0)), true.ninputs
    else:
        process, inputs = FunctionProcess(true, plant, len(y0)), plant.inputs
    if inputs != plant.inputs:
        raise InputError(f"plant must have the model's {plant.inputs} inputs, not {inputs}")
    return plant, process, y0


def true_state_count(true: Any) -> int | None:
    """The number of states of a `plant`, if it says so."""
    return state_count(true) if isinstance(true, Model) else getattr(true, "nstates", None)


def _is_iosystem(value: Any) -> bool:
    """Recognise a python-control system without importing that optional package."""
    return all(hasattr(value, name) for name in ("ninputs", "nstates", "dt"))


def _check_iosystem(system: Any) -> None:
    if system.dt or not (system.nstates and hasattr(system, "dynamics")):
        raise InputError(
            "plant must be a continuous-time system with the model's states, from control.nlsys or "
            "control.ss; for sampled control, use sample_period"
        )


def _differences(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Forward differences. A column stays zero where the step leaves the function's domain."""
    value = function(point)

    def quotients(steps: np.ndarray) -> np.ndarray:
        slopes = np.zeros((len(value), len(point)))
        for column, moved in enumerate(point + np.diag(steps)):
            with suppress(PlantError):
                slopes[:, column] = (function(moved) - value) / steps[column]
        return slopes.ravel()

    columns = np.tile(np.arange(len(point)), len(value))
    return refined_quotients(quotients, point, steps, columns).reshape(len(value), -1)
