"""Say why an iteration ends without an answer, judging by the projected plant."""

import numpy as np

from solvers.backends.projection.basis import Basis
from solvers.backends.projection.projected import ProjectedLoop
from solvers.checks.diagnosis import NEAR, NEAR_AXIS, diagnose, not_detectable, not_stabilisable
from solvers.matrices.operator import norm
from solvers.support.errors import RiccatiError


def is_lightly_damped(loop: ProjectedLoop) -> bool:
    """Whether a quarter of the closed loop's modes have a damping ratio below 0.1."""
    poles = np.linalg.eigvals(loop.matrix)
    return bool(np.mean(-poles.real < 0.1 * np.abs(poles)) > 0.25)


def require_detectable(basis: Basis, loop: ProjectedLoop) -> None:
    """Refuse an unobservable mode that only rounding has moved off the imaginary axis."""
    margin = NEAR * ((norm(basis.f) * norm(basis.q)) ** 0.5 + NEAR * norm(basis.a))
    if (pole := _rightmost_unobservable(loop.matrix, basis.q)).real >= -margin:
        raise not_detectable(complex(0.0, pole.imag), NEAR_AXIS)


def require_stabilisable(basis: Basis) -> None:
    """Refuse an unstable mode that only rounding errors make controllable."""
    if (pole := _rightmost_unobservable(basis.a.T, basis.f)).real > 0:
        raise not_stabilisable(pole, ", or too weakly to tell")


def _rightmost_unobservable(a: np.ndarray, weight: np.ndarray) -> complex:
    """The rightmost eigenvalue whose eigenvector the quadratic form `weight` annuls, or −∞."""
    poles, modes = np.linalg.eig(a)
    forms = np.abs(np.sum(modes.conj() * (weight @ modes), axis=0))
    return complex(poles[forms <= 1e-12 * norm(weight)].max(initial=-np.inf))


def stalled(basis: Basis, loop: ProjectedLoop | None, error: float) -> RiccatiError:
    """The error to raise. `loop` is None if not even a regularised equation was solved."""
    require_stabilisable(basis)
    if loop is None or not loop.is_exact:
        unsolved = RiccatiError(
            f"projection found no stabilising solution on {len(basis)} basis vectors, as when an "
            "unstable mode is uncontrollable; check the inputs, or use 'dense' on a coarser mesh"
        )
        return diagnose(basis.a, basis.f, basis.q, unsolved)
    cause = "the closed loop is too unlike a damped A;"
    if is_lightly_damped(loop):
        cause = (
            "many closed-loop modes are lightly damped, so the path from y lies in no small "
            "subspace; damp the plant, or"
        )
    return RiccatiError(
        f"projection stalled at a relative error of {error:.0e}, on {len(basis)} basis vectors: "
        f"{cause} use 'dense', on a coarser mesh if need be"
    )
