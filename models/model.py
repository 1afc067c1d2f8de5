"""The base class of all plants."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from models.evaluation.members import Reduction, default
from models.evaluation.plant import Plant
from solvers.arguments import as_vector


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

    @default
    def A(self, y: np.ndarray) -> Any:
        """Return A(y): by default the mean of the Jacobian of `f` on the segment from 0 to y."""
        y = as_vector(y, "y", self.state_size)
        return Plant(self, y, check=False).derive_A(np.zeros_like(y), y)

    @default
    def f(self, y: np.ndarray) -> Any:
        """Return the drift, y′ at u = 0: by default A(y) y."""
        y = as_vector(y, "y", self.state_size)
        return Plant(self, y, check=False).at(y).A @ y

    @default
    def reduce(self, y: np.ndarray) -> Reduction | None:
        """Return a smaller or reordered equation that gives the same control at y, or None.

        Override this to return a pair ``(equation, feedback)``. `equation` is an
        `sdre.Equation`, and ``feedback(X, v)`` is the control for the state v, given that
        equation's solution X. It must be linear in v, and take a block of columns too.
        """
        return None
