"""What the bounds need to know about A, F and Q."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sdre.analysis.decay import offdiagonal_singular_values
from sdre.analysis.zolotarev import EnclosingSet, enclosing_disc

# What lies below this fraction of a coefficient's norm is taken for rounding.
NEGLIGIBLE_SHARE = 1e-13


class Ranks(NamedTuple):
    """The largest ranks of the blocks below and above the diagonal."""

    lower: int
    upper: int
    every_cut: bool

    @property
    def order(self) -> int:
        """The quasiseparable rank."""
        return max(self.lower, self.upper)


class SquareMatrix:
    """A dense real matrix, with the properties that the bounds assume."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.rounding = NEGLIGIBLE_SHARE * float(np.linalg.norm(array, 1))
        self.is_symmetric = bool(np.linalg.norm(array - array.T, 1) <= self.rounding)
        self.bandwidth: int = max(scipy.linalg.bandwidth(array))
        # The eigenvalues of the symmetric part, ascending, span the numerical range's real part.
        if self.bandwidth == 0:
            self.real_range = np.sort(array.diagonal())
        else:
            self.real_range = np.linalg.eigvalsh((array + array.T) / 2)
        self.low, self.high = float(self.real_range[0]), float(self.real_range[-1])
        self.is_positive = self.low > self.rounding
        self.is_semidefinite = self.low >= -self.rounding
        self.is_dissipative = self.high < -self.rounding

    @cached_property
    def region(self) -> EnclosingSet:
        """A set that holds the numerical range of a dissipative matrix."""
        if self.is_symmetric:
            return EnclosingSet(-self.high, -self.low)
        return enclosing_disc(self.array)

    @cached_property
    def ranks(self) -> Ranks:
        lower = offdiagonal_singular_values(self.array, self.rounding)
        upper = (
            lower if self.is_symmetric else offdiagonal_singular_values(self.array.T, self.rounding)
        )
        return Ranks(len(lower.values), len(upper.values), lower.every_cut and upper.every_cut)


class DenseCoefficients:
    """A, F and Q. Where F = LLᵀ ≻ 0, Y = LᵀXL solves the equation of L⁻¹AL, I and LᵀQL."""

    def __init__(self, A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray) -> None:
        self.A, self.F, self.Q = SquareMatrix(A), SquareMatrix(F), SquareMatrix(Q)
        self._X = X
        self.size = len(A)
        self.F_is_scalar = self.F.high - self.F.low <= self.F.rounding

    @cached_property
    def _L(self) -> np.ndarray:
        return np.linalg.cholesky(self.F.array)

    @cached_property
    def scaled_A(self) -> SquareMatrix:
        """L⁻¹AL."""
        if self.F_is_scalar:
            return self.A
        AL = self.A.array @ self._L
        return SquareMatrix(scipy.linalg.solve_triangular(self._L, AL, lower=True))

    @cached_property
    def closed_loop(self) -> SquareMatrix:
        """L⁻¹(A − FX)L."""
        Y = self._L.T @ self._X @ self._L
        return SquareMatrix(self.scaled_A.array - (Y + Y.T) / 2)
