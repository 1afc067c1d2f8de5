"""The base class of all plants."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from solvers.arguments import as_vector
from solvers.equation import Equation


class Reduction(NamedTuple):
    """A Riccati equation, and the way from its solution to the control.

    Attributes
    ----------
    equation
        The equation to solve.
    feedback
        ``feedback(X, y)`` is the control for the state `y`, given the equation's solution `X`.
        It is linear in `y`, which may be a vector or a block of columns.
    """

    equation: Equation
    feedback: Callable[[Any, np.ndarray], np.ndarray]


class Model:
    """A plant y′ = A(y) y + B(y) u, with the cost ∫ yᵀ Q(y) y + uᵀ R(y) u dt.

    A subclass defines `B`, `Q`, `R`, and either `A` or the drift ``f(y) = A(y) y``. Each matrix
    is a constant or a method of y, and an array, a nested list, a sparse matrix, or a scalar
    that stands for that multiple of the identity. Everything else is optional, and a subclass
    need not call ``super().__init__()``.

    Attributes
    ----------
    y0 : array_like, optional
        The initial state, where `simulate` is given none.
    state_size : int, optional
        The number of states, where the plant fixes it.
    state_names, input_names : sequence of str, optional
        Labels for the plots.
    plot_layout : dict, optional
        How to draw the state: ``{"kind": "line", "extent": [left, right]}``,
        ``{"kind": "grid", "shape": [rows, columns], "extent": [left, right, bottom, top]}``,
        or ``{"kind": "agents"}`` for positions followed by velocities.
    jacobian : method of y, optional
        The Jacobian of `f`. The integrator needs only its stiff part. It must be exact if `A`
        is to be derived from it.
    sparsity : array_like or sparse matrix, optional
        Nonzero where the Jacobian of `f` can be. A derived `A` keeps this pattern.

    Examples
    --------
    >>> class Cubic(Model):
    ...     B, Q, R = 1.0, 0.5, 0.5
    ...     def A(self, y):
    ...         return np.diag(1 - y**2)
    """

    B: Any
    Q: Any
    R: Any
    y0: Any = None
    state_size: int | None = None
    state_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    plot_layout: dict[str, Any] | None = None
    jacobian: Any = None
    sparsity: Any = None

    def A(self, y: np.ndarray) -> Any:
        """Return A(y): by default the mean of the Jacobian of `f` on the segment from 0 to y."""
        plant, y = _bind(self, y)
        return plant.derive_A(np.zeros_like(y), y)

    def f(self, y: np.ndarray) -> Any:
        """Return the drift, y′ at u = 0: by default A(y) y."""
        plant, y = _bind(self, y)
        return plant.at(y).A @ y

    def reduce(self, y: np.ndarray) -> Reduction | None:
        """Return a smaller or reordered equation that gives the same control at y, or None.

        Override this to return a pair ``(equation, feedback)``. `equation` is an
        `sdre.Equation`, and ``feedback(X, v)`` is the control for the state v, given that
        equation's solution X. It must be linear in v, and take a block of columns too.
        """
        return None


def _bind(model: Model, y: Any) -> tuple[Any, np.ndarray]:
    from models.evaluation.plant import Plant  # which imports this module

    y = as_vector(y, "y", model.state_size)
    return Plant(model, y.size), y


def is_function(member: Any) -> bool:
    """Tell a function of y from a constant matrix, which may be a callable operator."""
    return callable(member) and not hasattr(member, "shape")


def defines(model: Model, name: str) -> bool:
    """Tell whether a plant has its own `name`, rather than the base class's or none."""
    member = getattr(model, name, None)
    if name in ("f", "reduce") and not is_function(member):
        return False  # a parameter that happens to have the name, such as a friction f
    inherited = getattr(Model, name, None)
    return member is not None and getattr(member, "__func__", member) is not inherited
