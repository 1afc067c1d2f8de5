"""The equation in band form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_banded
from solvers.matrices.operator import Matrix
from solvers.matrices.spectrum import eigenvalue_floor
from solvers.support.errors import StructureError


@dataclass(frozen=True)
class BandedEquation:
    """The coefficients, and a lower bound on the eigenvalues of Q (zero unless Q ≻ 0)."""

    A: BandedMatrix
    F: BandedMatrix
    Q: BandedMatrix
    least_weight: float

    @classmethod
    def convert(
        cls, equation: Equation, max_bandwidth: int, state: "TinkState | None"
    ) -> "BandedEquation":
        def banded(name: str, matrix: Matrix) -> BandedMatrix:
            converted = to_banded(matrix, max_bandwidth)
            if converted is None:
                raise StructureError(
                    f"tink needs banded matrices, but {name} is not stored within max_bandwidth = "
                    f"{max_bandwidth}; renumber the states or use solver 'hss'"
                )
            return converted

        A = banded("A", equation.A)
        if state and state.source is equation.coefficients and state.max_bandwidth == max_bandwidth:
            return replace(state.banded, A=A)
        Q = banded("Q", equation.Q)
        return cls(A, banded("F", equation.F), Q, eigenvalue_floor(Q))

    @cached_property
    def transposed(self) -> BandedMatrix:
        return self.A.T

    def residual(self, X: BandedMatrix, FX: BandedMatrix) -> BandedMatrix:
        """AᵀX + XA − XFX + Q, symmetric to the last bit."""
        A, Q = self.A, self.Q
        if kernels := X.kernels_for(FX.bandwidth // 2):
            widest = max(X.bandwidth + max(A.bandwidth, FX.bandwidth), Q.bandwidth)
            bands = (matrix.rows() for matrix in (self.transposed, A, X, FX, Q))
            return BandedMatrix(kernels.band_residual(*bands, min(widest, A.shape[0] - 1)))
        return plus_transpose(X @ (A - 0.5 * FX), Q)


class TinkState(NamedTuple):
    """The latest equation in band form. Its F and Q are those of the coefficients `source`."""

    source: Coefficients
    max_bandwidth: int
    banded: BandedEquation


def plus_transpose(M: BandedMatrix, S: BandedMatrix | None = None) -> BandedMatrix:
    """M + Mᵀ, plus a symmetric S."""
    if S is None:
        return BandedMatrix.from_upper(M.folded())
    upper = M.resized(max(M.bandwidth, S.bandwidth)).folded()
    upper[: S.bandwidth + 1] += S.diagonals[S.bandwidth :]
    return BandedMatrix.from_upper(upper)
