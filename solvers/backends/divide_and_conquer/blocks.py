"""X as the recursion makes it: the parts' solutions on the diagonal, plus a low-rank correction."""

from collections.abc import Sequence

import numpy as np

from solvers.matrices.hss import HSSMatrix
from solvers.matrices.hss.arithmetic import add, low_rank_like
from solvers.matrices.hss.compress import compress
from solvers.matrices.hss.node import Node, couplings
from solvers.matrices.low_rank import Factors
from solvers.matrices.operator import Matrix, Operator


class BlocksPlusLowRank(Operator):
    """A symmetric block-diagonal matrix plus W diag(d) Wᵀ.

    Attributes
    ----------
    rank
        The highest rank of any one correction, here or in a block.
    width
        The ranks added up on the way to a leaf: the HSS rank that it would have uncompressed.
    """

    is_symmetric = True

    def __init__(self, blocks: Sequence[Matrix], correction: Factors | None = None) -> None:
        super().__init__(sum(block.shape[0] for block in blocks))
        self.blocks = blocks
        factors: Factors = correction or (np.zeros((self.shape[0], 0)), np.zeros(0))
        self.W, self.d = factors
        ranks = [getattr(block, "rank", 0) for block in blocks]
        self.rank: int = max(len(self.d), *ranks)
        widths = (getattr(block, "width", rank) for block, rank in zip(blocks, ranks, strict=True))
        self.width: int = len(self.d) + max(widths)

    def _apply(self, block: np.ndarray) -> np.ndarray:
        product = np.empty(block.shape)
        self._write(block, product)
        return product

    def _write(self, block: np.ndarray, product: np.ndarray) -> None:
        """In place, so that the levels of a tree do not each copy the whole product."""
        start = 0
        for part in self.blocks:
            rows = slice(start, start := start + part.shape[0])
            if isinstance(part, BlocksPlusLowRank):
                part._write(block[rows], product[rows])
            elif isinstance(part, np.ndarray):
                np.matmul(part, block[rows], out=product[rows])
            else:
                product[rows] = part @ block[rows]
        if len(self.d):
            product += self.W @ (self.d[:, None] * (self.W.T @ block))


def as_hss(X: Matrix, error: float) -> HSSMatrix:
    """The HSS form of an array or of a tree of halves, within `error` in the Frobenius norm."""
    return HSSMatrix(compress(_node(X, np.zeros((X.shape[0], 0)), np.zeros(0)), absolute=error))


def _node(X: Matrix, W: np.ndarray, d: np.ndarray) -> Node:
    """X + W diag(d) Wᵀ, as a node whose basis is W: the corrections from higher up."""
    if isinstance(X, np.ndarray):
        return Node(len(X), X + (W * d) @ W.T, W, W)
    if isinstance(X, HSSMatrix):
        return add(X.root, low_rank_like(X.root, W, d, W))
    inherited, middle = len(d), X.blocks[0].shape[0]
    W, d = np.hstack([W, X.W]), np.concatenate([d, X.d])
    children = _node(X.blocks[0], W[:middle], d), _node(X.blocks[1], W[middle:], d)
    transfer = np.tile(np.eye(len(d), inherited), (2, 1))
    return Node(len(W), couplings(np.diag(d), np.diag(d)), transfer, transfer, children)
