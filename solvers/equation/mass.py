"""The mass matrix E, proved invertible and factorised once."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import onenormest

from solvers.matrices.convert import as_matrix, diagonal_of, to_entries
from solvers.matrices.errors import SingularError
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import EPS, Map
from solvers.matrices.scaling import power_of_two
from solvers.matrices.spectrum import has_entries
from solvers.support.errors import InputError

# Beyond this condition number, in the best units, E cannot be told from a singular matrix.
SINGULAR = 0.1 / EPS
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

    def __init__(self, E: Any, size: int) -> None:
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
            or self._factorise(entries, _natural_units(entries))
        ):
            raise _singular()

    def solve(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """E⁻¹ or E⁻ᵀ times a vector or block."""
        if self.diagonal is not None:
            return (block.T / self.diagonal).T
        first, last = self.scales[::-1] if transpose else self.scales
        return (self._solve((block.T * first).T, transpose).T * last).T

    def _factorise(self, E: Any, columns: np.ndarray) -> bool:
        """Whether E is safely invertible, in units that are refined from these."""
        self.scales = rows, columns = _equilibrate(abs(sp.csr_array(E)), columns)
        balanced = sp.diags_array(rows) @ E @ sp.diags_array(columns)
        try:
            self._solve = solve = factorise(balanced).solve
        except SingularError:
            return False
        # With one column the estimate draws no random numbers.
        with np.errstate(all="ignore"):
            inverse = onenormest(Map(E.shape, solve, partial(solve, transpose=True)), t=1)
        return bool(inverse * abs(balanced).sum(axis=0).max() < SINGULAR)


def _natural_units(E: Any) -> np.ndarray:
    """Column scales that fit the entries' logarithms, whatever the units (Curtis and Reid)."""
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
