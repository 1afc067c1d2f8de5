"""A model's members, and their values at one state: each checked, and none computed twice."""

from functools import cached_property, partial

import numpy as np

from models.evaluation.drift import Drift
from models.evaluation.mechanical_drift import MechanicalDrift
from models.evaluation.members import CachedCall, FunctionMember, MatrixMember, ModelBase, defines
from solvers.equation.coefficients import Coefficients, as_cross_term, as_output
from solvers.equation.mass import Mass
from solvers.matrices.convert import as_matrix, as_symmetric
from solvers.matrices.operator import Matrix, times
from solvers.support.errors import InputError, PlantError


class Members:
    """The members of a model, bound to a number of states."""

    def __init__(self, model: ModelBase, size: int) -> None:
        self.model, self.size, self.name = model, size, type(model).__name__
        self.has_A, self.has_f = defines(model, "A"), defines(model, "f")
        if not self.has_A and not self.has_f:
            raise PlantError(f"{self.name} must define A(y), or the drift f(y)")
        self.inputs = 0
        is_mechanical = model._member("_mechanics") is not None
        positions = size // 2 if is_mechanical else None
        self._new_coefficients = partial(Coefficients, size, positions=positions)
        is_differenced = is_mechanical and model._member("jacobian") is None
        self.drift = MechanicalDrift(model, size) if is_differenced else Drift(model, size)
        self.reduce = FunctionMember(model, "reduce") if defines(model, "reduce") else None
        self.A = MatrixMember(model, "A", lambda value: as_matrix(value, "A", size))
        self.B = MatrixMember(model, "B", self._as_input_matrix)
        self.C = MatrixMember(model, "C", lambda value: as_output(value, size))
        self.Q = MatrixMember(model, "Q", lambda value: as_symmetric(value, "Q", size))
        self.R = MatrixMember(model, "R", lambda value: as_symmetric(value, "R", self.inputs))
        self.S = MatrixMember(model, "S", lambda value: as_cross_term(value, (size, self.inputs)))
        self._mass = CachedCall(lambda E: Mass(E, size))
        self._coefficients: Coefficients | None = None
        self._given: tuple[object, ...] = (None,) * 6

    @property
    def mass(self) -> Mass | None:
        """E, factorised."""
        E = self.model._member("E")
        return None if E is None else self._mass(E)

    @property
    def E(self) -> Matrix | None:
        return self.mass and self.mass.E

    def coefficients_of(
        self, B: Matrix, R: Matrix, Q: Matrix, C: Matrix, S: Matrix
    ) -> Coefficients:
        """The last coefficients, for as long as the matrices are the same objects."""
        coefficients, mass, old = self._coefficients, self.mass, self._given
        is_same_cost = Q is old[2] and C is old[3] and S is old[4] and mass is old[5]
        if coefficients is None or R is not old[1]:
            coefficients = self._new_coefficients(B=B, R=R, Q=Q, C=C, E=mass, S=S)
        elif not is_same_cost:
            actuation = (coefficients if B is old[0] else coefficients.with_B(B)).actuation
            coefficients = self._new_coefficients(B=actuation, Q=Q, C=C, E=mass, S=S)
        elif B is not old[0]:
            coefficients = coefficients.with_B(B)
        self._coefficients, self._given = coefficients, (B, R, Q, C, S, mass)
        return coefficients

    def _as_input_matrix(self, value: object) -> Matrix:
        B = as_matrix(value, "B", self.size, square=False)
        if not self.inputs:
            self.inputs = B.shape[1]
        elif B.shape[1] != self.inputs:
            raise InputError(f"B must keep its {self.inputs} columns, but has shape {B.shape}")
        return B


class Point:
    """A plant at one state and time. Each quantity is evaluated when first asked for."""

    def __init__(self, plant: Members, y: np.ndarray, t: float) -> None:
        self.plant, self.y, self.t = plant, y, t

    @cached_property
    def A(self) -> Matrix:
        plant = self.plant
        if plant.has_A:
            return plant.A(self.y, self.t)
        return plant.drift.mean_jacobian(np.zeros(plant.size), self.y, self.t)

    @cached_property
    def B(self) -> Matrix:
        return self.plant.B(self.y, self.t)

    @cached_property
    def drift(self) -> np.ndarray:
        return self.plant.drift(self.y, self.t) if self.plant.has_f else times(self.A, self.y)

    @cached_property
    def coefficients(self) -> Coefficients:
        plant, y, t, B = self.plant, self.y, self.t, self.B
        return plant.coefficients_of(B, plant.R(y, t), plant.Q(y, t), plant.C(y, t), plant.S(y, t))

    def rhs(self, u: np.ndarray) -> np.ndarray:
        """The right-hand side f + B u, which is E y′. An empty u stands for no input."""
        return self.drift + times(self.B, u) if u.size else self.drift

    def cost(self, e: np.ndarray, v: np.ndarray | None = None) -> float:
        """eᵀQe + 2eᵀSv + vᵀRv. Without an input, only the state's weight is evaluated."""
        if v is None or not v.size:
            return _weighted(e, self.plant.Q(self.y, self.t), self.plant.C(self.y, self.t))
        coefficients = self.coefficients
        cost = _weighted(e, coefficients.Q if coefficients.C is None else None, coefficients.C)
        cost += v.dot(times(coefficients.R, v))
        return cost if coefficients.S is None else cost + 2 * (e @ (coefficients.S @ v))


def _weighted(e: np.ndarray, Q: Matrix | None, C: Matrix | None) -> float:
    if C is None:
        return e.dot(times(Q, e))
    output = C @ e
    return output @ output
