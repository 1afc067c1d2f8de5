"""The SDRE controller, for a loop of the user's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.given import as_model, equilibrium_of
from models.model import Model
from sdre.controller.feedback import Feedback
from solvers.arguments import as_vector
from solvers.base import Solver
from solvers.errors import InputError
from solvers.registry import get_solver
from solvers.solution import Solution


class Controller:
    """The feedback u = −R⁻¹ Bᵀ X(y) y, where X(y) solves the Riccati equation frozen at y.

    Call it with a state to get the input. Each solve starts from the last one, and an equation
    that has not changed is not solved again. The first state fixes the number of states, and
    the plant and the options are checked then.

    Parameters
    ----------
    model
        The plant: a `Model`, or a ``control.StateSpace``, for which Q = CᵀC and R = I.
    solver
        A backend's name, or a `Solver` object with its options.
    set_point
        The state to steer to, or one number for all its entries. The constant input that holds
        it is added to the feedback, and a state that no input can hold is refused.
    limits
        A number c for −c ≤ u ≤ c, or a pair (low, high) of numbers, vectors or None.
    fixed_gain
        Use the LQR gain at the equilibrium for every state.
    hold_gain
        Where an equation cannot be solved, use the last good gain rather than raise.

    Examples
    --------
    >>> from sdre import VanDerPol
    >>> Controller(VanDerPol(), limits=1.0)([0.0, 2.0])
    array([-1.])
    """

    def __init__(
        self,
        model: Model,
        solver: str | Solver = "auto",
        *,
        set_point: ArrayLike | None = None,
        limits: Any = None,
        fixed_gain: bool = False,
        hold_gain: bool = False,
    ) -> None:
        self._model, self._set_point = as_model(model), set_point
        self._options = get_solver(solver), limits, fixed_gain, hold_gain
        self._feedback: Feedback | None = None

    def __call__(self, y: ArrayLike) -> np.ndarray:
        """Return the input, a vector of length m, for the state y."""
        if self._feedback is None:
            self._feedback = self._bind(as_vector(y, "y", self._model.state_size))
        plant = self._feedback.equilibrium.plant
        return self._feedback(plant.at(as_vector(y, "y", plant.size)))

    @property
    def solution(self) -> Solution | None:
        """The solution behind the last input, or None before the first."""
        return self._feedback.solution if self._feedback else None

    @property
    def held_gains(self) -> int:
        """How many inputs came from the last good gain, under `hold_gain`."""
        return self._feedback.held_gains if self._feedback else 0

    def to_iosystem(
        self,
        *,
        inputs: int | Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        name: str | None = None,
    ) -> Any:
        """Return the controller as a static python-control system, for ``control.interconnect``.

        Parameters
        ----------
        inputs
            The names of the signals that carry the plant's state, or their number, for y[0],
            y[1], … It is needed only if the model has neither `state_size` nor `y0`.
        outputs
            The names of the plant's inputs. By default u[0], u[1], …
        name
            The system's name.
        """
        try:
            import control
        except ImportError:
            raise InputError("to_iosystem needs python-control: pip install control") from None

        if inputs is None:
            if self._model.state_size is None and self._model.y0 is None:
                raise InputError("inputs is needed, since the model does not say how many states")
            inputs = self._model.state_size or np.size(self._model.y0)
        states = _signals(inputs, "y")
        rest = 0.0 if self._set_point is None else self._set_point
        count = len(self(as_vector(rest, "set_point", len(states), fill=True)))
        controls = _signals(count if outputs is None else outputs, "u")
        if len(controls) != count:
            raise InputError(f"outputs must have {count} names, not {len(controls)}")
        return control.nlsys(
            None, lambda t, x, y, params: self(y), inputs=states, outputs=controls, name=name
        )

    def _bind(self, y: np.ndarray) -> Feedback:
        return Feedback(equilibrium_of(self._model, y, self._set_point), *self._options)


def _signals(names: Any, prefix: str) -> list[str]:
    if isinstance(names, int | np.integer):
        return [f"{prefix}[{i}]" for i in range(names)]
    return [names] if isinstance(names, str) else list(names)
