"""A plant and its cost as arrays, without E and in units that balance them."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.equation.solution import Solution
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix, norm, symmetric_part
from solvers.matrices.scaling import power_of_two
from solvers.support.errors import SdreError
from solvers.support.memory import require_memory
from solvers.transforms.standard_form import without_mass

# How many n×n arrays are alive at the peak.
WORKSPACE = 120


class Balanced(NamedTuple):
    """The matrices A and B, and W = [[Q, S], [Sᵀ, R]], for the variables y/`states`, u/`inputs`."""

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    states: np.ndarray
    inputs: np.ndarray
    mass: Mass | None

    def weight(self, P: np.ndarray) -> np.ndarray:
        """The matrix of the form yᵀPy, in these units."""
        return P * (self.states[:, None] * self.states)

    def solution(
        self, P: np.ndarray, K: np.ndarray, residual: float, stats: dict[str, Any]
    ) -> Solution:
        """Back in the user's units, with EᵀXE = P. The memo is P."""
        P = P / (self.states[:, None] * self.states)
        X = to_dense(without_mass(P, self.mass))
        return Solution(X, residual, "dense", stats, P, self.inputs[:, None] * K / self.states)


def require_dense(size: int, largest: int, what: str, remedy: str, error: type[SdreError]) -> None:
    if size > largest:
        raise error(
            f"{what} works with dense matrices, for up to {largest} states, and this plant has "
            f"{size}; {remedy}"
        )
    require_memory(WORKSPACE * 8 * size**2, f"{what} at n = {size}", remedy)


def as_arrays(weights: Coefficients, R: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """B, and W = [[Q, S], [Sᵀ, R]]."""
    B = to_dense(weights.B)
    S = np.zeros(B.shape) if weights.S is None else to_dense(weights.S)
    return B, joined(to_dense(weights.Q), S, S.T, to_dense(R))


def balanced(equation: Equation) -> Balanced:
    """The plant and the cost of an equation that has B and R."""
    weights = equation.coefficients
    B, W = weights.derived("B and W", lambda: as_arrays(weights, weights.R))
    return balance(to_dense(equation.A), B, W, weights.mass)


def balance(A: np.ndarray, B: np.ndarray, W: np.ndarray, mass: Mass | None) -> Balanced:
    """Fold E into A and B, and scale the inputs and states by powers of two."""
    size = len(A)
    if mass is not None:
        A, B = mass.solve(A), mass.solve(B)
    Q, prices = W[:size, :size], W.diagonal()[size:]
    if not prices.all():
        # A free input, as in dead-beat control, costs what it does to the states.
        prices = np.where(prices, prices, np.abs(np.sum(B * (Q @ B), axis=0)))
        prices = np.where(prices, prices, 1.0)
    inputs = power_of_two(np.abs(prices) ** -0.5)
    B = B * inputs
    states = state_units(A, B @ B.T, Q)
    both = np.concatenate([states, inputs])
    return Balanced(
        A * states / states[:, None],
        B / states[:, None],
        W * (both[:, None] * both),
        states,
        inputs,
        mass,
    )


def state_units(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The d for which diag(d, 1/d) balances the Hamiltonian [[A, F], [Q, Aᵀ]]."""
    size, reach, sight = len(A), norm(F), norm(Q)
    ratio = (reach / sight) ** 0.5 if reach and sight else 1.0
    H = joined(A, F / ratio, Q * ratio, A.T)
    H.flat[:: 2 * size + 1] = 0.0
    scale = lapack.dgebal(H, scale=1)[3]
    return power_of_two(np.sqrt(ratio * scale[:size] / scale[size:]))


def without_cross_term(
    A: np.ndarray, B: np.ndarray, W: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A − BR⁻¹Sᵀ, BR⁻¹Bᵀ and Q − SR⁻¹Sᵀ. Raises `LinAlgError` if R is singular."""
    size = len(A)
    S = W[:size, size:]
    divided = solve(W[size:, size:], np.concatenate([B, S]).T)
    gain, cross = divided[:, :size], divided[:, size:]
    return A - B @ cross, symmetric_part(B @ gain), symmetric_part(W[:size, :size] - S @ cross)


def joined(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """[[a, b], [c, d]], without the overhead of `numpy.block`."""
    return np.concatenate([np.concatenate([a, b], axis=1), np.concatenate([c, d], axis=1)])


def solve(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`numpy.linalg.solve`, without its overhead."""
    _, _, answer, failed = lapack.dgesv(matrix, block)
    if failed:
        raise np.linalg.LinAlgError("singular matrix")
    return answer
