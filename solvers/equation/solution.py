"""What a solver returns, and the state that it carries to the next solve."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from solvers.equation.state import (
    Elimination,
    ErrorEstimate,
    HiddenModes,
    Regularisation,
    Reordering,
    Scaling,
    SecondOrderForm,
)
from solvers.matrices.operator import Matrix
from solvers.support.errors import InputError

T = TypeVar("T")
# K itself, or the call that computes it when it is first asked for.
LazyGain: TypeAlias = Matrix | partial[Matrix]


class SolverState(NamedTuple):
    """All that a solve reuses from its guess, apart from X. Each part is checked before use.

    Attributes
    ----------
    backend
        The backend's own state, in a class of its own. Read it with `backend_state`.
    elimination, scaling
        The penalised states that were found, and the diagonal scaling that was chosen.
    transformed
        The description of the transforms applied, and the solution of the equation they led to.
    error, row_error
        The latest a posteriori estimates of the error of X, and of its worst row.
    reason
        Why `auto` chose the backend. It is None if the backend was named.
    hidden_modes
        The modes that a strong solution leaves alone.
    reordering
        The numbering of the states that `auto` chose for the backend, if not the user's.
    regularisation
        What a singular E was replaced by.
    second_order
        The first-order form of a mechanical plant that was recognised.
    """

    backend: object = None
    elimination: Elimination | None = None
    scaling: Scaling | None = None
    transformed: "tuple[str, Solution] | None" = None
    error: ErrorEstimate | None = None
    row_error: float | None = None
    reason: str | None = None
    hidden_modes: HiddenModes | None = None
    reordering: Reordering | None = None
    regularisation: Regularisation | None = None
    second_order: SecondOrderForm | None = None


COLD_START = SolverState()


@dataclass(frozen=True, eq=False, init=False)
class Solution:
    """A stabilising solution that met its tolerance.

    The gain is an array if X is one or there are at most 64 inputs, and otherwise an operator.

    Attributes
    ----------
    X : ndarray or LinearOperator, shape (n, n)
        An array from `dense`; otherwise a LinearOperator with a `toarray` method.
    K : ndarray or LinearOperator, shape (m, n)
        The gain of u = −Ky, computed when it is first used. It needs B and R, not F.
    residual : float
        The Frobenius norm of the equation's left side over ‖Q‖_F: exact for an array, otherwise
        estimated from probes or bounded. Where Q is zero, it is relative to the other terms.
    solver : str
        The name of the backend that ran.
    stats : dict
        `seconds`, and what the backend counts: `iterations`, `bandwidth`, `rank` or `degree`.

    Examples
    --------
    >>> import sdre
    >>> solution = sdre.solve_care([[1.0]], B=2.0, Q=2.0)
    >>> solution.X.round(6), solution.K.round(6), solution.solver
    (array([[1.]]), array([[2.]]), 'dense')
    """

    X: Matrix
    residual: float
    solver: str
    stats: dict[str, Any]
    state: SolverState = field(default=COLD_START, repr=False)
    gain: LazyGain | None = field(default=None, repr=False)

    def __init__(
        self,
        X: Matrix,
        residual: float,
        solver: str,
        stats: dict[str, Any],
        state: object = COLD_START,
        gain: LazyGain | None = None,
    ) -> None:
        # A user's own `solve` may pass any object as its state, and read it back as `memo`.
        state = state if isinstance(state, SolverState) else SolverState(backend=state)
        vars(self).update(
            X=X, residual=residual, solver=solver, stats=stats, state=state, gain=gain
        )

    @cached_property
    def K(self) -> Matrix:
        """The gain R⁻¹(BᵀXE + Sᵀ) of u = −Ky: an array where that is small, else an operator."""
        if self.gain is None:
            raise InputError("this solution was stored without B and R, so it has no gain K")
        return self.gain() if isinstance(self.gain, partial) else self.gain

    @property
    def memo(self) -> object:
        """The backend's own state, under the name by which users' solvers know it."""
        return self.state.backend

    def with_state(self, state: SolverState) -> "Solution":
        """A copy with another state. `dataclasses.replace` would slow a quick control down."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), state=state)
        return other

    def __getstate__(self) -> dict[str, object]:
        # The state holds factorisations, which cannot be pickled. The next solve makes new ones.
        # A K that is an operator holds closures, and is as quickly made again.
        is_array = isinstance(vars(self).get("K"), np.ndarray)
        left_out = ("state",) if is_array else ("state", "K")
        return {name: value for name, value in vars(self).items() if name not in left_out}

    def __setstate__(self, stored: dict[str, object]) -> None:
        stored.pop("_memo", None)  # The state, as the releases stored it.
        vars(self).update(stored)


def backend_state(guess: Solution | None, kind: type[T]) -> T | None:
    """The state that a backend left on the guess, if it is of this class."""
    return guess.state.backend if guess and isinstance(guess.state.backend, kind) else None
