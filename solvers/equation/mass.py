"""The mass matrix E, proved invertible and factorised once."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import onenormest

from solvers.equation.actuation import SMALL
from solvers.equation.metric import Metric
from solvers.matrices.convert import as_matrix, diagonal_of, to_dense, to_entries, to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import EPS, Map, Matrix, MatrixLike, product
from solvers.matrices.scaling import power_of_two
from solvers.matrices.spectrum import exceeds, has_entries
from solvers.support.errors import InputError, SingularError

# Beyond this condition number, once equilibrated, E cannot be told from a singular matrix.
SINGULAR_CONDITION = 0.1 / EPS
# Equilibration need only be rough, so it stops here even if it has not converged.
BALANCING_STEPS = 30
# An E without entries is written out as an array, up to this size.
LARGEST_OPERATOR = 2000


class Mass:
    """A constant, invertible E.

    Attributes
    ----------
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
            if not self.diagonal.all():
                raise _singular()
            return
        if size > LARGEST_OPERATOR and not has_entries(self.E):
            raise InputError("E must be a scalar, an array or a sparse matrix")
        entries = to_entries(self.E)
        self.pivots = entries.diagonal()
        if structural_rank(sp.csr_array(entries != 0)) < size or not (
            self._factorise(entries, np.ones(size))
            or self._factorise(entries, _logarithmic_scaling(entries))
        ):
            raise _singular()

    def solve(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """E⁻¹ or E⁻ᵀ times a vector or block."""
        if self.diagonal is not None:
            return (block.T / self.diagonal).T
        first, last = self.scales[::-1] if transpose else self.scales
        return (self._solve((block.T * first).T, transpose).T * last).T

    @property
    def inverse(self) -> Map:
        return Map(self.E.shape, self.solve, partial(self.solve, transpose=True))

    def divide(self, M: Matrix) -> Matrix:
        """E⁻¹M: an array if M is one or is small, sparse if it can be, and else an operator."""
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

    def _factorise(self, E: Matrix, columns: np.ndarray) -> bool:
        """Whether E is safely invertible, once equilibrated from these column scales."""
        self.scales = rows, columns = _equilibrate(abs(sp.csr_array(E)), columns)
        balanced = sp.diags_array(rows) @ E @ sp.diags_array(columns)
        try:
            self._solve = solve = factorise(balanced).solve
        except SingularError:
            return False
        # With one column the estimate draws no random numbers.
        with np.errstate(all="ignore"):
            inverse = onenormest(Map(E.shape, solve, partial(solve, transpose=True)), t=1)
        return bool(inverse * abs(balanced).sum(axis=0).max() < SINGULAR_CONDITION)


def _logarithmic_scaling(E: Matrix) -> np.ndarray:
    """Column scales from a least-squares fit to the entries' logarithms (Curtis and Reid)."""
    logs = abs(sp.csr_array(E))
    logs.eliminate_zeros()
    graph = sp.block_array([[None, logs != 0], [logs.T != 0, None]], format="csr", dtype=float)
    logs.data = np.log(logs.data)
    normal = sp.csr_array(graph + sp.diags_array(graph.sum(axis=0) * (1 + 1e-12)))
    fit = factorise(normal).solve(np.r_[logs.sum(axis=1), logs.sum(axis=0)])
    return np.exp(-fit[E.shape[0] :].clip(-300, 300))


def _equilibrate(sizes: sp.csr_array, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two that bring the sums of all rows and columns near one (Sinkhorn and Knopp)."""
    for _ in range(BALANCING_STEPS):
        rows = 1 / (sizes @ columns)
        sums = columns * (sizes.T @ rows)
        columns /= sums
        if sums.max() < 1.1 * sums.min():
            break
    return power_of_two(rows), power_of_two(columns)


def _singular() -> InputError:
    return InputError(
        "E is singular, so some states obey algebraic constraints; eliminate those states (such "
        "as Dirichlet nodes), since E must be invertible"
    )
