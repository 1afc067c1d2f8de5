"""A linear plant, from its matrices or from python-control."""

from typing import Protocol, TypeGuard

import numpy as np

from models.evaluation.members import is_function
from models.model import Model
from solvers.equation.coefficients import Coefficients, as_output
from solvers.matrices.convert import as_matrix, as_symmetric, to_dense, to_entries
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.support.arguments import as_flag
from solvers.support.errors import InputError
from solvers.support.warning import warn

NO_FEEDTHROUGH = (
    "the system's D is ignored, so the cost weighs C y rather than the output C y + D u; to weigh "
    "the output, use LinearModel.from_statespace(system, feedthrough=True)"
)


class StateSpaceLike(Protocol):
    """What is read of a ``control.StateSpace``."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float | None


class LinearModel(Model):
    """The linear plant E y′ = A y + B u. Its equation is constant, and is solved once.

    Parameters
    ----------
    A : matrix, shape (n, n)
        The n×n state matrix.
    B : matrix, shape (n, m)
        The n×m input matrix. A vector is one input, and a scalar a multiple of the identity.
    Q : matrix, shape (n, n), optional
        The weight of the state, or a scalar for a multiple of the identity. Give Q or C.
    R : matrix, shape (m, m), optional
        The weight of the input, or a scalar for a multiple of the identity.
    C : matrix, shape (p, n), optional
        An output matrix, for Q = CᵀC. A vector is one output.
    E : matrix, shape (n, n), optional
        A mass matrix. It may be singular, as in `solve_care`.
    S : matrix, shape (n, m), optional
        A cross term 2yᵀSu in the cost, of the shape of B.
    D : matrix, shape (p, m), optional
        A feedthrough, which makes the cost ‖Cy + Du‖² + uᵀRu.

    Raises
    ------
    InputError
        If a matrix has the wrong shape or is not finite, or not exactly one of Q and C is
        given.

    Examples
    --------
    The least cost of bringing a unit mass back from 1 is √3:

    >>> import sdre
    >>> mass = sdre.LinearModel([[0, 1], [0, 0]], B=[0, 1], Q=1.0)
    >>> run = sdre.simulate(mass, [1.0, 0.0], t_final=20)
    >>> round(run.cost, 3)
    1.732
    """

    # A subclass may use the names C and D for something else, so the matrices are kept apart.
    _output_matrix: Matrix | None = None
    _feedthrough_matrix: Matrix | None = None
    _cautions: tuple[str, ...] = ()
    # CᵀC, once it has been read as Q. While Q is this object, C still stands for it.
    _product: Matrix | None = None

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        Q: MatrixLike | None = None,
        R: MatrixLike = 1.0,
        *,
        C: MatrixLike | None = None,
        E: MatrixLike | None = None,
        S: MatrixLike | None = None,
        D: MatrixLike | None = None,
    ) -> None:
        matrix = as_matrix(A, "A")
        self.A = matrix
        self.state_size = size = matrix.shape[0]
        if Q is None and C is None:
            raise InputError("Q is missing; give the weight Q, or an output matrix C for Q = CᵀC")
        if Q is not None and C is not None:
            raise InputError("C stands for Q = CᵀC, so give either Q or C, not both")
        if C is None:
            self.Q = as_symmetric(Q, "Q", size)
        else:
            self._output_matrix = _as_output(C, size)
            vars(self).pop("Q", None)
            if hasattr(type(self), "Q"):
                self.Q = self._product = _gram(self._output_matrix)
        self.B = as_matrix(B, "B", size, square=False)
        self.R = as_symmetric(R, "R", self.B.shape[1])
        self._feedthrough_matrix = _as_feedthrough(D, self._output_matrix, self.B.shape[1])
        self._with_D: dict[str, tuple[object, Matrix]] = {}
        checked = Coefficients(size, B=self.B, R=self._member("R"), Q=1.0, E=E, S=S)
        self._extend(E=checked.E, S=checked.S)

    @classmethod
    def from_statespace(
        cls,
        system: StateSpaceLike,
        Q: MatrixLike | None = None,
        R: MatrixLike = 1.0,
        *,
        feedthrough: bool = False,
    ) -> "LinearModel":
        """Take A and B from a continuous-time ``control.StateSpace``, and Q = CᵀC by default.

        With `feedthrough`, the cost is ‖Cy + Du‖² + uᵀRu. The controller measures the state.

        Parameters
        ----------
        system : control.StateSpace
            With n states and m inputs.
        Q : matrix, shape (n, n), optional
            The weight of the state.
        R : matrix, shape (m, m), optional
            The weight of the input.
        feedthrough : bool, optional
            Whether the system's D counts in the cost.

        Returns
        -------
        LinearModel
            The plant.

        Raises
        ------
        InputError
            If the system is not a continuous-time state-space system, or a weight is malformed.
        """
        if not is_statespace(system):
            raise InputError(f"system must be a control.StateSpace, not {type(system).__name__}")
        if system.dt:
            raise InputError(
                "system is discrete-time; pass the continuous-time plant, and use sample_period "
                "for sampled control"
            )
        extra = {"D": system.D} if as_flag(feedthrough, "feedthrough") else {}
        if feedthrough and Q is not None:
            raise InputError("feedthrough weighs the output C y + D u, so it cannot go with Q")
        model = cls(system.A, system.B, Q, R, C=system.C if Q is None else None, **extra)
        model.state_names = getattr(system, "state_labels", None)
        model.input_names = getattr(system, "input_labels", None)
        if not feedthrough and Q is None and np.any(system.D):
            model._cautions = (NO_FEEDTHROUGH,)
            warn(NO_FEEDTHROUGH)
        return model

    def __getattr__(self, name: str) -> Matrix:
        """Q = CᵀC, formed only if it is read; and C and D, unless a subclass has its own."""
        C, D = self._output_matrix, self._feedthrough_matrix
        if name == "Q" and C is not None:
            self.Q = self._product = _gram(C)
            return self._product
        matrix = {"C": C, "D": D}.get(name)
        if matrix is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return matrix

    def _member(self, name: str) -> object:
        if name in ("Q", "C"):
            is_thin = self._output_matrix is not None and vars(self).get("Q") is self._product
            if name == "C":
                return self._output_matrix if is_thin else None
            return None if is_thin else getattr(self, "Q", None)
        given = super()._member(name)
        if name in ("R", "S") and self._feedthrough_matrix is not None:
            if name not in self._with_D or self._with_D[name][0] is not given:
                self._with_D[name] = given, self._with_feedthrough(name, given)
            return self._with_D[name][1]
        return given

    def _prepare(self) -> None:
        if self._product is not None and (self._product != _gram(self._output_matrix)).sum():
            self._product = None  # Q was edited in place.
        for text in self._cautions:
            warn(text)
        for name, given in (("C", self._output_matrix), ("D", self._feedthrough_matrix)):
            assigned = vars(self).get(name) if type(self) is LinearModel else None
            if given is not None and assigned is not None and assigned is not given:
                warn(f"assigning {name} to a LinearModel has no effect; make a new one with it")

    def _with_feedthrough(self, name: str, given: object) -> Matrix:
        """R + DᵀD, or S + CᵀD."""
        D = self._feedthrough_matrix
        assert D is not None
        term = (D if name == "R" else to_entries(self._output_matrix)).T @ D
        if is_function(given):
            raise InputError(f"{name} must be a constant, since the model has a feedthrough D")
        if given is None:
            return term
        return term + to_entries(as_matrix(given, name, term.shape[0], square=False))


def is_statespace(value: object) -> TypeGuard[StateSpaceLike]:
    """Recognise a state-space system without importing the optional python-control."""
    return all(hasattr(value, name) for name in ("A", "B", "C", "D", "dt"))


def _as_output(C: object, size: int) -> Matrix:
    matrix = as_matrix(C, "C", square=False)
    # A column of n numbers, as a file often holds a vector, can only be one output.
    matrix = as_output(matrix.T if size > 1 and matrix.shape == (size, 1) else C, size)
    return matrix.copy() if hasattr(matrix, "copy") else matrix


def _as_feedthrough(value: object, C: Matrix, inputs: int) -> Matrix | None:
    if value is None:
        return None
    if C is None:
        raise InputError(
            "D needs C, since the cost is then ‖Cy + Du‖² + uᵀRu; give C in place of Q"
        )
    D, shape = as_matrix(value, "D", square=False), (C.shape[0], inputs)
    if D.shape == (1, 1) and not to_dense(D).any():
        return None
    if D.shape == (1, 1) and shape[0] == inputs:
        D = as_matrix(to_dense(D).item(), "D", inputs)
    elif D.shape == (inputs, 1) and shape[0] == 1:
        D = D.T
    if D.shape != shape:
        raise InputError(
            f"D must have a row for each output and a column for each input, {shape}, but has "
            f"shape {D.shape}"
        )
    D = to_entries(D)
    return D if abs(D).sum() else None


def _gram(C: Matrix) -> Matrix:
    return as_symmetric(to_entries(C).T @ to_entries(C), "Q", C.shape[1])
