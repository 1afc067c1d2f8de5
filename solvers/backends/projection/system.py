"""The optimality conditions M y′ = Ay − Fp and −M p′ = Aᵀp + Qy, in even units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.backends.projection.fields import Fields, find_fields, groups_of, mutual
from solvers.backends.projection.units import balanced, even_units
from solvers.equation.equation import Equation
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrices.factorisations.elimination import is_positive_definite
from solvers.matrices.operator import Matrix, symmetric_part
from solvers.matrices.scaling import power_of_two, scaled
from solvers.transforms.standard_form import without_S

# Equations whose speeds differ by more than this factor share nothing.
NEARBY = 10.0
# With this many inputs a state, feedback acts like damping wherever there is one.
MANY_INPUTS = 0.1


class Terms(NamedTuple):
    """F and Q. If the inputs are many: ones where they act, and there the rates √(fᵢqᵢ)."""

    F: Matrix
    Q: Matrix
    driven: np.ndarray
    local: np.ndarray


class Frame:
    """The units, fields and mass matrix, which are found once along a trajectory.

    The states are divided by `units` and the equations multiplied by `rows`, so that E has a unit
    diagonal where it can. `M` is that E if it is then positive definite. Any other
    `is_inverted`.
    """

    def __init__(self, equation: Equation) -> None:
        size, self.mass = equation.size, equation.coefficients.mass
        E = None if self.mass is None or self.mass.diagonal is not None else to_sparse(equation.E)
        pivots = np.ones(size) * equation.coefficients.masses
        if E is not None and not pivots.all():
            pivots = abs(E).sum(axis=1)
        A = scaled(_entries_of_A(equation), 1 / pivots)
        f, q = equation.coefficients.f / pivots**2, equation.coefficients.q
        ties = A if E is None else scaled(E, 1 / pivots)
        groups = groups_of(mutual(ties))
        self.fields = find_fields(A, groups, f > 0)

        natural = [np.log(x / x.max()) * power for x, power in ((q, -0.5), (f, 0.5)) if x.all()]
        natural += [np.log(np.abs(pivots)) / -2, np.zeros(size)]
        # Nothing may pull against a mass matrix, which must come out symmetric.
        logs = even_units(ties, natural, f if E is None else 0 * f, q)
        logs = balanced(A, f, q, logs, self.fields.labels, groups)
        self.units = _exact_where_even(np.exp(logs), self.fields.labels)
        self.rows = 1 / (self.units * pivots)
        self.E = None if E is None else scaled(E, self.rows, self.units)
        self.is_inverted = self.E is not None and not _is_definite(self.E)
        self.M = None if self.is_inverted else self.E
        if self.M is not None and np.any(np.not_equal(*self.fields.labels[[*self.M.nonzero()]])):
            # Vectors of different fields must be orthogonal.
            self.fields = Fields(np.zeros(size, int), None)
        self._latest: tuple[object, Terms] | None = None

    def terms_of(self, equation: Equation) -> Terms:
        """The weights of an equation without S, in these units."""
        latest, rows, units = self._latest, self.rows, self.units
        if latest is None or latest[0] is not equation.coefficients:
            F, Q = scaled(_quick(equation.F), rows, rows), scaled(_quick(equation.Q), units, units)
            is_many = _inputs(equation) > MANY_INPUTS * len(units) and not self.is_inverted
            f = is_many * equation.coefficients.f
            driven, local = (
                1.0 * (f > 0),
                np.sqrt(f * equation.coefficients.q) * np.abs(units * rows),
            )
            self._latest = latest = equation.coefficients, Terms(F, Q, driven, local)
        return latest[1]

    def weigh(self, block: np.ndarray) -> np.ndarray:
        """M times a block."""
        return block if self.M is None else self.M @ block

    def left(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The factor that takes the given equations to ours. Its transpose takes p back."""
        if self.mass is None or not self.is_inverted:
            return self.rows[:, None] * block
        if transpose:
            return self.mass.solve(block / self.units[:, None], transpose=True)
        return self.mass.solve(block) / self.units[:, None]


class System:
    """One equation in a frame. `entries` is the sparse part of A, which the sweeps factorise."""

    def __init__(self, equation: Equation, frame: Frame) -> None:
        self.frame, self.coefficients = frame, equation.coefficients
        self.entries = scaled(_entries_of_A(equation), frame.rows, frame.units)
        folded = without_S(equation)
        self.terms = frame.terms_of(folded)
        self._A = self.entries
        if to_sparse(folded.A) is None:
            self._A = scaled(folded.A, frame.rows, frame.units)

    def is_near(self, other: "System") -> bool:
        """Whether the two have about the same size of A, as along a trajectory."""
        return other.speed / NEARBY <= self.speed <= NEARBY * other.speed

    def A(self, block: np.ndarray) -> np.ndarray:
        return self._divided(self._A @ block)

    def At(self, block: np.ndarray) -> np.ndarray:
        return np.asarray(self._A.T @ self._divided(block, transpose=True))

    def F(self, block: np.ndarray) -> np.ndarray:
        return self._divided(self.terms.F @ self._divided(block, transpose=True))

    def Q(self, block: np.ndarray) -> np.ndarray:
        return np.asarray(self.terms.Q @ block)

    @cached_property
    def speed(self) -> float:
        """About the modulus of the fastest pole of the open loop."""
        return float(abs(self.entries).sum(axis=1).max())

    def _divided(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        frame = self.frame
        if not frame.is_inverted:
            return block
        rows = frame.rows[:, None]
        return frame.left(block, True) / rows if transpose else frame.left(block / rows)


def _inputs(equation: Equation) -> int:
    """The number of inputs, or what stands for it in a sparse F."""
    if equation.B is not None:
        return int(equation.B.shape[1])
    diagonal = diagonal_of(equation.F)
    return 0 if diagonal is None else int(np.count_nonzero(diagonal))


def _entries_of_A(equation: Equation) -> sp.csr_array:
    """A − BR⁻¹Sᵀ where that is sparse, and else A."""
    folded = to_sparse(without_S(equation).A)
    return to_sparse(equation.A) if folded is None else folded


def _quick(matrix: Matrix) -> Matrix:
    sparse = None if isinstance(matrix, np.ndarray) else to_sparse(matrix)
    return matrix if sparse is None else sparse


def _exact_where_even(units: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The units, with each field's first a power of two, so that an even field is not rounded."""
    first = units[np.unique(labels, return_index=True)[1]][labels]
    return power_of_two(first) * (units / first)


def _is_definite(E: sp.csr_array) -> bool:
    return bool(abs(E - E.T).max() <= 1e-13 and is_positive_definite(symmetric_part(E)))
