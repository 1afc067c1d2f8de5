"""What the controller and the integrator know of a model."""

from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from models.evaluation.derivatives.central import CentralDifferences
from models.evaluation.derivatives.fixed_steps import ROUGH_STEP, one_sided_jacobian
from models.evaluation.derivatives.mean_jacobian import MeanJacobian
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.step_search import hidden_noise
from models.evaluation.derivatives.vector_field import VectorField
from models.evaluation.least_squares import least_squares
from models.evaluation.members import CachedCall, ModelBase
from models.evaluation.point import Members, Point
from models.evaluation.reduction import Reduction, reduced, regulator
from models.evaluation.scale import state_scale
from solvers.matrices.convert import is_sparse, to_entries, to_sparse
from solvers.matrices.operator import Matrix
from solvers.matrices.spectrum import has_entries
from solvers.support.errors import PlantError
from solvers.support.warning import warn

# How far A(y) y may lie from f(y) in a model that gives both, relative to the terms of each row.
AGREEMENT = 1e-8
# A move below this share of the states that have unit cost is taken for rounding.
NEGLIGIBLE_MOVE = 1e-14
# The scales of the states are found again when one outgrows its own by this factor.
OUTGROWN = 10.0
# Up to this many states a Jacobian is differenced densely, and an operator is written out.
DENSE_STATES, DENSE_OPERATOR = 200, 2000
# Up to this many, no pattern is assumed, since A(y) may depend on states outside its own.
FEW_STATES = 20
# The distance of a probe from a state, as a share of the scale of the states.
NEARBY = 1e-3
# How often the solution of an equation that never changes is applied.
MANY_PRODUCTS = 1000


class Plant(Members):
    """A model bound to states like y, and checked there. `at` gives it at any state."""

    def __init__(self, model: ModelBase, y: np.ndarray) -> None:
        model._prepare()
        super().__init__(model, len(y))
        self.first = self.at(y.copy())
        self.least_squares = CachedCall(least_squares)
        self.products = MANY_PRODUCTS if self.is_linear else 1
        self.regulator = CachedCall(partial(regulator, products=self.products))
        self._least_rates: np.ndarray | None = None
        self._largest = np.abs(y)
        drift, _ = self.first.drift, self.first.coefficients
        if self.has_A and self.has_f:
            self._check_agreement(self.first.A @ y - drift)
        self._warn_of_ignored_mass()

    def at(self, y: np.ndarray, t: float = 0.0) -> Point:
        return Point(self, y, t)

    def start_at(self, y: np.ndarray) -> None:
        """Replace the first state, once its algebraic entries have been completed."""
        self.first, self._largest = self.at(y.copy()), np.abs(y)
        vars(self).pop("scale", None)

    @property
    def has_constraints(self) -> bool:
        """Whether E is singular."""
        return self.mass is not None and self.mass.is_singular

    @property
    def is_linear(self) -> bool:
        """Whether every matrix is a constant."""
        return all(each.is_constant for each in (self.A, self.B, self.C, self.Q, self.R, self.S))

    @cached_property
    def is_time_varying(self) -> bool:
        methods = [self.drift.method if self.has_f else None, self.reduce]
        members = [self.A, self.B, self.C, self.Q, self.R, self.S, *methods]
        return any(each is not None and each.takes_time for each in members)

    @cached_property
    def scale(self) -> np.ndarray:
        """How large each state is likely to get on the way from the first state to 0."""
        return self.scale_for(self.first.y)

    def scale_for(self, deviation: np.ndarray, point: Point | None = None) -> np.ndarray:
        """The same for any deviation, with the couplings at `point` or else at the first state."""
        point, A = point or self.first, None
        with suppress(PlantError):
            A = point.A if self.has_A else self.drift.jacobian(point.y, point.t)
        return state_scale(deviation, A, point.coefficients)

    def problem(self, point: Point) -> Reduction:
        """The model's reduced equation if it has one, and else the full one."""
        if self.reduce is not None:
            reduction = reduced(self.reduce, point.y, point.t, self.inputs)
            if reduction is not None:
                reduction.equation.products = self.products
                return reduction
        return self.regulator(point.A, point.coefficients)

    def rate(self, u: np.ndarray | None, t: float) -> VectorField:
        """f + B u under a constant input, if any, as a function of the state."""
        drift = self.drift.field(t) if self.has_f else VectorField(lambda y: self.A(y, t) @ y)
        if u is None or not u.any():
            return drift
        if not self.B.is_constant:
            return drift + self.B.product(u, t)
        push = self.B(self.first.y, t) @ u
        return drift + VectorField(lambda _: push, batch=lambda _: push)

    @property
    def has_exact_jacobian(self) -> bool:
        """Whether `jacobian_at` gives a constant A. A model's own may hold only the stiff part."""
        if not (self.has_A and self.A.is_constant and self.B.is_constant):
            return False
        is_written_out = self.size <= DENSE_OPERATOR and not self.drift.has_jacobian
        return is_written_out or has_entries(self.first.A)

    def jacobian_at(self, point: Point, u: np.ndarray | None) -> Matrix:
        """The Jacobian of f + B u for an implicit integrator, which needs only its stiff part.

        It is differenced where that is cheap, and is otherwise A(y): an array or a sparse array.
        """
        if self.drift.has_jacobian and not self.has_exact_jacobian:
            return self.drift.jacobian(point.y, point.t)
        is_constant = self.A.is_constant and self.B.is_constant
        if not self.has_A or (self.size <= DENSE_STATES and not is_constant):
            steps = ROUGH_STEP * np.maximum(np.abs(point.y), self.scale)
            pattern = self._dense_pattern if self.has_A else self.drift.pattern
            field = self.rate(u if pattern.nonzeros is None else None, point.t)
            J = one_sided_jacobian(field, point.y, steps, pattern)
            if np.isfinite(J.sum()):
                return J
        A = point.A
        is_affordable = has_entries(A) or self.size <= DENSE_OPERATOR
        return to_entries(A) if is_affordable else sp.csr_array(A.shape)

    def unexplained(
        self, field: VectorField, y: np.ndarray, rate: np.ndarray, slack: np.ndarray
    ) -> int | None:
        """The row of `rate` that most exceeds what rounding and a move by `slack` give, or None."""
        if not rate.any():
            return None
        allowed = field.spread(y, slack)
        if (np.abs(rate) > allowed).any():
            allowed = allowed + 10 * hidden_noise(field, y)
        excess = np.where(np.abs(rate) > allowed, np.abs(rate), 0.0)
        return int(excess.argmax()) if excess.any() else None

    @cached_property
    def rounding(self) -> np.ndarray:
        """A move of each state that is too small to matter, whatever the first state is."""
        return NEGLIGIBLE_MOVE * self.scale_for(np.zeros(self.size))

    def least_rates(self, y: np.ndarray, t: float) -> np.ndarray:
        """For each row, a rate that is small for states as large as any that were passed here."""
        if self._least_rates is None or (np.abs(y) > OUTGROWN * self._largest).any():
            point = self.at(y, t)
            self._largest = self.scale_for(np.maximum(np.abs(y), np.abs(self.first.y)), point=point)
            field, move = self.rate(None, t), NEARBY * self._largest
            # A random move excites the stiff terms, so it is kept far shorter than a smooth one.
            smooth = np.nan_to_num(np.abs(field.at((y + move)[None])[0] - point.drift), posinf=0)
            self._least_rates = smooth + field.spread(y, NEARBY * move)
        return self._least_rates

    @cached_property
    def pattern(self) -> JacobianPattern:
        """Where the Jacobian of f + B u can be nonzero: `sparsity`, or else A's own pattern."""
        if not (self.has_A and self.model.sparsity is None and is_sparse(self.first.A)):
            return self.drift.pattern
        if self.size <= FEW_STATES:
            return self._dense_pattern
        pattern = abs(to_entries(self.first.A)) + sp.eye_array(self.size)
        # Entries may vanish at the first state, but hardly at a random one beside it.
        move = NEARBY * self.scale * np.random.default_rng(0).uniform(0.5, 1, self.size)
        for y in (self.first.y + move, self.first.y - move):
            with suppress(PlantError), np.errstate(all="ignore"):
                if (near := to_sparse(self.at(y).A)) is not None:
                    pattern += abs(near)
        return JacobianPattern(self.size, pattern + pattern.T)

    @cached_property
    def differences(self) -> CentralDifferences:
        """For the Jacobian of f + B u. It keeps its steps from one equilibrium to the next."""
        return CentralDifferences(self.pattern)

    @cached_property
    def input_differences(self) -> CentralDifferences:
        """For the Jacobian of B(y) u."""
        return CentralDifferences(self.pattern)

    @cached_property
    def mean_jacobian(self) -> MeanJacobian:
        """For what a target adds to A. It keeps its steps from one target to the next."""
        return MeanJacobian(CentralDifferences(self.pattern))

    @cached_property
    def _dense_pattern(self) -> JacobianPattern:
        return JacobianPattern(self.size)

    def _check_agreement(self, gap: np.ndarray) -> None:
        gap = np.where(np.abs(gap) > AGREEMENT * np.abs(self.first.drift), gap, 0.0)
        if not gap.any():
            return
        y = self.first.y
        field, slack = self.drift.field(0.0), AGREEMENT * np.abs(y)
        # Most gaps are the rounding of stiff terms, which can be told without the costly scale.
        if (np.abs(gap) <= field.spread(y, slack)).all():
            return
        row = self.unexplained(field, y, gap, np.maximum(slack, self.rounding))
        if row is not None:
            raise PlantError(
                f"{self.name}.A(y) y differs from {self.name}.f(y) by {abs(gap[row]):.3g} in row "
                f"{row} at the first state; correct one of them, or define only one"
            )

    def _warn_of_ignored_mass(self) -> None:
        shape = None
        with suppress(Exception):  # On a plain model, E may be anything.
            shape = np.shape(getattr(self.model, "E", ()))
        if self.E is None and shape == (self.size, self.size):
            warn(
                f"{self.name}.E is ignored, so the plant is taken as y′ = A y + B u. If E is a "
                "mass matrix, subclass sdre.DescriptorModel, or pass E= to LinearModel or "
                "NonlinearModel"
            )
