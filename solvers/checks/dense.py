"""Exact checks of a dense X."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from solvers.checks.residual import Residual
from solvers.errors import RiccatiError
from solvers.matrices.operator import EPS, norm

# A pole nearer the imaginary axis than this fraction of the closed loop's size is on it.
AXIS_MARGIN = 4096 * EPS
# A pole's distance from the axis must be this many times its uncertainty.
SAFETY = 8.0
# Above this size, two Cholesky factorisations are worth trying before the eigenvalues.
CERTIFICATE_SIZE = 16


def verify_array(A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray, tol: float) -> float:
    """Return the relative residual of X, or raise `RiccatiError`."""
    closed_loop = A - F @ X
    R = A.T @ X + X @ closed_loop + Q
    magnitude = np.abs(X)
    half = magnitude @ (np.abs(A) + np.abs(F) @ magnitude)
    terms = half + half.T + np.abs(Q)
    value = norm(R)
    residual = Residual(value, value, norm(Q), norm(terms))
    residual.require(tol)
    noise = value + EPS * residual.terms
    if len(A) <= CERTIFICATE_SIZE or not _has_certificate(closed_loop, X, noise):
        _check_poles(closed_loop, F, np.abs(R) + EPS * terms, noise)
    return residual.relative


def describe_mode(eigenvalue: complex) -> str:
    if eigenvalue.imag == 0:
        return f"{eigenvalue.real + 0.0:.6g}"
    return f"{eigenvalue.real + 0.0:.6g} ± {abs(eigenvalue.imag):.6g}i"


def _has_certificate(closed_loop: np.ndarray, X: np.ndarray, noise: float) -> bool:
    """Lyapunov's theorem: X ≻ 0 and −(A_clᵀX + XA_cl) ≻ 0, here with room to spare."""
    product = X @ closed_loop
    margin = SAFETY * noise + 2 * AXIS_MARGIN * norm(closed_loop) * norm(X) / len(X) ** 0.5
    try:
        np.linalg.cholesky(X)
        np.linalg.cholesky(-(product + product.T) - margin * np.eye(len(X)))
    except np.linalg.LinAlgError:
        return False
    return True


def _check_poles(closed_loop: np.ndarray, F: np.ndarray, error: np.ndarray, noise: float) -> None:
    real, imaginary, _, _, failed = lapack.dgeev(closed_loop, compute_vl=0, compute_vr=0)
    if failed:
        raise RiccatiError("the closed-loop poles could not be computed; rescale the states")
    slowest = real.argmax()
    pole = complex(real[slowest], imaginary[slowest])
    if pole.real >= -AXIS_MARGIN * np.hypot(real, imaginary).max():
        raise _not_stabilising(pole)
    reach = SAFETY * norm(F) * noise
    if pole.real**2 > reach:
        return
    # An error E in the equation moves a pole λ by about (wᴴFw)(vᴴEv) / 2|Re λ|, where v and w are
    # its eigenvectors. A pole that this could carry across the axis was never safely off it.
    poles, left, right = scipy.linalg.eig(closed_loop, left=True)
    for pole, w, v in zip(poles, left.T, right.T, strict=True):
        if pole.real**2 <= reach:
            shift = abs(np.vdot(w, F @ w)) * (np.abs(v) @ error @ np.abs(v))
            if SAFETY * shift >= (pole.real * abs(np.vdot(w, v))) ** 2:
                raise _not_stabilising(complex(pole))


def _not_stabilising(pole: complex) -> RiccatiError:
    where = "unstable" if pole.real > 1e-6 * abs(pole) else "on the imaginary axis, or too near it"
    return RiccatiError(
        f"X does not stabilise the plant: the closed-loop pole {describe_mode(pole)} is {where}; "
        "give that mode more weight in Q, or more actuation",
        pole,
    )
