"""AᵀX + XA − XFX + Q = 0 for a mesh-like A and diagonal F and Q, by nested dissection.

This is Algorithm 4 of Massei and Saluzzi. X is a tree of diagonal blocks and low-rank terms.
"""

import numpy as np
import scipy.sparse as sp

from solvers.backends.dissection.ordering import Region
from solvers.backends.divide_and_conquer.parts import Part, SolveContext, couple, invert, solve_leaf
from solvers.backends.hss.recursion import divide_and_conquer
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_dense
from solvers.matrices.low_rank import Factors
from solvers.matrices.operator import Apply, Matrix, SymmetricOperator, by_blocks


def dissect(
    A: sp.csr_array,
    f: np.ndarray,
    q: np.ndarray,
    region: Region,
    leaf_size: int,
    context: SolveContext,
) -> Part:
    """Solve both sides and the separator alone, then add the low-rank effect of their coupling.

    f and q are the diagonals of F and Q.
    """
    F = BandedMatrix.from_diagonal(f)
    if not region.children:
        return divide_and_conquer(A, F, BandedMatrix.from_diagonal(q), leaf_size, context)
    first, second = region.children
    sides = first.size + second.size

    def solve_side(rows: slice, child: Region) -> Part:
        return dissect(A[rows, rows], f[rows], q[rows], child, leaf_size, context)

    parts = context.both(
        region.size,
        lambda: solve_side(slice(first.size), first),
        lambda: solve_side(slice(first.size, sides), second),
    )
    solve = by_blocks([(part.X.shape[0], part.solve) for part in parts])
    if region.separator:
        with context.phase("leaves"):
            block = A[sides:, sides:].toarray()
            parts.append(solve_leaf(block, np.diag(f[sides:]), np.diag(q[sides:]), context))
        with context.phase("Schur complement"):
            closed_loop = block - f[sides:, None] * parts[2].X.toarray()
            shifted = closed_loop.T - context.shift * np.eye(len(block))
            solve = _through_separator(solve, A[sides:, :sides].T, A[:sides, sides:].T, shifted)

    X0 = SymmetricOperator(len(f), by_blocks([(p.X.shape[0], p.X.__matmul__) for p in parts]))
    with context.phase("low-rank"):
        residual = _residual(A, X0, parts[-1].X, sides)

    def add(correction: Factors, error: float) -> SymmetricOperator:
        W, d = correction
        return SymmetricOperator(len(W), lambda block: X0 @ block + W @ (d * (block.T @ W)).T)

    return couple(A, F, parts, X0, solve, residual, add, context)


def _residual(A: sp.csr_array, X0: Matrix, corner: Matrix, sides: int) -> Factors:
    """δAᵀX0 + X0δA, which is zero outside the separator's rows and columns."""
    size = A.shape[0]
    selection, inflow = np.zeros((2, size, size - sides))
    selection[sides:] = np.eye(size - sides)
    inflow[:sides] = A[:sides, sides:].toarray()
    columns = X0 @ inflow
    if sides < size:
        columns[:sides] += A[sides:, :sides].T @ to_dense(corner)
    return 2 * selection, columns


def _through_separator(
    solve_sides: Apply, upper: sp.csr_array, lower: sp.csr_array, corner: np.ndarray
) -> Apply:
    """The solver for [[sides, upper], [lower, corner]], by the Schur complement on the corner."""
    sides = upper.shape[0]
    response = solve_sides(upper.toarray())
    inverse = invert(corner - lower @ response)

    def solve(block: np.ndarray) -> np.ndarray:
        inner = solve_sides(block[:sides])
        border = inverse @ (block[sides:] - lower @ inner)
        inner -= response @ border
        return np.vstack([inner, border])

    return solve
