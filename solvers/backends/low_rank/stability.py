"""Show that the closed loop is stable, and mirror the unstable modes that are unobservable."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from solvers.backends.low_rank.radi import Iterate
from solvers.backends.low_rank.shifts import Shifts
from solvers.checks.diagnosis import NEAR_AXIS, not_detectable, not_stabilisable
from solvers.checks.hautus import Mode, hautus_test
from solvers.equation.coefficients import Coefficients
from solvers.matrices.factorisations.factor import Action
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import EPS, norm, symmetric_part
from solvers.matrices.spectrum import exceeds
from solvers.support.errors import RiccatiError

# Two Gaussian probes both lie this near a given hyperplane with a chance of 5e-7.
PROBES, DECAYED = 2, 1e-3
# Look for an unstable mode whenever the probes have grown by this factor, or after so many steps
# in which they have not halved.
GROWN, STALLED = 1e3, 30


def dissipation_rate(iterate: Iterate, coefficients: Coefficients) -> float | None:
    """About the plant's slowest rate, if its loss of energy proves the closed loop stable.

    Let E ≻ 0, N = −(A + Aᵀ)/2 ≻ 0, Q ⪰ 0 and X ⪰ 0. Along the closed loop, yᵀ(EXE + εE)y changes
    at most at the rate ‖Wᵀy‖² − 2ε yᵀNy + ε²‖Gᵀy‖². Some ε makes that negative if
    ‖WᵀN⁻¹W‖ ‖GᵀN⁻¹G‖ < 1.
    """
    A, Et, K, mass = iterate.plant.A, iterate.plant.Et, iterate.K, coefficients.mass
    if not sp.issparse(A) or coefficients.S is not None or (iterate.signs < 0).any():
        return None
    # The gain leans towards any unstable mode, so this test can spare the factorisation of N.
    if (np.einsum("ij,ij->j", K, A @ K) > 0).any() or A.diagonal().max() >= 0:
        return None
    N = sp.csr_array(-symmetric_part(A))
    if (mass is not None and not mass.is_definite) or not exceeds(N, 0.0):
        return None
    solve = factorise(N).solve
    if not np.vdot(iterate.W, solve(iterate.W)) * np.vdot(iterate.G, solve(iterate.G)) < 0.25:
        return None
    mode = np.random.default_rng(3).uniform(0, 1, (len(K), 1))
    for _ in range(4):
        mode = solve(Et(mode))
        mode /= np.abs(mode).max()
    return float(np.vdot(mode, N @ mode) / np.vdot(mode, Et(mode)))


def stabilise(iterate: Iterate, reuse: float, replay: list[complex], limit: int) -> list[complex]:
    """Mirror unstable poles until none is left, and return the shifts that showed it."""
    steps = iter(range(limit))
    while True:
        shifts = Shifts(iterate.plant, iterate.G, reuse, replay)
        if (mode := _undamped_mode(iterate.K, shifts, steps)) is None:
            return shifts.taken
        if mode.pole.real <= mode.margin:
            raise not_detectable(mode.rounded, NEAR_AXIS)
        iterate.add(mode.v, mode.pole, np.zeros((len(iterate.signs), 2 if mode.pole.imag else 1)))


def unstable_mode(shifts: Shifts, K: np.ndarray, W: np.ndarray, suspects: int = 1) -> Mode | None:
    """A mode of A − GKᵀ that is not stable, among the rightmost poles of the shifts' model.

    The search starts from the block W. Raises `RiccatiError` if such a mode is uncontrollable.
    """
    poles, mode = np.linalg.eigvals(shifts.model(K, W)[0]), None
    for pole in sorted(poles[poles.imag >= 0], key=np.real)[-suspects:]:
        mode = hautus_test(shifts.plant, shifts.G, complex(pole), W[:, :1] + W[:, -1:] / 3, K)
        if mode is not None and not mode.is_controllable:
            raise not_stabilisable(mode.rounded)
    return mode


def _undamped_mode(K: np.ndarray, shifts: Shifts, steps: Iterator[int]) -> Mode | None:
    """A mode that is not stable, or None once Cayley transforms have wiped out random vectors.

    Such a transform shrinks no mode with Re λ ≥ 0, so the vectors turn towards any that there is.
    """
    plant = shifts.plant
    solvers: dict[complex, Action] = {}
    W = np.random.default_rng(2).standard_normal((len(K), PROBES)) / plant.scale
    last_size, idle = norm(plant.scale * W), 0
    for _ in steps:
        shift = shifts.next(K, W)
        if shift not in solvers:
            # Each holds its factorisation, so keep no more than the pencil does.
            solvers = solvers if plant.nbytes <= plant.pencil.budget else {}
            solvers[shift] = plant.solver(shift, shifts.G, K)
        V = solvers[shift](W, False)
        change = 2 * (V.real + shift.real / shift.imag * V.imag) if shift.imag else V
        W = W - 2 * shift.real * plant.Et(change)
        shifts.record(np.hstack([V.real, V.imag]) if shift.imag else V)
        size, idle = norm(plant.scale * W), idle + 1
        if size <= DECAYED:
            return None
        if not size < 1 / EPS**2:
            break
        is_suspect = size > GROWN * last_size or idle > STALLED
        if is_suspect and (mode := unstable_mode(shifts, K, W)) is not None:
            return mode
        if is_suspect or size < last_size / 2:
            last_size, idle = size, 0
    raise RiccatiError(
        "X could not be shown to stabilise the plant: it has modes that are unstable, or too many "
        "that are lightly damped; raise max_iterations, or use solver 'dense' or 'projection'"
    )
