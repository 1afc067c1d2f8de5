"""Solves with shift·E − A, for every backend and for the integrator."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.factorisations.elimination import Eliminated, eliminate_band
from solvers.matrices.factorisations.factor import Factor, dense_factor, product_with
from solvers.matrices.factorisations.layout import Layout
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import Matrix
from solvers.support.errors import StructureError
from solvers.support.memory import total_memory

# Up to these sizes, a dense LU is quicker than finding the structure of a sparse matrix or array.
SMALL_SPARSE, SMALL_ARRAY = 48, 200
LARGEST_BUDGET = 2**30


class Pencil:
    """The matrices shift·E − A, for real and complex shifts. E is the identity if absent.

    A and E are arrays, sparse or band matrices, and must not be changed afterwards. Without E,
    A may be an HSS matrix, for real shifts. The latest factors are kept, up to `budget` bytes:
    by default 1 GB, or an eighth of the memory if that is less.

    Factorise in the thread that solves. SciPy ties SuperLU's memory to the thread that allocated
    it, so a factor from another one leaks, or breaks the interpreter's exit.
    """

    def __init__(self, A: Matrix, E: Matrix | None = None, budget: float | None = None) -> None:
        self.A, self.E, self.size = A, E, A.shape[0]
        self.budget = min(total_memory() / 8, LARGEST_BUDGET) if budget is None else budget
        self._kept: dict[complex, Factor] = {}
        # The layout and E's values in it, shared with the pencils that `with_A` makes.
        self._shared: list[tuple[Layout, np.ndarray | None]] = []

    def with_A(self, A: Matrix) -> "Pencil":
        """The pencil of another A. It keeps the band or ordering while the pattern holds."""
        pencil = Pencil(A, self.E, self.budget)
        pencil._shared = self._shared
        return pencil

    def factor(self, shift: complex) -> Factor:
        """The factor of shift·E − A. Raises `SingularError` if elimination meets a zero pivot."""
        shift, kept = complex(shift) if shift.imag else float(shift.real), self._kept
        factor = kept.pop(shift, None) or self._factorise(shift)
        if factor.nbytes <= self.budget:
            kept[shift] = factor
            while sum(each.nbytes for each in kept.values()) > self.budget:
                del kept[next(iter(kept))]
        return factor

    @functools.cached_property
    def _factorise(self) -> Callable[[complex], Factor]:
        """The function from a shift to its factor. It does not hold the pencil, nor its factors."""
        A, E, size = self.A, self.E, self.size
        if isinstance(A, HSSMatrix) and E is None:
            return functools.partial(_hss_factor, A)
        given = [A] if E is None else [A, E]
        if size <= (SMALL_ARRAY if isinstance(A, np.ndarray) else SMALL_SPARSE):
            return _dense_factors(A, E)
        if isinstance(A, BandedMatrix) and E is None and A.bandwidth < size:
            values, mass, diagonal = A.diagonals, None, A.bandwidth
            eliminate: Callable[[np.ndarray], Eliminated] = eliminate_band
        else:
            sparse = [_canonical(matrix) for matrix in given]
            if any(matrix is None for matrix in sparse):
                return _dense_factors(A, E)
            if not (self._shared and self._shared[0][0].fits(sparse[0])):
                layout = Layout(sparse)
                self._shared[:] = [(layout, None if E is None else layout.values(sparse[1], 1))]
            layout, mass = self._shared[0]
            values, diagonal = layout.values(sparse[0], 0), layout.diagonal
            eliminate = layout.eliminate

        def factorise(shift: complex) -> Factor:
            def multiply(block: np.ndarray, transpose: bool) -> np.ndarray:
                weighted = block if E is None else product_with(E)(block, transpose)
                return shift * weighted - product_with(A)(block, transpose)

            if mass is None:
                shifted = np.negative(values, dtype=np.result_type(values, shift))
                shifted[diagonal] += shift
            else:
                shifted = shift * mass - values
            solve, nbytes = eliminate(shifted)
            return Factor(solve, multiply, shifted.dtype.kind == "c", nbytes)

        return factorise

    def __reduce__(self) -> tuple[object, ...]:
        # Factors cannot be pickled, and are quickly made again.
        return Pencil, (self.A, self.E, self.budget)


def factorise(matrix: Matrix) -> Factor:
    """The factor of one array, or of a sparse, band or HSS matrix."""
    return Pencil(-matrix, budget=0).factor(0.0)


def _canonical(matrix: Matrix) -> sp.csr_array | None:
    """CSR without duplicates, or None for a full array."""
    sparse = to_sparse(matrix)
    if sparse is None and not isinstance(matrix, np.ndarray):
        raise StructureError("a factorisation needs the entries of a matrix, not only its products")
    if sparse is not None and not sparse.has_canonical_format:
        sparse = sparse.copy()
        sparse.sum_duplicates()
    return sparse


def _dense_factors(A: Matrix, E: Matrix | None) -> Callable[[complex], Factor]:
    A, E = to_dense(A), np.eye(A.shape[0]) if E is None else to_dense(E)
    return lambda shift: dense_factor(shift * E - A)


def _hss_factor(A: HSSMatrix, shift: complex) -> Factor:
    if isinstance(shift, complex):
        raise StructureError("an HSS matrix can be factorised with real shifts only")
    matrix = (-A).add_diagonal(shift)
    solve = matrix.ulv().solve
    return Factor(
        lambda b, t: solve(b, transpose=t), product_with(matrix), False, 3 * matrix.nbytes
    )
