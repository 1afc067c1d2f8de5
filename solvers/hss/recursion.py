"""The divide-and-conquer recursion of Massei and Saluzzi."""

from collections.abc import Sequence

import numpy as np

from solvers.correction.parts import Context, Part, couple, solve_leaf, updated
from solvers.hss.splitting import split
from solvers.matrices.convert import to_dense
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.hss.arithmetic import add, low_rank_like
from solvers.matrices.hss.compress import compress
from solvers.matrices.hss.node import Node
from solvers.matrices.low_rank import Factors
from solvers.matrices.operator import Apply, Matrix, by_blocks


def divide_and_conquer(A: Matrix, F: Matrix, Q: Matrix, leaf_size: int, context: Context) -> Part:
    """Solve both halves alone, then add the low-rank effect of their coupling."""
    size = A.shape[0]
    if size <= leaf_size:
        return _leaf(A, F, Q, context)
    (A1, A2, dA), (F1, F2, dF), (Q1, Q2, dQ) = (split(M, context.max_rank) for M in (A, F, Q))
    halves = context.both(
        size,
        lambda: divide_and_conquer(A1, F1, Q1, leaf_size, context),
        lambda: divide_and_conquer(A2, F2, Q2, leaf_size, context),
    )
    X0 = HSSMatrix.block_diag(halves[0].X, halves[1].X)
    with context.phase("low-rank"):
        solve, residual = _coupling(X0, halves, dA, dF, dQ)
    return couple(A, F, halves, X0, solve, residual, lambda dX, error: _sum(X0, dX, error), context)


def _leaf(A: Matrix, F: Matrix, Q: Matrix, context: Context) -> Part:
    with context.phase("leaves"):
        part = solve_leaf(to_dense(A), to_dense(F), to_dense(Q), context)
    no_basis = np.zeros((len(part.X), 0))
    part.X = HSSMatrix(Node(len(part.X), part.X, no_basis, no_basis))
    return part


def _coupling(
    X0: HSSMatrix, halves: Sequence[Part], dA: Factors, dF: Factors, dQ: Factors
) -> tuple[Apply, Factors]:
    """The solver for the closed loop of X0, and 𝓡(X0) = δQ + δAᵀX0 + X0δA − X0δF X0.

    That closed loop is the halves' own plus δAᵀ − X0δF, so their solvers serve again.
    """
    XUa, XUf, XVf = np.hsplit(
        X0 @ np.hstack([dA[0], *dF]), np.cumsum([dA[0].shape[1], dF[0].shape[1]])
    )
    separate = by_blocks([(half.X.shape[0], half.solve) for half in halves])
    outputs = np.hstack([dA[0], dF[1]])
    solve = updated(separate, np.hstack([dA[1], -XUf]), outputs.T.__matmul__)
    return solve, (np.hstack([dQ[0], 2 * dA[1], -XUf]), np.hstack([dQ[1], XUa, XVf]))


def _sum(X0: HSSMatrix, correction: Factors, error: float) -> HSSMatrix:
    W, d = correction
    if not len(d):
        return X0
    return HSSMatrix(compress(add(X0.root, low_rank_like(X0.root, W, d, W)), absolute=error))
