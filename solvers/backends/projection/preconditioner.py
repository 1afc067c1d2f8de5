"""Sparse solves with σM − Ã, where Ã is a damped A that stands for the closed loop.

Uniform damping alone would have to exceed the fastest growth, and would blur every slower mode.
So the actuated states and the fastest unstable modes get damping of their own.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.backends.projection.basis import Basis
from solvers.backends.projection.system import POSITIONS, OptimalitySystem
from solvers.matrices.factorisations.condensed import CondensedPencil
from solvers.matrices.factorisations.factor import Factor
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import norm
from solvers.matrices.scaling import scaled
from solvers.support.errors import SingularError

# The ratio of neighbouring poles. A smaller one takes more factorisations and shorter expansions.
POLE_RATIO = 5.0
# Uniform damping exceeds the growth that is left by this share of the slowest rate.
MARGIN = 0.2
# Each actuated state is damped by this share of its feedback rate √(fᵢqᵢ), less the smallest rate.
LOCAL_SHARE = 0.7
# If modes still grow, the actuated states are damped further by this multiple of that growth.
ACTUATED_MULTIPLE = 3.0
# Up to this many fast unstable modes are damped one by one, at the price of a low-rank update.
MAX_MODES = 16


class Damping(NamedTuple):
    """The rates for all states and for the actuated ones, and one for the orthonormal `modes`."""

    modes: np.ndarray
    uniform: float = 0.0
    actuated: float = 0.0
    modal: float = 0.0


class Preconditioner:
    """Real `poles` σ from the slowest rate to the fastest, each with a factor of σM − Ã.

    The solves only precondition, so a factor may come from an earlier A.
    """

    def __init__(self, system: OptimalitySystem, pole: float) -> None:
        self.system, self.factorisations = system, 0
        self._coordinates = system.coordinates
        self._pencil = _pencil_of(system)
        self._damping = Damping(np.empty((self._pencil.size, 0)))
        # The factors without the modal damping, by their shift: the pole plus the uniform damping.
        self._sparse: dict[float, Factor] = {}
        self._factorise(pole, 0.0)

    def fit(self, basis: Basis, slowest: float, fastest: float) -> None:
        """Choose the damping and the poles for a closed loop with this range of rates."""
        damping = _damping_for(basis, slowest, self._damping.actuated)
        if damping.actuated != self._damping.actuated:
            self._sparse = {}
        self._damping = damping
        self._factorise(slowest, fastest)

    def solve(self, index: int, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve with the factor of the pole `poles[index]`."""
        factor, E = self._factors[index], self._coordinates.E
        if E is None or E is self._coordinates.M:
            return factor.solve(block, transpose)
        return E.T @ factor.solve(block, True) if transpose else factor.solve(E @ block)

    def drop_stale(self, mode: np.ndarray, allowed: float) -> bool:
        """Drop the factors that reproduce `mode` with a larger error, and say if `fit` is due.

        The error estimate comes from these solves, so a stale factor could make it too small.
        """
        U, V = self._modal_terms()
        rate = self._damped_A() @ mode - U @ (V.T @ mode)
        for shift, factor in zip(list(self._sparse), self._factors, strict=True):
            again = factor.solve(shift * self._times_E(mode) - rate)
            # The larger the shift, the less a change in A matters.
            if norm(again - mode) <= allowed * norm(mode):
                break
            del self._sparse[shift]
        return len(self._sparse) < len(self._factors)

    def _factorise(self, slowest: float, fastest: float) -> None:
        """Place the poles. An old shift serves if its pole is within a factor of 2."""
        uniform, pole = self._damping.uniform, slowest
        shifts: list[float] = []
        while not shifts or pole < fastest * POLE_RATIO**0.5:
            near = (shift for shift in self._sparse if pole / 2 < shift - uniform < 2 * pole)
            shifts.append(next(near, pole + uniform))
            pole = POLE_RATIO * max(shifts[-1] - uniform, 0.7 * pole)
        self.poles, self._factors = np.array(shifts) - uniform, []
        self._sparse = {shift: self._sparse[shift] for shift in shifts if shift in self._sparse}
        self.factorisations += len(shifts) - len(self._sparse)
        pencil = self._pencil.with_A(self._damped_A())
        self._sparse = {
            shift: self._sparse.get(shift) or _factor(pencil, shift) for shift in shifts
        }
        self._factors = [factor.updated(*self._modal_terms()) for factor in self._sparse.values()]

    def _damped_A(self) -> sp.csr_array:
        return self.system.entries - _local_damping(self.system, self._damping.actuated)

    def _modal_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The damping of single modes, as UVᵀ."""
        modes = self._damping.modes
        return self._damping.modal * self._times_E(modes), self._coordinates.times_M(modes)

    def _times_E(self, block: np.ndarray) -> np.ndarray:
        return block if self._coordinates.E is None else self._coordinates.E @ block


def _pencil_of(system: OptimalitySystem) -> Pencil:
    A, E, pairs = system.entries, system.coordinates.E, system.coordinates.pairs
    if pairs is not None and system.coordinates.has_plain_positions:
        return CondensedPencil(A, E, pairs[POSITIONS])
    return Pencil(A, E, budget=0)


def _factor(pencil: Pencil, shift: float) -> Factor:
    try:
        return pencil.factor(shift)
    except SingularError:
        return pencil.factor(1.01 * shift)


def _local_damping(system: OptimalitySystem, actuated: float) -> sp.csr_array:
    """The sparse matrix that damps the actuated states."""
    terms, M = system.terms, system.coordinates.M
    rates = LOCAL_SHARE * (terms.rates - terms.rates.min()) + actuated * terms.is_actuated
    return sp.diags_array(rates, format="csr") if M is None else scaled(M, rates**0.5, rates**0.5)


def _damping_for(basis: Basis, slowest: float, actuated: float) -> Damping:
    """The rate `actuated` is kept while it suffices, since a change takes new factorisations."""
    growth, vectors = _unstable_modes(basis, actuated)
    is_actuated = basis.system.terms.is_actuated
    is_partly_actuated = is_actuated.any() and not is_actuated.all()
    if is_partly_actuated and growth.max(initial=0.0) > max(actuated, MARGIN * slowest):
        actuated += ACTUATED_MULTIPLE * growth.max()
        growth, vectors = _unstable_modes(basis, actuated)
    is_fast = growth > slowest
    is_fast &= is_fast.sum() <= MAX_MODES
    fast = vectors[:, is_fast]
    span = np.linalg.svd(np.hstack([fast.real, fast.imag]), full_matrices=False)[0]
    uniform = growth[~is_fast].max(initial=0.0) + MARGIN * slowest
    modes = basis.V.times(span[:, : fast.shape[1]])
    return Damping(modes, uniform, actuated, 2 * growth.max(initial=0.0))


def _unstable_modes(basis: Basis, actuated: float) -> tuple[np.ndarray, np.ndarray]:
    """The growth rates and coordinates of the Ritz pairs whose growth exceeds their residual."""
    local = _local_damping(basis.system, actuated)
    damped = basis.a - basis.V.projected(local.__matmul__) if local.data.any() else basis.a
    values, vectors = np.linalg.eig(damped)
    values, vectors = values[values.real > 0], vectors[:, values.real > 0]
    if not values.size:
        return values.real, vectors
    modes = basis.V.times(vectors.real) + 1j * basis.V.times(vectors.imag)
    residuals = basis.system.A(modes) - local @ modes - basis.coordinates.times_M(modes) * values
    is_real_growth = np.linalg.norm(residuals, axis=0) < values.real
    return values.real[is_real_growth], vectors[:, is_real_growth]
