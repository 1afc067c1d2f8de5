"""The state that a plant is steered to, and the plant written about it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from models.evaluation.derivatives.increments import discrete_gradient
from models.evaluation.equilibria.allocation import Allocation, Bounds
from models.evaluation.equilibria.trim import SOLVED
from models.evaluation.plant import NEARBY, Plant, Point
from models.evaluation.reduction import Reduction
from solvers.matrices.convert import is_sparse, to_dense, to_entries
from solvers.matrices.operator import EPS, Matrix
from solvers.support.errors import PlantError
from solvers.support.warning import warn


class Target:
    """A state y* with its feed-forward u*.

    The deviation e = y − y* obeys E e′ = g(y) − g(y*) + B(y)(u − u*), where g = f + B u*. Its
    matrix is the model's A(y), plus the mean Jacobian of A(y) y*, plus the discrete gradient of
    B(y) u*. That keeps the user's factorisation as y* tends to 0. For a model with no A, the mean
    Jacobian of f stands for the first two terms.
    """

    plant: Plant
    y: np.ndarray
    u: np.ndarray

    @cached_property
    def scale(self) -> np.ndarray:
        """How far each state is likely to be from the target, on the way from the first state."""
        plant = self.plant
        deviation = plant.first.y - self.y
        return plant.scale_for(deviation if deviation.any() else self.y)

    def A(self, point: Point) -> Matrix:
        """The matrix of the deviation."""
        plant = self.plant
        A = point.A if plant.has_A else plant.drift.mean_jacobian(self.y, point.y, point.t)
        if self._has_no_remainder(point):
            return A
        if plant.has_A and not plant.A.is_constant and self.y.any():
            field = plant.A.product(self.y, point.t)
            field.magnitude = _terms(point.A, self.y)
            A = _sum(A, plant.mean_jacobian(field, self.y, point.y))
        if not plant.B.is_constant and self.u.any():
            field = plant.B.product(self.u, point.t)
            field.magnitude = _terms(point.B, self.u)
            # Quadrature would call B five times as often, but it stays on the segment.
            M = discrete_gradient(field, self.y, point.y, plant.input_differences)
            A = _sum(A, plant.mean_jacobian(field, self.y, point.y) if M is None else M)
        return A

    def problem(self, point: Point) -> Reduction:
        """The equation at a state, and the feedback on the deviation."""
        plant = self.plant
        if plant.has_A and self._has_no_remainder(point):
            return plant.problem(point)
        return plant.regulator(self.A(point), point.coefficients)

    def _has_no_remainder(self, point: Point) -> bool:
        plant = self.plant
        A_adds_nothing = not plant.has_A or plant.A.is_constant or not self.y.any()
        return A_adds_nothing and (plant.B.is_constant or not self.u.any())


class Origin(Target):
    """The equilibrium y = 0, u = 0, about which a model is written already."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.y, self.u = plant, np.zeros(plant.size), np.zeros(plant.inputs)
        self._must_check_rest = not plant.has_A and plant.drift.method.takes_time
        if not plant.has_A and (fault := self._drift_at_origin(0.0)):
            raise PlantError(
                f"{fault}, so the plant cannot rest there; give a set_point that the inputs "
                "can hold"
            )

    def A(self, point: Point) -> Matrix:
        if self._must_check_rest and (fault := self._drift_at_origin(point.t)):
            self._must_check_rest = False
            warn(
                f"at t = {point.t:.6g}, {fault}, and that part of it acts as a disturbance; give "
                "set_point=0 to have the inputs cancel it"
            )
        return point.A

    def problem(self, point: Point) -> Reduction:
        if self._must_check_rest:
            self.A(point)
        return self.plant.problem(point)

    def _drift_at_origin(self, t: float) -> str | None:
        """In words, how f(0) differs from zero at this time; None if it is zero to rounding."""
        plant = self.plant
        try:
            with np.errstate(all="ignore"):
                drift = plant.drift(self.y, t)
        except PlantError as error:
            raise PlantError(
                f"{error}. The plant is steered to y = 0, so f is needed there whatever the first "
                "state is; define it there, or give a set_point"
            ) from error.__cause__
        if not drift.any():
            return None
        slack = np.maximum(SOLVED * plant.scale * plant.first.y.any(), plant.rounding)
        row = plant.unexplained(plant.drift.field(t), self.y, drift, slack)
        if row is None:
            return None
        return f"{plant.name}.f is not zero at y = 0 (row {row} is {drift[row]:.3g})"


class SetPoint(Target):
    """An equilibrium, with the constant input of least uᵀRu that holds it within the bounds."""

    def __init__(self, plant: Plant, y: np.ndarray, bounds: Bounds | None = None) -> None:
        self.plant, self.y, point = plant, y, plant.at(y)
        self.u = Allocation(point.B, plant.R(y, 0.0), bounds)(-point.drift) + 0.0

    def _has_no_remainder(self, point: Point) -> bool:
        if super()._has_no_remainder(point):
            return True
        # At y* itself the remainder always matches, though its Jacobian need not vanish. So a
        # state beside y* is probed too.
        return self.plant.has_A and self._probe_has_no_remainder and self._is_as_at_rest(point)

    @cached_property
    def _probe_has_no_remainder(self) -> bool:
        direction = np.random.default_rng(0).uniform(-1, 1, len(self.y))
        probe = self.y + NEARBY * np.maximum(np.abs(self.y), self.scale) * direction
        try:
            with np.errstate(all="ignore"):
                return self._is_as_at_rest(self.plant.at(probe))
        except PlantError:
            return False

    @cached_property
    def _at_rest(self) -> tuple[np.ndarray, np.ndarray]:
        rest = self.plant.at(self.y)
        terms = _terms(rest.A, self.y) + _terms(rest.B, self.u)
        return rest.A @ self.y + rest.B @ self.u, 10 * EPS * terms

    def _is_as_at_rest(self, point: Point) -> bool:
        remainder, rounding = self._at_rest
        return bool((np.abs(point.A @ self.y + point.B @ self.u - remainder) <= rounding).all())


class Waypoint(Target):
    """A moving reference r at one instant, with the input that comes nearest to following it.

    Attributes
    ----------
    mismatch
        The part of E r′ that neither the drift nor any input gives.
    """

    def __init__(
        self,
        plant: Plant,
        r: np.ndarray,
        rate: np.ndarray | float,
        t: float,
        allocation: Callable[[Matrix, Matrix], Allocation] = Allocation,
    ) -> None:
        self.plant, self.y, self.t = plant, r, t
        point, E = plant.at(r, t), plant.E
        rate = rate if isinstance(rate, np.ndarray) else np.full(plant.size, float(rate))
        self.rate = rate
        self._wanted, self._drift = rate if E is None else E @ rate, point.drift
        needed = self._wanted - self._drift
        self.u = allocation(point.B, plant.R(r, t))(needed)
        self._push = point.B @ self.u
        self.mismatch = needed - self._push

    @property
    def terms(self) -> np.ndarray:
        """The size of the terms in each row of the plant's equation."""
        return np.abs(self._wanted) + np.abs(self._drift) + np.abs(self._push)

    def relative_mismatch(self, least_terms: np.ndarray | float = 0.0) -> float:
        """The largest mismatch of a row, as a share of that row's terms."""
        mismatch, terms = np.abs(self.mismatch), self.terms + least_terms
        if (mismatch <= SOLVED * terms).all():
            return 0.0
        # The terms of f may cancel, and leave only their rounding.
        terms += self.plant.least_rates(self.y, self.t)
        return float(np.divide(mismatch, terms, out=np.zeros(len(terms)), where=terms > 0).max())


def _terms(matrix: Matrix, vector: np.ndarray) -> np.ndarray:
    """The size of the terms in each row of a product."""
    if isinstance(matrix, np.ndarray) or sp.issparse(matrix):
        return abs(matrix) @ np.abs(vector)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(vector), 3))
    return np.abs(matrix @ (vector[:, None] * signs)).max(axis=1)


def _sum(A: Matrix, M: Matrix) -> Matrix:
    """Sparse if both are."""
    return to_entries(A) + M if is_sparse(A) and sp.issparse(M) else to_dense(A) + to_dense(M)
