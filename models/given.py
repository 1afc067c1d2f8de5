"""From what a user passes to a model, its first state and its equilibrium."""

from typing import Any

import numpy as np

from models.evaluation.equilibrium import Origin, SetPoint
from models.evaluation.members import is_function
from models.evaluation.plant import Plant
from models.faults import PlantError
from models.linear import LinearModel, is_statespace
from models.model import Model
from solvers.arguments import as_array, as_vector, check_count
from solvers.errors import InputError


def as_model(model: Any) -> Model:
    """The model itself, or a state-space system as a linear model."""
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"model must be an instance: write {model.__name__}()")
    if not isinstance(model, Model):
        if not is_statespace(model):
            raise InputError(
                f"model must be an sdre.Model or a control.StateSpace, not {type(model).__name__}"
            )
        return LinearModel.from_statespace(model)
    for name in "BQR":
        if getattr(model, name, None) is None:
            raise PlantError(
                f"{type(model).__name__} must define {name}, as a constant or a method of y; "
                f"{name} = 1.0 stands for the identity"
            )
    return model


def initial_state(model: Model, y0: Any) -> np.ndarray:
    """The state given, or else the model's own."""
    y0 = model.y0 if y0 is None else y0
    if y0 is None:
        raise InputError(f"y0 is needed, since {type(model).__name__} has no initial state")
    if is_function(y0):
        raise InputError("y0 must be a vector, not a function")
    if model.state_size is not None:
        check_count("state_size", model.state_size)
    layout = model.plot_layout
    if isinstance(layout, dict) and "shape" in layout and not hasattr(y0, "toarray"):
        y0 = as_array(y0, "y0")
        y0 = y0.ravel() if np.array_equal(y0.shape, layout["shape"]) else y0
    return as_vector(y0, "y0", model.state_size, fill=True)


def equilibrium_of(model: Model, y: np.ndarray, set_point: Any) -> Origin:
    """Bind a model to states like y, check it there, and find where it is to come to rest."""
    plant = Plant(model, y)
    return Origin(plant) if set_point is None else SetPoint(plant, set_point)
