"""Recompression: make the bases orthonormal going up, then truncate them going down (Xia)."""

import numpy as np

from solvers.matrices.hss.node import Node, change_bases, times_blocks
from solvers.matrices.low_rank import Factors, count_kept, left_singular
from solvers.matrices.operator import norm


def compress(root: Node, *, relative: float = 0.0, absolute: float = 0.0) -> Node:
    """The tree of least ranks within the larger of two errors, in the Frobenius norm."""
    root = _orthonormalise(root)[0]
    norms = [norm(node.D) for node in root.walk()]
    error = max(absolute, relative * norm(np.array(norms)))
    # Every basis loses its own orthogonal piece, so the errors add in squares.
    nothing = np.zeros((0, 0)), np.zeros(0)
    return _truncate(root, nothing, nothing, error / (2 * len(norms)) ** 0.5)


def _orthonormalise(node: Node) -> tuple[Node, np.ndarray, np.ndarray]:
    """The new node, and the factors that its old bases had on top of the new ones."""
    below = [_orthonormalise(child) for child in node.children]
    rows, columns = [entry[1] for entry in below], [entry[2] for entry in below]
    U, row_factor = _qr(times_blocks(rows, node.U))
    V, column_factor = (U, row_factor) if node.symmetric else _qr(times_blocks(columns, node.V))
    children = tuple(entry[0] for entry in below)
    D = change_bases(node, rows, columns)
    return Node(node.size, D, U, V, children), row_factor, column_factor


def _qr(basis: np.ndarray) -> Factors:
    return (np.eye(len(basis)), basis) if basis.shape[1] >= len(basis) else np.linalg.qr(basis)


def _truncate(node: Node, rows: Factors, columns: Factors, error: float) -> Node:
    """`rows` and `columns` are the directions to keep in the node's bases, with their weights."""
    U = node.U @ rows[0]
    V = U if node.symmetric else node.V @ columns[0]
    if not node.children:
        return Node(node.size, node.D, U, V)

    (first, top, left), (second, bottom, right) = node.halves()
    upper, lower = node.D[top, right], node.D[bottom, left]
    outward = U * rows[1]
    kept_rows = [_leading(upper, outward[top], error), _leading(lower, outward[bottom], error)]
    kept_columns = kept_rows
    if not node.symmetric:
        inward = V * columns[1]
        kept_columns = [
            _leading(lower.T, inward[left], error),
            _leading(upper.T, inward[right], error),
        ]
    children = (
        _truncate(first, kept_rows[0], kept_columns[0], error),
        _truncate(second, kept_rows[1], kept_columns[1], error),
    )
    down, across = ([vectors.T for vectors, _ in kept] for kept in (kept_rows, kept_columns))
    U = times_blocks(down, U)
    V = U if node.symmetric else times_blocks(across, V)
    return Node(node.size, change_bases(node, down, across), U, V, children)


def _leading(sibling: np.ndarray, outside: np.ndarray, error: float) -> Factors:
    vectors, values = left_singular(np.hstack([sibling, outside]))
    kept = count_kept(values, error)
    return vectors[:, :kept], values[:kept]
