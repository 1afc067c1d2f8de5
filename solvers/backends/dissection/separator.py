"""Find a small set of vertices whose removal halves a graph, with no coordinates to go by."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path

LANDMARKS = 4
# Each side gets at least this fraction of the vertices, where whole components allow it.
BALANCE = 0.3

Sides = tuple[np.ndarray, np.ndarray, np.ndarray]


def separate(graph: sp.csr_array) -> Sides:
    """Two sets of vertices with no edge between them, and the rest: the separator."""
    size = graph.shape[0]
    _, labels = connected_components(graph, directed=False)
    counts = np.bincount(labels)
    if counts.max() <= (1 - BALANCE) * size:
        by_size = np.argsort(-counts, kind="stable")
        last = np.abs(np.cumsum(counts[by_size]) - size / 2).argmin()
        first = np.isin(labels, by_size[: last + 1])
        return np.flatnonzero(first), np.flatnonzero(~first), np.zeros(0, dtype=int)
    distances = _landmark_distances(graph, int(np.argmax(labels == counts.argmax())))
    # A distance gives fronts around a corner; a difference of two gives straight cuts.
    coordinates = [*distances, *(a - b for a, b in combinations(distances, 2))]
    outside = labels != counts.argmax()
    cuts = [_cut(graph, np.where(outside, np.inf, values)) for values in coordinates]
    return min(cuts, key=lambda cut: (len(cut[2]) + 1) / (len(cut[0]) * len(cut[1]) + 1e-9))


def _landmark_distances(graph: sp.csr_array, start: int) -> list[np.ndarray]:
    """Distances from vertices that are each as far as can be from the earlier ones."""

    def distances_from(vertex: int) -> np.ndarray:
        return np.nan_to_num(shortest_path(graph, unweighted=True, indices=vertex), posinf=-1)

    # Among equally far vertices, a corner has the fewest neighbours.
    corners = 0.5 / (1 + np.diff(graph.indptr))
    found = [distances_from(int((distances_from(start) + corners).argmax()))]
    while len(found) < LANDMARKS:
        found.append(distances_from(int((np.min(found, axis=0) + corners).argmax())))
    return found


def _cut(graph: sp.csr_array, coordinate: np.ndarray) -> Sides:
    """Split at the median, and take the shorter of the two borders as the separator."""
    low = np.zeros(len(coordinate), dtype=bool)
    low[np.argsort(coordinate, kind="stable")[: len(coordinate) // 2]] = True
    # Splitting a level set in the order of numbering would scatter the border.
    level = coordinate <= coordinate[low].max()
    if level.mean() <= 1 - BALANCE:
        low = level
    border = min(low & (graph @ ~low > 0), ~low & (graph @ low > 0), key=np.count_nonzero)
    return np.flatnonzero(low & ~border), np.flatnonzero(~low & ~border), np.flatnonzero(border)
