"""An HSS tree from products with random blocks alone (Levitt and Martinsson, 2024)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from solvers.matrices.hss.compress import compress
from solvers.matrices.hss.node import Node, Partition
from solvers.matrices.low_rank import check_rank, count_kept, left_singular
from solvers.matrices.operator import Matrix, norm
from solvers.support.arguments import as_array

FIRST_RANK = 32
OVERSAMPLING = 16
# Errors grow on the way up the tree, so the first pass is this much finer than the result.
FIRST_PASS = 1 / 30
# What rounding in the products and in the elimination leaves of each sample.
SAMPLE_NOISE = 2e-14


class _TooFewSamples(Exception):
    """Some block's rank is more than the samples can reveal."""


@dataclass
class _Samples:
    """Some rows of a random block, and the same rows of the matrix times that block."""

    inputs: np.ndarray
    outputs: np.ndarray

    def least_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """The best fit of the outputs by these rows' own inputs, and what is left of them."""
        basis, triangle = np.linalg.qr(self.inputs.T)
        coordinates = self.outputs @ basis
        return solve_triangular(triangle, coordinates.T).T, self.outputs - coordinates @ basis.T


def from_products(
    operator: Matrix,
    partition: Partition,
    *,
    tol: float,
    max_rank: int | None = None,
    seed: int = 0,
) -> Node:
    rng = np.random.default_rng(seed)
    leaves = _leaf_sizes(partition)
    size, rank = sum(leaves), FIRST_RANK
    while True:
        count = min(max(max(leaves), 2 * rank) + rank, size) + 2 * OVERSAMPLING
        right, left = rng.standard_normal((2, size, count))
        forward = _Samples(right, as_array(operator @ right, "the operator's product"))
        backward = _Samples(left, as_array(operator.T @ left, "the operator's product"))
        scale = norm(forward.outputs) / count**0.5
        error = max(FIRST_PASS * tol, SAMPLE_NOISE) * scale
        try:
            root = _sample(partition, 0, forward, backward, error, is_root=True)[0]
        except _TooFewSamples:
            check_rank(rank + 1, None if max_rank is None else 2 * max_rank)
            rank *= 2
        else:
            return compress(_push_down(root, np.zeros((0, 0))), relative=tol / 2)


def _leaf_sizes(partition: Partition) -> list[int]:
    if isinstance(partition, tuple):
        return [size for part in partition for size in _leaf_sizes(part)]
    return [partition]


def _sample(
    partition: Partition,
    start: int,
    forward: _Samples,
    backward: _Samples,
    error: float,
    is_root: bool = False,
) -> tuple[Node, _Samples, _Samples]:
    """The node, and samples of what remains of the matrix in that node's bases."""
    if isinstance(partition, tuple):
        # The errors of both halves meet here, and must not pass for rank.
        first = _sample(partition[0], start, forward, backward, error / 2)
        second = _sample(partition[1], start + first[0].size, forward, backward, error / 2)
        children: tuple[Node, ...] = (first[0], second[0])
        size = first[0].size + second[0].size
        forward, backward = _stack(first[1], second[1]), _stack(first[2], second[2])
    else:
        children, size, rows = (), partition, slice(start, start + partition)
        forward = _Samples(forward.inputs[rows], forward.outputs[rows])
        backward = _Samples(backward.inputs[rows], backward.outputs[rows])

    spare = forward.inputs.shape[1] - max(len(forward.inputs), len(backward.inputs))
    if spare < OVERSAMPLING:
        raise _TooFewSamples
    fit, outside = forward.least_squares()
    if is_root:
        return Node(size, fit, fit[:, :0], fit.T[:, :0], children), forward, backward
    transposed_fit, transposed_outside = backward.least_squares()
    U, V = _range(outside, spare, error), _range(transposed_outside, spare, error)
    # Each fit is right except along its basis. What both miss is left to the parent.
    D = fit + U @ (U.T @ (transposed_fit.T - fit))
    D -= U @ (U.T @ D @ V) @ V.T
    return (
        Node(size, D, U, V, children),
        _Samples(V.T @ forward.inputs, U.T @ (forward.outputs - D @ forward.inputs)),
        _Samples(U.T @ backward.inputs, V.T @ (backward.outputs - D.T @ backward.inputs)),
    )


def _stack(first: _Samples, second: _Samples) -> _Samples:
    inputs = np.vstack([first.inputs, second.inputs])
    return _Samples(inputs, np.vstack([first.outputs, second.outputs]))


def _range(sketch: np.ndarray, samples: int, error: float) -> np.ndarray:
    vectors, values = left_singular(sketch)
    rank = count_kept(values, error * samples**0.5)
    if rank > samples - OVERSAMPLING:
        raise _TooFewSamples
    return vectors[:, :rank]


def _push_down(node: Node, inherited: np.ndarray) -> Node:
    """Move the diagonal blocks of every branch's D into the leaves."""
    D = node.D + node.U @ inherited @ node.V.T
    children = []
    for child, rows, columns in node.halves():
        children.append(_push_down(child, D[rows, columns].copy()))
        D[rows, columns] = 0.0
    return Node(node.size, D, node.U, node.V, tuple(children))
