"""The equation in band form."""

from dataclasses import dataclass

from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_banded
from solvers.matrices.operator import Matrix
from solvers.matrices.spectrum import eigenvalue_floor
from solvers.support.errors import StructureError


@dataclass(frozen=True)
class BandedEquation:
    """A, F and Q as bands, and a lower bound on the eigenvalues of Q (zero unless Q ≻ 0).

    F and Q come from the coefficients `source`, so a later solve with those can reuse them.
    """

    A: BandedMatrix
    F: BandedMatrix
    Q: BandedMatrix
    least_weight: float
    source: Coefficients

    @classmethod
    def convert(
        cls, equation: Equation, max_bandwidth: int, earlier: "BandedEquation | None"
    ) -> "BandedEquation":
        def banded(name: str, matrix: Matrix) -> BandedMatrix:
            converted = to_banded(matrix, max_bandwidth)
            if converted is None:
                raise StructureError(
                    f"tink needs banded matrices, but {name} is not stored within max_bandwidth = "
                    f"{max_bandwidth}; renumber the states or use solver 'hss'"
                )
            return converted

        known = earlier if earlier and earlier.source is equation.coefficients else None
        given = known or equation
        A, Q, F = banded("A", equation.A), banded("Q", given.Q), banded("F", given.F)
        least_weight = known.least_weight if known else eigenvalue_floor(Q)
        return cls(A, F, Q, least_weight, equation.coefficients)

    def residual(self, X: BandedMatrix, FX: BandedMatrix) -> BandedMatrix:
        """AᵀX + XA − XFX + Q, symmetric to the last bit."""
        A, Q = self.A, self.Q
        if kernels := X.kernels_for(FX.bandwidth // 2):
            widest = max(X.bandwidth + max(A.bandwidth, FX.bandwidth), Q.bandwidth)
            bands = A.T.diagonals, X.diagonals, (A - FX).diagonals, Q.diagonals
            return BandedMatrix(kernels.band_residual(*bands, min(widest, A.shape[0] - 1)))
        return (X @ (A - FX * 0.5)).plus_transpose() + Q
