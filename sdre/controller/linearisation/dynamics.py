"""A linear plant E y′ = Ay + Bu, in continuous time or over one period of a held input."""

from functools import cached_property

import numpy as np

from solvers.equation.constraints import Constraints
from solvers.equation.mass import Mass
from solvers.matrices.convert import to_dense, to_entries
from solvers.matrices.exponential import exponential_change
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import row_sizes
from solvers.matrices.spectrum import fastest_rate

# The (2, 3) Padé approximant of exp(z), which damps stiff modes as the exponential does.
NUMERATOR, DENOMINATOR = [1 / 20, 2 / 5, 1], [-1 / 60, 3 / 20, -3 / 5, 1]
# (exp(z) − 1)/z is then the real part of Σ residue/(z − pole), with one term for a complex pair.
PARTIAL_FRACTIONS = [
    (pole, (1 + (pole.imag > 0)) * np.polyval(NUMERATOR, pole) / np.polyval(slope, pole) / pole)
    for slope in [np.polyder(DENOMINATOR)]
    for pole in np.roots(DENOMINATOR)
    if pole.imag >= 0
]
# A large plant crosses a period in so many steps. They resolve about as many radians.
SUBSTEPS = 8


class Dynamics:
    """With a `period`, the rate is the change over one period, divided by that period.

    A block of states gets the exact, dense solution. One vector gets sparse solves alone.

    With a singular E, the matrices are those of the ordinary plant that stands for it. That has
    the same finite poles, and `infinite_poles` further ones at `moved_to`.
    """

    infinite_poles, moved_to = 0, 0.0

    def __init__(self, A: Matrix, B: Matrix, mass: Mass | None, period: float | None) -> None:
        self.A, self.B, self.mass, self.period = A, B, mass, period
        self.size = A.shape[0]
        self._shorter: dict[float, Dynamics] = {}
        self._constrained: tuple[Constraints, Matrix, Matrix | None] | None = None
        if mass is not None and mass.is_singular:
            self._regularise(Constraints(mass, A))

    def states(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The plant's own states. With a singular E, the algebraic ones follow from y and u."""
        if self._constrained is None:
            return y
        constraints, A, lift = self._constrained
        y = constraints.completion(A) @ y + constraints.multipliers(self.B @ u)
        return y if lift is None else y + lift @ u

    def passes_through(self, C: Matrix) -> bool:
        """Whether the outputs C of the plant's own states differ from those of y."""
        if self._constrained is None:
            return False
        constraints, _, lift = self._constrained
        missed = [constraints.is_multiplier * 1.0, *([] if lift is None else [row_sizes(lift)])]
        return any((abs(C) @ each).any() for each in missed)

    def change(self, y: np.ndarray, u: np.ndarray, span: float) -> np.ndarray:
        """What a held input adds to y in a period, or in a part of one."""
        if span != self.period and span not in self._shorter:
            self._shorter[span] = Dynamics(self.A, self.B, self.mass, span)
        return span * self._shorter.get(span, self).rate(y, u)

    def rate(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self.period is None:
            return self._over_mass(self.A @ y + self.B @ u)
        if y.ndim == 2:
            return self._held @ np.vstack([y, u])
        step, push, moved = self.period / SUBSTEPS, self.B @ u, np.zeros(self.size)
        for _ in range(SUBSTEPS):
            rhs = self.A @ (y + moved) + push
            for pole, residue in PARTIAL_FRACTIONS:
                moved -= (residue * self._pencil.factor(pole / step).solve(rhs)).real
        return moved / self.period

    def resolvent(self, shift: float, y: np.ndarray) -> np.ndarray:
        """(σE − A)⁻¹E y, for σ = `shift`."""
        return self._pencil.factor(shift).solve(y if self.mass is None else self.mass.E @ y)

    def _regularise(self, constraints: Constraints) -> None:
        A, B = self.A, to_entries(self.B)
        lift = constraints.lift(B)
        # Beyond the fastest pole they are told from the others, and never the least stable.
        rate = 3 * fastest_rate(lambda y: constraints.solve(A @ y), self.size)
        self._constrained, self.mass = (constraints, A, lift), Mass(constraints.H, self.size)
        self.A, self.B = constraints.regular_A(A, rate), constraints.regular_B(A, B, lift)
        self.infinite_poles = constraints.infinite_poles
        self.moved_to = np.expm1(-rate * self.period) / self.period if self.period else -rate

    def _over_mass(self, rhs: np.ndarray) -> np.ndarray:
        return rhs if self.mass is None else self.mass.solve(rhs)

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil(self.A, None if self.mass is None else self.mass.E)

    @cached_property
    def _held(self) -> np.ndarray:
        assert self.period is not None
        top = self._over_mass(np.hstack([to_dense(self.A), self.B @ np.eye(self.B.shape[1])]))
        whole = np.vstack([top, np.zeros((self.B.shape[1], top.shape[1]))])
        return exponential_change(whole, self.period)[: self.size] / self.period
