"""What is simulated: the design model itself, another model, or a function of (t, y, u)."""

from contextlib import suppress
from functools import cached_property, partial
from typing import TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from models.arguments import as_model, initial_state, state_count
from models.evaluation.calls import call_checked
from models.evaluation.derivatives.fixed_steps import (
    ROUGH_STEP,
    directional_derivative,
    one_sided_jacobian,
)
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from models.evaluation.plant import DENSE_STATES, Plant, Point
from models.linear import is_statespace
from models.model import Model
from sdre.controller.gain import THIN
from sdre.simulation.loop.completion import Completion
from sdre.simulation.options import IOSystemLike, PlantFunction, PlantLike
from solvers.equation.constraints import Constraints
from solvers.equation.mass import Mass
from solvers.matrices.operator import Apply, Matrix
from solvers.matrices.scaling import placed
from solvers.matrices.spectrum import has_entries
from solvers.support.arguments import as_vector
from solvers.support.errors import InputError, PlantError


class ModelPlant:
    """E y′ = f(y) + B(y) u, for a model."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.size, self.E = plant, plant.size, plant.E
        self.is_linear = plant.is_linear and plant.has_exact_jacobian
        self.is_time_varying = plant.is_time_varying
        self.scale_for = plant.scale_for

    @cached_property
    def completion(self) -> Completion | None:
        return Completion(self.plant) if self.plant.has_constraints else None

    @cached_property
    def mass(self) -> Mass | Constraints | None:
        """What gives y′ from the right-hand side."""
        return self.completion.constraints if self.completion else self.plant.mass

    def rhs(self, t: float, y: np.ndarray, u: np.ndarray, known: Point | None = None) -> np.ndarray:
        """E y′. An empty u is no input. `known` may be this plant at this state."""
        if known is None or known.y is not y or known.plant is not self.plant:
            known = self.plant.at(y, t)
        return known.rhs(u)

    def jacobians(
        self, t: float, y: np.ndarray, u: np.ndarray, sizes: np.ndarray
    ) -> tuple[Matrix, Matrix]:
        """Approximate derivatives of the right-hand side by y and by u."""
        point = self.plant.at(y, t)
        return self.plant.jacobian_at(point, u), point.B


class FunctionPlant:
    """y′ = function(t, y, u). A large one is taken to have the model's E and pattern."""

    is_linear, is_time_varying, completion = False, True, None

    def __init__(self, function: PlantFunction, design: Plant, size: int) -> None:
        if design.mass is not None:
            remedy = "give plant as a model with its own E"
            design.mass.require_invertible("a plant that gives y′ itself", remedy)
        self._function, self._design, self.size = function, design, size
        self.mass = design.mass if size == design.size else None
        if design.mass is not None and size > max(design.size, DENSE_STATES):
            extra = np.arange(size) >= design.size
            self.mass = Mass(placed(design.E, (size, size)) + sp.diags_array(1.0 * extra), size)
        self.E = None if self.mass is None else self.mass.E

    def scale_for(self, peaks: np.ndarray) -> np.ndarray:
        """How large each state gets. For one beyond the model's, too small a guess is safe."""
        size = self._design.size
        modelled, extra = self._design.scale_for(peaks[:size]), peaks[size:]
        return np.concatenate([modelled, np.where(extra > 0, extra, 1e-3 * modelled.min())])

    def rhs(self, t: float, y: np.ndarray, u: np.ndarray, known: Point | None = None) -> np.ndarray:
        """E y′. An empty u is no input."""
        inputs = self._design.inputs

        def call(state: np.ndarray) -> ArrayLike:
            return self._function(t, state, u.copy() if u.size else np.zeros(inputs))

        rate = call_checked("plant", call, y, lambda value: as_vector(value, "y′", self.size))
        return rate if self.E is None else self.E @ rate

    def jacobians(
        self, t: float, y: np.ndarray, u: np.ndarray, sizes: np.ndarray
    ) -> tuple[Matrix, Matrix]:
        """Approximate derivatives of the right-hand side by y and by u."""
        design, steps = self._design, ROUGH_STEP * (abs(y) + sizes)
        if self.size <= DENSE_STATES:
            J = self._dense_jacobian(partial(self.rhs, t, u=u), y, steps)
        else:
            J = self._sparse_jacobian(t, y, u, steps)
        u = u if u.size else np.zeros(design.inputs)
        step = ROUGH_STEP * (abs(u).max() or 1.0)
        if self.size <= DENSE_STATES or design.inputs <= THIN:
            return J, self._dense_jacobian(partial(self.rhs, t, y), u, np.full(len(u), step))
        # Many inputs are moved all at once. As many further states are taken for their lags.
        effect = np.zeros(self.size)
        with suppress(PlantError):
            by_input = partial(self.rhs, t, y)
            effect = directional_derivative(by_input, u, np.ones(len(u)), step, by_input(u))
        B, shape = design.at(y[: design.size], t).B, (self.size, len(u))
        B = placed(B, shape) if has_entries(B) else sp.csr_array(shape)
        B = sp.diags_array(1.0 * (effect != 0)) @ B
        if self.size == design.size + len(u):
            B += sp.diags_array(effect[design.size :], offsets=-design.size, shape=B.shape)
        return J, B

    def _dense_jacobian(self, function: Apply, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A column is zero where the function fails on both sides of the point."""
        field = VectorField(function, height=self.size)
        pattern = JacobianPattern(len(point), height=self.size)
        return np.nan_to_num(one_sided_jacobian(field, point, steps, pattern), posinf=0, neginf=0)

    def _sparse_jacobian(self, t: float, y: np.ndarray, u: np.ndarray, steps: np.ndarray) -> Matrix:
        """The function's derivatives on the model's pattern, and those by the further states."""
        rhs, modelled = partial(self.rhs, t, u=u), self._design.size
        own, extra = y[:modelled], y[modelled:]
        J = None
        if self._pattern is not None:
            field = VectorField(lambda part: rhs(np.concatenate([part, extra]))[:modelled])
            J = one_sided_jacobian(field, own, steps[:modelled], self._pattern)
        if J is None or not np.isfinite(J.sum()):
            J = self._design.jacobian_at(self._design.at(own, t), u)
        J = placed(J, (self.size, self.size))
        if len(extra) <= THIN:
            columns = self._dense_jacobian(
                lambda part: rhs(np.concatenate([own, part])), extra, steps[modelled:]
            )
            return J + placed(columns, J.shape, 0, modelled) if len(extra) else J
        # Many are moved all at once, which gives the rate at which each relaxes.
        is_extra = np.arange(self.size) >= modelled
        with suppress(PlantError):
            change = directional_derivative(rhs, y, is_extra * steps, 1.0, rhs(y))
            J = J + sp.diags_array(is_extra * change / steps)
        return J

    @cached_property
    def _pattern(self) -> JacobianPattern | None:
        """The pattern of the model's Jacobian and mass, if a few calls difference all of it."""
        design = self._design
        if design.size <= DENSE_STATES:
            return JacobianPattern(design.size)
        shape = design.size, design.size
        mass = sp.eye_array(design.size) if design.E is None else placed(design.E, shape)
        pattern = abs(placed(design.jacobian_at(design.first, None), shape)) + abs(mass)
        is_sparse = np.diff(pattern.indptr).max() <= THIN
        return JacobianPattern(design.size, pattern) if is_sparse else None


TruePlant = ModelPlant | FunctionPlant


def bind(
    model: Model, true: PlantLike | None, y0: ArrayLike | None
) -> tuple[Plant, TruePlant, np.ndarray]:
    """The design plant, the true plant, and the true plant's first state.

    The true plant may have states beyond the model's, such as an actuator's lag. They come last.
    """
    if true is None:
        own = _model_plant(model, initial_state(model, y0))
        return own.plant, own, own.plant.first.y.copy()
    true_plant: TruePlant
    if isinstance(true, Model | type) or is_statespace(true):
        other = as_model(true)
        y = initial_state(other, model.y0 if y0 is None and other.y0 is None else y0)
        true_plant = _model_plant(other, y)
        y, inputs = true_plant.plant.first.y.copy(), true_plant.plant.inputs
        plant = _design_plant(model, y)
    elif not callable(true):
        raise InputError(
            f"plant must be an sdre.Model or a function of (t, y, u), or a python-control system, "
            f"not {type(true).__name__}"
        )
    elif _is_iosystem(true):
        if true.dt or not (true.nstates and hasattr(true, "dynamics")):
            raise InputError(
                "plant must be a continuous-time system with the model's states, from "
                "control.nlsys or control.ss; for sampled control, use sample_period"
            )
        given = initial_state(model, None) if y0 is None else y0
        y = as_vector(given, "y0", true.nstates, fill=True)
        plant = _design_plant(model, y)
        true_plant, inputs = FunctionPlant(true.dynamics, plant, len(y)), true.ninputs
    else:
        is_vector = y0 is not None and np.ndim(y0) == 1 and np.size(y0) > 1
        y = as_vector(y0, "y0", None) if is_vector else initial_state(model, y0)
        plant = _design_plant(model, y)
        true_plant, inputs = FunctionPlant(true, plant, len(y)), plant.inputs
    if inputs != plant.inputs:
        raise InputError(f"plant must have the model's {plant.inputs} inputs, not {inputs}")
    return plant, true_plant, y


def _model_plant(model: Model, y: np.ndarray) -> ModelPlant:
    """The model at y, or at the state beside y that obeys its constraints."""
    true_plant = ModelPlant(Plant(model, y))
    if true_plant.completion is not None:
        true_plant.plant.start_at(true_plant.completion.first_state())
    return true_plant


def _design_plant(model: Model, y: np.ndarray) -> Plant:
    """The model at its part of the true plant's state y."""
    size = state_count(model) or len(y)
    if len(y) < size:
        raise InputError(f"plant must have at least the model's {size} states, but has {len(y)}")
    return Plant(model, y[:size])


def _is_iosystem(value: object) -> TypeGuard[IOSystemLike]:
    """Recognise a python-control system without importing that optional package."""
    return all(hasattr(value, name) for name in ("ninputs", "nstates", "dt"))
