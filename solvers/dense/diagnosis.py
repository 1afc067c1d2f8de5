"""Say why an equation has no stabilising solution."""

import numpy as np
import scipy.linalg

from solvers.checks.dense import describe_mode
from solvers.dense.direct import hamiltonian
from solvers.errors import RiccatiError
from solvers.matrices.operator import norm

# A defective eigenvalue is computed to about the square root of the precision, so be generous.
NEAR = 1e-7
# Each rank test costs a singular value decomposition, so only the likeliest modes get one.
SUSPECTS = 12


def diagnose(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, last: RiccatiError | None
) -> RiccatiError:
    """The error to raise once every method has failed; `last` is the last check's verdict."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    near = NEAR * (np.abs(poles).max() or 1.0)
    upper = poles.imag >= 0

    chosen = upper & (poles.real >= -near)
    mode = hidden_mode(A.T, F, poles[chosen], left[:, chosen].conj())
    if mode is not None:
        return RiccatiError(
            f"the plant is not stabilisable: no input reaches the mode at eigenvalue "
            f"{describe_mode(mode)}; add an input that acts on it, or choose another A(y)",
            mode,
        )
    chosen = upper & (np.abs(poles.real) <= near)
    mode = hidden_mode(A, Q, poles[chosen], right[:, chosen])
    if mode is not None:
        return RiccatiError(
            f"the mode at eigenvalue {describe_mode(mode)} lies on the imaginary axis and Q does "
            "not see it (it is not detectable), so nothing moves it; give it a weight in Q",
            mode,
        )
    if last is not None and last.eigenvalue is None:
        return last
    poles = np.linalg.eigvals(hamiltonian(A, F, Q))
    mode = complex(poles[np.abs(poles.real).argmin()])
    if abs(mode.real) <= NEAR * np.abs(poles).max():
        return RiccatiError(
            f"the closed-loop pole {describe_mode(mode)} lies on the imaginary axis, or too near "
            "it to tell, so no solution safely stabilises; raise the weight of that mode in Q",
            mode,
        )
    return last or RiccatiError(
        "the equation is too ill-conditioned to solve in double precision; rescale the states"
    )


def hidden_mode(
    A: np.ndarray, C: np.ndarray, poles: np.ndarray, vectors: np.ndarray
) -> complex | None:
    """One of `poles` with an eigenvector in the null space of C (the Hautus test), if any."""
    C = C / (norm(C) or 1.0)
    seen = np.linalg.norm(C @ vectors, axis=0)
    # The computed eigenvectors of a repeated eigenvalue are arbitrary, and clear it of nothing.
    gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))
    seen[gaps.min(axis=1, initial=np.inf) <= NEAR * norm(A)] *= NEAR
    suspects = list(dict.fromkeys(poles[np.argsort(seen)].tolist()))[:SUSPECTS]
    for pole in sorted(suspects, key=lambda pole: -pole.real):
        shifted = (A - pole * np.eye(len(A))) / (norm(A) or 1.0)
        if np.linalg.svd(np.vstack([shifted, C]), compute_uv=False)[-1] <= NEAR**2 * len(A) * 10:
            return complex(pole)
    return None
