"""The sparsity pattern of a matrix, and what it says about the cost of a factorisation."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from solvers.matrices.convert import bandwidth_of, to_sparse
from solvers.matrices.operator import Matrix

# Where states have this many neighbours, elimination soon couples them all.
CROWDED = 150


class Pattern:
    """The pattern of a square matrix. An operator or a large, full array counts as all filled."""

    def __init__(self, matrix: Matrix) -> None:
        self.size: int = matrix.shape[0]
        self._sparse = to_sparse(matrix)
        self.is_sparse = self._sparse is not None
        self.row_entries: float = (
            self.size if self._sparse is None else self._sparse.nnz / self.size
        )

    def holds_for(self, matrix: Matrix) -> bool:
        old, new = self._sparse, to_sparse(matrix)
        if old is None or new is None:
            return old is new
        return np.array_equal(old.indptr, new.indptr) and np.array_equal(old.indices, new.indices)

    @cached_property
    def bandwidth(self) -> int | None:
        return None if self._sparse is None else bandwidth_of(self._sparse)

    @cached_property
    def front(self) -> int:
        """About the size of the largest full block that a factorisation meets."""
        if self._sparse is None:
            return self.size
        graph = sp.csr_array(abs(self._sparse) + abs(self._sparse.T))
        # A state that is coupled to most others is eliminated last, and counts once.
        kept = np.flatnonzero(np.diff(graph.indptr) <= 10 * self.size**0.5)
        if not kept.size:
            return self.size
        graph = graph[kept][:, kept]
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        rows, columns = graph.nonzero()
        width = int(np.abs(place[rows] - place[columns]).max(initial=0))
        # No mesh has a band this wide. A network or a tree has, and may still fill in little.
        if width > 2 * kept.size ** (2 / 3):
            width = min(width, _core(graph))
        return width + self.size - kept.size

    @property
    def factor_seconds(self) -> float:
        """About the time of one real LU factorisation."""
        if not self.is_sparse:
            return 2e-11 * self.size**3
        return 1e-4 + 2e-8 * self.size * (10 + min(self.front, 150)) + 2e-9 * self.front**3

    @property
    def solve_seconds(self) -> float:
        """About the time of one solve with those factors."""
        return 1e-5 + 1e-9 * self.size * (
            20 + (min(self.front, 80) + self.front**2 * 8 / self.size)
        )


def _core(graph: sp.csr_array) -> int:
    """How many states remain when those with few neighbours have been eliminated."""
    rng = np.random.default_rng(0)
    graph = sp.csr_array(graph + sp.eye_array(graph.shape[0]), dtype=bool)
    while graph.shape[0] > 20 and graph.nnz < min(CROWDED, graph.shape[0] / 2) * graph.shape[0]:
        degree = np.diff(graph.indptr) + rng.random(graph.shape[0])
        least = np.minimum.reduceat(degree[graph.indices], graph.indptr[:-1])
        eliminated = (degree == least) & (degree <= np.median(degree))
        rest = graph[~eliminated]
        graph = rest[:, ~eliminated] + rest[:, eliminated] @ rest[:, eliminated].T
    return int(graph.shape[0])
