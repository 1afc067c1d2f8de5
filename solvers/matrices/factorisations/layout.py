"""One numbering and one storage for the entries of A and E, found once for their pattern."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from solvers.matrices.factorisations.elimination import (
    BAND_LIMIT,
    Eliminated,
    eliminate_band,
    eliminate_sparse,
    minimum_degree,
)


class Layout:
    """Band storage if some numbering gives a narrow band, and otherwise ordered columns.

    The matrices are in CSR form without duplicates. The diagonal always has its slots.

    Attributes
    ----------
    bandwidth
        In the new numbering; None where the storage is by columns.
    diagonal
        Where the diagonal lies among the values.
    """

    def __init__(self, matrices: list[sp.csr_array]) -> None:
        self._size = size = matrices[0].shape[0]
        self._pattern = matrices[0].indptr.copy(), matrices[0].indices.copy()
        places = [(np.repeat(np.arange(size), np.diff(M.indptr)), M.indices) for M in matrices]
        self._order, self.bandwidth = _numbering(places, size)
        if self._order is not None:
            self._rank = np.argsort(self._order)
            places = [(self._rank[rows], self._rank[columns]) for rows, columns in places]
        self.diagonal: slice | np.ndarray
        if self.bandwidth is None:
            keys = [columns * size + rows for rows, columns in places]
            keys.append(np.arange(size) * (size + 1))
            stored, slots = np.unique(np.concatenate(keys), return_inverse=True)
            *self._slots, self.diagonal = np.split(slots, np.cumsum([*map(len, keys[:-1])]))
            starts = np.searchsorted(stored, np.arange(size + 1) * size)
            self._columns = (stored % size).astype(np.intc), starts.astype(np.intc)
            self._count = len(stored)
        else:
            width = self.bandwidth
            self._slots = [(width + columns - rows) * size + rows for rows, columns in places]
            self.diagonal = slice(width * size, (width + 1) * size)
            self._count = (2 * width + 1) * size

    def fits(self, A: sp.csr_array) -> bool:
        """Whether A has the pattern of the first matrix."""
        return all(map(np.array_equal, self._pattern, (A.indptr, A.indices)))

    def values(self, matrix: sp.csr_array, index: int) -> np.ndarray:
        """The entries of a matrix with the pattern of the one at `index`, in this storage."""
        values = np.zeros(self._count, np.result_type(matrix.dtype, float))
        values[self._slots[index]] = matrix.data
        return values

    def eliminate(self, values: np.ndarray) -> Eliminated:
        """Factorise the matrix with these values. The solver works in the original numbering."""
        if self.bandwidth is None:
            matrix = sp.csc_array((values, *self._columns), shape=(self._size, self._size))
            solve, nbytes = eliminate_sparse(matrix)
        else:
            solve, nbytes = eliminate_band(values.reshape(-1, self._size))
        if self._order is None:
            return solve, nbytes
        order, rank = self._order, self._rank

        def renumbered(block: np.ndarray, transpose: bool) -> np.ndarray:
            return _rows(solve(_rows(block, order), transpose), rank)

        return renumbered, nbytes


def _rows(block: np.ndarray, index: np.ndarray) -> np.ndarray:
    """block[index], gathered along the direction in which the block lies in memory."""
    return block.T.take(index, axis=1).T if block.flags.f_contiguous else block.take(index, axis=0)


def _numbering(
    places: list[tuple[np.ndarray, np.ndarray]], size: int
) -> tuple[np.ndarray | None, int | None]:
    """The order of the states, or None to keep theirs; and the bandwidth, if it is narrow."""
    width = max(int(np.abs(rows - columns).max(initial=0)) for rows, columns in places)
    is_filled = max(len(rows) for rows, _ in places) > 1.5 * width * size
    if width <= 1 or (width <= BAND_LIMIT and is_filled):
        return None, width
    rows, columns = np.hstack([*places, [np.arange(size)] * 2]).astype(np.intc)
    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
    graph = graph + graph.T
    if np.diff(graph.indptr).max() <= 2 * BAND_LIMIT + 1:
        order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
        rank = np.argsort(order)
        narrowed = int(np.abs(rank[rows] - rank[columns]).max())
        if min(width, narrowed) <= BAND_LIMIT:
            return (order, narrowed) if narrowed < width else (None, width)
        # Minimum degree breaks its ties by number, and does best where neighbours are close.
        if width > 2 * narrowed:
            return order[minimum_degree(graph[order][:, order])], None
    return minimum_degree(graph), None
