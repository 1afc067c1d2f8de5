"""The base class of all plants."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from models.evaluation.members import PLAIN_MEMBERS, ModelBase, default, defines, is_function
from models.evaluation.point import Members, Point
from models.evaluation.reduction import Reduction
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.support.arguments import as_vector

__all__ = ["DescriptorModel", "Model", "Reduction", "defines", "is_function"]


class Model(ModelBase):
    """A plant y′ = A(y) y + B(y) u, with the cost ∫ yᵀ Q(y) y + uᵀ R(y) u dt.

    A subclass defines `B`, `Q`, `R`, and either `A` or the drift ``f(y) = A(y) y``. Each matrix
    is a constant or a method of y, and an array, a nested list, a sparse matrix, or a scalar
    that stands for that multiple of the identity. Everything else is optional, and a subclass
    need not call ``super().__init__()``. A method that requires a parameter `t` gets the time.

    Attributes
    ----------
    A : matrix of shape (n, n), or method of y
        The state matrix. Define A or f.
    f : method of y
        The drift, of shape (n,).
    B : matrix of shape (n, m), or method of y
        The input matrix. A vector is one input.
    Q : matrix of shape (n, n), or method of y
        The weight of the state.
    R : matrix of shape (m, m), or method of y
        The weight of the input.
    y0 : array_like, shape (n,), optional
        The initial state, where `simulate` is given none.
    state_size : int, optional
        The number of states, where the plant fixes it.
    state_names, input_names : sequence of str, optional
        Labels for the plots.
    plot_layout : dict, optional
        How to draw the state: ``{"kind": "line", "extent": [left, right]}``,
        ``{"kind": "grid", "shape": [rows, columns], "extent": [left, right, bottom, top]}``,
        ``{"kind": "mesh", "points": points, "triangles": triangles}``, or ``{"kind": "agents"}``
        for positions followed by velocities. ``"fields": [names]`` splits the state into several.
    jacobian : method of y, optional
        The Jacobian of `f`. The integrator needs only its stiff part. It must be exact if `A`
        is to be derived from it.
    sparsity : array_like or sparse matrix, optional
        Nonzero where the Jacobian of `f` can be. A derived `A` keeps this pattern.

    Raises
    ------
    PlantError
        When the plant is used, if a member is missing, raises, or gives a NaN or a wrong shape.

    Notes
    -----
    A constant is read once. To change it, assign a new value rather than edit it in place. A method
    may be written ``(y, t)`` or ``(t, y)``. One whose `t` has a default does not get the time.

    If both `A` and `f` are defined, they are checked to agree at the first state, row by row. After
    a fault, the method is called once more with the same y, to find the line at fault.

    Examples
    --------
    The plant y′ = y − y³ + u, and its control at y = 1:

    >>> import numpy as np
    >>> import sdre
    >>> class Cubic(sdre.Model):
    ...     B, Q, R = 1.0, 1.0, 1.0
    ...     def A(self, y):
    ...         return np.diag(1 - y**2)
    >>> sdre.Controller(Cubic())([1.0]).round(6)
    array([-1.])
    """

    # A subclass may make these constants or methods, and use them as what it made them.
    B: Any
    Q: Any
    R: Any
    y0: Any = None
    state_size: int | None = None
    state_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    plot_layout: dict[str, Any] | None = None
    jacobian: Any = None
    sparsity: MatrixLike | None = None

    @default
    def A(self, y: np.ndarray, t: float = 0.0) -> Matrix:
        """Return A(y): by default the mean of the Jacobian of `f` on the segment from 0 to y."""
        y = as_vector(y, "y", self.state_size)
        drift = Members(self, y.size).drift
        drift(y, t)
        return drift.mean_jacobian(np.zeros_like(y), y, t)

    @default
    def f(self, y: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return the drift, y′ at u = 0: by default A(y) y."""
        y = as_vector(y, "y", self.state_size)
        return Point(Members(self, y.size), y, t).A @ y

    @default
    def reduce(self, y: np.ndarray) -> Reduction | None:
        """Return a smaller or reordered equation that gives the same control at y, or None.

        Override this to return a pair ``(equation, feedback)``. `equation` is an
        `sdre.Equation`, and ``feedback(X, v)`` is the control for the state v, given that
        equation's solution X. It must be linear in v, and take a block of columns too.
        """
        return None

    def _extend(self, **members: object) -> None:
        """Give further members, such as E and S, a meaning on this model, unless they are None."""
        given = {name: value for name, value in members.items() if value is not None}
        vars(self).update(given)
        self._read_members = PLAIN_MEMBERS.union(given)


class DescriptorModel(Model):
    """A plant E y′ = A(y) y + B(y) u, with the cost ∫ yᵀQy + 2yᵀSu + uᵀRu dt.

    It is a `Model` on which these members have a meaning too. Each is optional.

    Attributes
    ----------
    E : matrix, shape (n, n)
        The mass matrix, a constant. If it is singular, the plant has constraints: of index one,
        or the linear ones of an incompressible flow. A run completes the algebraic states of y0.
    C : matrix of shape (p, n), or method of y
        Stands for Q = CᵀC, which is then never formed. A vector is one output.
    S : matrix of shape (n, m), or method of y
        The cross term, of the shape of B.
    vectorized : bool
        Whether `f` also takes states as the columns of an array.

    Raises
    ------
    PlantError
        When the plant is used, if E is a method or both Q and C are defined, and as for
        `Model`.

    Examples
    --------
    The plant 2y′ = −4y³ + u with the output 3y, and its control at y = 1:

    >>> import numpy as np
    >>> import sdre
    >>> class Tank(sdre.DescriptorModel):
    ...     E, B, C, R = [[2.0]], 1.0, [3.0], 1.0
    ...     def A(self, y):
    ...         return np.diag(-4 * y**2)
    >>> sdre.Controller(Tank())([1.0]).round(6)
    array([-1.])
    """

    E: Any = None
    C: Any = None
    S: Any = None
    vectorized: bool = False

    _read_members = PLAIN_MEMBERS | {"E", "C", "S", "vectorized"}
