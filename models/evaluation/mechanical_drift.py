"""The drift of a second-order model, of which only the part that is not known is differenced."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from models.evaluation.derivatives.central import CentralDifferences
from models.evaluation.derivatives.mean_jacobian import MeanJacobian
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from models.evaluation.drift import Drift
from models.evaluation.mechanics import Mechanics
from models.evaluation.members import ModelBase
from solvers.matrices.convert import as_matrix, diagonal_of, to_dense, to_entries
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.matrices.scaling import placed
from solvers.support.errors import InputError

# Up to this many positions, f may depend on any state. Beyond it, that would cost too many calls.
FEW_POSITIONS = 100
# The distance of a probe from the first state, as a share of its largest entry.
NEARBY = 1e-3


class MechanicalDrift(Drift):
    """g(y) = A₀(y) y + [0; f(y)], where A₀ = [[0, I], [−K, −D]], or the same divided by M(y).

    About a state s, g(y) − g(s) = A₀(y)(y − s) + r(y) − r(s) with r(y) = A₀(y) s + [0; f(y)]. So A
    is A₀(y) plus the mean Jacobian of r. That keeps the user's factorisation, and leaves the stiff
    terms of K free of the errors of differences.
    """

    def __init__(self, model: ModelBase, size: int) -> None:
        super().__init__(model, size)
        # Only with a constant B is `jacobian` the whole Jacobian of g + B u.
        mechanics = self.mechanics
        self.has_jacobian = mechanics.given["f"] is not None and not mechanics.varies("B")
        self._first = np.zeros(size)
        self._last_linear: tuple[Mechanics, Matrix] | None = None

    def __call__(self, y: np.ndarray, t: float) -> np.ndarray:
        if not self._first.any():
            self._first = y.copy()
        return super().__call__(y, t)

    def jacobian(self, y: np.ndarray, t: float) -> Matrix:
        A = self._state_matrix(y, t)
        if not self.mechanics.varies("DKf"):
            return A
        return _sum(A, self._differences.jacobian(self._remainder(y, t, A), y))

    def mean_jacobian(self, start: np.ndarray, y: np.ndarray, t: float) -> Matrix:
        A = self._state_matrix(y, t)
        if not self.mechanics.varies("DKf"):
            return A
        return _sum(A, self._mean(self._remainder(start, t, A), start, y))

    @cached_property
    def pattern(self) -> JacobianPattern:
        """Where the Jacobian of g can be nonzero."""
        if self._forces is None:
            return JacobianPattern(self._size)
        upper = sp.eye_array(self._size // 2, self._size, k=self._size // 2)
        return JacobianPattern(self._size, sp.vstack([upper, self._forces + self._couplings]))

    @cached_property
    def _differences(self) -> CentralDifferences:
        size = self._size
        if self._forces is None:
            return CentralDifferences(JacobianPattern(size))
        pattern = JacobianPattern(size, placed(self._forces, (size, size), size // 2))
        # A later segment may be too short or too regular to show that the pattern lacks an entry.
        start, end = self._first, self._probe
        remainder = self._remainder(end, 0.0, self._state_matrix(end, 0.0))
        MeanJacobian(CentralDifferences(pattern))(remainder, start, end)
        return CentralDifferences(pattern)

    @cached_property
    def _mean(self) -> MeanJacobian:
        return MeanJacobian(self._differences)

    @cached_property
    def _forces(self) -> sp.csr_array | None:
        """Where the Jacobian of r's lower rows can be nonzero. None stands for everywhere."""
        count, given, mechanics = self._size // 2, self._model.sparsity, self.mechanics
        stated = None if given is None else _as_pattern(given, count)
        if stated is None and count <= FEW_POSITIONS:
            return None
        # The inverse of a mass matrix couples every position with every other.
        if mechanics.varies("") and diagonal_of(mechanics.value("M", self._probe, 0.0)) is None:
            return None
        if stated is not None and not mechanics.varies("DK"):
            return stated
        forces = self._couplings if stated is None else self._couplings + stated
        return None if 2 * forces.nnz > count * self._size else forces

    @cached_property
    def _couplings(self) -> sp.csr_array:
        """The pattern of M, D and K together, for q and again for q′."""
        couplings = sp.eye_array(self._size // 2, format="csr")
        for name in "MDK":
            couplings += abs(sp.csr_array(self.mechanics.value(name, self._probe, 0.0)))
        return sp.hstack([couplings, couplings], format="csr")

    @cached_property
    def _probe(self) -> np.ndarray:
        """A state beside the first, where no entry vanishes by chance."""
        move = np.random.default_rng(0).uniform(0.5, 1, self._size)
        return self._first + NEARBY * (np.abs(self._first).max() or 1.0) * move

    @property
    def mechanics(self) -> Mechanics:
        mechanics = self._model._member("_mechanics")
        assert isinstance(mechanics, Mechanics)
        return mechanics

    def _state_matrix(self, y: np.ndarray, t: float) -> Matrix:
        """A₀. While it is constant it is one object, so that its equation is solved once."""
        mechanics = self.mechanics
        if mechanics.varies("DK"):
            return mechanics.state_matrix(y, t)
        if self._last_linear is None or self._last_linear[0] is not mechanics:
            self._last_linear = mechanics, mechanics.state_matrix(y, t)
        return self._last_linear[1]

    def _remainder(self, start: np.ndarray, t: float, A: Matrix) -> VectorField:
        field = VectorField(partial(self.mechanics.remainder, start, t=t))
        if self.mechanics.varies("DK"):
            field.magnitude = abs(A) @ np.abs(start)
        return field


def _as_pattern(sparsity: MatrixLike, count: int) -> sp.csr_array:
    pattern = abs(sp.csr_array(to_entries(as_matrix(sparsity, "sparsity", count, square=False))))
    if pattern.shape[1] not in (count, 2 * count):
        raise InputError(
            f"sparsity must have {2 * count} columns, or {count} for positions and velocities "
            f"alike, but has shape {pattern.shape}"
        )
    return sp.hstack([pattern] * (2 * count // pattern.shape[1]), format="csr")


def _sum(A: Matrix, J: Matrix) -> Matrix:
    """Sparse if A is, so that a few differences in a full array cost no backend its structure."""
    return to_dense(J) + A if isinstance(A, np.ndarray) else sp.csr_array(J) + A
