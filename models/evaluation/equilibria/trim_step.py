"""A step of Newton's method for f(y) + B(y) u = 0, with too many unknowns or too few."""

import numpy as np
import scipy.sparse as sp

from models.evaluation.plant import DENSE_STATES, Plant
from solvers.matrices.convert import is_sparse, to_dense, to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import Matrix, norm

# The step is the shortest in these weights: inputs move first, then free entries, then the rest.
INPUT_WEIGHT, FREE_WEIGHT = 1e-10, 1e-5
DAMPING = 1e-9
# A step is halved until it lowers the rate, unless that is down to rounding already.
HALVINGS, CONVERGED = 20, 1e-12


def newton_step(
    plant: Plant,
    y: np.ndarray,
    u: np.ndarray,
    scale: np.ndarray,
    is_free: np.ndarray,
    leeway: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The next state and input, or None if no step lowers the rate.

    Entries that are not free move in proportion to their `leeway`.
    """
    J, B = _entries(_jacobian(plant, y, u)), _entries(plant.at(y).B)
    if J is None or B is None:
        return None
    rate, sizes = plant.rate(u, 0.0).checked(y), np.maximum(np.abs(y), scale)
    terms = abs(J) @ sizes + np.abs(rate)
    rows = 1 / np.where(terms > 0, terms, terms.max() or 1.0)
    input_sizes = rows @ abs(B)
    given = leeway / ((leeway / sizes).max() or 1.0)
    input_units = 1 / np.where(input_sizes, input_sizes, 1.0)
    units = np.concatenate([np.where(is_free, sizes, given), input_units])
    weights = np.concatenate([np.where(is_free, FREE_WEIGHT, 1.0), np.full(len(u), INPUT_WEIGHT)])
    M = np.hstack([J, B]) if isinstance(J, np.ndarray) else sp.hstack([J, B])
    step = units * _shortest(M * rows[:, None] * units, -rows * rate, weights)

    before = norm(rows * rate)
    for share in 0.5 ** np.arange(HALVINGS if before > CONVERGED else 1):
        state, inputs = y + share * step[: len(y)], u + share * step[len(y) :]
        if norm(rows * plant.rate(inputs, 0.0).at(state[None])[0]) < (1 - share / 100) * before:
            return state, inputs
    return None


def _shortest(M: Matrix, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The x with the least ‖M x − right‖² + DAMPING² Σ weights x², from the augmented system."""
    diagonal = DAMPING * np.concatenate([weights, -np.ones(len(right))])
    if isinstance(M, np.ndarray):
        system = np.diag(diagonal)
        system[len(weights) :, : len(weights)], system[: len(weights), len(weights) :] = M, M.T
    else:
        system = sp.csr_array(sp.block_array([[None, M.T], [M, None]]) + sp.diags_array(diagonal))
    return factorise(system).solve(np.concatenate([0 * weights, right]))[: len(weights)]


def _jacobian(plant: Plant, y: np.ndarray, u: np.ndarray) -> Matrix | None:
    """Of f + B u; None for a large plant whose differences would take too long."""
    if plant.A.is_constant and plant.B.is_constant:
        return plant.first.A
    if plant.drift.has_jacobian and not plant.has_A and plant.B.is_constant:
        return plant.drift.jacobian(y, 0.0)
    needs_pattern = plant.has_A and plant.model.sparsity is None and plant.size > DENSE_STATES
    if needs_pattern and not is_sparse(plant.first.A):
        return None
    J = plant.differences.jacobian(plant.rate(u, 0.0), y)
    return J if np.isfinite(J.sum()) else None


def _entries(matrix: Matrix | None) -> Matrix | None:
    """An array for a small plant, else a sparse array; None for a large operator."""
    if matrix is None or matrix.shape[0] <= DENSE_STATES:
        return None if matrix is None else to_dense(matrix)
    sparse = to_sparse(matrix)
    if sparse is None and (isinstance(matrix, np.ndarray) or matrix.shape[1] <= DENSE_STATES):
        return sp.csr_array(to_dense(matrix))
    return sparse
