"""Enclosures and estimates of a spectrum, and tests of definiteness."""

import math
from bisect import bisect_left

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_banded
from solvers.matrices.factorisations.elimination import BAND_LIMIT, is_positive_definite
from solvers.matrices.operator import EPS, Apply, Matrix, norm
from solvers.matrices.scaling import row_sizes, scaled

# The chance that an enclosure from `lanczos_bounds` misses an eigenvalue.
RISK = 1e-6


def has_entries(matrix: Matrix) -> bool:
    """Whether the matrix is stored entry by entry, as `gershgorin_bounds` needs."""
    return isinstance(matrix, np.ndarray | BandedMatrix) or sp.issparse(matrix)


def gershgorin_bounds(matrix: Matrix) -> tuple[float, float]:
    """An interval that holds the real part of every eigenvalue (Gershgorin's discs)."""
    centres = matrix.diagonal()
    radii = row_sizes(matrix) - np.abs(centres)
    return float((centres - radii).min()), float((centres + radii).max())


def lanczos_bounds(matrix: Matrix, steps: int) -> tuple[float, float]:
    """An interval that holds the spectrum, from products alone.

    The Ritz values are widened by the bound of Kuczyński and Woźniakowski for a random start.
    """
    size = matrix.shape[0]
    vector: np.ndarray = np.random.default_rng(0).standard_normal((size,))
    vector /= norm(vector)
    previous: np.ndarray = np.zeros(size)
    diagonal, off_diagonal = [], [0.0]
    for _ in range(steps):
        image = matrix @ vector - off_diagonal[-1] * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        off_diagonal.append(norm(image))
        if off_diagonal[-1] <= EPS * abs(diagonal[-1]):
            break
        previous, vector = vector, image / off_diagonal[-1]
    ritz = eigvalsh_tridiagonal(np.array(diagonal), np.array(off_diagonal[1:-1]))
    shortfall = (math.log(1.648 * math.sqrt(size) / RISK) / (2 * steps - 1)) ** 2
    margin = (ritz[-1] - ritz[0]) * shortfall / (1 - 2 * shortfall)
    return float(ritz[0] - margin), float(ritz[-1] + margin)


def exceeds(matrix: Matrix, bound: float) -> bool:
    """Whether every eigenvalue of a symmetric matrix is proved to lie above `bound`."""
    if isinstance(matrix, np.ndarray):
        try:
            np.linalg.cholesky(matrix - bound * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            return False
        return True
    if sp.issparse(matrix):
        if (banded := to_banded(matrix, BAND_LIMIT)) is not None:
            return exceeds(banded, bound)
        is_dominant = gershgorin_bounds(matrix)[0] > bound
        return is_dominant or is_positive_definite(matrix - bound * sp.eye_array(matrix.shape[0]))
    if not hasattr(matrix, "is_positive_definite"):
        return False
    return bool(matrix.add_diagonal(-bound).is_positive_definite())


def is_semidefinite(matrix: Matrix, slack: float = 1e-10) -> bool:
    """Whether a symmetric matrix, scaled to a unit diagonal, has no eigenvalue below −slack."""
    diagonal = matrix.diagonal()
    if diagonal.min() < 0 or row_sizes(matrix)[diagonal == 0].any():
        return False
    unit = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    return exceeds(scaled(matrix, unit, unit), -slack)


def eigenvalue_floor(matrix: Matrix) -> float:
    """A positive number under the spectrum and within a factor of 4 of it, or else zero."""
    if has_entries(matrix):
        top = float(matrix.diagonal().min())
        low = gershgorin_bounds(matrix)[0]
        if low >= top / 4:
            return max(low, 0.0)
    else:
        top = lanczos_bounds(matrix, 20)[1]
    # Bisect on the exponent, between the top and what rounding can tell from zero.
    bounds = top / 4.0 ** np.arange(1, 25)
    if top <= 0 or not exceeds(matrix, bounds[-1]):
        return 0.0
    return float(bounds[bisect_left(bounds[:-1], True, key=lambda bound: exceeds(matrix, bound))])


def fastest_rate(apply: Apply, size: int, steps: int = 4) -> float:
    """About the spectral radius of a linear map, by the power method; 1 if that gives zero."""
    vector, logs = np.random.default_rng(0).standard_normal(size), []
    for _ in range(2 * steps):
        vector = apply(vector)
        if not (growth := norm(vector)) > 0:
            return 1.0
        vector = vector / growth
        logs.append(np.log(growth))
    # The first steps show the units of the states more than the rate.
    return float(np.exp(np.mean(logs[steps:])))
