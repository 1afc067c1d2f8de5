"""Shifted solves with a transposed plant and its feedback, in a scaling that balances A."""

from functools import cached_property, partial

import numpy as np

from solvers.matrices.factorisations.factor import Action
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import osborne, penalty_rows, power_of_two, row_sizes, scaled
from solvers.support.errors import SingularError
from solvers.support.memory import total_memory

# The most bytes of factorisations to hold.
BUDGET = 2**31


class BalancedPencil:
    """The pencil σEᵀ − Aᵀ of arrays or sparse matrices, and the `shifts` factorised so far.

    Attributes
    ----------
    scale
        A column d such that the rows of d·W are comparable, whatever the states' units.
    rates
        About the fastest rate of each state.
    """

    scale: np.ndarray
    pencil: Pencil

    def __init__(
        self, A: Matrix, E: Matrix | None, earlier: "BalancedPencil | None" = None
    ) -> None:
        self.A, self.E, self._Et = A, E, None if E is None else E.T
        self.shifts: list[complex] = []
        self.nbytes = 0
        sizes = self._per_mass(A)
        start = np.ones(A.shape[0]) if earlier is None else earlier.scale[:, 0]
        d = power_of_two(osborne(sizes, start, slack=4.0, goal=1.5, steps=60))
        self.scale, self.rates = d[:, None], sizes @ d / d
        balanced = partial(scaled, left=d, right=1 / d)
        if earlier is not None and earlier.E is E and np.array_equal(d, start):
            self.pencil = earlier.pencil.with_A(balanced(A.T))
        else:
            budget = min(BUDGET, total_memory() / 4)
            self.pencil = Pencil(balanced(A.T), None if E is None else balanced(E.T), budget)

    def Et(self, block: np.ndarray) -> np.ndarray:
        """Eᵀ times a block."""
        return block if self._Et is None else self._Et @ block

    def factorise(self, shifts: list[complex]) -> list[complex]:
        """Factorise the new shifts, and return all. New ones are moved if one hits a pole."""
        new = [shift for shift in dict.fromkeys(shifts) if shift not in self.shifts]
        try:
            factors = list(map(self.pencil.factor, new))
        except SingularError:
            shifts = [1.0137 * shift if shift in new else shift for shift in shifts]
            factors = list(map(self.pencil.factor, new := [1.0137 * shift for shift in new]))
        self.shifts += new
        self.nbytes += sum(factor.nbytes for factor in factors)
        return shifts

    def solver(self, shift: complex, G: np.ndarray, K: np.ndarray) -> Action:
        """The function that solves with σEᵀ − (A − GKᵀ)ᵀ, or with its transpose."""
        d, factor = self.scale, self.pencil.factor(shift)
        factor = factor.updated(d * K, G / d) if K.any() else factor
        return lambda block, transpose: (
            d * factor.solve(block / d, True) if transpose else factor.solve(d * block) / d
        )

    def distance(self, A: Matrix) -> float:
        """A bound on the rate by which another A differs."""
        return float((self._per_mass(A - self.A) @ self.scale / self.scale).max())

    @cached_property
    def is_penalised(self) -> np.ndarray:
        """The penalty rows. Those through which an input acts cannot be eliminated beforehand."""
        return penalty_rows(self.rates, 0.1)

    @property
    def fastest(self) -> float:
        """The largest rate, penalties apart."""
        return float(self.rates[~self.is_penalised].max()) or 1.0

    def _per_mass(self, M: Matrix) -> Matrix:
        if self.E is None:
            return abs(M)
        masses = np.abs(self.E.diagonal())
        return scaled(abs(M), 1 / (masses if masses.all() else row_sizes(self.E)))
