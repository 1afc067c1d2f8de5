"""The constant input that comes nearest to giving a rate."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from solvers.equation.actuation import SMALL
from solvers.matrices.convert import diagonal_of, to_dense, to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import EPS, Apply, Matrix

# Added to the normal equations, so that inputs which repeat each other do no harm.
RIDGE = 1e-13
# Singular values below this share of the largest are taken for zero.
RANK = 1e-12


def least_squares(B: Matrix) -> Apply:
    """The map from a rate to the shortest u that brings B u nearest to it."""
    diagonal = diagonal_of(B)
    if diagonal is not None:
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
        return lambda rate: inverse * rate
    rows, inputs = B.shape
    solve: Apply
    if isinstance(B, np.ndarray) or inputs <= SMALL:
        B = to_dense(B)
        solve = _pseudoinverse(B).__matmul__
    elif inputs <= rows and (sparse := to_sparse(B)) is not None:
        solve = _normal_equations(sparse)
    else:
        steps = 20 * inputs + 100
        return lambda rate: lsmr(B, rate, atol=EPS, btol=EPS, conlim=0, maxiter=steps)[0]

    def refined(rate: np.ndarray) -> np.ndarray:
        # Each row is to be met to its own rounding, not to that of the largest.
        u = solve(rate)
        return u + solve(rate - B @ u)

    return refined


def _pseudoinverse(B: np.ndarray) -> np.ndarray:
    """Where a huge row or column hides the others, they are first brought to one size."""
    if B.shape[1] == 1:
        return B.T / (np.vdot(B, B) or 1.0)
    best, most = np.zeros(B.T.shape), 0
    for by_columns, by_rows in ((False, False), (True, False), (False, True)):
        columns = reciprocal_sizes(B) if by_columns else np.ones(B.shape[1])
        rows = reciprocal_sizes(B.T) if by_rows else np.ones(len(B))
        U, values, Vt = np.linalg.svd(rows[:, None] * B * columns, full_matrices=False)
        rank = int((values > RANK * values[0]).sum())
        if rank > most:
            best = (columns[:, None] * Vt[:rank].T / values[:rank]) @ (U[:, :rank].T * rows)
            most = rank
        if most == len(values):
            break
    return best


def reciprocal_sizes(B: np.ndarray) -> np.ndarray:
    """One over the largest entry of each column; zero for a column of zeros."""
    sizes = np.abs(B).max(axis=0)
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _normal_equations(B: sp.csr_array) -> Apply:
    gram = sp.csr_array(B.T @ B)
    sizes = gram.diagonal()
    solve = factorise(gram + sp.diags_array(np.where(sizes > 0, RIDGE * sizes, 1.0))).solve
    return lambda rate: solve(B.T @ rate)
