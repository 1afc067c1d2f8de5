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
    """A dense real matrix, whose properties are computed when first needed."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.rounding = NEGLIGIBLE_SHARE * float(np.linalg.norm(array, 1))
        self.is_symmetric = bool(np.linalg.norm(array - array.T, 1) <= self.rounding)
        self.bandwidth: int = max(scipy.linalg.bandwidth(array))

    @cached_property
    def real_range(self) -> np.ndarray:
        """The eigenvalues of the symmetric part, ascending: the numerical range's real extent."""
        if self.bandwidth == 0:
            return np.sort(self.array.diagonal())
        return np.linalg.eigvalsh((self.array + self.array.T) / 2)

    @property
    def low(self) -> float:
        return float(self.real_range[0])

    @property
    def high(self) -> float:
        return float(self.real_range[-1])

    @property
    def is_positive(self) -> bool:
        return self.low > self.rounding

    @property
    def is_semidefinite(self) -> bool:
        return self.low >= -self.rounding

    @property
    def is_dissipative(self) -> bool:
        return self.high < -self.rounding

    @cached_property
    def region(self) -> EnclosingSet:
        """A set that holds the numerical range of a dissipative matrix."""
        return (
            EnclosingSet(-self.high, -self.low) if self.is_symmetric else enclosing_disc(self.array)
        )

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
        return SquareMatrix(
            scipy.linalg.solve_triangular(self._L, self.A.array @ self._L, lower=True)
        )

    @cached_property
    def closed_loop(self) -> SquareMatrix:
        """L⁻¹(A − FX)L."""
        Y = self._L.T @ self._X @ self._L
        return SquareMatrix(self.scaled_A.array - (Y + Y.T) / 2)

    @property
    def is_self_adjoint(self) -> bool:
        """Whether F ≻ 0 and L⁻¹AL is symmetric, so that X has a closed form."""
        return self.F.is_positive and self.scaled_A.is_symmetric
