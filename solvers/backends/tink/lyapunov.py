"""The inner solver: CᵀD + DC + R = 0, for a symmetric D within a band."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from solvers.matrices.banded import BandedMatrix

RESTART = 12
MAX_ITERATIONS = 600


def solve_in_band(
    C: BandedMatrix, R: BandedMatrix, bandwidth: int, error: float, symmetric: bool
) -> tuple[BandedMatrix, int]:
    """Return D and the iterations taken; the residual is within `error` inside the band.

    Cutting every product to the band is an orthogonal projection. It keeps the operator definite
    where C is symmetric, so CG applies, and it keeps the Krylov vectors from swelling.
    """
    size = C.shape[0]
    transposed, kernels = C.T, C.kernels_for(bandwidth)
    # A vector holds the upper diagonals, weighted so that its norm is the Frobenius norm.
    weights = np.full((bandwidth + 1, 1), 2**0.5)
    weights[0] = 1.0
    iterations = 0

    def unpack(vector: np.ndarray) -> BandedMatrix:
        return BandedMatrix.from_upper(vector.reshape(-1, size) / weights)

    def apply(vector: np.ndarray) -> np.ndarray:
        nonlocal iterations
        iterations += 1
        if kernels:
            upper = vector.reshape(-1, size)
            return kernels.lyapunov_product(transposed.diagonals, C.diagonals, upper).ravel()
        image = transposed.multiply(unpack(vector), bandwidth).folded()
        image *= -weights
        return image.ravel()

    right_side = (R.resized(bandwidth).diagonals[bandwidth:] * weights).ravel()
    if symmetric and kernels:
        bands = transposed.diagonals, C.diagonals, right_side.reshape(-1, size)
        vector, iterations = kernels.lyapunov_cg(*bands, error, MAX_ITERATIONS)
        return unpack(vector), iterations
    operator = LinearOperator((right_side.size,) * 2, apply, dtype=float)
    if symmetric:
        vector, _ = cg(operator, right_side, rtol=0, atol=error, maxiter=MAX_ITERATIONS)
    else:
        cycles = MAX_ITERATIONS // RESTART
        vector, _ = gmres(operator, right_side, rtol=0, atol=error, restart=RESTART, maxiter=cycles)
    return unpack(vector), iterations
