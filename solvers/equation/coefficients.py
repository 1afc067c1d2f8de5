"""Everything in a Riccati equation but A."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL, Actuation
from solvers.equation.arithmetic import congruence, difference, joined
from solvers.equation.mass import Mass
from solvers.matrices.convert import as_matrix, as_symmetric, diagonal_of, to_dense, to_sparse
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import (
    Map,
    Matrix,
    MatrixLike,
    SymmetricOperator,
    norm,
    probes,
    symmetric_part,
    times,
)
from solvers.matrices.scaling import main_diagonal
from solvers.matrices.spectrum import exceeds, has_entries, is_semidefinite
from solvers.support.errors import InputError

# Weights within this factor of each other count as uniform: a norm then reflects every state.
UNIFORM_SPREAD = 1e3
# Q counts as well conditioned if no eigenvalue is this many times under their root mean square.
WELL_CONDITIONED_Q = 300


class Coefficients:
    """B and R (or F), Q (or C), E and S, checked once. Each is None where it is absent.

    F = B R⁻¹ Bᵀ and Q = CᵀC are formed on demand, and stay thin where B and C are. An `Actuation`
    may stand for B and R, and a `Mass` for E, to save factorising them again.

    The equations along a trajectory share one of these. So its cached properties are computed once,
    and none of them may depend on A. `positions` is as it was declared; `Equation.positions` says
    whether that still holds.
    """

    def __init__(
        self,
        size: int,
        *,
        B: MatrixLike | Actuation | None = None,
        R: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        C: MatrixLike | None = None,
        E: MatrixLike | Mass | None = None,
        S: MatrixLike | None = None,
        F: MatrixLike | None = None,
        positions: int | None = None,
    ) -> None:
        if Q is None and C is None:
            raise InputError("Q is missing; give Q, or C for Q = CᵀC")
        if Q is not None and C is not None:
            raise InputError("give either Q, or C for Q = CᵀC, but not both")
        if (B is None) == (F is None) or (F is not None and R is not None):
            raise InputError("give either B and R, or F = B R⁻¹ Bᵀ in their place")
        if S is not None and B is None:
            raise InputError("S needs B and R, since it couples states and inputs; give them for F")
        self.size, self.positions = size, positions
        if B is not None and not isinstance(B, Actuation):
            B = Actuation(B, 1.0 if R is None else R, size)
        self.actuation: Actuation | None = B
        self.mass: Mass | None = E if E is None or isinstance(E, Mass) else Mass(E, size)
        self.B: Matrix = self.actuation and self.actuation.B
        self.R: Matrix = self.actuation and self.actuation.R
        self.E: Matrix = self.mass and self.mass.E
        self.C: Matrix = None if C is None else as_output(C, size)
        self.S: Matrix = None if S is None else as_cross_term(S, self._inputs().B.shape)
        self._F = None if F is None else as_symmetric(F, "F", size)
        self._Q = None if Q is None else as_symmetric(Q, "Q", size)

    @property
    def F(self) -> Matrix:
        return self._F if self.actuation is None else self.actuation.F

    @cached_property
    def Q(self) -> Matrix:
        return self._Q if self.C is None else Actuation(self.C.T, 1.0, self.size).F

    @cached_property
    def f(self) -> np.ndarray:
        """The magnitudes of F's diagonal, with R taken as diagonal; zeros for an operator."""
        return _diagonal(self._F) if self.B is None else _row_squares(self.B, _diagonal(self.R))

    @cached_property
    def q(self) -> np.ndarray:
        """The magnitudes of Q's diagonal; zeros for an operator."""
        return _diagonal(self._Q) if self.C is None else _row_squares(self.C.T, np.ones(1))

    @property
    def masses(self) -> np.ndarray | float:
        """The diagonal of E, or 1."""
        return 1.0 if self.mass is None else self.mass.pivots

    @cached_property
    def feedback_rate(self) -> float:
        """About the fastest rate that the feedback brings about: the largest √(fᵢqᵢ)."""
        return float((self.f * self.q).max()) ** 0.5

    @cached_property
    def has_uniform_Q(self) -> bool:
        """Whether every state has about the same weight."""
        return bool(self.q.max() <= UNIFORM_SPREAD * self.q.min())

    @cached_property
    def has_graded_Q(self) -> bool:
        """Whether the weights span widely. A few outputs give no state a weight of its own."""
        C = self.C
        is_thin = isinstance(self.Q, LowRankMatrix) if C is None else C.shape[0] < self.size
        return not is_thin and spans_widely(self.q)

    @cached_property
    def has_definite_Q(self) -> bool:
        """Whether Q is positive definite and well conditioned."""
        return exceeds(self.Q, _typical_eigenvalue(self.Q) / WELL_CONDITIONED_Q)

    @cached_property
    def has_semidefinite_F(self) -> bool:
        if self.B is not None:
            return True
        if (diagonal := diagonal_of(self.F)) is not None:
            return bool(diagonal.min() >= 0)
        if has_entries(self.F):
            return is_semidefinite(self.F, 1e-13)
        return exceeds(self.F, -1e-13 * _typical_eigenvalue(self.F))

    @cached_property
    def multiples_of_E(self) -> tuple[float | None, float | None]:
        """The f and q with F = fE and Q = qE, for a definite E. Each is None if there is none."""
        metric = self.mass.metric if self.mass else None
        return (metric.multiple_in(self.F), metric.multiple_in(self.Q)) if metric else (None, None)

    @cached_property
    def dense_F_and_Q(self) -> tuple[np.ndarray, np.ndarray]:
        return to_dense(self.F), to_dense(self.Q)

    @cached_property
    def W(self) -> np.ndarray:
        """The matrix of the cost [y; u]ᵀW[y; u], as an array."""
        return self.cost_matrix(self.R)

    @cached_property
    def is_convex(self) -> bool:
        """Whether no state and input have a negative cost."""
        return is_semidefinite(self.W)

    @cached_property
    def cross_feedback(self) -> Matrix:
        """B R⁻¹ Sᵀ."""
        return self._inputs().weighted_product(self.B, self.S)

    @cached_property
    def without_S(self) -> "Coefficients":
        """With Q − SR⁻¹Sᵀ in place of Q and S."""
        Q = difference(self.Q, self._inputs().weighted_product(self.S, self.S))
        Q = SymmetricOperator(self.size, Q.__matmul__) if isinstance(Q, Map) else symmetric_part(Q)
        return self.replace(Q=Q, C=None, S=None)

    @cached_property
    def without_E(self) -> "Coefficients":
        """With E⁻¹B, or E⁻¹FE⁻ᵀ, in place of E and B or F."""
        assert self.mass is not None
        if self.B is not None:
            return self.replace(B=self.mass.divide(self.B), R=self.R, E=None)
        inverse = self.mass.divide(sp.eye_array(self.size))
        return self.replace(F=congruence(self.F, inverse.T), E=None)

    def cost_matrix(self, R: Matrix) -> np.ndarray:
        """[[Q, S], [Sᵀ, R]] as an array, for any R."""
        S = np.zeros(self.B.shape) if self.S is None else to_dense(self.S)
        return joined(to_dense(self.Q), S, S.T, to_dense(R))

    def replace(self, **changes: MatrixLike | None) -> "Coefficients":
        """These coefficients, with some of the arguments changed."""
        kept = {"B": self.actuation, "Q": self._Q, "C": self.C, "E": self.mass, "S": self.S}
        given = {**kept, "F": self._F, **changes}
        return Coefficients(self.size, **given, positions=self.positions)

    def changed(
        self,
        change: Callable[..., Matrix],
        rows: np.ndarray,
        states: np.ndarray,
        inputs: np.ndarray | None,
    ) -> "Coefficients":
        """Replace each matrix M by ``change(M, left, right)``, to scale it or take a submatrix.

        `left` and `right` are whichever of `rows` (the plant's equations), `states` and `inputs`
        the rows and the columns of M stand for. Where `inputs` is None, they stay as they are.
        """
        C, E, S = self.C, self.E, self.S
        new = {"Q": change(self.Q, states, states)} if C is None else {"C": change(C.T, states).T}
        new["E"] = None if E is None else change(E, rows, states)
        positions = self.positions if len(rows) == self.size else None
        if self.B is None:
            return Coefficients(len(rows), F=change(self.F, rows, rows), **new, positions=positions)
        new["R"] = self.R if inputs is None else change(self.R, inputs, inputs)
        new["S"] = None if S is None else change(S, states, inputs)
        return Coefficients(len(rows), B=change(self.B, rows, inputs), **new, positions=positions)

    def divide(self, block: np.ndarray) -> np.ndarray:
        """R⁻¹ times a vector or a block."""
        return self._inputs().divide(block)

    def with_B(self, B: Matrix) -> "Coefficients":
        """With another B of the same shape, which has been validated already."""
        other = object.__new__(Coefficients)
        other.B, other.actuation = B, self._inputs().with_B(B)
        other.size, other.mass, other._F, other._Q = self.size, self.mass, self._F, self._Q
        other.R, other.C, other.E, other.S = self.R, self.C, self.E, self.S
        other.positions = self.positions
        # The other cached properties are left behind, since most of them depend on B.
        if "Q" in vars(self):
            other.Q = self.Q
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

    def __reduce__(self) -> tuple[Callable[..., "Coefficients"], tuple[int]]:
        # Factorisations cannot be pickled, so they are made again.
        given = {name: getattr(self, name) for name in (*"BRCES", "positions")}
        return partial(Coefficients, **given, Q=self._Q, F=self._F), (self.size,)


def as_output(value: MatrixLike, size: int) -> Matrix:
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


def as_cross_term(value: MatrixLike, shape: tuple[int, int]) -> Matrix:
    """The matrix S, for a B of this shape."""
    S = as_matrix(value, "S", shape[0], square=False)
    if S.shape != shape:
        raise InputError(f"S must have the shape of B, {shape}, but has shape {S.shape}")
    return S


def spans_widely(weights: np.ndarray) -> bool:
    """Whether the positive weights are not uniform."""
    positive = weights[weights > 0]
    return bool(positive.size and positive.max() > UNIFORM_SPREAD * positive.min())


def _typical_eigenvalue(M: Matrix) -> float:
    """An estimate of the root mean square of a symmetric matrix's eigenvalues."""
    return norm(M @ probes(M.shape[0])) / M.shape[0] ** 0.5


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
