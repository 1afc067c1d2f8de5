"""The entries of a Jacobian, and which states can be moved together to find them."""

import numpy as np
import scipy.sparse as sp

from solvers.matrices.operator import Matrix
from solvers.support.memory import require_memory


class JacobianPattern:
    """All entries, or those of a sparse matrix. States of one colour share no row.

    A dense Jacobian has `size` columns and, unless its `height` is given, as many rows.

    Attributes
    ----------
    rows, columns
        The place of each entry, in the order of a CSR matrix.
    groups
        For each colour, which states have it.
    """

    def __init__(
        self, size: int, nonzeros: Matrix | None = None, height: int | None = None
    ) -> None:
        self.size, self._height = size, height or size
        if nonzeros is None:
            entries = self._height * size
            require_memory(160 * entries, f"a dense Jacobian of size {size}", "give `sparsity`")
            self.nonzeros, self.colours = None, np.arange(size)
            self.rows, self.columns = np.divmod(np.arange(entries), size)
        else:
            self.nonzeros = sp.csr_array(nonzeros != 0)
            self.nonzeros.sum_duplicates()
            self.colours = _colour_columns(self.nonzeros)
            self.rows = np.repeat(np.arange(size), np.diff(self.nonzeros.indptr))
            self.columns = self.nonzeros.indices
        self.groups = self.colours == np.arange(self.colours.max(initial=-1) + 1)[:, None]

    def matrix(self, values: np.ndarray) -> Matrix:
        if self.nonzeros is None:
            return values.reshape(self._height, self.size)
        return sp.csr_array((values, self.columns, self.nonzeros.indptr), shape=self.nonzeros.shape)

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, values, self._height)


def _colour_columns(pattern: sp.csr_array) -> np.ndarray:
    """Number the columns greedily, so that two which share a row never share a number."""
    clashes = sp.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for column in range(len(colours)):
        neighbours = clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]
        taken = set(colours[neighbours].tolist())
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours
