"""The continuous-time algebraic Riccati equation."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from solvers.arguments import as_array
from solvers.errors import InputError
from solvers.matrices.convert import as_matrix, as_symmetric, to_dense
from solvers.matrices.operator import Matrix

T = TypeVar("T")


class Equation:
    """AᵀX + XA − XFX + Q = 0, with F and Q symmetric.

    Parameters
    ----------
    A, F, Q
        Arrays, sparse matrices, HSS matrices or operators. A scalar stands for that multiple of
        the identity. They are not copied, so leave them unchanged while the equation is in use.
    spectrum
        An interval (low, high) that holds the eigenvalues of a self-adjoint A, if one is known.
    """

    def __init__(
        self, A: Any, F: Any, Q: Any, *, spectrum: tuple[float, float] | None = None
    ) -> None:
        self.A = as_matrix(A, "A")
        self.size: int = self.A.shape[0]
        self.F = as_symmetric(F, "F", self.size)
        self.Q = as_symmetric(Q, "Q", self.size)
        self.spectrum = _as_interval(spectrum)
        self._derived: dict[Hashable, Any] = {}

    @classmethod
    def _from_checked(cls, A: Matrix, F: Matrix, Q: Matrix) -> "Equation":
        """From matrices that have been validated already."""
        equation = object.__new__(cls)
        vars(equation).update(A=A, F=F, Q=Q, size=A.shape[0], spectrum=None, _derived={})
        return equation

    def with_A(self, A: Any, spectrum: tuple[float, float] | None = None) -> "Equation":
        """The same equation with another A. What backends derived from F and Q is kept."""
        other = self._from_checked(as_matrix(A, "A", self.size), self.F, self.Q)
        other.spectrum, other._derived = _as_interval(spectrum), self._derived
        return other

    def toarrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, F and Q as dense arrays."""
        F, Q = self._from_weights("dense", lambda: (to_dense(self.F), to_dense(self.Q)))
        return to_dense(self.A), F, Q

    def _from_weights(self, key: Hashable, derive: Callable[[], T]) -> T:
        """For backends: compute something from F and Q alone, once along a trajectory."""
        if key not in self._derived:
            self._derived[key] = derive()
        return self._derived[key]


def _as_interval(spectrum: Any) -> tuple[float, float] | None:
    if spectrum is None:
        return None
    ends = as_array(spectrum, "spectrum")
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError(f"spectrum must be a pair (low, high), not {spectrum!r}")
    return float(ends[0]), float(ends[1])
