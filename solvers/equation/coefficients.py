"""Everything in a Riccati equation but A."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from solvers.equation.actuation import SMALL, Actuation
from solvers.equation.mass import Mass
from solvers.matrices.convert import as_matrix, as_symmetric, diagonal_of, to_dense, to_sparse
from solvers.matrices.operator import Map, Matrix, times
from solvers.matrices.scaling import main_diagonal
from solvers.support.errors import InputError

T = TypeVar("T")


class Coefficients:
    """B and R (or F), Q (or C), E and S, checked once. Each is None where it is absent.

    F = B R⁻¹ Bᵀ and Q = CᵀC are formed on demand, and stay thin where B and C are. An `Actuation`
    may stand for B and R, and a `Mass` for E, to save factorising them again.
    """

    def __init__(
        self,
        size: int,
        *,
        B: Any = None,
        R: Any = None,
        Q: Any = None,
        C: Any = None,
        E: Any = None,
        S: Any = None,
        F: Any = None,
    ) -> None:
        if Q is None and C is None:
            raise InputError("Q is missing; give Q, or C for Q = CᵀC")
        if Q is not None and C is not None:
            raise InputError("give either Q, or C for Q = CᵀC, but not both")
        if (B is None) == (F is None) or (F is not None and R is not None):
            raise InputError("give either B and R, or F = B R⁻¹ Bᵀ in their place")
        if S is not None and B is None:
            raise InputError("S needs B and R, since it couples states and inputs; give them for F")
        self.size = size
        self.actuation: Actuation | None = B
        if B is not None and not isinstance(B, Actuation):
            self.actuation = Actuation(B, 1.0 if R is None else R, size)
        self.mass: Mass | None = E if E is None or isinstance(E, Mass) else Mass(E, size)
        self.B: Matrix = self.actuation and self.actuation.B
        self.R: Matrix = self.actuation and self.actuation.R
        self.E: Matrix = self.mass and self.mass.E
        self.C: Matrix = None if C is None else as_output(C, size)
        self.S: Matrix = None if S is None else as_cross_term(S, self._inputs().B.shape)
        self._F = None if F is None else as_symmetric(F, "F", size)
        self._Q = None if Q is None else as_symmetric(Q, "Q", size)
        self._derived: dict[Hashable, Any] = {}

    @property
    def F(self) -> Matrix:
        return self._F if self.actuation is None else self.actuation.F

    @cached_property
    def Q(self) -> Matrix:
        return self._Q if self.C is None else Actuation(self.C.T, 1.0, self.size).F

    @property
    def f(self) -> np.ndarray:
        """The sizes of F's diagonal, with R taken as diagonal. They are zero if not to be had."""
        return _diagonal(self._F) if self.B is None else _row_squares(self.B, _diagonal(self.R))

    @property
    def q(self) -> np.ndarray:
        """The same of Q."""
        return _diagonal(self._Q) if self.C is None else _row_squares(self.C.T, np.ones(1))

    @property
    def masses(self) -> Any:
        """The diagonal of E, or 1."""
        return 1.0 if self.mass is None else self.mass.pivots

    def derived(self, key: Hashable, derive: Callable[[], T]) -> T:
        """Compute something from the weights alone, once along a trajectory."""
        if key not in self._derived:
            self._derived[key] = derive()
        return self._derived[key]

    def replace(self, **changes: Any) -> "Coefficients":
        """These weights, with some of the arguments changed."""
        kept = {"B": self.actuation, "Q": self._Q, "C": self.C, "E": self.mass, "S": self.S}
        return Coefficients(self.size, **{**kept, "F": self._F, **changes})

    def changed(
        self, change: Callable[..., Matrix], rows: np.ndarray, states: np.ndarray, inputs: Any
    ) -> "Coefficients":
        """Each matrix as ``change(M, left, right)``, by what its rows and its columns stand for.

        `rows` are the plant's equations. Where `inputs` is None, the inputs stay as they are.
        """
        C, E, S = self.C, self.E, self.S
        new = {"Q": change(self.Q, states, states)} if C is None else {"C": change(C.T, states).T}
        new["E"] = None if E is None else change(E, rows, states)
        if self.B is None:
            return Coefficients(len(rows), F=change(self.F, rows, rows), **new)
        new["R"] = self.R if inputs is None else change(self.R, inputs, inputs)
        new["S"] = None if S is None else change(S, states, inputs)
        return Coefficients(len(rows), B=change(self.B, rows, inputs), **new)

    def divide(self, block: np.ndarray) -> np.ndarray:
        """R⁻¹ times a vector or a block."""
        return self._inputs().divide(block)

    def with_B(self, B: Matrix) -> "Coefficients":
        """With another B of the same shape, which has been validated already."""
        other = object.__new__(Coefficients)
        vars(other).update(vars(self), B=B, actuation=self._inputs().with_B(B), _derived={})
        return other

    def apply_gain(self, X: Matrix, block: np.ndarray) -> np.ndarray:
        """K = R⁻¹(BᵀXE + Sᵀ) times a vector or a block, by one product with X."""
        actuation = self._inputs()
        image = actuation.gain(times(X, block if self.E is None else self.E @ block))
        return image if self.S is None else image + actuation.divide(self.S.T @ block)

    def gain(self, X: Matrix) -> Matrix:
        """K, as an array if X is one or the inputs are few, and else as an operator."""
        actuation = self._inputs()

        def transposed(block: np.ndarray) -> np.ndarray:
            weighted = actuation.divide(block)
            image = X @ (self.B @ weighted)
            image = image if self.E is None else self.E.T @ image
            return image if self.S is None else image + self.S @ weighted

        K = Map((actuation.inputs, self.size), partial(self.apply_gain, X), transposed)
        return to_dense(K) if actuation.inputs <= SMALL or isinstance(X, np.ndarray) else K

    def _inputs(self) -> Actuation:
        if self.actuation is None:
            raise InputError("the gain K needs B and R, but the equation has only F; give them")
        return self.actuation

    def __reduce__(self) -> tuple[Any, ...]:
        # Factorisations cannot be pickled, so they are made again.
        given = {name: getattr(self, name) for name in "BRCES"}
        return partial(Coefficients, **given, Q=self._Q, F=self._F), (self.size,)


def as_output(value: Any, size: int) -> Matrix:
    """The matrix C. A vector is one row, and a scalar that multiple of the identity."""
    C = as_matrix(value, "C", square=False)
    dimensions = value.ndim if hasattr(value, "ndim") else np.ndim(value)
    if dimensions == 0:
        return as_matrix(value, "C", size)
    if dimensions == 1:
        C = as_matrix(C.T, "C", square=False)
    if C.shape[1] != size:
        raise InputError(f"C must have {size} columns, one for each state, but has shape {C.shape}")
    return C


def as_cross_term(value: Any, shape: tuple[int, int]) -> Matrix:
    """The matrix S, for a B of this shape."""
    S = as_matrix(value, "S", shape[0], square=False)
    if S.shape != shape:
        raise InputError(f"S must have the shape of B, {shape}, but has shape {S.shape}")
    return S


def _diagonal(M: Matrix) -> np.ndarray:
    diagonal = main_diagonal(to_dense(M) if M.shape[0] <= SMALL else M)
    return np.zeros(M.shape[0]) if diagonal is None else np.abs(diagonal)


def _row_squares(M: Matrix, divisors: np.ndarray) -> np.ndarray:
    """The diagonal of M diag(divisors)⁻¹ Mᵀ."""
    factors = np.ones(M.shape[1]) / np.where(divisors > 0, divisors, np.inf)
    if (diagonal := diagonal_of(M)) is not None:
        return diagonal**2 * factors
    entries = M if isinstance(M, np.ndarray) else to_sparse(M)
    return np.zeros(M.shape[0]) if entries is None else entries**2 @ factors
