"""What a user would run without sdre. Each takes dense A, F and Q, and returns the job to time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

Job = Callable[[], Any]


def slicot(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    """SLICOT's Schur method. Called directly, it is faster than python-control's `care`."""
    from slycot import sb02md

    size = len(A)
    return lambda: sb02md(size, A.copy(), F.copy(), Q.copy(), "C", ldwork=200 * size)[0]


def scipy_care(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    # One column for each input, since SciPy's time grows with their number.
    values, V = np.linalg.eigh(F)
    used = values > 1e-12 * values[-1]
    B, R = V[:, used] * np.sqrt(values[used]), np.eye(used.sum())
    return lambda: scipy.linalg.solve_continuous_are(A, B, Q, R)


class _ClosedForm:
    """X for a symmetric A and scalar weights, from the eigenvectors of A. It is never formed."""

    def __init__(self, values: np.ndarray, V: np.ndarray, f: float, q: float) -> None:
        root = np.sqrt(values**2 + f * q)
        self.V, self.weights = V, np.where(values > 0, (values + root) / f, q / (root - values))

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.V @ (self.weights * (self.V.T @ block).T).T


def eigh(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    f, q = F[0, 0], Q[0, 0]
    return lambda: _ClosedForm(*np.linalg.eigh(A), f, q)


def eigh_tridiagonal(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    on, beside, f, q = A.diagonal().copy(), A.diagonal(1).copy(), F[0, 0], Q[0, 0]
    return lambda: _ClosedForm(*scipy.linalg.eigh_tridiagonal(on, beside), f, q)


def sqrtm(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> Job:
    """The same closed form by the matrix square root, the paper's baseline."""
    return lambda: (A + scipy.linalg.sqrtm(A @ A + F[0, 0] * Q).real) / F[0, 0]


def pymor_factor(A: Any, B: np.ndarray, C: np.ndarray, E: Any, tol: float) -> np.ndarray:
    """The Z of X = ZZᵀ by pyMOR's RADI, for Q = CᵀC and R = I."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    equation = RiccatiEquation.from_matrices(A, E, B, C, trans=True)
    return equation.solve_lr(RADIRiccatiSolver(radi_tol=tol)).to_numpy()


PEERS = {
    "SLICOT": slicot,
    "SciPy": scipy_care,
    "eigh": eigh,
    "eigh_tridiagonal": eigh_tridiagonal,
    "sqrtm": sqrtm,
}
