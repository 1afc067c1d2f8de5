"""A and E as the iteration uses them: transposed, factorised at shifts, and in balanced units."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from solvers.backends.low_rank.thin import MOST_COLUMNS
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.errors import SingularError
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import power_of_two, row_sizes, scaled
from solvers.support.errors import StructureError
from solvers.support.memory import total_memory

# The most bytes of factorisations to hold.
BUDGET = 2**31
BALANCING_STEPS = 60
# A state this much faster than the slowest tenth is held by a penalty.
PENALTY = 1e9


class Plant:
    """The pencil σEᵀ − Aᵀ in balanced units, and the shifts at which it has been factorised.

    Attributes
    ----------
    units
        A column d such that the rows of d·W are comparable, whatever the states' units.
    rates
        About the fastest rate of each state.
    """

    E: Matrix
    _mass: Mass | None
    units: np.ndarray
    pencil: Pencil

    def __init__(self, equation: Equation, earlier: "Plant | None" = None) -> None:
        self.A, self._mass = entries_of(equation.A), equation.coefficients.mass
        if earlier is not None and earlier._mass is self._mass:
            self.E = earlier.E
        else:
            self.E = None if equation.E is None else entries_of(equation.E)
        self._mass_transposed: Matrix = None if self.E is None else self.E.T
        self.shifts: list[complex] = []
        self.nbytes = 0
        sizes = self._per_mass(self.A)
        self.units = _balance(
            sizes, np.ones((equation.size, 1)) if earlier is None else earlier.units
        )
        self.rates = (sizes @ self.units / self.units)[:, 0]
        if earlier is not None and earlier.E is self.E and earlier.units is self.units:
            self.pencil = earlier.pencil.with_A(self._balanced(self.A))
        else:
            E = None if self.E is None else self._balanced(self.E)
            self.pencil = Pencil(self._balanced(self.A), E, min(BUDGET, total_memory() / 4))

    def weighted(self, V: np.ndarray) -> np.ndarray:
        """EᵀV."""
        return V if self.E is None else self._mass_transposed @ V

    def factorise(self, shifts: list[complex]) -> list[complex]:
        """Factorise the new ones. A shift that hits an eigenvalue is moved."""
        new = [shift for shift in dict.fromkeys(shifts) if shift not in self.shifts]
        try:
            factors = list(map(self.pencil.factor, new))
        except SingularError:
            shifts = [1.0137 * shift if shift in new else shift for shift in shifts]
            factors = list(map(self.pencil.factor, new := [1.0137 * shift for shift in new]))
        self.shifts += new
        self.nbytes += sum(factor.nbytes for factor in factors)
        return shifts

    def closed(self, shift: complex, G: np.ndarray, K: np.ndarray) -> Callable[..., np.ndarray]:
        """The function that solves with σEᵀ − (A − GKᵀ)ᵀ, or with its transpose."""
        d, factor = self.units, self.pencil.factor(shift)
        factor = factor.updated(d * K, G / d) if K.any() else factor
        return lambda block, transpose=False: (
            d * factor.solve(block / d, True) if transpose else factor.solve(d * block) / d
        )

    def distance(self, A: Matrix) -> float:
        """A bound on the rate by which another A differs."""
        return float((self._per_mass(entries_of(A) - self.A) @ self.units / self.units).max())

    @cached_property
    def penalised(self) -> np.ndarray:
        moving = self.rates[self.rates > 0]
        return self.rates > PENALTY * (np.quantile(moving, 0.1) if len(moving) else 0.0)

    @property
    def fastest(self) -> float:
        """The largest rate, penalties apart."""
        return float(self.rates[~self.penalised].max()) or 1.0

    def _balanced(self, M: Matrix) -> Matrix:
        return scaled(M.T, self.units[:, 0], 1 / self.units[:, 0])

    def _per_mass(self, M: Matrix) -> Matrix:
        if self.E is None:
            return abs(M)
        masses = np.abs(self.E.diagonal())
        masses = masses if masses.all() else row_sizes(self.E)
        return sp.diags_array(1 / masses) @ abs(M)


def entries_of(M: Matrix) -> Matrix:
    """The matrix as a CSR array, or as an array if it is small or full."""
    if M.shape[0] <= MOST_COLUMNS:
        return to_dense(M)
    sparse = to_sparse(M)
    if sparse is None and not isinstance(M, np.ndarray):
        raise StructureError(
            "low_rank needs A and E as sparse matrices or arrays; use solver 'hss'"
        )
    return M if sparse is None else sparse


def _balance(sizes: Matrix, start: np.ndarray) -> np.ndarray:
    """Units in which each row of A is about as large as its column (Osborne's iteration)."""
    units = start
    for step in range(BALANCING_STEPS):
        rows, columns = sizes @ units / units, sizes.T @ (1 / units) * units
        ratio = np.divide(rows, columns, out=np.ones(units.shape), where=rows * columns > 0)
        if max(ratio.max(), 1 / ratio.min()) < (1.5 if step else 4):
            break
        # All states move at once, so each goes only part of the way.
        units = units * ratio**0.3
    return start if units is start else power_of_two(units)
