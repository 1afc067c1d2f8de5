"""Exact sums and products of HSS trees with the same partition. Ranks add up."""

import numpy as np

from solvers.matrices.hss.node import (
    ArrayTree,
    Node,
    as_root,
    block_diagonal,
    couplings,
    times_blocks,
)


def scale(node: Node, factor: float) -> Node:
    children = tuple(scale(child, factor) for child in node.children)
    return Node(node.size, factor * node.D, node.U, node.V, children)


def scale_sides(node: Node, left: np.ndarray, right: np.ndarray) -> Node:
    """diag(left) M diag(right). A symmetric tree stays so if `right is left`."""
    symmetric = node.symmetric and right is left
    if not node.children:
        U = left[:, None] * node.U
        V = U if symmetric else right[:, None] * node.V
        return Node(node.size, left[:, None] * node.D * right, U, V)
    middle = [node.children[0].size]
    lefts = np.split(left, middle)
    rights = lefts if right is left else np.split(right, middle)
    children = tuple(map(scale_sides, node.children, lefts, rights))
    return Node(node.size, node.D, node.U, node.U if symmetric else node.V.copy(), children)


def add_diagonal(node: Node, values: np.ndarray) -> Node:
    if not node.children:
        D = node.D.copy()
        D.flat[:: node.size + 1] += values
        return Node(node.size, D, node.U, node.V)
    first, second = node.children
    children = add_diagonal(first, values[: first.size]), add_diagonal(second, values[first.size :])
    return Node(node.size, node.D, node.U, node.V, children)


def join(first: Node, second: Node) -> Node:
    """The block-diagonal matrix of two roots."""
    U = np.zeros((0, 0))
    V = U if first.symmetric and second.symmetric else U.copy()
    return Node(first.size + second.size, U, U, V, (first, second))


def add(a: Node, b: Node) -> Node:
    symmetric = a.symmetric and b.symmetric
    if not a.children:
        U = np.hstack([a.U, b.U])
        return Node(a.size, a.D + b.D, U, U if symmetric else np.hstack([a.V, b.V]))
    rows, columns = _interleaving(a, b)
    U = block_diagonal([a.U, b.U])[rows]
    V = U if symmetric else block_diagonal([a.V, b.V])[columns]
    D = block_diagonal([a.D, b.D]).take(rows, 0).take(columns, 1)
    return Node(a.size, D, U, V, tuple(map(add, a.children, b.children)))


def add_low_rank(root: Node, U: np.ndarray, weights: np.ndarray, V: np.ndarray) -> Node:
    """M + U diag(weights) Vᵀ. A symmetric tree stays so if `V is U`."""
    return add(root, as_root(_low_rank(root, U, weights, V)))


def _low_rank(node: Node, U: np.ndarray, weights: np.ndarray, V: np.ndarray) -> Node:
    """U diag(weights) Vᵀ with the bases U and V, partitioned as `node` is."""
    if not node.children:
        return Node(node.size, (U * weights) @ V.T, U, V)
    rows = U[: (middle := node.children[0].size)], U[middle:]
    columns = rows if V is U else (V[:middle], V[middle:])
    children = tuple(map(_low_rank, node.children, rows, (weights, weights), columns))
    D, transfer = couplings(*[np.diag(weights)] * 2), np.vstack([np.eye(len(weights))] * 2)
    return Node(node.size, D, transfer, transfer if V is U else transfer.copy(), children)


def symmetrise(node: Node) -> Node:
    """(M + Mᵀ)/2, with one basis for rows and columns."""
    if not node.children:
        U = np.hstack([node.U, node.V])
        return Node(node.size, (node.D + node.D.T) / 2, U, U)
    order = _interleave(node.children[0].U, node.U, node.children[0].V, node.V)
    U = block_diagonal([node.U, node.V])[order]
    D = couplings(node.D / 2, node.D.T / 2)[np.ix_(order, order)]
    return Node(node.size, D, U, U, tuple(map(symmetrise, node.children)))


def multiply(a: Node, b: Node) -> Node:
    """The product. Each node gets the row basis [U_a, A U_b] and the column basis [BᵀV_a, V_b]."""
    return _product(a, b, _overlaps(a, b), np.zeros((0, 0)))


def _overlaps(a: Node, b: Node) -> ArrayTree:
    """V_aᵀU_b with both bases written out, for this node and then for those below."""
    below = list(map(_overlaps, a.children, b.children))
    return a.V.T @ times_blocks([overlap for overlap, _ in below], b.U), below


def _product(a: Node, b: Node, overlaps: ArrayTree, outside: np.ndarray) -> Node:
    """U_a `outside` V_bᵀ is what paths that leave this block and return add to it."""
    inner = [overlap for overlap, _ in overlaps[1]]
    paths = a.D @ times_blocks(inner, b.D) + a.U @ outside @ b.V.T
    AU = a.D @ times_blocks(inner, b.U)
    BV = b.D.T @ times_blocks([overlap.T for overlap in inner], a.V)
    if not a.children:
        return Node(a.size, paths, np.hstack([a.U, AU]), np.hstack([BV, b.V]))

    children = []
    for (x, rows, _), (y, _, columns), below in zip(
        a.halves(), b.halves(), overlaps[1], strict=True
    ):
        children.append(_product(x, y, below, paths[rows, columns].copy()))
        paths[rows, columns] = 0.0
    D, U, V = (block_diagonal(pair) for pair in ((a.D, b.D), (a.U, b.U), (a.V, b.V)))
    D[: len(a.U), len(a.V) :] = paths
    U[: len(a.U), a.U.shape[1] :] = AU
    V[len(a.V) :, : a.V.shape[1]] = BV
    down, across = _interleaving(a, b)
    return Node(a.size, D[np.ix_(down, across)], U[down], V[across], tuple(children))


def _interleaving(a: Node, b: Node) -> tuple[np.ndarray, np.ndarray]:
    x, y = a.children[0], b.children[0]
    return _interleave(x.U, a.U, y.U, b.U), _interleave(x.V, a.V, y.V, b.V)


def _interleave(
    a_first: np.ndarray, a: np.ndarray, b_first: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Reorder coordinates from [a₁, a₂, b₁, b₂] to [a₁, b₁, a₂, b₂], child by child."""
    i, j, k = a_first.shape[1], len(a), len(a) + b_first.shape[1]
    order = np.arange(len(a) + len(b))
    return np.concatenate([order[:i], order[j:k], order[i:j], order[k:]])
