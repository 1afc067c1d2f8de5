"""A mass matrix that defines an inner product, with bounds on its spectrum."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from solvers.matrices.convert import relative_skew, to_banded, to_sparse
from solvers.matrices.operator import Apply, Matrix, probes, symmetric_part
from solvers.matrices.scaling import row_norms, row_sizes, scaled
from solvers.matrices.spectrum import eigenvalue_floor, gershgorin_bounds

# Matrices that were assembled apart, or passed through a solve, agree to this.
SAME = 1e-12


class Metric:
    """A symmetric, definite mass matrix M, between `low` and `high` times its diagonal.

    `low` is zero if E is not sparse, symmetric and definite, and then nothing else is set.
    """

    def __init__(self, E: Matrix, diagonal: np.ndarray, solve: Apply) -> None:
        M, self.solve, self.diagonal, self.low = to_sparse(E), solve, diagonal, 0.0
        if M is not None and relative_skew(M) <= SAME and self.diagonal.min() > 0:
            self.M = sp.csr_array(symmetric_part(M))
            unit = scaled(self.M, self.diagonal**-0.5, self.diagonal**-0.5)
            self.low, self.high = eigenvalue_floor(unit), gershgorin_bounds(unit)[1]
        if not self.low:
            return
        self.lumped, banded = row_sizes(self.M), to_banded(self.M, 1)
        # The main and the upper diagonal of a tridiagonal M; None for any other.
        self.band: Any = None if banded is None else banded.resized(1).diagonals[1:]

    def enclose(self, low: float, high: float) -> tuple[float, float]:
        """Bounds on the eigenvalues of M⁻¹W, from those with M's diagonal in its place."""
        return min(low / self.low, low / self.high), max(high / self.low, high / self.high)

    def multiple_in(self, W: Matrix) -> float | None:
        """The c > 0 with W = cM in every row, if there is one. W may have products only."""
        block = probes(len(self.diagonal), 8) * self.diagonal[:, None] ** -0.5
        ours, theirs = self.M @ block, W @ block
        c = float(np.vdot(block, theirs) / np.vdot(block, ours))
        is_same = c > 0 and (row_norms(theirs - c * ours) <= SAME * c * row_norms(ours)).all()
        return c if is_same else None
