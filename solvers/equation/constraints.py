"""The algebraic constraints of a plant E y′ = Ay + Bu whose E is singular.

The left null space of E splits the equations into differential ones, E_d y′ = A_d y + Gp + B_d u,
and constraints, 0 = A_a y + B_a u. The multipliers p, such as a pressure, are the states that are
neither in E nor in a constraint. All rests on solves with the sparse matrix

    H = [ E_d  −G ]
        [ −A_a  0 ],

which is invertible for constraints of index one, where there is no p, and for a flow, of index two.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL
from solvers.equation.mass import Mass
from solvers.equation.storage import from_entries, selection, stored
from solvers.matrices.convert import SPARSE_ROW, to_dense
from solvers.matrices.factorisations.matching import diagonal_order
from solvers.matrices.factorisations.null_space import (
    equilibrate,
    null_spaces,
    ones_for_zeros,
    pivot_rows,
)
from solvers.matrices.operator import EPS, Map, Matrix, product
from solvers.matrices.scaling import PENALTY, penalty_rows, power_of_two, row_sizes, scaled
from solvers.support.errors import InputError

# A sum under this share of its terms is zero. It allows for an A that was found by differences.
NEGLIGIBLE = 1e-8
# Where rows are added up to give a constraint, an entry under this share of its terms is rounding.
ROUNDING = 1e-13


class Constraints:
    """The constraints for one A. With `E` and `solve`, it can stand for a `Mass` in an integrator.

    Attributes
    ----------
    is_algebraic, is_multiplier
        Which rows are constraints, and which states are multipliers.
    A_a
        The constraints in their rows, and zeros in the others.
    fixed
        The rows that hold one state alone, as Dirichlet rows do, and those states.
    is_redundant, pins
        If the equations leave a level free, as that of the pressure in a closed vessel, one
        constraint follows from the others. In its row, `pins` holds a state instead.
    rows, states, regular
        The scaled selections that leave out what is fixed or pinned, and `rows` H `states`.
    """

    def __init__(self, mass: Mass, A: Matrix) -> None:
        self.mass, self.E, self._A, size = mass, mass.E, A, A.shape[0]
        self._is_penalised = _penalised_walls(mass, stored(A))
        self.null = stored(mass.left_null) + selection(self._is_penalised)
        self.is_algebraic, self.is_redundant = self.null.diagonal() != 0, np.zeros(size, bool)
        self._differential = selection(~self.is_algebraic)
        self._E_d, self.A_a = self._differential @ stored(mass.E), self._constraints_of(A)
        self.pins = selection(self.is_redundant)
        reduced = self._assemble(A)
        # A flow often has a free level, so it is looked for before a factorisation fails on it.
        regular = None if self.is_multiplier.any() else Mass(reduced, reduced.shape[0])
        if regular is None or regular.is_singular:
            self._pin_free_levels(A, reduced)
            reduced = self._assemble(A) if self.is_redundant.any() else reduced
            regular = Mass(reduced, reduced.shape[0])
        if regular.is_singular:
            raise _higher_index()
        self.regular = regular

    def holds_for(self, A: Matrix) -> bool:
        """Whether another A has the same H."""
        if (self._constraints_of(A) != self.A_a).sum():
            return False
        return not (self._gradient(A) != self._G).sum()

    def inputs_in_constraints(self, B: Matrix) -> Matrix:
        """B_a. In a penalty row, only an entry that is as huge as the penalty has any effect."""
        B, is_wall = stored(B), self._is_penalised
        if not is_wall.any():
            return self._combined(B)
        is_driving = abs(B).T @ is_wall > PENALTY * (abs(B).T @ ~is_wall)
        return self._combined(B) + scaled(B, 1.0 * is_wall, 1.0 * is_driving)

    def solve(self, force: np.ndarray) -> np.ndarray:
        """The y′ that keeps the constraints and has E y′ = force + Gp, with no change of p."""
        return self._without_multipliers @ self._solve_H(self._differential @ force)

    def multipliers(self, force: np.ndarray) -> np.ndarray:
        """That p, with zeros for the other states."""
        return self._only_multipliers @ self._solve_H(self._differential @ force)

    def correction(self, rhs: np.ndarray) -> np.ndarray:
        """The move that takes the constraints' part of a right-hand side to zero.

        It leaves Ey as it is, or in a flow changes it by an impulse of the pressure.
        """
        return self._without_multipliers @ self._solve_H(self._independent @ (self.null @ rhs))

    def needs_impulse(self, rhs: np.ndarray) -> bool:
        """Whether that move takes an impulse. The multipliers then depend on the rate of `rhs`."""
        move = self.correction(rhs)
        terms = abs(self._E_d) @ np.abs(move)
        return bool(np.abs(self._E_d @ move).max() > NEGLIGIBLE * terms.max())

    def weighs_free_level(self, weight: Matrix) -> bool:
        """Whether a weight or an output matrix sees what the equations leave undetermined."""
        return bool(self.is_redundant.any()) and not _annihilates(weight, *self._free_levels)

    @property
    def infinite_poles(self) -> int:
        return int(self.is_algebraic.sum() + self.is_multiplier.sum())

    @property
    def inverse(self) -> Map:
        """`solve`, as a matrix."""
        return product(self._without_multipliers, self._H_inverse, self._differential)

    @property
    def projector(self) -> Map:
        """Onto the states that obey the constraints for u = 0, with zeros for the multipliers."""
        return product(self.inverse, self._E_d)

    def completion(self, A: Matrix) -> Map:
        """`projector`, with the multipliers that go with those states."""
        response = product(self._only_multipliers, self._H_inverse, self._differential, A)
        added = Map(A.shape, lambda y: y + response @ y, lambda y: y + response.T @ y)
        return product(added, self.projector)

    def regular_A(self, A: Matrix, rate: float) -> Matrix:
        """The A that gives H y′ = Ay the plant's finite poles, and −`rate` for the infinite ones.

        A constraint's residual decays at that rate, and a multiplier lags by it.
        """
        inner = self._differential @ stored(A) @ self._without_multipliers
        return inner + rate * (self._pinned + self._G)

    def regular_B(self, A: Matrix, B: Matrix, lift: Matrix | None) -> Matrix:
        """The B of that plant, whose state is y − `lift` u."""
        B = B if isinstance(B, np.ndarray) else stored(B)
        return self._differential @ (B if lift is None else B + stored(A) @ lift)

    def lift(self, B: Matrix) -> Matrix | None:
        """The change of the state that each input brings about at once; None if there is none."""
        B_a = self.inputs_in_constraints(B)
        used = np.flatnonzero(row_sizes(B_a.T))
        if not len(used):
            return None
        if B.shape[1] <= SMALL or isinstance(B_a, np.ndarray):
            lift: Matrix = self.correction(to_dense(B_a))
        else:
            parts = []
            for chunk in np.array_split(used, 1 + len(used) // SMALL):
                part = self.correction(B_a[:, chunk].toarray())
                # Through a mass matrix the change reaches every state, but soon falls to rounding.
                parts.append(sp.csc_array(part * (abs(part) > EPS * abs(part).max(axis=0))))
                if sum(each.nnz for each in parts) > SPARSE_ROW * len(part):
                    raise InputError(
                        f"{len(used)} inputs enter the constraints, and each moves many states at "
                        "once, which would take a full matrix; make those rows of B zero"
                    )
            lift = sp.csr_array(sp.hstack(parts) @ sp.eye_array(B.shape[1], format="csr")[used])
        A_r, B_r = self.A_a[self.is_redundant], B_a[self.is_redundant]
        allowed = NEGLIGIBLE * (row_sizes(A_r) * abs(lift).max() + row_sizes(B_r))
        if (row_sizes(A_r @ lift + B_r) > allowed).any():
            raise InputError(
                "an input contradicts the constraints, as a net inflow into a closed vessel does; "
                "give that column of B an equal outflow"
            )
        return lift

    def _constraints_of(self, A: Matrix) -> Matrix:
        A, is_wall = stored(A), self._is_penalised
        return self._combined(A) + scaled(selection(is_wall), A.diagonal())

    def _combined(self, M: Matrix) -> Matrix:
        """The sums of M's rows that E's left null space gives."""
        null = self.mass.left_null
        is_plain, null = null.nnz == np.count_nonzero(null.diagonal()), stored(null)
        part = null @ M
        return part if is_plain else part * (abs(part) > ROUNDING * (abs(null) @ abs(M)))

    def _gradient(self, A: Matrix) -> Matrix:
        return self._differential @ (stored(A) @ self._only_multipliers)

    def _assemble(self, A: Matrix) -> Matrix:
        """Form H, and return it without the fixed states."""
        self._independent, size = selection(~self.is_redundant), A.shape[0]
        self._pinned = pinned = self._independent @ self.A_a + self.pins
        self.is_multiplier = row_sizes(self._E_d.T) + row_sizes(pinned.T) == 0
        self._only_multipliers = selection(self.is_multiplier)
        self._without_multipliers = selection(~self.is_multiplier)
        self._G = self._gradient(A)
        self.H = self._E_d - pinned - self._G

        rows, states = pinned.nonzero()
        is_single = np.bincount(rows)[rows] == 1
        states, first = np.unique(states[is_single], return_index=True)
        self.fixed = rows, states = rows[is_single][first], states
        entries = -(pinned @ np.ones(size))[rows]
        self._substitution = from_entries(1 / entries, states, rows, (size, size))

        # The units of a constraint or a multiplier are arbitrary, so they take their neighbours'.
        masses, is_algebraic = row_sizes(self._E_d), self.is_algebraic
        typical = np.median(masses[~is_algebraic])
        left = power_of_two(np.where(is_algebraic, typical / ones_for_zeros(row_sizes(pinned)), 1))
        right = power_of_two(1 / ones_for_zeros(abs(self._G).T @ (1 / ones_for_zeros(masses))))
        rows, states = (np.delete(np.arange(size), each) for each in self.fixed)
        kept = np.arange(len(rows))
        self.rows = from_entries(left[rows], kept, rows, (len(kept), size))
        self.states = from_entries(right[states], states, kept, (size, len(kept)))
        reduced, is_differential = self.rows @ self.H @ self.states, ~is_algebraic[rows]
        E_d = self.rows @ self._E_d @ self.states
        if len(kept) > SMALL and not E_d.diagonal()[is_differential].all():
            # The structured backends expect each equation to have the number of its state.
            order = diagonal_order(reduced, E_d, is_differential)
            self.rows, rows, reduced = self.rows[order], rows[order], reduced[order]
        self._kept = rows, states
        return stored(reduced)

    @property
    def _H_inverse(self) -> Map:
        return Map(self.H.shape, self._solve_H, partial(self._solve_H, transpose=True))

    def _solve_H(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose:
            image = self.rows.T @ self.regular.solve(self.states.T @ block, True)
            return image + self._substitution.T @ (block - self.H.T @ image)
        image = self._substitution @ block
        return image + self.states @ self.regular.solve(self.rows @ (block - self.H @ image))

    def _pin_free_levels(self, A: Matrix, reduced: Matrix) -> None:
        """Find the null vectors of H, and refuse any that E and A do not share."""
        left_scales, right_scales = equilibrate(reduced, np.ones(reduced.shape[0]))
        left, right = null_spaces(scaled(reduced, left_scales, right_scales), NEGLIGIBLE)
        if not right.size:
            return
        (rows, states), units = self._kept, self.states @ right_scales
        self._free_levels = self.states @ (right_scales[:, None] * right), units
        A_d = self._differential @ stored(A)
        is_free = all(_annihilates(M, *self._free_levels) for M in (self._E_d, A_d))
        is_redundant = np.abs(left[~self.is_algebraic[rows]]).max(initial=0.0) <= NEGLIGIBLE**0.5
        if not (is_free and is_redundant and left.shape == right.shape):
            raise _higher_index()
        held = pivot_rows(right)
        # A pin on the diagonal keeps a symmetric pattern.
        on_diagonal = np.linalg.svd(left[held], compute_uv=False).min() > 0.1 / len(left) ** 0.5
        redundant = held if on_diagonal else pivot_rows(left)
        sizes = 1 / ((row_sizes(self.rows) * left_scales)[redundant] * units[states[held]])
        self.pins = from_entries(-sizes, rows[redundant], states[held], self.H.shape)
        self.is_redundant[rows[redundant]] = True

    def __reduce__(self) -> tuple[object, ...]:
        # Factorisations cannot be pickled, so they are made again.
        return _rebuilt, (self.E, self._A)


def _penalised_walls(mass: Mass, A: Matrix) -> np.ndarray:
    """The states of a flow that a huge diagonal entry holds. They count as Dirichlet rows.

    A plant with no multipliers keeps its penalties, which are eliminated as for an invertible E.
    """
    sizes, is_differential = np.abs(A.diagonal()), mass.left_null.diagonal() == 0
    couplings = A - scaled(selection(sizes > 0), A.diagonal())
    others = np.maximum(row_sizes(couplings), row_sizes(couplings.T))
    is_wall = is_differential & (A.diagonal() * mass.pivots < 0) & (sizes > PENALTY * others)
    if not is_wall.any():
        return is_wall
    is_flow = not (row_sizes(stored(mass.E).T) + row_sizes((mass.left_null @ A).T)).all()
    rates = is_differential * sizes / ones_for_zeros(np.abs(mass.pivots))
    return is_wall & is_flow & penalty_rows(rates, 0.1)


def _annihilates(M: Matrix, vectors: np.ndarray, units: np.ndarray) -> bool:
    """Whether M takes vectors to zero whose entries are at most about `units`."""
    terms = row_sizes(scaled(M, np.ones(M.shape[0]), units))
    return bool((row_sizes(M @ vectors) <= NEGLIGIBLE * terms).all())


def _rebuilt(E: Matrix, A: Matrix) -> Constraints:
    return Constraints(Mass(E, A.shape[0]), A)


def _higher_index() -> InputError:
    return InputError(
        "E is singular, and the constraints are of higher index than sdre takes, or leave a state "
        "undetermined: they are neither of index one, nor of index two with multipliers that "
        "appear in no constraint, as in incompressible flow. A constraint on positions has index "
        "three; use coordinates that obey it"
    )
