"""Cayley transforms of a closed loop, and from them products with its Lyapunov solution.

With M = (σE − A)⁻¹ and C = I − 2σEM, the solution of AᵀXE + EᵀXA + Q = 0 obeys X = 2σMᵀQM + CᵀXC.
So Xv is a sum over a forward and a backward sweep, whatever the rank of Q. That is the ADI
iteration, applied to v and not to a factor of Q.
"""

from collections.abc import Callable, Sequence

import numpy as np

from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.matrices.factorisations.factor import Action


class ClosedLoopPencil:
    """The plant under feedback, A − GKᵀ. A complex shift stands for itself and its conjugate."""

    def __init__(self, plant: BalancedPencil, G: np.ndarray, K: np.ndarray) -> None:
        self.plant, self.G, self.K = plant, G, K
        self._solvers: dict[complex, Action] = {}

    def step(self, shift: complex, W: np.ndarray, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        """MW and CW, for the closed loop or its transpose."""
        plant, V = self.plant, self._solver(shift)(W, not transpose)
        change = (_weight(shift) * V).real
        if plant.E is not None:
            change = plant.Et(change) if transpose else plant.E @ change
        return V, W - change

    def forward(self, shifts: Sequence[complex], block: np.ndarray) -> list[np.ndarray]:
        """The terms of the path from E⁻¹ times the block. Q times each is its backward forcing."""
        terms = []
        for shift in shifts:
            V, block = self.step(shift, block, transpose=False)
            if shift.imag:
                ratio = shift.real / shift.imag
                V = (1 - 1j * ratio) * V.real + (ratio - 1j - 2j * ratio**2) * V.imag
            terms.append(np.multiply(_weight(shift).real, V, order="C"))
        return terms

    def backward(
        self,
        shifts: Sequence[complex],
        forcing: Callable[[int], np.ndarray],
        record: Callable[[np.ndarray], None] = lambda _: None,
    ) -> np.ndarray:
        """The first costate, for the `forcing` of each term. `record` is given each increment."""
        p = None
        for index in reversed(range(len(shifts))):
            shift, block = shifts[index], forcing(index)
            block = block if p is None else block - _weight(shift) * self.plant.Et(p)
            increment = self._solver(shift)(block, False)
            record(increment)
            p = increment.real if p is None else p + increment.real
        assert p is not None
        return p

    def _solver(self, shift: complex) -> Action:
        if shift not in self._solvers:
            # Each holds its factorisation, so keep no more than the pencil does.
            if self.plant.nbytes > self.plant.pencil.budget:
                self._solvers = {}
            self._solvers[shift] = self.plant.solver(shift, self.G, self.K)
        return self._solvers[shift]


def _weight(shift: complex) -> complex:
    """The κ with C = I − E Re(κM)."""
    return 4 * shift.real * (1 - 1j * shift.real / shift.imag) if shift.imag else 2 * shift.real
