"""AᵀX + XA − XFX + Q = 0 by divide and conquer: Algorithm 2 of Massei and Saluzzi.

With X0 the block diagonal of the halves' solutions, δX = X − X0 solves a Riccati equation whose
constant term 𝓡(X0) has low rank.
"""

import numpy as np

from solvers.backends.divide_and_conquer.parts import (
    Part,
    SolveContext,
    couple,
    solve_leaf,
    updated,
)
from solvers.backends.hss.splitting import split
from solvers.matrices.convert import to_dense
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.hss.arithmetic import add_low_rank
from solvers.matrices.hss.compress import compress
from solvers.matrices.low_rank import Factors
from solvers.matrices.operator import Apply, Matrix, by_blocks
from solvers.support.threads import single_threaded

# Up to this rank, products with a part of X lose less time than compressing it would take.
UNCOMPRESSED_RANK = 32


def divide_and_conquer(
    A: Matrix, F: Matrix, Q: Matrix, leaf_size: int, context: SolveContext
) -> Part:
    """Solve both halves alone, then add the low-rank effect of their coupling."""
    size = A.shape[0]
    if size <= leaf_size:
        with context.phase("leaves"):
            return solve_leaf(to_dense(A), to_dense(F), to_dense(Q), context)
    # BLAS threads that these thin products woke would spin on the cores that the halves need.
    is_root = size == context.size
    with single_threaded(is_root):
        (A1, A2, dA), (F1, F2, dF), (Q1, Q2, dQ) = (split(M, context.max_rank) for M in (A, F, Q))
    halves = context.both(
        size,
        lambda: divide_and_conquer(A1, F1, Q1, leaf_size, context),
        lambda: divide_and_conquer(A2, F2, Q2, leaf_size, context),
    )
    X0 = HSSMatrix.block_diag(halves[0].X, halves[1].X)
    with context.phase("low-rank"), single_threaded(is_root):
        solve, residual = _coupling(X0, halves, dA, dF, dQ)

    def add(correction: Factors, error: float) -> HSSMatrix:
        W, d = correction
        X = HSSMatrix(add_low_rank(X0.root, W, d, W))
        is_due = is_root or X.rank > UNCOMPRESSED_RANK
        return HSSMatrix(compress(X.root, absolute=error)) if is_due else X

    return couple(A, F, halves, X0, solve, residual, add, context)


def _coupling(
    X0: Matrix, halves: list[Part], dA: Factors, dF: Factors, dQ: Factors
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
