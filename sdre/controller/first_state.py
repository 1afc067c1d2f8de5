"""A state to bind a controller at, when none has been measured."""

from contextlib import suppress

import numpy as np

from models.evaluation.plant import Plant
from sdre.controller.design import Design
from sdre.controller.reference.reference import filled
from solvers.support.arguments import as_vector
from solvers.support.errors import InputError


def guessed_state(design: Design, measurements: int | None) -> np.ndarray:
    """A state at which the plant is defined."""
    model, observer = design.model, design.observer
    shape = np.shape(observer.C) if observer else ()
    size = model.state_size or (shape[-1] if shape else measurements)
    if size is None:
        raise InputError("inputs is needed, since the model does not say how many states")
    rests = [filled(design.set_point, value) for value in (0.0, 1.0)]
    for given in (observer and observer.y0, model.y0, *rests, 0.0):
        with suppress(InputError), np.errstate(all="ignore"):
            y = as_vector(given, "y", size, fill=True)
            Plant(model, y)
            return y
    return np.ones(size)
