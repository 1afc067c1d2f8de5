"""From what a user passes to a model and its first state."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.evaluation.members import is_function
from models.linear import LinearModel, StateSpaceLike, is_statespace
from models.model import Model
from solvers.support.arguments import as_array, as_vector, check_count
from solvers.support.errors import InputError, PlantError

ModelLike = Model | StateSpaceLike


def as_model(model: object) -> Model:
    """The model itself, or a state-space system as a linear model."""
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"model must be an instance: write {model.__name__}()")
    if not isinstance(model, Model):
        if not is_statespace(model):
            raise InputError(
                f"model must be an sdre.Model or a control.StateSpace, not {type(model).__name__}"
            )
        return LinearModel.from_statespace(model)
    owner = type(model).__name__
    has_C = model._member("C") is not None
    for name in "BR" if has_C else "BQR":
        if model._member(name) is None:
            raise PlantError(
                f"{owner} must define {name}, as a constant or a method of y; "
                f"{name} = 1.0 stands for the identity"
            )
    if has_C and model._member("Q") is not None:
        raise PlantError(f"{owner} defines both Q and C, which stands for Q = CᵀC; keep one")
    if is_function(model._member("E")):
        raise PlantError(
            f"{owner}.E must be a constant matrix; if the mass depends on the state, solve with "
            "it inside f and B"
        )
    return model


def initial_state(model: Model, y0: ArrayLike | None) -> np.ndarray:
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


def state_count(model: Model) -> int | None:
    """The number of states, where the model or one of its constant members fixes it."""
    constants: dict[str, Any] = {name: model._member(name) for name in "ABQESC"}
    # The states are the columns of C, and the rows of the others.
    sizes = [
        shape[-1 if name == "C" else 0]
        for name, member in {"names": model.state_names, **constants}.items()
        if not is_function(member) and (shape := np.shape(member))
    ]
    if np.ndim(model.y0):
        sizes.append(np.size(model.y0))
    return model.state_size or next(iter(sizes), None)
