"""The state that a plant is steered to, and the plant written about it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from models.evaluation.differences import Differences, mean_jacobian
from models.evaluation.members import Reduction
from models.evaluation.plant import Plant, Point
from models.faults import PlantError
from solvers.arguments import as_vector
from solvers.errors import InputError
from solvers.matrices.convert import diagonal_of, to_dense, to_sparse
from solvers.matrices.operator import EPS, Matrix, norm

# The distance of the probe from the set-point, relative to the set-point or to 1.
NEARBY = 1e-3
# What is left of a sum, relative to its terms, that still counts as zero.
NEGLIGIBLE = 1e-10


class Origin:
    """The equilibrium y = 0, u = 0, about which a model is written already."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.y = np.zeros(plant.size)
        self.u: Any = 0.0
        if not plant.has_A:
            drift = plant.drift(self.y)
            if drift.any() and norm(drift) > NEGLIGIBLE * self._slope():
                raise PlantError(
                    f"{plant.name}.f is not zero at y = 0 (its norm is {norm(drift):.3g}), so the "
                    "plant cannot rest there; give a set_point that the inputs can hold"
                )

    def problem(self, point: Point) -> Reduction:
        """The equation at a state, and the feedback on the deviation from the equilibrium."""
        return point.reduction() or self.plant.regulator(point.A, point)

    @cached_property
    def _probe(self) -> Point:
        """The plant at a state near the equilibrium, in no special direction."""
        direction = np.random.default_rng(0).uniform(-1, 1, len(self.y))
        return self.plant.at(self.y + NEARBY * np.maximum(np.abs(self.y), 1.0) * direction)

    def _slope(self) -> float:
        """The size of the terms that cancel in f at the equilibrium."""
        return norm(self._probe.drift - self.plant.drift(self.y)) / NEARBY


class SetPoint(Origin):
    """A state y* held by a feed-forward u*, so that f(y*) + B(y*) u* = 0.

    The deviation e = y − y* obeys e′ = g(y) + B(y)(u − u*), where g = f + B u*. Its matrix is the
    model's A(y) plus the mean Jacobian of the remainder g(y) − A(y) e, which keeps the user's
    factorisation as y* tends to 0. A model with no A gets the mean Jacobian of g.
    """

    def __init__(self, plant: Plant, set_point: Any) -> None:
        self.plant = plant
        self.y = as_vector(set_point, "set_point", plant.size, fill=True)
        point = plant.at(self.y)
        self.u = _least_squares(point.B, -point.drift)
        self._magnitude = self._slope() + norm(point.drift)
        missed = point.drift + point.B @ self.u
        if norm(missed) > NEGLIGIBLE * self._magnitude:
            worst = int(np.abs(missed).argmax())
            raise InputError(
                f"set_point cannot be held: under the best constant input, y[{worst}] still "
                f"changes at the rate {missed[worst]:.3g}. Choose a state where f(y) + B u = 0 "
                "has a solution u"
            )
        self._left_at_rest = norm(missed)

    def problem(self, point: Point) -> Reduction:
        plant = self.plant
        if not plant.has_A:
            A = plant.derive_A(self.y, point.y)
            if not plant.B.is_constant:
                A = A + self._mean_jacobian(lambda y: plant.at(y).B @ self.u, point.y)
        elif self._probe_has_no_remainder and self._has_no_remainder(point):
            return super().problem(point)
        else:
            M = self._mean_jacobian(lambda y: self._remainder(plant.at(y)), point.y)
            A = M + (
                to_sparse(point.A) if self._A_is_sparse and sp.issparse(M) else to_dense(point.A)
            )
        return plant.regulator(A, point)

    def _remainder(self, point: Point) -> np.ndarray:
        return point.A @ self.y + point.B @ self.u

    def _has_no_remainder(self, point: Point) -> bool:
        return norm(self._remainder(point)) <= self._left_at_rest + 100 * EPS * self._magnitude

    @cached_property
    def _probe_has_no_remainder(self) -> bool:
        # The remainder always vanishes at y* itself, though its Jacobian there need not.
        return self._has_no_remainder(self._probe)

    @cached_property
    def _A_is_sparse(self) -> bool:
        A = self._probe.A if self.plant.has_A else None
        return A is not None and not isinstance(A, np.ndarray) and to_sparse(A) is not None

    @cached_property
    def _differences(self) -> Differences:
        if self.plant.pattern is not None or not self._A_is_sparse:
            return self.plant.differences
        stencil = abs(sp.csr_array(to_sparse(self._probe.A)))
        return Differences(len(self.y), stencil + stencil.T + sp.eye_array(len(self.y)))

    def _mean_jacobian(self, function: Any, y: np.ndarray) -> Matrix:
        def jacobian(state: np.ndarray, shrink: float) -> Matrix:
            return self._differences(function, state, shrink)

        return mean_jacobian(function, jacobian, self.y, y, self._magnitude)


def _least_squares(B: Matrix, target: np.ndarray) -> np.ndarray:
    """The shortest u that brings B u nearest to the target."""
    diagonal = diagonal_of(B)
    if diagonal is not None:
        return np.divide(target, diagonal, out=np.zeros_like(target), where=diagonal != 0)
    if isinstance(B, np.ndarray):
        return np.linalg.lstsq(B, target)[0]
    return lsmr(B, target, atol=EPS, btol=EPS, conlim=0, maxiter=20 * B.shape[1] + 100)[0]
