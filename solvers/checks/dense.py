"""Exact checks of a dense X."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from solvers.checks.diagnosis import describe_mode
from solvers.checks.residual import Residual
from solvers.matrices.operator import EPS, norm
from solvers.support.errors import RiccatiError

# A pole nearer the imaginary axis than this fraction of the closed loop's size is on it.
AXIS_MARGIN = 4096 * EPS
# Within this fraction, a pole is near enough to the axis for the residual to have moved it off.
NEAR_AXIS = 1e-4
# A pole's distance from the axis must be this many times its uncertainty.
POLE_SAFETY = 8.0
# A residual above this fraction of the equation's terms is refused, even if rounding explains it.
WORST_ROUNDING = 1e-7


def residual_of(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residual at X, and the closed loop."""
    # On a small plant, `dot` takes half the time of `@`.
    closed_loop = A - F.dot(X)
    return A.T.dot(X) + X.dot(closed_loop) + Q, closed_loop


def measure_residual(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray
) -> tuple[Residual, np.ndarray]:
    """The residual of X, and its closed loop."""
    R, closed_loop = residual_of(A, F, Q, X)
    magnitude = np.abs(X)
    half = magnitude.dot(np.abs(A) + np.abs(F).dot(magnitude))
    terms = half + half.T + np.abs(Q)
    value = norm(R)
    return Residual(value, value, norm(Q), norm(terms)), closed_loop


def verify_array(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray, tol: float, error: float = 1.0
) -> tuple[float, bool]:
    """The relative residual of X, and whether it is proved to be within that relative `error`.

    Raises `RiccatiError` unless X meets `tol`, or rounding, and stabilises.
    """
    residual, closed_loop = measure_residual(A, F, Q, X)
    value = residual.value
    residual.require(tol)
    if value > tol * residual.constant:
        actual = 2 * norm(X @ A) + norm(X @ (A - closed_loop)) + residual.constant
        if value > max(tol, WORST_ROUNDING) * actual:
            raise RiccatiError(
                f"the equation is too ill-conditioned for double precision: rounding leaves a "
                f"residual of {value / actual:.0e} of its terms; add inputs, or rescale the states"
            )
    noise = value + EPS * residual.terms
    is_bounded = _has_certificate(closed_loop, X, noise * (POLE_SAFETY + 1 / error))
    if not is_bounded:
        _check_poles(A, F, Q, X, noise)
    return residual.relative, is_bounded


def _has_certificate(closed_loop: np.ndarray, X: np.ndarray, least: float) -> bool:
    """Whether X ≻ 0 and W = −(A_clᵀX + XA_cl) ≻ `least`: then X stabilises (Lyapunov).

    The inverse Lyapunov operator maps W to X, and the residual to the error of X. It is monotone,
    so a residual within ±εW means an error within ±εX, to first order.
    """
    product = X.dot(closed_loop)
    W = -(product + product.T)
    W.flat[:: len(W) + 1] -= least + 2 * AXIS_MARGIN * norm(closed_loop) * norm(X) / len(X) ** 0.5
    return not (lapack.dpotrf(W)[1] or lapack.dpotrf(X)[1])


def _check_poles(A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray, noise: float) -> None:
    closed_loop = A - F @ X
    real, imaginary, _, _, failed = lapack.dgeev(closed_loop, compute_vl=0, compute_vr=0)
    if failed:
        raise RiccatiError("the closed-loop poles could not be computed; rescale the states")
    slowest, fastest = real.argmax(), np.hypot(real, imaginary).max()
    pole = complex(real[slowest], imaginary[slowest])
    if pole.real >= -AXIS_MARGIN * fastest:
        raise _not_stabilising(pole)
    if pole.real**2 > POLE_SAFETY * norm(F) * noise:
        return

    # An error E in the equation moves a pole λ by about (wᴴFw)(vᴴEv) / 2|Re λ|, where v and w are
    # its eigenvectors. A pole that this could carry across the axis was never safely off it.
    poles, W, V = scipy.linalg.eig(closed_loop, left=True)
    XV, damping = X @ V, -poles.real
    observed = _pairings(V, Q, V)
    error = np.abs(2 * _pairings(XV, A, V) - _pairings(XV, F, XV) + observed) + EPS * sum(
        _pairings(abs(left), abs(M), abs(right))
        for left, M, right in ((XV, A, V), (XV, F, XV), (V, Q, V))
    )
    overlap = np.abs(np.sum(W.conj() * V, axis=0))
    uncertain = POLE_SAFETY * np.abs(_pairings(W, F, W)) * error >= (damping * overlap) ** 2
    # In a merely ill-conditioned equation every pole is sensitive. Only one close to the axis, or
    # to an undamped, unobservable mode of A, can be an artefact of the error.
    modes = np.linalg.eigvals(A)[:, None]
    undamped = (np.abs(modes - poles) <= 4 * damping) & (np.abs(modes.real) <= damping / 100)
    unobservable = undamped.any(axis=0) & (np.abs(observed) <= POLE_SAFETY * error)
    suspects = np.flatnonzero(uncertain & (unobservable | (damping <= NEAR_AXIS * fastest)))
    if len(suspects):
        raise _not_stabilising(complex(poles[suspects[damping[suspects].argmin()]]))


def _pairings(left: np.ndarray, M: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Re lᴴMr for each pair of columns."""
    return np.sum(left.conj() * (M @ right), axis=0).real


def _not_stabilising(pole: complex) -> RiccatiError:
    where = "unstable" if pole.real > 1e-6 * abs(pole) else "on the imaginary axis, or too near it"
    return RiccatiError(
        f"X does not stabilise the plant: the closed-loop pole {describe_mode(pole)} is {where}; "
        "give that mode more weight in Q, or more actuation",
        pole,
    )
