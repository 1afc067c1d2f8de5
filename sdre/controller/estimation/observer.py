"""The observer: the dual Riccati equation at the estimate."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import cg

from models.evaluation.members import CachedCall
from models.evaluation.plant import Plant
from models.evaluation.reduction import Reduction
from sdre.controller.estimation.sensors import Imperfections, NonlinearSensors, SensorFunction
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
from solvers.support.arguments import as_vector
from solvers.support.errors import InputError, RiccatiError
from solvers.variants.discrete.dare import solve_dare


@dataclass(frozen=True, eq=False)
class Observer:
    """An estimator of the state from the measurements C y. For a linear plant it is Kalman's.

    P solves A P Eᵀ + E P Aᵀ − E P CᵀV⁻¹C P Eᵀ + W = 0 at the estimate ŷ, which follows the model
    plus P CᵀV⁻¹ (C y − C ŷ).

    Parameters
    ----------
    C : matrix of shape (p, n), or callable
        What is measured: a matrix with one sensor a row, or a function from the state to the
        readings. The equation then has that function's Jacobian at the estimate.
    W : matrix, shape (n, n), optional
        The intensity of the noise in the plant's equation. A larger one trusts the sensors more.
        Under a `sample_period`, a large one makes the loop unstable unless ``discrete=True``.
    V : matrix of shape (p, p), or "noise", optional
        The intensity of the sensors' noise, positive definite. Under a `sample_period` h, each
        reading counts with the covariance V/h. The word "noise" stands for V = h·diag(noise²).
    y0 : array_like, shape (n,), optional
        The first estimate. By default the set-point.
    noise : float or array_like of shape (p,), optional
        In a simulation with `sample_period`, the standard deviation of the Gaussian noise that is
        added to each sample: one number, or one for each sensor.
    seed : int, optional
        Seeds the noise and the dropouts.
    period : float or array_like of shape (p,), optional
        In a simulation, the time between readings: one number, or one for each sensor. It must be
        divisible by `sample_period`. All read at t = 0.
    dropout : float or array_like of shape (p,), optional
        In a simulation, the probability that a reading is lost: one number, or one for each sensor.

    Raises
    ------
    InputError
        From `simulate` or `Controller`, if a shape does not fit the plant, a value is out of
        range, or an option needs a `sample_period` that is not given.

    Notes
    -----
    Under a `sample_period` h, the estimate follows the model between samples, and each sample adds
    P Cᵀ(C P Cᵀ + V/h)⁻¹ (C y − C ŷ). With ``discrete=True``, P is that of the exact sampled Kalman
    filter.

    A missing reading adds to P by the Kalman recursion, so a slow or lossy sensor gets the larger
    gain that it needs. The recursion is dense: above 500 states the gain is not adapted, and a
    warning says so.

    Examples
    --------
    A slow sensor of the sine of the position, and a fast one of the speed that loses readings:

    >>> import numpy as np
    >>> import sdre
    >>> def readings(y):
    ...     return [np.sin(y[0]), y[1]]
    >>> sensors = sdre.Observer(readings, period=[0.5, 0.05], dropout=[0, 0.2])
    >>> run = sdre.simulate(sdre.VanDerPol(), [0.5, 0], observer=sensors, sample_period=0.05)
    >>> bool(np.abs(run.estimate - run.y)[:, -1].max() < 1e-3)
    True
    """

    C: MatrixLike | SensorFunction
    W: MatrixLike = 1.0
    V: MatrixLike | Literal["noise"] = 1.0
    y0: ArrayLike | None = None
    noise: ArrayLike = 0.0
    seed: int = 0
    period: ArrayLike | None = None
    dropout: ArrayLike = 0.0

    @property
    def function(self) -> SensorFunction | None:
        """C, if it is a function. A ``LinearOperator`` can be called too, but is a matrix."""
        return self.C if callable(self.C) and not hasattr(self.C, "shape") else None


class Estimator:
    """An `Observer` bound to a plant. With `discrete`, P is that of the sampled Kalman filter."""

    def __init__(
        self,
        observer: Observer,
        plant: Plant,
        angles: Angles | None,
        solver: Solver,
        hold: bool,
        sample_period: float | None,
        discrete: bool,
    ) -> None:
        self._plant, self._solver = plant, solver
        self._period = sample_period if discrete else None
        try:
            given, function = observer.y0, observer.function
            self.y0 = None if given is None else as_vector(given, "y0", plant.size, fill=True)
            self.nonlinear = None if function is None else NonlinearSensors(function, plant.first.y)
            self._linearised_at = plant.first.y
            C = self.nonlinear.jacobian(plant.first.y) if self.nonlinear else observer.C
            self.C = as_output(C, plant.size)
            self.sensors = self.C.shape[0]
            faults = observer.noise, observer.period, observer.dropout, observer.seed
            self.imperfections = Imperfections(self.sensors, *faults, sample_period)
            self.noise = self.imperfections.noise
            self.V = as_symmetric(self._intensity(observer.V, sample_period), "V", self.sensors)
            self.W = as_symmetric(observer.W, "W", plant.size)
            if not exceeds(self.V, 0.0):
                raise InputError("V must be positive definite")
            if has_entries(self.W) and not is_semidefinite(self.W, 1e-12):
                raise InputError("W must be positive semidefinite")
        except InputError as error:
            raise InputError(f"observer's {error}") from error.__cause__
        self.angle_rows, self.angle_gains = _angle_sensors(self.C, None if function else angles)
        self.gain = Gain(self._solve, hold)
        self._dual = CachedCall(self._dual_of)
        self._adopt(self.C)

    def measure(self, y: np.ndarray, sample: int | None = None) -> np.ndarray:
        """What the sensors read: exactly, or at a numbered sample with its noise and its gaps."""
        reading, faults = self.nonlinear(y) if self.nonlinear else self.C @ y, self.imperfections
        if sample is None:
            return reading
        return faults.with_gaps(faults.with_noise(reading, sample), sample)

    def update(self, problem: Reduction, t: float, estimate: np.ndarray | None = None) -> None:
        """Solve the dual of the regulator's equation. With no estimate, C stays as it was."""
        nonlinear = self.nonlinear
        if nonlinear and estimate is not None and (estimate != self._linearised_at).any():
            self._adopt(nonlinear.jacobian(estimate))
            self._linearised_at = estimate.copy()
        self.gain.update(self._dual(problem.equation, self._coefficients), t)

    def covariance(self) -> np.ndarray:
        """P as an array."""
        assert self.gain.solution is not None
        return to_dense(self.gain.solution.X)

    def _intensity(self, V: MatrixLike | str, sample_period: float | None) -> MatrixLike:
        if not isinstance(V, str):
            return V
        if V != "noise":
            raise InputError(f"V must be a number, a matrix or the word 'noise', not {V!r}")
        if sample_period is None or not self.noise.all():
            raise InputError("V = 'noise' needs sample_period, and a noise above 0 for each sensor")
        return sp.diags_array(sample_period * self.noise**2)

    def _adopt(self, C: Matrix) -> None:
        E = None if self._plant.E is None else self._plant.E.T
        self._coefficients = Coefficients(self._plant.size, B=C.T, R=self.V, Q=self.W, E=E)
        self.C = C
        self._thin: tuple[Solution, np.ndarray] | None = None

    def _dual_of(self, equation: Equation, coefficients: Coefficients) -> Reduction:
        A = sp.csr_array(equation.A.T) if sp.issparse(equation.A) else equation.A.T
        products = 1 if self.nonlinear else equation.products
        return Reduction(Equation.of(A, coefficients, products), lambda X, v: X @ v)

    def innovation(self, measurement: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        innovation = measurement - self.measure(estimate)
        rows, gains = self.angle_rows, self.angle_gains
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
