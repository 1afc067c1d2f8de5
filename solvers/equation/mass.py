"""The mass matrix E: factorised once if it is invertible, and else with its left null space."""

from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import onenormest

from solvers.equation.actuation import SMALL
from solvers.equation.metric import Metric
from solvers.matrices.convert import as_matrix, diagonal_of, to_dense, to_entries, to_sparse
from solvers.matrices.factorisations.null_space import (
    equilibrate,
    logarithmic_scaling,
    null_spaces,
    pivot_rows,
)
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import EPS, Map, Matrix, MatrixLike, product
from solvers.matrices.scaling import fields_of, scaled, submatrix
from solvers.matrices.spectrum import exceeds, has_entries
from solvers.support.errors import InputError, SingularError

# Beyond this condition number, once equilibrated, E cannot be told from a singular matrix.
SINGULAR_CONDITION = 0.1 / EPS
# In a block of a singular E, a singular value below this share of the largest is taken for zero.
RANK_TOL = 100 * EPS
# An E without entries is written out as an array up to this size, and so is a singular block.
LARGEST_OPERATOR = 2000


class Mass:
    """A constant E.

    Attributes
    ----------
    is_singular
        Whether the plant has constraints. `solve` and `divide` then refuse; see `Constraints`.
    diagonal
        The entries of a diagonal E; None for any other.
    pivots
        The main diagonal of any E.
    scales
        Powers of two for the rows and the columns that equilibrate an E that is not diagonal.
    """

    def __init__(self, E: MatrixLike, size: int) -> None:
        self.E = as_matrix(E, "E", size)
        self.diagonal = diagonal_of(self.E)
        if self.diagonal is not None:
            self.pivots = self.diagonal
            self.is_singular = not self.diagonal.all()
            return
        if size > LARGEST_OPERATOR and not has_entries(self.E):
            raise InputError("E must be a scalar, an array or a sparse matrix")
        entries = to_entries(self.E)
        self.pivots = entries.diagonal()
        # A small array is factorised sooner than its pattern is searched.
        if size <= SMALL and self._factorise(to_dense(entries), np.ones(size)):
            self.is_singular = False
            return
        self.is_singular = structural_rank(sp.csr_array(entries != 0)) < size or not (
            self._factorise(entries, np.ones(size))
            or self._factorise(entries, logarithmic_scaling(entries))
        )

    def require_invertible(self, feature: str, remedy: str = "") -> None:
        """Refuse a singular E, in the name of a feature that cannot take constraints."""
        if self.is_singular:
            raise InputError(
                f"E is singular, so the plant has algebraic constraints, which {feature} does not "
                f"take; {remedy and f'{remedy}, or '}eliminate the algebraic states"
            )

    def solve(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """E⁻¹ or E⁻ᵀ times a vector or block."""
        self.require_invertible("a method that needs E⁻¹")
        if self.diagonal is not None:
            return (block.T / self.diagonal).T
        first, last = self.scales[::-1] if transpose else self.scales
        return (self._solve((block.T * first).T, transpose).T * last).T

    @property
    def inverse(self) -> Map:
        return Map(self.E.shape, self.solve, partial(self.solve, transpose=True))

    def divide(self, M: Matrix) -> Matrix:
        """E⁻¹M: an array if M is one or is small, sparse if it can be, and else an operator."""
        self.require_invertible("a method that needs E⁻¹")
        if isinstance(M, np.ndarray) or M.shape[0] <= SMALL:
            return self.solve(to_dense(M))
        if self.diagonal is not None and (sparse := to_sparse(M)) is not None:
            return sp.csr_array(sp.diags_array(1 / self.diagonal) @ sparse)
        return product(self.inverse, M)

    @cached_property
    def is_definite(self) -> bool:
        """Whether E is symmetric, to rounding, and positive definite."""
        sparse = to_sparse(self.E)
        E = to_dense(self.E) if sparse is None else sparse
        return bool((abs(E - E.T) - 1e-13 * abs(E)).max() <= 0) and exceeds(E, 0.0)

    @cached_property
    def metric(self) -> Metric | None:
        """E as an inner product, if it is sparse, symmetric and positive definite."""
        metric = Metric(self.E, self.pivots, self.solve)
        return metric if metric.low else None

    @cached_property
    def left_null(self) -> sp.csr_array:
        """A square L with LE = 0, whose non-zero rows are a basis, with ones on the diagonal.

        Most are unit vectors, for the zero rows of E. A floating capacitor gives a sum of rows.
        """
        E = sp.csr_array(to_entries(self.E))
        sizes = abs(E)
        is_zero = sizes.sum(axis=1) == 0
        if is_zero.all():
            raise InputError("E is zero, so the plant has no dynamics; give its mass matrix")
        null, rows = sp.diags_array(1.0 * is_zero, format="csr"), np.flatnonzero(~is_zero)
        used = np.flatnonzero(sizes.sum(axis=0))
        columns = used if len(used) == len(rows) else rows
        if is_zero.any() and not Mass(submatrix(E, rows, columns), len(rows)).is_singular:
            return null
        blocks = fields_of(sp.block_array([[None, sizes], [sizes.T, None]]))[: len(is_zero)]
        for label in np.flatnonzero(np.bincount(blocks) > 1):
            null += _dependent_rows(E, np.flatnonzero(blocks == label))
        if not null.nnz:
            raise InputError(
                "E is singular to rounding, but has no clear null space; give each algebraic "
                "constraint a row of its own, with zeros in E"
            )
        return null

    def _factorise(self, E: Matrix, columns: np.ndarray) -> bool:
        """Whether E is safely invertible, once equilibrated from these column scales."""
        self.scales = rows, columns = equilibrate(E, columns)
        balanced = scaled(E, rows, columns)
        try:
            self._solve = solve = factorise(balanced).solve
        except SingularError:
            return False
        # With one column the estimate draws no random numbers.
        with np.errstate(all="ignore"):
            if len(rows) <= SMALL:
                inverse = np.abs(solve(np.eye(len(rows)))).sum(axis=0).max()
            else:
                inverse = onenormest(Map(E.shape, solve, partial(solve, transpose=True)), t=1)
        return bool(inverse * abs(balanced).sum(axis=0).max() < SINGULAR_CONDITION)


def _dependent_rows(E: sp.csr_array, rows: np.ndarray) -> sp.csr_array:
    """The part of `Mass.left_null` for rows that share no column with the others."""
    block = submatrix(E, rows, np.unique(E[rows].nonzero()[1]))
    scales, columns = equilibrate(block, logarithmic_scaling(block))
    block, basis = scaled(block, scales, columns), np.zeros((len(rows), 0))
    if max(block.shape) <= LARGEST_OPERATOR:
        basis = scipy.linalg.null_space(to_dense(block).T, RANK_TOL)
    elif block.shape[0] == block.shape[1]:
        basis = null_spaces(block, RANK_TOL)[0]
    if not basis.size:
        return sp.csr_array(E.shape)
    pivots = pivot_rows(basis)
    weights = np.linalg.solve(basis[pivots].T, basis.T)
    weights[:, pivots] = np.eye(len(pivots))
    i, j = np.nonzero(np.abs(weights) > RANK_TOL)
    values = weights[i, j] * scales[j] / scales[pivots[i]]
    return sp.csr_array((values, (rows[pivots[i]], rows[j])), E.shape)
