"""The divide-and-conquer recursion of Massei and Saluzzi."""

from collections.abc import Sequence

import numpy as np

from solvers.backends.divide_and_conquer.blocks import BlocksPlusLowRank, as_hss
from solvers.backends.divide_and_conquer.parts import Context, Part, couple, solve_leaf, updated
from solvers.backends.hss.splitting import split
from solvers.matrices.convert import to_dense
from solvers.matrices.low_rank import Factors
from solvers.matrices.operator import Apply, Matrix, by_blocks
from solvers.support.threads import single_threaded

# Compression visits every node, so the corrections of several levels wait for it, up to this rank.
WIDEST = 80


def divide_and_conquer(A: Matrix, F: Matrix, Q: Matrix, leaf_size: int, context: Context) -> Part:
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
    X0 = BlocksPlusLowRank([half.X for half in halves])
    with context.phase("low-rank"), single_threaded(is_root):
        solve, residual = _coupling(X0, halves, dA, dF, dQ)

    def add(correction: Factors, error: float) -> Matrix:
        X = BlocksPlusLowRank(X0.blocks, correction)
        return as_hss(X, error) if is_root or X.width > WIDEST else X

    return couple(A, F, halves, X0, solve, residual, add, context)


def _coupling(
    X0: Matrix, halves: Sequence[Part], dA: Factors, dF: Factors, dQ: Factors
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
