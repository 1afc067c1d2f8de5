"""Suspect modes of the projected plant, and name one only if the whole plant confirms it."""

import numpy as np

from solvers.backends.projection.basis import Basis
from solvers.backends.projection.projected import ProjectedLoop
from solvers.checks.diagnosis import NEAR
from solvers.checks.hautus import require_solvable
from solvers.matrices.operator import norm

# So many of the rightmost Ritz values are ranked, at a small SVD each. The worst few are checked
# on the whole plant, at a few factorisations each.
RANKED, CHECKED = 24, 3
# A Ritz value may lie this share of its modulus, or of the slowest rate, from the plant's pole.
RITZ_ERROR = 1e-2


def is_lightly_damped(loop: ProjectedLoop) -> bool:
    """Whether a quarter of the closed loop's modes have a damping ratio below 0.1."""
    poles = np.linalg.eigvals(loop.matrix)
    return bool(np.mean(-poles.real < 0.1 * np.abs(poles)) > 0.25)


def require_detectable(basis: Basis, loop: ProjectedLoop) -> None:
    """Refuse an unobservable mode that only rounding has moved off the imaginary axis."""
    margin = NEAR * ((norm(basis.f) * norm(basis.q)) ** 0.5 + NEAR * norm(basis.a))
    poles = np.linalg.eigvals(loop.matrix)
    on_axis = poles[(poles.real >= -margin) & (poles.imag >= 0)]
    require_solvable(basis.system.equation, [], 1j * np.sort(on_axis.imag)[:CHECKED])


def find_fault(basis: Basis, slowest: float) -> None:
    """Raise if a mode rules out a solution. `slowest` is about the slowest closed-loop rate."""
    if not np.isfinite(basis.a).all():
        return
    poles = np.linalg.eigvals(basis.a)
    poles = poles[poles.imag >= 0]
    doubt = RITZ_ERROR * (np.abs(poles) + slowest)
    unstable = np.maximum(poles.real, 0) + 1j * poles.imag
    on_axis = 1j * poles[np.abs(poles.real) <= doubt].imag
    require_solvable(
        basis.system.equation,
        _least_observable(basis.a.T, basis.f, unstable[poles.real >= -doubt], slowest),
        _least_observable(basis.a, basis.q, on_axis, slowest),
    )


def _least_observable(
    a: np.ndarray, weight: np.ndarray, poles: np.ndarray, slowest: float
) -> list[complex]:
    """The poles that come nearest to failing the Hautus test, which allows for repeated ones."""

    def distance(pole: complex) -> float:
        shifted = (a - (pole if pole.imag else pole.real) * np.eye(len(a))) / (abs(pole) + slowest)
        stacked = np.vstack([shifted, weight / (norm(weight) or 1.0)])
        return float(np.linalg.svd(stacked, compute_uv=False)[-1])

    rightmost = sorted(set(poles.tolist()), key=lambda pole: (-pole.real, pole.imag))[:RANKED]
    return sorted(rightmost, key=distance)[:CHECKED]
