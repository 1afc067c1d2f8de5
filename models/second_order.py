"""A mechanical plant, from its mass, damping and stiffness."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.evaluation.mechanics import MEMBERS, Mechanics
from models.evaluation.members import PLAIN_MEMBERS, MemberLike, is_function
from models.model import DescriptorModel
from solvers.equation.coefficients import as_output
from solvers.equation.mass import Mass
from solvers.matrices.convert import as_matrix, as_symmetric
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.matrices.scaling import penalty_rows
from solvers.support.arguments import as_array
from solvers.support.errors import InputError
from solvers.support.warning import warn

# Up to this many positions, a plot gives each state an axis of its own.
FEW_TO_PLOT = 12


class SecondOrderModel(DescriptorModel):
    """The mechanical plant M q″ + D q′ + K q = f(y) + B u, with the state y = [q, q′].

    Each matrix is a constant or a function of y, and a scalar stands for that multiple of the
    identity. A function that requires a parameter `t` gets the time too.

    Parameters
    ----------
    M : matrix of shape (n, n), or callable
        The n×n mass matrix. A constant one is never inverted, so a sparse plant stays sparse.
    D : matrix of shape (n, n), or callable, optional
        The n×n damping matrix, with any Coriolis or gyroscopic terms. By default there is none.
    K : matrix of shape (n, n), or callable, optional
        The n×n stiffness matrix. By default there is none.
    B : matrix of shape (n, m), or callable
        The n×m matrix of the inputs' forces, which is required. A vector is one input.
    Q : matrix of shape (2n, 2n), or callable, optional
        The 2n×2n weight of y. Give Q or C.
    R : matrix of shape (m, m), or callable, optional
        The weight of the input.
    C : matrix of shape (p, 2n), or callable, optional
        An output matrix with 2n columns, for Q = CᵀC. A vector is one output.
    f : callable or array_like of shape (n,), optional
        The n further forces, such as gravity: a function of y, or a constant load. They must
        vanish at 0, unless a set-point is used.
    sparsity : matrix, shape (n, 2n) or (n, n), optional
        A matrix that is nonzero wherever the Jacobian of f can be: n×2n, or n×n for q and q′ alike.
        Above 100 positions it is by default the pattern of M, D and K, which is checked.

    Raises
    ------
    InputError
        If a constant has the wrong shape, or M is singular.

    Notes
    -----
    As on every `Model`, the attributes `A`, `B`, `E` and `f` read as those of E y′ = f(y) + B u. A
    constant M gives E = diag(I, M) and A = [[0, I], [−K, −D]]. If M is a function, the lower rows
    are multiplied by M(y)⁻¹ instead, which is dense unless M is diagonal. The mean Jacobian of the
    terms in f is added to A. Assigning M, D, K, B or f replaces that argument.

    Examples
    --------
    An arm under gravity, and the torque that holds it level:

    >>> import numpy as np
    >>> import sdre
    >>> arm = sdre.SecondOrderModel(M=2, D=0.1, B=1, Q=np.eye(2), f=lambda y: -9 * np.sin(y[0]))
    >>> sdre.trim(arm, [np.pi / 2, 0])[1]
    array([9.])
    """

    M: Any
    D: Any
    K: Any
    _read_members = PLAIN_MEMBERS | {"E", "C", "S", "_mechanics"}
    _mechanics: Mechanics | None = None

    def __init__(
        self,
        M: MemberLike,
        D: MemberLike | None = None,
        K: MemberLike | None = None,
        B: MemberLike | None = None,
        Q: MemberLike | None = None,
        R: MemberLike = 1.0,
        *,
        C: MemberLike | None = None,
        f: Callable[..., ArrayLike] | ArrayLike | None = None,
        sparsity: MatrixLike | None = None,
    ) -> None:
        if Q is None and C is None:
            raise InputError("Q is missing; give the weight Q, or an output matrix C for Q = CᵀC")
        if Q is not None and C is not None:
            raise InputError(
                "C stands for Q = CᵀC, so give either Q or C, not both; the damping matrix is D"
            )
        self.Q, self.R, self.C, self.sparsity = Q, R, C, sparsity
        self._assemble({"M": M, "D": D, "K": K, "B": B, "f": f})
        if (self.state_size or 0) > 2 * FEW_TO_PLOT and self.plot_layout is None:
            self.plot_layout = {"kind": "agents"}

    def __setattr__(self, name: str, value: object) -> None:
        if self._mechanics is not None and name in MEMBERS:
            self._assemble({**self._mechanics.given, name: value})
        else:
            super().__setattr__(name, value)

    def _assemble(self, given: dict[str, Any]) -> None:
        """Check the members, and set those of the first-order form."""
        if given["M"] is None:
            raise InputError("M is missing; give the mass matrix, or 1 for unit masses")
        if given["B"] is None:
            raise InputError("B is missing; give the inputs' forces, or 1 for one on each position")
        count = self._count(given)
        mechanics = Mechanics(type(self).__name__, given, count)
        members = {name: given[name] for name in "MDK"} | {"_mechanics": mechanics}
        members["B"] = mechanics.first_order(mechanics.input_matrix, "B")
        members["E"] = mechanics.mass_matrix() if mechanics.has_E else None
        if given["f"] is None:
            members["A"] = mechanics.first_order(mechanics.state_matrix, "DK")
        else:
            members["f"] = mechanics.first_order(mechanics.drift, "DKf")
        if count is not None:
            members["state_size"] = 2 * count
            members["C"] = self._checked_output(count)
            _require_mass(members["E"], count)
            if not mechanics.varies("K"):
                _warn_of_penalties(*(mechanics.value(n, np.zeros(2 * count), 0.0) for n in "MK"))
        for name in "Af":
            vars(self).pop(name, None)
        vars(self).update(members)

    def _count(self, given: dict[str, Any]) -> int | None:
        """The number of positions, where a constant fixes it. Scalars alone make one."""
        shapes = {
            name: () if is_function(member) else _shape(member, name)
            for name, member in {**given, "Q": self.Q, "C": self.C}.items()
        }
        sizes = [shapes[name][0] for name in "MKDB" if shapes[name]]
        sizes += [int(np.prod(shapes["f"]))] if shapes["f"] else []
        sizes += [max(max(shapes[name]) // 2, 1) for name in "QC" if shapes[name]]
        if sizes:
            return sizes[0]
        return None if any(map(is_function, given.values())) else 1

    def _checked_output(self, count: int) -> MemberLike | None:
        """C as a matrix. It or Q is checked to act on positions and velocities together."""
        name = "Q" if self.C is None else "C"
        weight, size = getattr(self, name), 2 * count
        if is_function(weight):
            return self.C
        if _shape(weight, name)[-1:] == (count,) and _shape(weight, name) != (size, 1):
            raise InputError(
                f"{name} must have {size} columns, for the positions and then the velocities, but "
                f"has {count}; put zeros for the velocities if they do not count"
            )
        if self.C is None:
            as_symmetric(weight, "Q", size)
            return None
        # A column, as a file often holds a vector, can only be one output.
        is_column = _shape(weight, name) == (size, 1)
        return as_output(as_matrix(weight, "C", square=False).T if is_column else weight, size)


def _shape(member: object, name: str) -> tuple[int, ...]:
    if member is None or hasattr(member, "shape"):
        return getattr(member, "shape", ())
    return as_array(member, name).shape


def _warn_of_penalties(M: Matrix, K: Matrix) -> None:
    """A penalty spring does not decay as a first-order penalty does, so no solver removes it."""
    with np.errstate(all="ignore"):
        held = np.flatnonzero(penalty_rows(np.sqrt(K.diagonal() / M.diagonal()), 0.5))
    if held.size:
        warn(
            f"K holds position {held[0]} by a penalty, a spring so stiff that rounding may hide "
            "the other modes; delete the rows and columns of all fixed positions"
        )


def _require_mass(E: MatrixLike | None, count: int) -> None:
    if E is not None and Mass(E, 2 * count).is_singular:
        raise InputError(
            "M is singular; give every position a mass, or eliminate those that have none"
        )
