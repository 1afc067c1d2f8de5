"""A plant and its cost as arrays, without E and diagonally scaled to balance them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from solvers.equation.arithmetic import joined
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.equation.solution import Solution
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import norm, symmetric_part
from solvers.matrices.scaling import power_of_two
from solvers.support.errors import SdreError
from solvers.support.memory import require_memory
from solvers.transforms.standard_form import without_mass

# How many n×n arrays are alive at the peak.
PEAK_ARRAYS = 120


class BalancedPlant(NamedTuple):
    """The matrices A and B, and W = [[Q, S], [Sᵀ, R]], for the variables y/`states`, u/`inputs`."""

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    states: np.ndarray
    inputs: np.ndarray
    mass: Mass | None

    def weight(self, P: np.ndarray) -> np.ndarray:
        """The matrix of the form yᵀPy, for the scaled states."""
        return P * (self.states[:, None] * self.states)

    def solution(
        self, P: np.ndarray, K: np.ndarray, residual: float, stats: dict[str, object]
    ) -> Solution:
        """The solution for the user's states and inputs, with EᵀXE = P."""
        P = P / (self.states[:, None] * self.states)
        X = to_dense(without_mass(P, self.mass))
        return Solution(X, residual, "dense", stats, gain=self.inputs[:, None] * K / self.states)


def require_dense(size: int, largest: int, what: str, remedy: str, error: type[SdreError]) -> None:
    if size > largest:
        raise error(
            f"{what} works with dense matrices, for up to {largest} states, and this plant has "
            f"{size}; {remedy}"
        )
    require_memory(PEAK_ARRAYS * 8 * size**2, f"{what} at n = {size}", remedy)


def balanced_plant(equation: Equation) -> BalancedPlant:
    """The plant and the cost of an equation that has B and R."""
    A, B, coefficients = to_dense(equation.A), to_dense(equation.B), equation.coefficients
    return balanced_arrays(A, B, coefficients.W, coefficients.mass)


def balanced_arrays(
    A: np.ndarray, B: np.ndarray, W: np.ndarray, mass: Mass | None
) -> BalancedPlant:
    """Fold E into A and B, and scale the inputs and states by powers of two."""
    size = len(A)
    if mass is not None:
        A, B = mass.solve(A), mass.solve(B)
    Q, input_weights = W[:size, :size], W.diagonal()[size:]
    if not input_weights.all():
        # An input without a weight, as in dead-beat control, is scaled by the diagonal of BᵀQB.
        input_weights = np.where(input_weights, input_weights, np.abs(np.sum(B * (Q @ B), axis=0)))
        input_weights = np.where(input_weights, input_weights, 1.0)
    inputs = power_of_two(np.abs(input_weights) ** -0.5)
    B = B * inputs
    states = hamiltonian_scaling(A, B @ B.T, Q)
    both = np.concatenate([states, inputs])
    A, B = A * states / states[:, None], B / states[:, None]
    return BalancedPlant(A, B, W * (both[:, None] * both), states, inputs, mass)


def hamiltonian_scaling(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The d for which diag(d, 1/d) balances the Hamiltonian [[A, F], [Q, Aᵀ]]."""
    size, F_norm, Q_norm = len(A), norm(F), norm(Q)
    ratio = (F_norm / Q_norm) ** 0.5 if F_norm and Q_norm else 1.0
    H = joined(A, F / ratio, Q * ratio, A.T)
    H.flat[:: 2 * size + 1] = 0.0
    scale = lapack.dgebal(H, scale=1)[3]
    return power_of_two(np.sqrt(ratio * scale[:size] / scale[size:]))


def without_cross_term(
    A: np.ndarray, B: np.ndarray, W: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A − BR⁻¹Sᵀ, BR⁻¹Bᵀ and Q − SR⁻¹Sᵀ. Raises `LinAlgError` if R is singular.

    Unlike `without_S`, this takes an indefinite R, which a discrete stage can have.
    """
    size = len(A)
    S = W[:size, size:]
    divided = solve(W[size:, size:], np.concatenate([B, S]).T)
    gain, cross = divided[:, :size], divided[:, size:]
    return A - B @ cross, symmetric_part(B @ gain), symmetric_part(W[:size, :size] - S @ cross)


def solve(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`numpy.linalg.solve`, without its overhead."""
    _, _, answer, failed = lapack.dgesv(matrix, block)
    if failed:
        raise np.linalg.LinAlgError("singular matrix")
    return answer
