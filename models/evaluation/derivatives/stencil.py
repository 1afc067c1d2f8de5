"""The entries of a Jacobian, and which states can be moved together to find them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from models.evaluation.derivatives.field import Field
from models.evaluation.derivatives.one_sided import refined_quotients
from solvers.matrices.operator import Matrix
from solvers.support.memory import require_memory


class Stencil:
    """All n² entries, or those of a pattern. States of one colour share no row.

    Attributes
    ----------
    rows, columns
        Of each entry, in the order of a CSR matrix.
    moved
        For each colour, which states have it.
    """

    def __init__(self, size: int, pattern: Any = None) -> None:
        self.size = size
        if pattern is None:
            require_memory(160 * size**2, f"a dense Jacobian of size {size}", "give `sparsity`")
            self.pattern, self.colours = None, np.arange(size)
            self.rows, self.columns = np.divmod(np.arange(size**2), size)
        else:
            self.pattern = sp.csr_array(pattern != 0)
            self.pattern.sum_duplicates()
            self.colours = _colour_columns(self.pattern)
            self.rows = np.repeat(np.arange(size), np.diff(self.pattern.indptr))
            self.columns = self.pattern.indices
        self.moved = self.colours == np.arange(self.colours.max() + 1)[:, None]

    def matrix(self, values: np.ndarray) -> Matrix:
        if self.pattern is None:
            return values.reshape(self.size, self.size)
        return sp.csr_array((values, self.columns, self.pattern.indptr), shape=self.pattern.shape)

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, values, self.size)

    def rough_jacobian(self, field: Field, y: np.ndarray, steps: np.ndarray) -> Matrix | None:
        """By one-sided differences, unchecked. None if the field fails on both sides."""

        def quotients(step: np.ndarray) -> np.ndarray:
            rates = field.at(np.vstack([y + step * self.moved, y]))
            changes = (rates[:-1] - rates[-1])[self.colours[self.columns], self.rows]
            return changes / step[self.columns]

        for step in (steps, -steps):
            values = refined_quotients(quotients, y, step, self.columns)
            if np.isfinite(values).all():
                return self.matrix(values)
        return None


def _colour_columns(pattern: sp.csr_array) -> np.ndarray:
    """Number the columns greedily, so that two which share a row never share a number."""
    clashes = sp.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for column in range(len(colours)):
        neighbours = clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]
        taken = set(colours[neighbours].tolist())
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours
