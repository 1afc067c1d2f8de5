"""An HSS tree from a dense or sparse matrix: factorise the off-diagonal blocks from the top."""

import numpy as np
import scipy.linalg

from solvers.matrices.convert import to_dense
from solvers.matrices.hss.compress import compress
from solvers.matrices.hss.node import Node, couplings, half
from solvers.matrices.low_rank import factorise
from solvers.matrices.operator import Matrix, norm


def from_entries(matrix: Matrix, leaf_size: int, tol: float, max_rank: int | None) -> Node:
    size = matrix.shape[0]
    error = tol * norm(matrix if isinstance(matrix, np.ndarray) else matrix.data) / 2
    each = error / (4 * size / leaf_size) ** 0.5

    def build(block: Matrix, U: np.ndarray, V: np.ndarray) -> Node:
        """The node of a block whose bases, written out, are U and V; symmetric if `V is U`."""
        size, k = block.shape[0], half(block.shape[0])
        if size <= leaf_size:
            return Node(size, np.array(to_dense(block)), U, V)
        upper = factorise(block[:k, k:], each, max_rank)
        if V is U:
            (U1, T1, S1), (U2, T2, S2) = _extend(U[:k], upper[0]), _extend(U[k:], upper[1])
            children = build(block[:k, :k], U1, U1), build(block[k:, k:], U2, U2)
            transfer = np.vstack([T1, T2])
            return Node(size, couplings(S1 @ S2.T, S2 @ S1.T), transfer, transfer, children)
        lower = factorise(block[k:, :k], each, max_rank)
        (U1, T1, S1), (U2, T2, S2) = _extend(U[:k], upper[0]), _extend(U[k:], lower[0])
        (V1, W1, Z1), (V2, W2, Z2) = _extend(V[:k], lower[1]), _extend(V[k:], upper[1])
        children = build(block[:k, :k], U1, V1), build(block[k:, k:], U2, V2)
        D = couplings(S1 @ Z2.T, S2 @ Z1.T)
        return Node(size, D, np.vstack([T1, T2]), np.vstack([W1, W2]), children)

    U = np.zeros((size, 0))
    is_symmetric = isinstance(matrix, np.ndarray) and scipy.linalg.issymmetric(matrix)
    return compress(build(matrix, U, U if is_symmetric else U.copy()), absolute=error)


def _extend(inherited: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A child's basis, and the coordinates in it of the parent's basis and of its own factor."""
    both = np.hstack([inherited, own])
    used = both.any(axis=0)
    coordinates = np.eye(both.shape[1])[used]
    return both[:, used], coordinates[:, : inherited.shape[1]], coordinates[:, inherited.shape[1] :]
