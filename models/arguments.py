"""From what a user passes to a model, its first state and its equilibrium."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.evaluation.equilibria.trim import PartialState, as_entries, equilibrium, starts
from models.evaluation.members import is_function
from models.evaluation.plant import Plant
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


def trim(
    model: ModelLike, y: PartialState, *, guess: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the equilibrium with the given entries, and the constant input that holds it.

    Entries that were rounded are moved to the equilibrium beside them, with a warning. If there
    is none, the `InputError` names the nearest. A time-varying plant is taken at t = 0.

    Parameters
    ----------
    model
        The plant.
    y
        The state, with None for each entry that is free.
    guess
        A state from which to seek the free entries, where there are several equilibria. By
        default they are sought from 0, and failing that from the model's `y0`.

    Examples
    --------
    >>> from sdre import VanDerPol
    >>> trim(VanDerPol(), [0.5, None])
    (array([0.5, 0. ]), array([0.5]))
    """
    model = as_model(model)
    wanted, is_free = as_entries(y, "y", model.state_size)
    if guess is None:
        fits = model.y0 is not None and np.size(model.y0) in (1, len(wanted))
        candidates = list(starts(wanted, is_free, np.ravel(model.y0) if fits else None))
    else:
        candidates = [np.where(is_free, as_vector(guess, "guess", len(wanted), fill=True), wanted)]
    with np.errstate(all="ignore"):
        while True:
            try:
                plant = Plant(model, candidates[0])
            except PlantError:
                del candidates[0]
                if not candidates:
                    raise
            else:
                return equilibrium(plant, is_free, candidates, "y")
