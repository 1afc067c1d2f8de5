"""The ULV factorisation (Chandrasekaran, Gu and Pals), and a Cholesky test of definiteness."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, solve_triangular

from solvers.matrices.hss.node import (
    ArrayTree,
    Node,
    block_diagonal,
    change_bases,
    times_blocks,
    transpose,
)
from solvers.matrices.operator import EPS, norm
from solvers.support.arguments import as_array
from solvers.support.errors import InputError, SingularError


@dataclass
class _Step:
    """One node's elimination.

    Q rotates the block's equations so that all but the first `kept` involve no outside unknown.
    P rotates its unknowns so that those equations form the lower triangle L.
    """

    node: Node
    below: list["_Step"]
    kept: int
    Q: np.ndarray
    P: np.ndarray
    L: np.ndarray
    # The effect of the eliminated unknowns on the kept equations, and on the outside.
    on_kept: np.ndarray
    on_outside: np.ndarray
    # The effect of the children's eliminated unknowns on each other's kept equations.
    between: np.ndarray


class ULV:
    """A factorised HSS matrix. Orthogonal transformations make it stable without pivoting."""

    def __init__(self, root: Node) -> None:
        scales: list[tuple[float, float]] = []
        self._root = _factorise(root, scales)[0]
        least, largest = np.min(scales, axis=0)[0], np.max(scales, axis=0)[1]
        if not least > 4 * EPS * largest:
            raise SingularError("the HSS matrix is singular to working precision")

    def solve(self, b: ArrayLike, *, transpose: bool = False) -> np.ndarray:
        """Solve Mx = b, or Mᵀx = b, for a vector or a block."""
        b = as_array(b, "b")
        size = self._root.node.size
        if b.ndim not in (1, 2) or len(b) != size:
            raise InputError(f"b must have {size} rows, but has shape {b.shape}")
        step = self._transposed if transpose and not self._root.node.symmetric else self._root
        block = b[:, None] if b.ndim == 1 else b
        return _substitute(step, _eliminate(step, block)[2], block[:0]).reshape(b.shape)

    @cached_property
    def _transposed(self) -> _Step:
        return _factorise(transpose(self._root.node), [])[0]


def _factorise(
    node: Node, scales: list[tuple[float, float]]
) -> tuple[_Step, np.ndarray, np.ndarray, np.ndarray]:
    """The step, and the D, U and V of the unknowns that it keeps."""
    below = [_factorise(child, scales) for child in node.children]
    rows, columns = [entry[2] for entry in below], [entry[3] for entry in below]
    between = times_blocks(rows, node.D)
    D = times_blocks(columns, between.T).T
    if below:
        D = D + block_diagonal([entry[1] for entry in below])
    V = times_blocks(columns, node.V)

    Q, U = np.linalg.qr(times_blocks(rows, node.U), mode="complete")
    kept = min(U.shape)
    eliminated = len(D) - kept
    rotated = Q.T @ D
    P, triangle = np.linalg.qr(rotated[kept:].T, mode="complete")
    L, remaining, V = triangle[:eliminated].T, rotated[:kept] @ P, P.T @ V
    if eliminated:
        scales.append((lapack.dtrcon(L, uplo="L")[0] * np.linalg.norm(L, 1), norm(D)))
    steps = [entry[0] for entry in below]
    step = _Step(node, steps, kept, Q, P, L, remaining[:, :eliminated], V[:eliminated].T, between)
    return step, remaining[:, eliminated:], U[:kept], V[eliminated:]


def _eliminate(step: _Step, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, ArrayTree]:
    """The kept right side, the eliminated unknowns' effect outside, and those unknowns."""
    outward: np.ndarray | float = 0.0
    below = []
    if step.below:
        below = list(map(_eliminate, step.below, np.split(b, [step.node.children[0].size])))
        known = np.vstack([entry[1] for entry in below])
        b = np.vstack([entry[0] for entry in below]) - step.between @ known
        outward = step.node.V.T @ known
    b = step.Q.T @ b
    z = solve_triangular(step.L, b[step.kept :], lower=True, check_finite=False)
    found = z, [entry[2] for entry in below]
    return b[: step.kept] - step.on_kept @ z, outward + step.on_outside @ z, found


def _substitute(step: _Step, found: ArrayTree, kept: np.ndarray) -> np.ndarray:
    x = step.P @ np.vstack([found[0], kept])
    if not step.below:
        return x
    return np.vstack(
        list(map(_substitute, step.below, found[1], np.split(x, [step.below[0].kept])))
    )


def is_positive_definite(root: Node) -> bool:
    """Whether a symmetric tree has a Cholesky factorisation."""
    try:
        _reduce_to_identity(root)
    except np.linalg.LinAlgError:
        return False
    return True


def _reduce_to_identity(node: Node) -> np.ndarray:
    """A congruence turns the block into I; return the triangle that is left of its basis."""
    below = [_reduce_to_identity(child) for child in node.children]
    D = change_bases(node, below, below)
    L = np.linalg.cholesky(D + np.eye(len(D)) if below else D)
    basis = solve_triangular(L, times_blocks(below, node.U), lower=True, check_finite=False)
    return np.linalg.qr(basis, mode="r")
