"""The poles of the time basis, and the factorisations that go with them."""

import numpy as np
import scipy.sparse as sp

from solvers.backends.projection.damping import Damping, local_damping
from solvers.backends.projection.system import System
from solvers.matrices.errors import SingularError
from solvers.matrices.factorisations.factor import Factor
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import norm

RATIO = 5.0
ANGLES = np.radians([55, 78])
# What a pair of complex poles costs beside a real one, with and without a factorisation at hand.
PAIR, NEW_PAIR = 1.8, 4.0


class Ladder:
    """Poles σ from the slowest rate to the fastest, each with the factor of σM less the damped A.

    The solves only precondition, so a factor may come from an earlier A, or from a slightly
    larger shift.
    """

    def __init__(self, system: System) -> None:
        self.system, self._frame = system, system.frame
        self._pencil = Pencil(system.entries, system.frame.E, budget=0)
        self._shifts: dict[complex, complex] = {}
        # By shift: the sparse factors, and the same with the damping of single modes.
        self._sparse: dict[complex, Factor] = {}
        self._factors: dict[complex, Factor] = {}
        self._latest: list[complex] = []
        self.rungs: list[complex] = []
        self.damping = Damping()
        self.factorisations = self.solves = 0

    def place(self, slowest: float, fastest: float, damping: Damping) -> None:
        """Set the poles, on shifts that have been factorised already where that will do."""
        if damping.driven != self.damping.driven:
            self._sparse = {}
        self.damping, self._shifts, self.rungs, self._factors = damping, {}, [], {}
        pole = slowest
        while not self.rungs or pole < fastest * RATIO**0.5:
            self.rungs.append(self._settled(pole))
            pole = RATIO * max(self.rungs[-1].real, 0.7 * pole)
        for rung in self.rungs:
            for angle in ANGLES:
                self._settled(rung * np.exp(1j * angle))
        wanted = set(self._shifts.values())
        self._sparse = {shift: f for shift, f in self._sparse.items() if shift in wanted}

    def _settled(self, pole: complex) -> complex:
        """A pole near this one, with its shift noted."""
        damping = self.damping.uniform
        shift = pole + damping
        for known in [*self._sparse, *self._shifts.values()]:
            if bool(known.imag) != bool(pole.imag):
                continue
            if abs(known - shift) <= 0.33 * (known - damping + pole).real:
                pole, shift = known - damping, known
                break
            if (known - shift).real >= 0 and abs(known - shift) <= 0.5 * damping:
                shift = known
                break
        self._shifts[pole] = shift
        return pole

    @property
    def prices(self) -> dict[complex, float]:
        return {
            pole: (PAIR if shift in self._sparse else NEW_PAIR) if pole.imag else 1.0
            for pole, shift in self._shifts.items()
        }

    @property
    def in_use(self) -> list[complex]:
        """The rungs, and the complex poles that the last sweeps needed."""
        pairs = [p for p, shift in self._shifts.items() if p.imag and shift in self._latest]
        return sorted([*self.rungs, *pairs], key=abs)

    def prepare(self, poles: list[complex]) -> None:
        """Factorise what these poles need."""
        self._latest = shifts = list(dict.fromkeys(self._shifts[pole] for pole in poles))
        if missing := [shift for shift in shifts if shift not in self._sparse]:
            pencil = self._pencil.with_A(self._sparse_A())
            try:
                factors = list(map(pencil.factor, missing))
            except SingularError:
                factors = [pencil.factor(1.01 * shift) for shift in missing]
            self._sparse.update(zip(missing, factors, strict=True))
            self.factorisations += len(missing)
        for shift in set(shifts) - set(self._factors):
            self._factors[shift] = self._sparse[shift].updated(*self._modal_terms())

    def solve(self, pole: complex, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.solves += block.shape[1]
        factor, E = self._factors[self._shifts[pole]], self._frame.E
        if E is None or not self._frame.is_inverted:
            return factor.solve(block, transpose)
        return E.T @ factor.solve(block, True) if transpose else factor.solve(E @ block)

    def refresh(self, shape: np.ndarray, allowed: float) -> bool:
        """Drop the factors that solve for `shape` with more than this error. Say if any did."""
        U, V = self._modal_terms()
        rate, weighted = self._sparse_A() @ shape - U @ (V.T @ shape), self._times_E(shape)
        stale = []
        for shift in sorted(self._factors, key=abs):
            again = self._factors[shift].solve(shift * weighted - rate)
            if norm(np.abs(again - shape)) <= allowed * norm(shape):
                break
            stale.append(shift)
        for shift in stale:
            del self._factors[shift], self._sparse[shift]
        return bool(stale)

    def _sparse_A(self) -> sp.csr_array:
        return sp.csr_array(self.system.entries - local_damping(self.system, self.damping.driven))

    def _modal_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The damping of single modes, as UVᵀ."""
        modes = self.damping.modes
        modes = np.empty((self._pencil.size, 0)) if modes is None else modes
        return self.damping.modal * self._times_E(modes), self._frame.weigh(modes)

    def _times_E(self, block: np.ndarray) -> np.ndarray:
        return block if self._frame.E is None else self._frame.E @ block
