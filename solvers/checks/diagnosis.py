"""Find and name the mode that leaves an equation with no stabilising solution."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from solvers.matrices.operator import EPS, norm
from solvers.matrices.spectrum import exceeds
from solvers.support.errors import RiccatiError

# Rounding moves a defective eigenvalue by about this much, the square root of the precision.
NEAR = 1e-7
# Each rank test costs a singular value decomposition, so only the likeliest modes get one.
SUSPECTS = 12
NEAR_AXIS = "the imaginary axis, or too near it to tell,"


def describe_mode(eigenvalue: complex) -> str:
    if eigenvalue.imag == 0:
        return f"{eigenvalue.real + 0.0:.6g}"
    return f"{eigenvalue.real + 0.0:.6g} ± {abs(eigenvalue.imag):.6g}i"


def not_stabilisable(mode: complex, doubt: str = "", remedy: str = "") -> RiccatiError:
    return RiccatiError(
        f"the plant is not stabilisable: no input reaches the mode at eigenvalue "
        f"{describe_mode(mode)}{doubt}; add an input that acts on it{remedy}",
        mode,
    )


def not_detectable(mode: complex, where: str = "the imaginary axis") -> RiccatiError:
    return RiccatiError(
        f"the mode at eigenvalue {describe_mode(mode)} lies on {where} and Q does not see it (it "
        "is not detectable), so nothing moves it; give it a weight in Q",
        mode,
    )


def hidden_mode(
    A: np.ndarray, C: np.ndarray, among: Callable[[np.ndarray], np.ndarray]
) -> complex | None:
    """An eigenvalue `among` those marked with a vector in the null space of C (the Hautus test)."""
    poles, vectors = scipy.linalg.eig(A)
    chosen = (poles.imag >= 0) & among(poles)
    poles, C = poles[chosen], C / (norm(C) or 1.0)
    outputs = np.linalg.norm(C @ vectors[:, chosen], axis=0)
    # The computed eigenvectors of a repeated eigenvalue are arbitrary, so it stays a suspect.
    gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))
    outputs[gaps.min(axis=1, initial=np.inf) <= NEAR * norm(A)] *= NEAR
    suspects = list(dict.fromkeys(poles[np.argsort(outputs)].tolist()))[:SUSPECTS]
    for pole in sorted(suspects, key=lambda pole: -pole.real):
        shifted = (A - pole * np.eye(len(A))) / (norm(A) or 1.0)
        if np.linalg.svd(np.vstack([shifted, C]), compute_uv=False)[-1] <= NEAR**2 * len(A) * 10:
            return complex(pole)
    return None


def diagnose(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, last: RiccatiError | None
) -> RiccatiError:
    """The error to raise once every method has failed; `last` is the last check's refusal."""

    def near(poles: np.ndarray) -> float:
        return NEAR * (np.abs(poles).max() or 1.0)

    # One huge entry, such as a penalty in a stiffness matrix, drowns the other rows' eigenvalues.
    sizes = np.abs(A).sum(axis=1)
    sizes = sizes[sizes > 0]
    is_drowned = NEAR * sizes < EPS * sizes.max(initial=0.0)
    if 2 * np.count_nonzero(is_drowned) > len(sizes):
        return last if last is not None and last.eigenvalue is None else _drowned(sizes)
    # No mode hides from a definite weight, however ill-conditioned that is.
    if not _is_definite(F):
        mode = hidden_mode(A.T, F, lambda poles: poles.real >= -near(poles))
        if mode is not None and mode.real >= -_pole_error(A, mode):
            if mode.real < 0 and is_drowned.any():  # Only the huge rows' rounding makes it suspect.
                return _drowned(sizes)
            return not_stabilisable(mode, remedy=", or choose another A(y)")
    if not _is_definite(Q):
        mode = hidden_mode(A, Q, lambda poles: abs(poles.real) <= near(poles))
        if mode is not None and abs(mode.real) <= _pole_error(A, mode):
            return not_detectable(mode)
    if last is not None and last.eigenvalue is None:
        return last
    poles = np.linalg.eigvals(np.block([[A, -F], [-Q, -A.T]]))
    mode = complex(poles[np.abs(poles.real).argmin()])
    if abs(mode.real) <= near(poles):
        return RiccatiError(
            f"the closed-loop pole {describe_mode(mode)} lies on the imaginary axis, or too near "
            "it to tell, so no solution safely stabilises; raise the weight of that mode in Q",
            mode,
        )
    return last or RiccatiError(
        "the equation is too ill-conditioned to solve in double precision; rescale the states"
    )


def _drowned(row_sizes: np.ndarray) -> RiccatiError:
    return RiccatiError(
        "the equation is too ill-conditioned to solve in double precision: the rows of A differ in "
        f"size by a factor of {row_sizes.max() / row_sizes.min():.0e}, so rounding hides the slow "
        "modes. If a penalty holds a state, delete that state; if an input sets it, write its row "
        "as a constraint, with zeros in that row of E. Otherwise rescale the states"
    )


def _is_definite(weight: np.ndarray) -> bool:
    """Whether it is positive definite by more than the rounding of its entries."""
    if weight.diagonal().min() <= 0:
        return False
    scale = weight.diagonal() ** -0.5
    return exceeds(scale[:, None] * weight * scale, 4 * len(weight) * EPS)


def _pole_error(A: np.ndarray, pole: complex) -> float:
    """How far rounding may have moved this eigenvalue, with a margin of safety."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    index = np.abs(poles - pole).argmin()
    cosine = abs(np.vdot(left[:, index], right[:, index]))
    return 64 * EPS * norm(A) / max(cosine, EPS) + abs(poles[index] - pole)
