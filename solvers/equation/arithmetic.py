"""Arithmetic across matrix formats, which keeps arrays dense and sparse matrices sparse."""

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.operator import Map, Matrix, SymmetricOperator, symmetric_part


def difference(M: Matrix, N: Matrix) -> Matrix:
    """M − N: an array if M is one or is small, sparse if both are, and else an operator."""
    if isinstance(M, np.ndarray) or M.shape[0] <= SMALL:
        return to_dense(M) - to_dense(N)
    sparse = to_sparse(M) if sp.issparse(N) else None
    if sparse is not None:
        return sp.csr_array(sparse - N)
    return Map(
        M.shape, lambda block: M @ block - N @ block, lambda block: M.T @ block - N.T @ block
    )


def congruence(X: Matrix, M: Matrix) -> Matrix:
    """MᵀXM, for a symmetric X."""
    if isinstance(X, np.ndarray):
        return symmetric_part(M.T @ (M.T @ X).T)
    sparse = to_sparse(X) if sp.issparse(M) else None
    if sparse is not None:
        return sp.csr_array(symmetric_part(M.T @ sparse @ M))
    return SymmetricOperator(X.shape[0], lambda block: M.T @ (X @ (M @ block)))


def joined(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """[[a, b], [c, d]], without the overhead of `numpy.block`."""
    return np.concatenate([np.concatenate([a, b], axis=1), np.concatenate([c, d], axis=1)])
