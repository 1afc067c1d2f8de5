"""Show that the closed loop is stable, and mirror the unstable modes that are unobservable."""

import numpy as np
import scipy.sparse as sp

from solvers.backends.low_rank.lyapunov import ClosedLoopPencil
from solvers.backends.low_rank.radi import Iterate
from solvers.backends.low_rank.shifts import Shifts
from solvers.checks.diagnosis import describe_mode
from solvers.checks.hautus import Mode, hautus_test, require_solvable
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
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


class Probes:
    """Random vectors under Cayley transforms of the closed loop A − GKᵀ.

    Such a transform shrinks no mode with Re λ ≥ 0, so the vectors turn towards any that there is.
    `sizes` holds their norm after each of the shifts taken. They may take `limit` steps, but after
    `trial` steps they give up unless they decay fast enough to finish.
    """

    def __init__(self, shifts: Shifts, K: np.ndarray, limit: int, trial: int) -> None:
        self.shifts, self.loop = shifts, ClosedLoopPencil(shifts.plant, shifts.G, K)
        self._W = np.random.default_rng(2).standard_normal((len(K), PROBES)) / shifts.plant.scale
        self._limit, self._trial = limit, trial
        self.sizes: list[float] = []

    def decay(self, level: float) -> Mode | None:
        """Step until the norm is below `level`, or return a mode that is not stable."""
        shifts, d, sizes = self.shifts, self.shifts.plant.scale, self.sizes
        size = last_size = norm(d * self._W)
        idle = 0
        while not size <= level:
            if not size < 1 / EPS**2 or self._is_too_slow(level):
                raise self._failure()
            shift = shifts.next(self.loop.K, self._W)
            V, self._W = self.loop.step(shift, self._W, transpose=True)
            shifts.record(np.hstack([V.real, V.imag]) if shift.imag else V)
            size, idle = norm(d * self._W), idle + 1
            sizes.append(size)
            is_suspect = size > GROWN * last_size or idle > STALLED
            if is_suspect and (mode := unstable_mode(shifts, self.loop.K, self._W)) is not None:
                return mode
            if is_suspect or size < last_size / 2:
                last_size, idle = size, 0
        return None

    def _is_too_slow(self, level: float) -> bool:
        sizes, left = self.sizes, self._limit - len(self.sizes)
        if left <= 0 or len(sizes) <= self._trial:
            return left <= 0
        half = len(sizes) // 2
        return bool(np.log(sizes[-half] / sizes[-1]) / half * left < np.log(sizes[-1] / level))

    def _failure(self) -> RiccatiError:
        is_cut_short = len(self.sizes) >= self._limit
        return RiccatiError(
            f"the closed loop could not be shown to be stable, since random states had not died "
            f"out after {len(self.sizes)} steps; {remedy(is_cut_short)}"
        )


def remedy(is_cut_short: bool) -> str:
    others = "use solver 'projection' or 'dense'"
    return f"raise max_iterations, or {others}" if is_cut_short else others


def stabilise(
    iterate: Iterate,
    equation: Equation,
    reuse: float,
    replay: list[complex],
    limit: int,
    trial: int,
) -> Probes:
    """Mirror unstable poles until none is left, and return the probes that showed it."""
    while True:
        probes = Probes(Shifts(iterate.plant, iterate.G, reuse, replay), iterate.K, limit, trial)
        if (mode := probes.decay(DECAYED)) is None:
            return probes
        if mode.pole.real <= mode.margin:
            require_solvable(equation, [], [mode.pole])
            raise RiccatiError(
                f"the iteration left the pole {describe_mode(mode.rounded)} on the imaginary axis, "
                f"or too near it to tell; give its mode more weight in Q, or {remedy(False)}"
            )
        iterate.add(mode.v, mode.pole, np.zeros((len(iterate.signs), 2 if mode.pole.imag else 1)))
        limit -= len(probes.sizes)


def unstable_mode(shifts: Shifts, K: np.ndarray, W: np.ndarray, suspects: int = 1) -> Mode | None:
    """A mode of A − GKᵀ that is not stable, among the rightmost poles of the shifts' model.

    The search starts from the block W. Raises `RiccatiError` if such a mode is uncontrollable.
    """
    poles, mode = np.linalg.eigvals(shifts.model(K, W)[0]), None
    start = W[:, :1] + W[:, -1:] / 3
    for pole in sorted(poles[poles.imag >= 0], key=np.real)[-suspects:]:
        mode = hautus_test(shifts.plant, shifts.G, complex(pole), start, (shifts.G, K))
        if mode is not None and not mode.is_controllable:
            raise mode.refusal()
    return mode
