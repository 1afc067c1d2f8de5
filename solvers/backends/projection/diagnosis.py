"""Say why an iteration ends without an answer."""

import numpy as np

from solvers.backends.dense.diagnosis import diagnose
from solvers.backends.projection.basis import Basis
from solvers.backends.projection.small import Loop
from solvers.checks.modes import not_detectable, not_stabilisable
from solvers.matrices.operator import norm
from solvers.support.errors import RiccatiError

# Rounding alone moves a mode on the axis by the square root of the precision.
ON_AXIS = 1e-7
UNSEEN = 1e-12
# A pole with a smaller ratio of decay to modulus rings for long.
LIGHT_DAMPING = 0.1


def rings(loop: Loop) -> bool:
    """Whether a quarter of the closed loop's modes are lightly damped."""
    poles = np.linalg.eigvals(loop.matrix)
    return bool(np.mean(-poles.real < LIGHT_DAMPING * np.abs(poles)) > 0.25)


def require_off_axis(basis: Basis, loop: Loop) -> None:
    """Refuse a closed loop in which only rounding has moved a mode off the imaginary axis."""
    poles, modes = np.linalg.eig(loop.matrix)
    reach = ON_AXIS * ((norm(basis.f) * norm(basis.q)) ** 0.5 + ON_AXIS * norm(basis.a))
    hidden = poles[(poles.real >= -reach) & _is_hidden(modes, basis.q)]
    if hidden.size:
        mode = complex(0.0, abs(hidden[0].imag))
        raise not_detectable(mode, "the imaginary axis, or too near it to tell,")


def require_reached(basis: Basis) -> None:
    """Refuse a projected plant with an unstable mode that only rounding reaches."""
    poles, modes = np.linalg.eig(basis.a.T)
    hidden = poles[(poles.real > 0) & _is_hidden(modes, basis.f)]
    if hidden.size:
        mode = complex(hidden.real.max(), abs(hidden[hidden.real.argmax()].imag))
        raise not_stabilisable(mode, ", or too weakly to tell")


def _is_hidden(modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.abs(np.sum(modes.conj() * (weight @ modes), axis=0)) <= UNSEEN * norm(weight)


def stalled(basis: Basis, loop: Loop | None, error: float) -> RiccatiError:
    """The error to raise. `loop` is None if not even an eased equation was solved."""
    require_reached(basis)
    if loop is None or not loop.is_exact:
        unsolved = RiccatiError(
            f"projection found no stabilising solution on {len(basis)} basis vectors, as when no "
            "input reaches an unstable mode; check the inputs, or use 'dense' on a coarser mesh"
        )
        return diagnose(basis.a, basis.f, basis.q, unsolved)
    cause = "the closed loop is too unlike a damped A; use 'dense', on a coarser mesh if need be"
    if rings(loop):
        cause = (
            "many closed-loop modes ring, so the path from y fills no small subspace; damp the "
            "plant, or use 'dense', on a coarser mesh if need be"
        )
    return RiccatiError(
        f"projection stalled at a relative error of {error:.0e}, on {len(basis)} basis vectors: "
        f"{cause}"
    )
