"""A plant given by its right-hand side alone."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from models.evaluation.members import MemberLike, is_function
from models.model import Model
from solvers.matrices.operator import MatrixLike
from solvers.support.arguments import as_flag
from solvers.support.errors import InputError


class NonlinearModel(Model):
    """The plant E y′ = f(y) + B(y) u, with A(y) derived from f.

    A(y) is the mean of the Jacobian of f on the segment from the equilibrium to y. At every
    state it is checked to reproduce f. Any function that requires a parameter `t` gets the time.

    Parameters
    ----------
    f : callable
        The drift, a function of y with n values. It must vanish at 0, unless a set-point is used.
    B : matrix of shape (n, m), or callable
        The input matrix, a constant or a function of y. A vector is one input.
    Q : matrix of shape (n, n), or callable
        The weight of the state, a constant or a function of y.
    R : matrix of shape (m, m), or callable, optional
        The weight of the input, a constant or a function of y.
    E : matrix, shape (n, n), optional
        A constant mass matrix. It may be singular, as in `solve_care`.
    S : matrix of shape (n, m), or callable, optional
        A cross term 2yᵀSu in the cost, constant or a function of y.
    vectorized : bool, optional
        Whether f also takes states as the columns of an n×k array, as in ``solve_ivp``. A(y) then
        takes one call of f.
    jacobian : callable, optional
        The exact Jacobian of f, as a function of y. By default, central differences.
    sparsity : matrix, shape (n, n), optional
        A matrix that is nonzero wherever the Jacobian can be. A(y) then keeps that pattern, and
        takes a few evaluations of f rather than a few for each state.

    Raises
    ------
    InputError
        If f is not a function.
    PlantError
        When the plant is used, if a function raises, or gives a NaN or a wrong shape.

    Notes
    -----
    The mean comes from Gauss quadrature, refined until every row of A(y) y reproduces f(y) to about
    1e-8 of that row's terms. Across kinks, as in an ``np.interp`` table, secants replace it.

    The difference step of each state is measured. Steps from 1e-24 to 1e5 times the larger of 1 and
    the state are tried, and the one just below where f starts to bend is taken. That takes about
    90n calls of f, or n if it is vectorized. The steps are checked at every A(y), and measured
    again if they no longer suit. A run measures them a few times, and ``model.A(y)`` at every call.

    A vectorized f that mixes its columns, say by a norm without ``axis=0``, is refused.

    Examples
    --------
    An inverted pendulum, whose A(y) holds sin θ / θ:

    >>> import numpy as np
    >>> import sdre
    >>> pendulum = sdre.NonlinearModel(lambda y: [y[1], np.sin(y[0])], B=[0, 1], Q=1.0)
    >>> pendulum.A(np.array([np.pi / 2, 0.0])).round(4)
    array([[0.    , 1.    ],
           [0.6366, 0.    ]])
    """

    def __init__(
        self,
        f: Callable[..., ArrayLike],
        B: MemberLike,
        Q: MemberLike,
        R: MemberLike = 1.0,
        *,
        E: MatrixLike | None = None,
        S: MemberLike | None = None,
        vectorized: bool = False,
        jacobian: Callable[..., MatrixLike] | None = None,
        sparsity: MatrixLike | None = None,
    ) -> None:
        if not is_function(f):
            raise InputError(f"f must be a function of y, not {type(f).__name__}")
        self.f = f
        self.B, self.Q, self.R = B, Q, R
        self.jacobian, self.sparsity = jacobian, sparsity
        self._extend(E=E, S=S, vectorized=as_flag(vectorized, "vectorized") or None)
