"""What a user would run without sdre. Each takes dense A, F and Q, and returns the job to time."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from solvers.dense.direct import scalar_solution
from solvers.matrices.operator import Matrix, SymmetricOperator

Job = Callable[[], Matrix]


def slicot(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    """SLICOT's Schur method, through python-control."""
    import control

    B, R = np.linalg.cholesky(F), np.eye(len(A))
    return lambda: control.care(A, B, Q, R, method="slycot")[0]


def scipy_care(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    # One column for each input, since SciPy's time grows with their number.
    values, V = np.linalg.eigh(F)
    used = values > 1e-12 * values[-1]
    B, R = V[:, used] * np.sqrt(values[used]), np.eye(used.sum())
    return lambda: scipy.linalg.solve_continuous_are(A, B, Q, R)


def eigh(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    """The closed form for a symmetric A and scalar weights. X is applied, never formed."""
    f, q = F[0, 0], Q[0, 0]

    def job() -> Matrix:
        values, V = np.linalg.eigh(A)
        weights = scalar_solution(values, f * q)[:, None] / f
        return SymmetricOperator(len(A), lambda block: V @ (weights * (V.T @ block)))

    return job


def sqrtm(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    """The same closed form by the matrix square root, the paper's baseline."""
    return lambda: (A + scipy.linalg.sqrtm(A @ A + F[0, 0] * Q).real) / F[0, 0]


PEERS = {"SLICOT": slicot, "SciPy": scipy_care, "eigh": eigh, "sqrtm": sqrtm}
