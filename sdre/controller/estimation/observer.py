"""The observer: the dual Riccati equation at the estimate."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import cg

from models.evaluation.members import CachedCall
from models.evaluation.plant import Plant
from models.evaluation.reduction import Reduction
from sdre.controller.gain import THIN, Gain
from sdre.controller.reference.angles import Angles
from sdre.records import wrapped
from solvers.base import Solver, solve_with
from solvers.checks.diagnosis import describe_mode
from solvers.equation.coefficients import Coefficients, as_output
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import as_symmetric, to_dense, to_entries
from solvers.matrices.exponential import flows
from solvers.matrices.operator import Matrix, MatrixLike, SymmetricOperator, symmetric_part
from solvers.matrices.spectrum import exceeds, has_entries, is_semidefinite
from solvers.support.arguments import as_vector, check_count
from solvers.support.errors import InputError, RiccatiError
from solvers.variants.discrete.dare import solve_dare


@dataclass(frozen=True, eq=False)
class Observer:
    """An estimator of the state from the measurements C y. For a linear plant it is Kalman's.

    P solves A P Eᵀ + E P Aᵀ − E P CᵀV⁻¹C P Eᵀ + W = 0 at the estimate ŷ, which follows the model
    plus P CᵀV⁻¹ (C y − C ŷ).

    Parameters
    ----------
    C
        What is measured, one sensor a row.
    W
        The intensity of the noise in the plant's equation. A larger one trusts the sensors more.
    V
        The intensity of the sensors' noise, positive definite.
    y0
        The first estimate. By default the set-point.
    noise
        In a simulation with `sample_period`, the standard deviation of the Gaussian noise that is
        added to each sample: one number, or one for each sensor.
    seed
        Seeds that noise.
    """

    C: MatrixLike
    W: MatrixLike = 1.0
    V: MatrixLike = 1.0
    y0: ArrayLike | None = None
    noise: ArrayLike = 0.0
    seed: int = 0


class Estimator:
    """An `Observer` bound to a plant. With a `period`, P is that of the sampled Kalman filter."""

    def __init__(
        self,
        observer: Observer,
        plant: Plant,
        angles: Angles | None,
        solver: Solver,
        hold: bool,
        period: float | None,
    ) -> None:
        self._plant, self._solver, self._period = plant, solver, period
        try:
            self.C = as_output(observer.C, plant.size)
            self.sensors = self.C.shape[0]
            V = as_symmetric(observer.V, "V", self.sensors)
            W = as_symmetric(observer.W, "W", plant.size)
            self.noise = as_vector(observer.noise, "noise", self.sensors, fill=True)
            check_count("seed", observer.seed, 0)
            given = observer.y0
            self.y0 = None if given is None else as_vector(given, "y0", plant.size, fill=True)
            if not exceeds(V, 0.0):
                raise InputError("V must be positive definite")
            if has_entries(W) and not is_semidefinite(W, 1e-12):
                raise InputError("W must be positive semidefinite")
            if self.noise.min() < 0:
                raise InputError("noise must not be negative")
        except InputError as error:
            raise InputError(f"observer's {error}") from None
        self._seed = observer.seed
        E = None if plant.E is None else plant.E.T
        self._coefficients = Coefficients(plant.size, B=self.C.T, R=V, Q=W, E=E)
        self._angle_rows, self._angle_gains = _angle_sensors(self.C, angles)
        self.gain = Gain(self._solve, hold)
        self._dual = CachedCall(self._dual_of)
        self._thin: tuple[Solution, np.ndarray] | None = None

    def measure(self, y: np.ndarray, sample: int | None = None) -> np.ndarray:
        """What the sensors read. The noise depends on the sample's number alone."""
        reading = self.C @ y
        if sample is None or not self.noise.any():
            return reading
        return reading + np.random.default_rng([self._seed, sample]).normal(0.0, self.noise)

    def update(self, problem: Reduction, t: float) -> None:
        """Solve the dual of the regulator's equation."""
        self.gain.update(self._dual(problem.equation), t)

    def _dual_of(self, equation: Equation) -> Reduction:
        A = sp.csr_array(equation.A.T) if sp.issparse(equation.A) else equation.A.T
        return Reduction(Equation.of(A, self._coefficients, equation.products), lambda X, v: X @ v)

    def innovation(self, measurement: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        innovation = measurement - self.C @ estimate
        rows, gains = self._angle_rows, self._angle_gains
        if len(rows):
            innovation[rows] = gains * wrapped(innovation[rows] / gains)
        return innovation

    def correction(self, innovation: np.ndarray) -> np.ndarray:
        """P CᵀV⁻¹ times a vector or a block: what the innovation adds to ŷ′."""
        return self._cross_covariance(self._coefficients.divide(innovation))

    def whole_gain(self) -> np.ndarray:
        """P CᵀV⁻¹ for a Jacobian: exact if it will stay, and otherwise perhaps rough."""
        if self.gain.is_constant:
            return self.correction(np.eye(self.sensors))
        return self._coefficients.divide((self.gain.rough_X() @ to_dense(self._coefficients.B)).T).T

    def jump(self, innovation: np.ndarray, period: float) -> np.ndarray:
        """P Cᵀ(C P Cᵀ + V/period)⁻¹ times the innovation: what one sample adds to ŷ."""

        def covariance(block: np.ndarray) -> np.ndarray:
            return self.C @ self._cross_covariance(block) + self._coefficients.R @ block / period

        if self.sensors <= THIN or innovation.ndim == 2:
            solved = np.linalg.solve(covariance(np.eye(self.sensors)), innovation)
            return self._cross_covariance(solved)
        solved, failed = cg(SymmetricOperator(self.sensors, covariance), innovation, rtol=1e-7)
        if failed:
            raise RiccatiError("the observer's sensors are too alike for their V; raise V")
        return self._cross_covariance(solved)

    def _cross_covariance(self, block: np.ndarray) -> np.ndarray:
        """P Cᵀ times a vector or a block."""
        return self.gain.use(self._apply, block)

    def _apply(self, _: Reduction, solution: Solution, block: np.ndarray) -> np.ndarray:
        if self._thin is None or self._thin[0] is not solution:
            if self.sensors > THIN or (block.ndim == 1 and not self.gain.is_constant):
                return solution.X @ (self.C.T @ block)
            self._thin = solution, solution.X @ to_dense(self._coefficients.B)
        return self._thin[1] @ block

    def _solve(self, dual: Equation, guess: Solution | None, _: float) -> Solution:
        try:
            if self._period is None:
                return solve_with(self._solver, dual, guess)
            return self._solve_sampled(dual, self._period)
        except RiccatiError as error:
            mode = error.eigenvalue
            if mode is None:
                raise type(error)(f"in the observer's equation, where Cᵀ is B, {error}") from error
            raise RiccatiError(
                f"the observer cannot estimate the mode at eigenvalue {describe_mode(mode)}: its C "
                "does not see that mode (it is not detectable), or its W does not excite it; add "
                "a sensor, or make W positive definite",
                mode,
            ) from error

    def _solve_sampled(self, dual: Equation, period: float) -> Solution:
        A, W = to_dense(dual.A), to_dense(dual.Q)
        if self._plant.mass is not None:
            solve = self._plant.mass.solve
            A, W = solve(A.T).T, solve(solve(W).T)
        *_, (change, noise) = flows(A, W, period)
        transition, V = np.eye(len(A)) + change, to_dense(dual.R) / period
        B, tol = to_dense(dual.B), self._solver.tol
        return solve_dare(transition, B, symmetric_part(noise), V, tol=tol)


def _angle_sensors(C: Matrix, angles: Angles | None) -> tuple[np.ndarray, np.ndarray]:
    """The sensors that may drop whole turns, and the gain of each, such as 180/π for degrees.

    They read angles alone: one, or a sum in which each gain is a whole multiple of the least.
    """
    sensors, gains = [], []
    if angles is not None:
        rows = abs(sp.csr_array(to_entries(C)))
        rows.eliminate_zeros()
        for sensor in np.unique(rows[:, angles.indices].nonzero()[0]):
            row = rows[[sensor]]
            multiples = row.data / row.data.min()
            is_whole = np.allclose(multiples, multiples.round(), rtol=1e-9, atol=0)
            if is_whole and np.isin(row.indices, angles.indices).all():
                sensors.append(sensor)
                gains.append(row.data.min())
    return np.array(sensors, dtype=int), np.array(gains)
