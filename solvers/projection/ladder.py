"""The poles of the time basis, and the factorisations that go with them."""

import numpy as np

from solvers.matrices.errors import SingularError
from solvers.matrices.factor import Factor
from solvers.matrices.operator import norm
from solvers.matrices.shifted import Pencil
from solvers.projection.system import System

RATIO = 5.0
ANGLES = np.radians([55, 78])
# What a pair of complex poles costs beside a real one, with and without a factorisation at hand.
PAIR, NEW_PAIR = 1.8, 4.0


class Ladder:
    """Poles σ from the slowest rate to the fastest, each with the factor of about (σ + μ)M − A.

    The damping μ stands for the feedback. The solves only precondition, so a factor may come from
    an earlier A, or from a slightly larger shift.
    """

    def __init__(self, system: System) -> None:
        self._system, self._E = system, system.frame.E
        self._pencil = Pencil(system.entries, self._E, budget=0)
        self._factors: dict[complex, Factor] = {}
        self._shifts: dict[complex, complex] = {}
        self.rungs: list[complex] = []
        self.damping = 0.0
        self.factorisations = self.solves = 0

    def turn_to(self, system: System) -> None:
        self._system, self._pencil = system, self._pencil.with_A(system.entries)

    def place(self, slowest: float, fastest: float, damping: float) -> None:
        """Set the poles, on shifts that have been factorised already where that will do."""
        self.damping, self._shifts, self.rungs = damping, {}, []
        pole = slowest
        while not self.rungs or pole < fastest * RATIO**0.5:
            self.rungs.append(self._settled(pole))
            pole = RATIO * max(self.rungs[-1].real, 0.7 * pole)
        for rung in self.rungs:
            for angle in ANGLES:
                self._settled(rung * np.exp(1j * angle))
        wanted = set(self._shifts.values())
        self._factors = {shift: f for shift, f in self._factors.items() if shift in wanted}

    def _settled(self, pole: complex) -> complex:
        """A pole near this one, with its shift noted."""
        damping, shift = self.damping, pole + self.damping
        for known in [*self._factors, *self._shifts.values()]:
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
            pole: (PAIR if shift in self._factors else NEW_PAIR) if pole.imag else 1.0
            for pole, shift in self._shifts.items()
        }

    @property
    def in_use(self) -> list[complex]:
        """The rungs, and the complex poles that a path has needed."""
        pairs = [p for p, shift in self._shifts.items() if p.imag and shift in self._factors]
        return sorted([*self.rungs, *pairs], key=abs)

    def prepare(self, poles: list[complex]) -> None:
        """Factorise what these poles need."""
        shifts = [
            s for s in dict.fromkeys(self._shifts[p] for p in poles) if s not in self._factors
        ]
        try:
            factors = self._pencil.factors(shifts)
        except SingularError:
            factors = self._pencil.factors(1.01 * shift for shift in shifts)
        self._factors.update(zip(shifts, factors, strict=True))
        self.factorisations += len(shifts)

    def solve(self, pole: complex, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.solves += block.shape[1]
        factor = self._factors[self._shifts[pole]]
        if not self._system.frame.is_inverted:
            return factor.solve(block, transpose)
        assert self._E is not None
        return self._E.T @ factor.solve(block, True) if transpose else factor.solve(self._E @ block)

    def refresh(self, shape: np.ndarray, allowed: float) -> bool:
        """Drop the factors that solve for `shape` with more than this error. Say if any did."""
        rate, weighted = self._system.entries @ shape, shape if self._E is None else self._E @ shape
        stale = []
        for shift in sorted(self._factors, key=abs):
            again = self._factors[shift].solve(shift * weighted - rate)
            if norm(np.abs(again - shape)) <= allowed * norm(shape):
                break
            stale.append(shift)
        for shift in stale:
            del self._factors[shift]
        return bool(stale)
