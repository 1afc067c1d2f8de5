"""The nested-dissection ordering: all that depends on the sparsity pattern alone."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from solvers.backends.dissection.separator import separate
from solvers.support.errors import StructureError

# A mesh of N points in the plane has a separator of a few times √N. This leaves room for wide
# stencils and small meshes in space.
SEPARATOR_FACTOR = 6


@dataclass(frozen=True)
class Region:
    """Consecutive states: two regions and then their separator, or one banded part."""

    size: int
    children: tuple["Region", ...] = ()

    @property
    def separator(self) -> int:
        return self.size - sum(child.size for child in self.children) if self.children else 0

    @property
    def depth(self) -> int:
        """Zero for a single separator, as in the paper."""
        return max((1 + child.depth for child in self.children), default=-1)


class Ordering:
    """A permutation and its regions, with the graph and the options that they came from."""

    def __init__(self, A: sp.csr_array, depth: int | None, leaf_size: int) -> None:
        edges, self.options = abs(A) + abs(A.T), (depth, leaf_size)
        self.graph = sp.csr_array((sp.triu(edges, 1) + sp.tril(edges, -1)) != 0, dtype=float)
        levels = math.inf if depth is None else depth
        self.permutation, self.root = _dissect(self.graph, levels, leaf_size, is_root=True)

    def fits(self, A: sp.csr_array, depth: int | None, leaf_size: int) -> bool:
        """Whether A couples no states that the graph keeps apart. An entry may vanish."""
        if self.options != (depth, leaf_size):
            return False
        uncovered = A - A.multiply(self.graph)
        return uncovered.count_nonzero() == np.count_nonzero(A.diagonal())


def _dissect(
    graph: sp.csr_array, depth: float, leaf_size: int, is_root: bool = False
) -> tuple[np.ndarray, Region]:
    size = graph.shape[0]
    if depth >= 0 and size > (2 if is_root else leaf_size):
        first, second, separator = separate(graph)
        if len(first) and len(second) and len(separator) <= SEPARATOR_FACTOR * math.sqrt(size):
            # Parting components costs no correction, so it uses up no depth.
            below = depth - 1 if len(separator) else depth
            sides = [_dissect(graph[side][:, side], below, leaf_size) for side in (first, second)]
            order = np.concatenate([first[sides[0][0]], second[sides[1][0]], separator])
            return order, Region(size, (sides[0][1], sides[1][1]))
        if is_root and size > leaf_size:
            raise StructureError(
                f"dissection needs a mesh-like A, but the best separator found holds "
                f"{len(separator)} of its {size} states; use solver 'hss' or 'dense'"
            )
    return reverse_cuthill_mckee(graph, symmetric_mode=True), Region(size)
