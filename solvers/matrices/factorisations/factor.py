"""A factorised matrix, its low-rank updates, and the LU factorisation of an array."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs

from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix
from solvers.support.errors import SingularError

# Takes a block, and whether to use the transpose (never the conjugate).
Action = Callable[[np.ndarray, bool], np.ndarray]

# Rows whose sizes differ by more than this mislead partial pivoting.
ROW_SPREAD = 1e3
# The largest backward error, entry by entry, that a factorisation may show without refinement.
BACKWARD_ERROR = 1e-12
# Woodbury's formula is refined where its terms exceed their sum by more than this.
CANCELLATION = 1e4
REFINEMENTS = 2


class Factor:
    """Solves with a square matrix M, which `multiply` applies. It holds about `nbytes`."""

    def __init__(self, solve: Action, multiply: Action, is_complex: bool, nbytes: int) -> None:
        self._solve, self.multiply = solve, multiply
        self.is_complex, self.nbytes = is_complex, nbytes

    def solve(self, block: Matrix, transpose: bool = False) -> np.ndarray:
        """M⁻¹ or M⁻ᵀ times a real or complex vector or block, as a new array."""
        block = to_dense(block)
        if block.size == 0:
            return np.zeros(block.shape, complex if self.is_complex else block.dtype)
        if block.dtype.kind == "c" and not self.is_complex:
            real, imaginary = np.hsplit(self.solve(np.c_[block.real, block.imag], transpose), 2)
            return (real + 1j * imaginary).reshape(block.shape)
        columns = block.astype(complex if self.is_complex else float, copy=False)
        return self._solve(columns.reshape(len(block), -1), transpose).reshape(block.shape)

    def updated(self, U: Matrix, V: Matrix) -> "Factor":
        """The factor of M + UVᵀ for thin U and V, by Woodbury's formula.

        The first solve in each direction costs one more solve with U or V, and raises
        `SingularError` if the sum is singular.
        """
        thin = U, V = [to_dense(part).reshape(part.shape[0], -1) for part in (U, V)]
        if U.shape[1] == 0:
            return self

        @functools.cache
        def prepared(transpose: bool) -> tuple[np.ndarray, np.ndarray, Factor]:
            image = self.solve(thin[transpose], transpose)
            capacitance = np.eye(U.shape[1]) + thin[not transpose].T @ image
            return image, np.linalg.norm(image, axis=0), dense_factor(capacitance)

        def woodbury(block: np.ndarray, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
            image, sizes, capacitance = prepared(transpose)
            plain = self.solve(block, transpose)
            weights = capacitance.solve(thin[not transpose].T @ plain)
            return plain - image @ weights, sizes @ np.abs(weights)

        def multiply(block: np.ndarray, transpose: bool) -> np.ndarray:
            update = thin[transpose] @ (thin[not transpose].T @ block)
            return self.multiply(block, transpose) + update

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            answer, terms = woodbury(block, transpose)
            # M is nearly singular at a shift beside a mode that the feedback has moved away.
            if (terms > CANCELLATION * np.linalg.norm(answer, axis=0)).any():
                for _ in range(REFINEMENTS):
                    answer += woodbury(block - multiply(answer, transpose), transpose)[0]
            return answer

        is_complex = self.is_complex or "c" in (U.dtype.kind, V.dtype.kind)
        return Factor(solve, multiply, is_complex, self.nbytes + U.nbytes + V.nbytes)


def dense_factor(matrix: np.ndarray) -> Factor:
    """LU of a real or complex array, however its rows and columns are scaled."""
    scale = row_scale(np.abs(matrix).max(axis=1))
    scaled = matrix if scale is None else scale[:, None] * matrix
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), dtype=np.result_type(matrix, float))
    lu, pivots, failed = getrf(scaled)
    require_regular(not failed)

    def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
        # SciPy's wrapper shifts the pivots in place, which threads must not see.
        return getrs(lu, pivots.copy(), block, trans=int(transpose))[0]

    solver = solve if scale is None else unscaled(refined_if_needed(solve, scaled), scale)
    return Factor(solver, product_with(matrix), matrix.dtype.kind == "c", 2 * lu.nbytes)


def require_regular(is_regular: bool | np.bool_) -> None:
    if not is_regular:
        raise SingularError("the matrix is singular, or has entries that are not finite")


def product_with(matrix: Matrix) -> Action:
    return lambda block, transpose: (matrix.T if transpose else matrix) @ block


def row_scale(sizes: np.ndarray) -> np.ndarray | None:
    """Powers of two that equilibrate rows with these largest entries; None if there is no need."""
    least, most = sizes.min(), sizes.max()
    require_regular(least > 0 and most < np.inf)
    return None if most <= ROW_SPREAD * least else np.ldexp(1.0, -np.frexp(sizes)[1])


def unscaled(solve: Action, scale: np.ndarray) -> Action:
    """From the solver of diag(scale)·M, that of M."""
    column = scale[:, None]
    return lambda block, transpose: (
        column * solve(block, True) if transpose else solve(column * block, False)
    )


def is_accurate(solve: Action, matrix: Matrix) -> bool:
    """Whether a trial solve is exact for a matrix with nearly the same entries (Oettli–Prager)."""
    sizes = abs(matrix)
    # Unknowns in the units of their own columns, so that no column hides another.
    weights = sizes.T @ (1 / (sizes @ np.ones(matrix.shape[0])))
    block = matrix @ ((2 + np.sin(np.arange(len(weights)) ** 2.0)) / weights)[:, None]
    with np.errstate(all="ignore"):
        answer = solve(block, False)
        bound = BACKWARD_ERROR * (sizes @ np.abs(answer))
        return bool((np.abs(block - matrix @ answer) <= bound).all())


def refined_if_needed(solve: Action, matrix: Matrix) -> Action:
    """The solver, with iterative refinement if pivoting alone did not make it accurate."""
    if is_accurate(solve, matrix):
        return solve
    multiply = product_with(matrix)

    def refined(block: np.ndarray, transpose: bool) -> np.ndarray:
        answer = solve(block, transpose)
        for _ in range(REFINEMENTS):
            answer += solve(block - multiply(answer, transpose), transpose)
        return answer

    return refined
