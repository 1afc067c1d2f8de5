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
    state it is checked to reproduce f.

    Parameters
    ----------
    f
        The drift, a function of y. It must vanish at 0, unless a set-point is used.
    B, Q, R
        The input matrix and the weights, each a constant or a function of y.
        Any of these functions that requires a parameter `t` gets the time too.
    E
        A constant mass matrix. It may be singular, as in `solve_care`.
    S
        A cross term 2yᵀSu in the cost, constant or a function of y.
    vectorized
        Whether f also takes states as the columns of an n×k array, as in ``solve_ivp``. A(y) then
        takes one call of f.
    jacobian
        The exact Jacobian of f, as a function of y. By default, central differences.
    sparsity
        A matrix that is nonzero wherever the Jacobian can be. A(y) then keeps that pattern, and
        takes a few evaluations of f rather than a few for each state.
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
