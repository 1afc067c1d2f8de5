"""Integral action: the states z′ = C(y − r), which do not wind up against the limits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from models.evaluation.least_squares import least_squares
from models.evaluation.members import CachedCall
from models.evaluation.plant import Plant
from models.evaluation.reduction import Reduction, regulator
from solvers.equation.actuation import SMALL
from solvers.equation.coefficients import Coefficients, as_output
from solvers.equation.equation import Equation
from solvers.matrices.convert import as_symmetric, is_sparse, to_dense
from solvers.matrices.operator import Matrix, MatrixLike
from solvers.matrices.scaling import placed
from solvers.matrices.spectrum import exceeds
from solvers.support.errors import InputError
from solvers.support.memory import require_memory
from solvers.support.warning import warn

# Integration stops where the input wanted exceeds its limit by this share of its own size.
ANTI_WINDUP_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class Integral:
    """Integral action, which removes the offset that a constant disturbance or model error leaves.

    The equation gets the states z′ = C(y − r), for the set-point r.

    Parameters
    ----------
    C : matrix, shape (p, n)
        The outputs to bring to their targets, one a row, and no more of them than inputs.
    weight : matrix, shape (p, p), optional
        The weight of z in the design, positive definite. A scalar is a multiple of the identity.

    Raises
    ------
    InputError
        From `simulate` or `Controller`, if a shape does not fit the plant, or `weight` is not
        positive definite.

    Notes
    -----
    Under `limits`, the part of z′ that would push a saturated input further fades out. It is gone
    once the input wanted exceeds its limit by 5 %. Under `sample_period`, z follows the trapezoidal
    rule, and so does a discrete design.

    With an observer, the outputs are taken from the sensors, since a disturbance biases the
    estimate. A warning names any output that the sensors do not give.

    Examples
    --------
    The input learns to cancel a load that the model does not have:

    >>> import sdre
    >>> lag, action = sdre.LinearModel(-1.0, B=1.0, Q=1.0), sdre.Integral([1.0], weight=4.0)
    >>> run = sdre.simulate(lag, [0.0], 20, plant=lambda t, y, u: -y + u + 0.5, integral=action)
    >>> bool(abs(run.y[0, -1]) < 1e-4), run.u[:, -1].round(3)
    (True, array([-0.5]))
    """

    C: MatrixLike
    weight: MatrixLike = 1.0


class IntegralAction:
    """An `Integral` bound to a plant."""

    def __init__(self, integral: Integral, plant: Plant) -> None:
        try:
            self.C = to_dense(as_output(integral.C, plant.size))
            self.size = len(self.C)
            self.weight = to_dense(as_symmetric(integral.weight, "weight", self.size))
        except InputError as error:
            raise InputError(f"integral's {error}") from None
        if not exceeds(self.weight, 0.0):
            raise InputError("integral's weight must be positive definite")
        if self.size > plant.inputs:
            raise InputError(
                f"integral's C has {self.size} rows, but {plant.inputs} inputs can hold at most "
                f"{plant.inputs} outputs at their targets; integrate fewer"
            )
        self._rows = np.pad(self.C, ((0, 0), (0, self.size)))
        # Equations that share their coefficients still do so once z is appended to their states.
        self._coefficients = CachedCall(self._extended_coefficients)
        self.extended = CachedCall(self._extended)

    def from_sensors(self, sensors: Matrix) -> np.ndarray:
        """The M with M·sensors = C, in the rows where there is one, and zero in the others.

        An estimate is biased by the very disturbance that is to be removed, and a sensor is not.
        """
        solve = least_squares(sensors.T)
        M = np.array([solve(row) for row in self.C])
        missed = np.abs((sensors.T @ M.T).T - self.C).max(axis=1)
        unmeasured = missed > 1e-9 * np.abs(self.C).max(axis=1)
        if unmeasured.any():
            row = unmeasured.argmax()
            warn(
                f"row {row} of the integral's C is not measured by the observer's C, "
                "so its estimate is integrated, and a disturbance may leave an offset; measure it"
            )
        return M * ~unmeasured[:, None]

    def _extended(self, equation: Equation) -> Reduction:
        A = _stacked(equation.A, self._rows, self.size)
        return regulator(A, self._coefficients(equation.coefficients), equation.products)

    def rate(
        self,
        rate: np.ndarray,
        z: np.ndarray,
        applied: np.ndarray,
        excess: np.ndarray,
        R: Matrix,
        respond: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """The rate of z, less the part that would drive an input further past its limit.

        That part fades out over a narrow margin, since a switch would make the loop chatter.
        Sizes are taken in the weights R and `weight`, so that units do not matter.
        """
        if not excess.any():
            return rate
        effect = respond(np.eye(self._rows.shape[1], self.size, -self.C.shape[1]))
        gradient = effect.T @ (R @ excess)
        windup = gradient @ rate
        if not windup > 0:
            return rate
        beyond, *sizes = (float(v @ (R @ v)) ** 0.5 for v in (excess, applied, effect @ z))
        share = beyond / max(beyond, ANTI_WINDUP_MARGIN * sum(sizes))
        direction = np.linalg.solve(self.weight, gradient)
        return rate - share * windup / (gradient @ direction) * direction

    def _extended_coefficients(self, plant: Coefficients) -> Coefficients:
        below = np.zeros((self.size, plant.B.shape[1]))
        given: dict[str, Matrix] = {"B": _stacked(plant.B, below), "R": plant.R}
        if plant.C is None:
            given["Q"] = _stacked(plant.Q, self.weight, self.size)
        else:
            given["C"] = _stacked(plant.C, np.linalg.cholesky(self.weight).T, self.size)
        if plant.E is not None:
            given["E"] = _stacked(plant.E, np.eye(self.size), self.size)
        if plant.S is not None:
            given["S"] = _stacked(plant.S, below)
        return Coefficients(plant.size + self.size, **given, positions=None)


def _stacked(matrix: Matrix, below: np.ndarray, columns: int = 0) -> Matrix:
    """The matrix with so many columns of zeros on its right, and these rows at the bottom right."""
    height, width = matrix.shape
    shape = height + len(below), width + columns
    corner = height, shape[1] - below.shape[1]
    if is_sparse(matrix) and max(height, width) > SMALL:
        return placed(matrix, shape) + placed(below, shape, *corner)
    require_memory(16 * height * width, "integral action without sparsity", "leave it out")
    whole = np.zeros(shape)
    whole[:height, :width], whole[height:, corner[1] :] = to_dense(matrix), below
    return whole
