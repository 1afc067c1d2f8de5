"""Jacobians by central differences, and their mean along a segment."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from models.faults import PlantError
from solvers.matrices.operator import EPS, Matrix, norm
from solvers.memory import require_memory

Field = Callable[[np.ndarray], np.ndarray]

STEP = EPS ** (1 / 3)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
# How closely the mean Jacobian must reproduce its function, relative to the size of the terms.
ACCURACY = 1e-8
# A kink in the function costs some forty pieces; a wrong Jacobian would cost them without end.
MAX_PIECES = 1000
# Below this share of the state, the steps of a piece's differences would be lost in rounding.
SHORTEST_PIECE = 1e-10


class Differences:
    """Jacobians of vector fields: dense, or on a sparsity pattern at a few evaluations in all."""

    def __init__(self, size: int, pattern: Any = None) -> None:
        if pattern is None:
            require_memory(32 * size**2, f"a dense Jacobian of size {size}", "give `sparsity`")
            self._pattern = None
            self._moved = np.eye(size, dtype=bool)
        else:
            self._pattern = sp.csr_array(pattern != 0)
            self._rows = np.repeat(np.arange(size), np.diff(self._pattern.indptr))
            colours = _colour_columns(self._pattern)
            self._colours = colours[self._pattern.indices]
            self._moved = colours == np.arange(colours.max() + 1)[:, None]

    def __call__(self, function: Field, y: np.ndarray, shrink: float = 1.0) -> Matrix:
        """The Jacobian at y, with the usual steps times `shrink`."""
        steps = shrink * STEP * np.maximum(np.abs(y), 1.0)
        above, below = y + steps, y - steps
        changes = np.array([function(point) for point in np.where(self._moved, above, y)])
        changes -= [function(point) for point in np.where(self._moved, below, y)]
        if self._pattern is None:
            return changes.T / (above - below)
        columns = self._pattern.indices
        values = changes[self._colours, self._rows] / (above - below)[columns]
        return sp.csr_array((values, columns, self._pattern.indptr), shape=self._pattern.shape)


def mean_jacobian(
    function: Field,
    jacobian: Callable[[np.ndarray, float], Matrix],
    start: np.ndarray,
    end: np.ndarray,
    magnitude: float = 1.0,
) -> Matrix:
    """The mean M of a Jacobian on a segment, with M (end − start) = the function's change.

    Gauss quadrature is applied to ever smaller pieces until each passes that check. `jacobian`
    takes a point and the `shrink` of `Differences`. `magnitude` is the size of any terms that
    cancel inside the function, whose rounding the check must allow for.
    """
    pieces = 1

    def quadrature(left: np.ndarray, right: np.ndarray, shrink: float) -> tuple[Matrix, float]:
        points = left + np.outer((NODES + 1) / 2, right - left)
        terms = [w / 2 * jacobian(y, shrink) for w, y in zip(WEIGHTS, points, strict=True)]
        M = sum(terms[1:], terms[0])
        return M, norm(M @ (right - left) - (function(right) - function(left)))

    def by_halves(left: np.ndarray, right: np.ndarray, share: float) -> Matrix:
        # The steps shrink with the piece, or they would blur a kink or a fine scale.
        nonlocal pieces
        pieces += 2
        if pieces > MAX_PIECES or share < SHORTEST_PIECE:
            raise PlantError(
                f"the derived A(y) does not reproduce f: A(y) y is off by {first_miss:.2g}. "
                "Check that f is continuous, that `sparsity` covers every entry of its Jacobian, "
                "and that `jacobian`, if given, is exact"
            )
        middle, means = (left + right) / 2, []
        for low, high in ((left, middle), (middle, right)):
            M, miss = quadrature(low, high, share)
            means.append(M if miss <= tolerance + noise else by_halves(low, high, share / 2))
        return (means[0] + means[1]) / 2

    M, first_miss = quadrature(start, end, 1.0)
    absolute, reach = abs(M), np.maximum(np.maximum(np.abs(start), np.abs(end)), 1.0)
    rounding = 10 * EPS * (magnitude + norm(absolute @ reach))
    noise, share = rounding / STEP, float((np.abs(end - start) / reach).max())
    tolerance = ACCURACY * norm(absolute @ np.abs(end - start)) + rounding
    if first_miss <= tolerance + noise * share:
        return M
    return by_halves(start, end, max(share, SHORTEST_PIECE))


def _colour_columns(pattern: sp.csr_array) -> np.ndarray:
    """Number the columns greedily, so that two which share a row never share a number."""
    clashes = sp.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for column in range(len(colours)):
        neighbours = clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]
        taken = set(colours[neighbours].tolist())
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours
