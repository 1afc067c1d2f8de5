"""The tree that holds an HSS matrix, and the walks that only read it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

# The partition alone: a leaf's size, or a pair of partitions.
Partition = int | tuple["Partition", ...]
# An array for a node, and the same for each of its children.
ArrayTree = tuple[np.ndarray, Sequence["ArrayTree"]]


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """A diagonal block, and the bases of its rows (U) and columns (V) outside that block.

    In a leaf, D is the block itself. In a branch, all three are written in the children's bases,
    stacked; that is what nests the bases. D then holds the two couplings, and its own diagonal
    blocks are zero. A symmetric matrix may have `V is U` throughout, which halves the work.
    """

    size: int
    D: np.ndarray
    U: np.ndarray
    V: np.ndarray
    children: tuple["Node", ...] = ()

    @property
    def symmetric(self) -> bool:
        return self.V is self.U

    def halves(self) -> Iterator[tuple["Node", slice, slice]]:
        """Each child, with its rows and its columns of D."""
        if self.children:
            first, second = self.children
            rows, columns = first.U.shape[1], first.V.shape[1]
            yield first, slice(0, rows), slice(0, columns)
            yield second, slice(rows, None), slice(columns, None)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def partition(self) -> Partition:
        return tuple(child.partition() for child in self.children) or self.size


def even_partition(size: int, leaf_size: int) -> Partition:
    if size <= leaf_size:
        return size
    return even_partition(half(size), leaf_size), even_partition(size // 2, leaf_size)


def half(size: int) -> int:
    """The size of the first half."""
    return (size + 1) // 2


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """As `scipy.linalg.block_diag`, whose overhead would exceed the arithmetic on small nodes."""
    joined = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        joined[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return joined


def times_blocks(blocks: Sequence[np.ndarray], matrix: np.ndarray) -> np.ndarray:
    """block_diagonal(blocks) @ matrix for two blocks; with none, the matrix itself."""
    if not blocks:
        return matrix
    first, second = blocks
    return np.concatenate([first @ matrix[: first.shape[1]], second @ matrix[first.shape[1] :]])


def couplings(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The D of a branch: [[0, upper], [lower, 0]]."""
    D = np.zeros((len(upper) + len(lower), lower.shape[1] + upper.shape[1]))
    D[: len(upper), lower.shape[1] :] = upper
    D[len(upper) :, : lower.shape[1]] = lower
    return D


def change_bases(
    node: Node, rows: Sequence[np.ndarray], columns: Sequence[np.ndarray]
) -> np.ndarray:
    """A node's D with each child's row and column coordinates multiplied by the given matrices."""
    if not node.children:
        return node.D
    (_, top, left), (_, bottom, right) = node.halves()
    upper = rows[0] @ node.D[top, right] @ columns[1].T
    lower = upper.T if node.symmetric else rows[1] @ node.D[bottom, left] @ columns[0].T
    return couplings(upper, lower)


def as_root(node: Node) -> Node:
    """The node's diagonal block as a matrix of its own."""
    U = node.U[:, :0]
    return Node(node.size, node.D, U, U if node.symmetric else node.V[:, :0], node.children)


def transpose(node: Node) -> Node:
    if node.symmetric:
        return node
    return Node(node.size, node.D.T, node.V, node.U, tuple(map(transpose, node.children)))


def row_basis(node: Node, coordinates: np.ndarray) -> np.ndarray:
    """The node's row basis, written out, times `coordinates`."""
    stacked = node.U @ coordinates
    parts = [row_basis(child, stacked[rows]) for child, rows, _ in node.halves()]
    return np.concatenate(parts) if parts else stacked


def multiply_block(root: Node, block: np.ndarray) -> np.ndarray:
    """Gather the block's coordinates up the tree, then spread the couplings' effect down."""
    product = np.empty(block.shape)
    _spread(root, _gather(root, block), block[:0], product)
    return product


def _gather(node: Node, block: np.ndarray) -> ArrayTree:
    """What the node's D multiplies, and the same for its children."""
    if not node.children:
        return block, ()
    first, second = node.children
    below = _gather(first, block[: first.size]), _gather(second, block[first.size :])
    return np.concatenate([first.V.T.dot(below[0][0]), second.V.T.dot(below[1][0])]), below


def _spread(node: Node, gathered: ArrayTree, outside: np.ndarray, product: np.ndarray) -> None:
    own, below = gathered
    if not below:
        np.add(node.D @ own, node.U @ outside, out=product)
        return
    local = node.D.dot(own) + node.U.dot(outside)
    first, second = node.children
    _spread(first, below[0], local[: first.U.shape[1]], product[: first.size])
    _spread(second, below[1], local[first.U.shape[1] :], product[first.size :])
