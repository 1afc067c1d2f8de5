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
SHORT_SEGMENT = 0.1


class Differences:
    """Jacobians of vector fields: dense, or on a sparsity pattern at a few evaluations in all."""

    def __init__(self, size: int, pattern: Any = None) -> None:
        if pattern is None:
            require_memory(32 * size**2, f"a dense Jacobian of size {size}", "give `sparsity`")
            self._pattern = None
            self._groups: Any = range(size)
        else:
            self._pattern = sp.csr_array(pattern != 0)
            self._rows = np.repeat(np.arange(size), np.diff(self._pattern.indptr))
            colours = _colour_columns(self._pattern)
            self._colours = colours[self._pattern.indices]
            self._groups = [np.flatnonzero(colours == c) for c in range(colours.max() + 1)]

    def __call__(self, function: Field, y: np.ndarray, unit: float = 1.0) -> Matrix:
        """The Jacobian at y, with steps fit for states no smaller than `unit`."""
        steps = STEP * np.maximum(np.abs(y), unit)
        above, below = y + steps, y - steps
        changes = np.empty((len(self._groups), len(y)))
        for change, group in zip(changes, self._groups, strict=True):
            ahead, behind = y.copy(), y.copy()
            ahead[group], behind[group] = above[group], below[group]
            np.subtract(function(ahead), function(behind), out=change)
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
    """The mean M of a Jacobian on a segment, checked: M (end − start) = the function's change.

    Gauss quadrature is applied to ever smaller pieces until each passes that check. `jacobian`
    takes a point and the unit of `Differences`. `magnitude` is the size of any terms that cancel
    inside the function, whose rounding the check must allow for.
    """

    def quadrature(left: np.ndarray, right: np.ndarray, unit: float) -> Matrix:
        points = left + np.outer((NODES + 1) / 2, right - left)
        terms = [w / 2 * jacobian(y, unit) for w, y in zip(WEIGHTS, points, strict=True)]
        return sum(terms[1:], terms[0])

    def mismatch(M: Matrix, left: np.ndarray, right: np.ndarray) -> float:
        return norm(M @ (right - left) - (function(right) - function(left)))

    def halves(left: np.ndarray, right: np.ndarray, M: Matrix) -> Matrix:
        nonlocal pieces
        if mismatch(M, left, right) <= tolerance:
            return M
        pieces += 2
        middle = (left + right) / 2
        if pieces > MAX_PIECES or norm(middle - left) <= EPS * length:
            raise PlantError(
                f"the derived A(y) does not reproduce f: A(y) y is off by {first_miss:.2g}. "
                "Check that f is continuous, that `sparsity` covers every entry of its Jacobian, "
                "and that `jacobian`, if given, is exact"
            )
        first = halves(left, middle, quadrature(left, middle, unit))
        return (first + halves(middle, right, quadrature(middle, right, unit))) / 2

    length = float(np.abs(end - start).max())
    unit, pieces = 1.0, 1
    M = quadrature(start, end, unit)
    absolute = abs(M)
    rounding = 10 * EPS * (magnitude + norm(absolute @ np.maximum(np.abs(end), 1.0)))
    tolerance = ACCURACY * norm(absolute @ np.abs(end - start)) + rounding * (1 + length / STEP)
    first_miss = mismatch(M, start, end)
    if first_miss <= tolerance:
        return M
    if length < SHORT_SEGMENT:
        # The function may vary on a scale that steps fit for states of order one cannot resolve.
        unit = length
        M = quadrature(start, end, unit)
    return halves(start, end, M)


def _colour_columns(pattern: sp.csr_array) -> np.ndarray:
    """Number the columns greedily, so that two which share a row never share a number."""
    clashes = sp.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for column in range(len(colours)):
        neighbours = clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]
        taken = set(colours[neighbours].tolist())
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours
