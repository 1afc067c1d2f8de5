"""`trim`: an equilibrium, and the input that holds it."""

import numpy as np
from numpy.typing import ArrayLike

from models.arguments import ModelLike, as_model, state_count
from models.evaluation.equilibria.outputs import output_equilibrium, within_bounds
from models.evaluation.equilibria.targets import SetPoint
from models.evaluation.equilibria.trim import PartialState, as_entries, equilibrium, starts
from models.evaluation.plant import Plant
from models.model import Model
from sdre.controller.actuation.limits import Limits, LimitsLike, as_limits
from sdre.controller.reference.output import Output, with_gaps
from solvers.support.arguments import as_vector
from solvers.support.errors import InputError, PlantError


def trim(
    model: ModelLike,
    y: PartialState | Output,
    *,
    guess: ArrayLike | None = None,
    limits: LimitsLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the equilibrium with the given entries, and the constant input that holds it.

    Entries that were rounded are moved to the equilibrium beside them, with a warning. A
    time-varying plant is taken at t = 0.

    Parameters
    ----------
    model : Model or control.StateSpace
        The plant.
    y : array_like of shape (n,), or Output
        The state, with None for each entry that is free; or an `Output` with a constant value.
    guess : array_like, shape (n,), optional
        A state from which to seek the free entries, where there are several equilibria. By
        default they are sought from 0, and failing that from the model's `y0`.
    limits : float, array_like or dict, optional
        Those of the inputs, in any form that `Controller` takes.

    Returns
    -------
    y : ndarray, shape (n,)
        The equilibrium.
    u : ndarray, shape (m,)
        Among the inputs that hold y within the limits, the one of least uᵀRu.

    Raises
    ------
    InputError
        If there is no such equilibrium, or no such input.

    Notes
    -----
    A rounded entry, such as 8.4853 for √72, may move by a unit of its last digit, kept between 0.1
    % and 2 % of the entry. Round numbers such as 0.5 are the last to move, and zeros stay.

    Above 200 states, a plant whose A(y) is dense or an operator needs `sparsity`. Without it, only
    an exact equilibrium is accepted.

    Examples
    --------
    >>> import sdre
    >>> sdre.trim(sdre.VanDerPol(), [0.5, None])
    (array([0.5, 0. ]), array([0.5]))
    >>> heater_and_cooler = sdre.LinearModel(-1.0, [[1, -1]], 1.0)
    >>> sdre.trim(heater_and_cooler, 1.0, limits={"low": 0})
    (array([1.]), array([1., 0.]))
    """
    model = as_model(model)
    if isinstance(y, Output):
        size = y.states or state_count(model) or np.size(np.array(y.value, object))
        wanted, is_free = np.zeros(size), np.ones(size, bool)
    else:
        wanted, is_free = as_entries(y, "y", model.state_size)
    if guess is None:
        fits = model.y0 is not None and np.size(model.y0) in (1, len(wanted))
        candidates = list(starts(wanted, is_free, np.ravel(model.y0) if fits else None))
    else:
        candidates = [np.where(is_free, as_vector(guess, "guess", len(wanted), fill=True), wanted)]
    with np.errstate(all="ignore"):
        plant = _first_defined(model, candidates)
        state = None if isinstance(y, Output) else equilibrium(plant, is_free, candidates, "y")

        def held(bounds: Limits | None) -> SetPoint:
            if state is not None:
                return SetPoint(plant, within_bounds(plant, state, is_free, bounds), bounds)
            assert isinstance(y, Output)
            if callable(y.value) or isinstance(y.value, dict):
                raise InputError("y must be constant, since an equilibrium does not move")
            C = y.rows(plant.size, "y")
            value = with_gaps(y.value, "y's value", len(C))
            found = output_equilibrium(plant, C, value, candidates, bounds, "y")
            return SetPoint(plant, found, bounds)

        chosen = None if limits is None else as_limits(limits, plant.inputs, lambda b: held(b).u)
        target = held(chosen)
    return target.y, target.u


def _first_defined(model: Model, candidates: list[np.ndarray]) -> Plant:
    """The plant at the first of these states where it is defined. Those before it are dropped."""
    while True:
        try:
            return Plant(model, candidates[0])
        except PlantError:
            del candidates[0]
            if not candidates:
                raise
