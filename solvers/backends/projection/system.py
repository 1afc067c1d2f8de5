"""The optimality conditions M y′ = Ay − Fp and −M p′ = Aᵀp + Qy, in balanced variables."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.backends.projection.balancing import (
    IMBALANCE,
    balanced_groups,
    diffusive_couplings,
    symmetrising_logs,
)
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.matrices.convert import diagonal_of, to_entries, to_sparse
from solvers.matrices.factorisations.elimination import is_positive_definite
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import EPS, Matrix, norm, probes, symmetric_part
from solvers.matrices.scaling import fields_of, off_diagonal, power_of_two, scaled
from solvers.transforms.standard_form import without_S

# A field has basis vectors of its own if it has more than this share of the states.
SMALLEST_FIELD = 0.05
# With more inputs a state than this, feedback acts like damping at the actuated states.
MANY_INPUTS = 0.1
# The labels of these two fields, in a second-order plant.
POSITIONS, VELOCITIES = 0, 1


class ScaledTerms(NamedTuple):
    """F and Q of `source`. If the inputs are many, also where they act and the rates √(fᵢqᵢ)."""

    source: Coefficients
    F: Matrix
    Q: Matrix
    is_actuated: np.ndarray
    rates: np.ndarray


class Coordinates:
    """The diagonal scaling, the fields and the mass matrix, found once along a trajectory.

    The states are divided by `scale` and the equations multiplied by `rows`, so that E has a unit
    diagonal where it can. `M` is that E if it is positive definite. Any other E is divided out.
    `fields` labels each state. `pairs` holds the positions and their velocities, if there are many.
    """

    def __init__(self, equation: Equation) -> None:
        size, coefficients, self.mass = (
            equation.size,
            equation.coefficients,
            equation.coefficients.mass,
        )
        E = None if self.mass is None or self.mass.diagonal is not None else to_sparse(equation.E)
        masses = np.ones(size) * coefficients.masses
        if E is not None and not masses.all():
            masses = abs(E).sum(axis=1)
        A = scaled(_entries_of_A(equation), 1 / masses)
        f, q = coefficients.f / masses**2, coefficients.q
        symmetrised = A if E is None else scaled(E, 1 / masses)
        groups, declared = fields_of(diffusive_couplings(symmetrised)), equation.positions
        self.pairs = np.arange(size).reshape(2, -1) if declared else _second_order_pairs(A)
        self.fields = _large_fields(groups, self.pairs, f > 0)

        candidates = [np.log(x / x.max()) * power for x, power in ((q, -0.5), (f, 0.5)) if x.all()]
        candidates += [np.log(np.abs(masses)) / -2, np.zeros(size)]
        # A mass matrix must come out symmetric, so there the feedback has no say.
        d = np.exp(symmetrising_logs(symmetrised, candidates, f if E is None else 0 * f, q))
        d = balanced_groups(A, f, q, d, self.fields, 1.0)
        d = balanced_groups(A, f, q, d, groups, IMBALANCE)
        # A field whose scale is constant gets a power of two, which causes no rounding.
        first = d[np.unique(self.fields, return_index=True)[1]][self.fields]
        self.scale = power_of_two(first) * (d / first)
        self.rows = 1 / (self.scale * masses)
        self.E = self.M = None if E is None else scaled(E, self.rows, self.scale)
        self._divisor = None
        if self.E is not None and not _is_definite(self.E):
            self.M, self._divisor = None, factorise(self.E)
        if self.M is not None and np.any(np.not_equal(*self.fields[[*self.M.nonzero()]])):
            # Vectors of different fields would not be M-orthogonal.
            self.fields, self.pairs = np.zeros(size, int), None
        self._terms: ScaledTerms | None = None

    def terms_of(self, equation: Equation) -> ScaledTerms:
        """The scaled F and Q of an equation without S."""
        source, rows, scale = equation.coefficients, self.rows, self.scale
        if self._terms is None or self._terms.source is not source:
            F, Q = (_sparse_if_possible(M) for M in (equation.F, equation.Q))
            f = source.f * (_inputs(equation) > MANY_INPUTS * len(rows) and self._divisor is None)
            rates = np.sqrt(f * source.q) * np.abs(scale * rows)
            self._terms = ScaledTerms(
                source, scaled(F, rows, rows), scaled(Q, scale, scale), f > 0, rates
            )
        return self._terms

    @property
    def has_plain_positions(self) -> bool:
        """Whether there are positions, and E couples them to no other state."""
        if self.pairs is None or self.E is None:
            return self.pairs is not None
        return not np.isin(np.hstack(off_diagonal(self.E).nonzero()), self.pairs[POSITIONS]).any()

    def times_M(self, block: np.ndarray) -> np.ndarray:
        return block if self.M is None else self.M @ block

    def divided(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """E⁻¹ or E⁻ᵀ times the block if E is divided out, and else the block."""
        return block if self._divisor is None else self._divisor.solve(block, transpose)

    def state(self, block: np.ndarray) -> np.ndarray:
        """The scaled y for which Ey is the block, in the user's variables."""
        return (block if self.mass is None else self.mass.solve(block)) / self.scale[:, None]

    def costate(self, p: np.ndarray) -> np.ndarray:
        """The costate in the user's variables."""
        return self.rows[:, None] * self.divided(p, transpose=True)


class OptimalitySystem:
    """One equation in those coordinates.

    `entries` is the sparse part of A, and `speed` is about the modulus of its fastest pole.
    """

    def __init__(self, equation: Equation, coordinates: Coordinates) -> None:
        self.equation, self.coordinates, self._divided = equation, coordinates, coordinates.divided
        folded, sides = without_S(equation), (coordinates.rows, coordinates.scale)
        self.entries = scaled(_entries_of_A(equation), *sides)
        self.speed = float(abs(self.entries).sum(axis=1).max())
        self.terms = coordinates.terms_of(folded)
        self._A = scaled(folded.A, *sides) if to_sparse(folded.A) is None else self.entries

    def has_drifted(self, earlier: "OptimalitySystem", margin: float) -> bool:
        """Whether a pole may have moved right by `margin` since then.

        A change of A counts by its logarithmic norm, and one of a stiffness by its root. Changes
        of F and Q count by their relative size, times the rate of the feedback.
        """
        change, pairs = self.entries - earlier.entries, self.coordinates.pairs
        diagonal = change.diagonal()
        drift = (abs(symmetric_part(change)).sum(axis=1) + diagonal - np.abs(diagonal)).max()
        if pairs is not None:
            rates = abs(self.entries[pairs[POSITIONS]]).sum(axis=1)
            drift = max(drift, (abs(change[:, pairs[POSITIONS]]) @ rates).max() ** 0.5)
        if self.terms is not earlier.terms:
            P = probes(len(diagonal), 2)
            (f, df), (q, dq) = (
                (norm(old(P)), norm(new(P) - old(P)))
                for old, new in ((earlier.F, self.F), (earlier.Q, self.Q))
            )
            drift += (df * q + dq * f) / ((f * q * len(P)) ** 0.5 or 1.0)
        return bool(drift > margin)

    def diagonal_change(self, earlier: "OptimalitySystem") -> np.ndarray | None:
        """The change of A since then, if M = I and only the diagonal has changed, by little."""
        is_sparse = self._A is self.entries and earlier._A is earlier.entries
        if self.coordinates.E is not None or not is_sparse:
            return None
        change = sp.csr_array(self.entries - earlier.entries)
        diagonal = change.diagonal()
        # The rounding of a large change would stay behind in the slow entries of a projection.
        is_small = np.abs(diagonal).max() <= np.median(np.abs(self.entries.diagonal()))
        return (
            diagonal if is_small and change.count_nonzero() == np.count_nonzero(diagonal) else None
        )

    @property
    def is_fully_actuated(self) -> bool:
        """Whether every state but the positions has its own input, which makes it controllable."""
        diagonal, pairs = diagonal_of(self.terms.F), self.coordinates.pairs
        if diagonal is None:
            return False
        if pairs is not None and self.coordinates.has_plain_positions:
            diagonal = np.delete(diagonal, pairs[POSITIONS])
        return bool((diagonal > 0).all())

    @cached_property
    def is_damped_structure(self) -> bool:
        """Whether the plant is Mq″ + Dq′ + Kq = Bu with definite M, D and K, and so is stable."""
        pairs, equation = self.coordinates.pairs, self.equation
        if pairs is None or pairs.size != equation.size or equation.S is not None:
            return False
        (positions, velocities), A = pairs, to_entries(equation.A)
        E = to_entries(sp.eye_array(equation.size) if equation.E is None else equation.E)
        A, E = sp.csr_array(A), sp.csr_array(E)
        if not self.coordinates.has_plain_positions or A[positions].count_nonzero() > len(
            positions
        ):
            return False
        rates = A[positions, velocities] / E.diagonal()[positions]
        M, D = E[velocities][:, velocities], -A[velocities][:, velocities]
        K = -A[velocities][:, positions] * rates
        return all(_is_safely_definite(sp.csr_array(block)) for block in (D, K, M))

    def A(self, block: np.ndarray) -> np.ndarray:
        return self._divided(self._A @ block)

    def At(self, block: np.ndarray) -> np.ndarray:
        return self._A.T @ self._divided(block, transpose=True)

    def F(self, block: np.ndarray) -> np.ndarray:
        return self._divided(self.terms.F @ self._divided(block, transpose=True))

    def Q(self, block: np.ndarray) -> np.ndarray:
        return self.terms.Q @ block


def _second_order_pairs(A: sp.csr_array) -> np.ndarray | None:
    """Two rows: the states whose derivative is a multiple of one other state, and those others."""
    pattern = sp.csr_array(A != 0)
    positions = np.flatnonzero((np.diff(pattern.indptr) == 1) & (A.diagonal() == 0))
    pairs = np.stack([positions, pattern.indices[pattern.indptr[positions]]])
    is_many = len(positions) > SMALLEST_FIELD * A.shape[0]
    return pairs if is_many and len(np.unique(pairs)) == pairs.size else None


def _large_fields(groups: np.ndarray, pairs: np.ndarray | None, actuated: np.ndarray) -> np.ndarray:
    """Each large group is a field. The other states are split by whether many have an input."""
    is_large = np.bincount(groups)[groups] > max(SMALLEST_FIELD * len(groups), 1)
    labels = np.where(is_large, groups, -1 - (actuated & (actuated.mean() > MANY_INPUTS)))
    if pairs is not None:
        labels[pairs[POSITIONS]], labels[pairs[VELOCITIES]] = -4, -3
    return np.unique(labels, return_inverse=True)[1]


def _inputs(equation: Equation) -> int:
    """The number of inputs, or without B the rank of a diagonal F."""
    if equation.B is not None:
        return int(equation.B.shape[1])
    diagonal = diagonal_of(equation.F)
    return 0 if diagonal is None else int(np.count_nonzero(diagonal))


def _entries_of_A(equation: Equation) -> sp.csr_array:
    """A − BR⁻¹Sᵀ where that is sparse, and else A."""
    folded = to_sparse(without_S(equation).A)
    return to_sparse(equation.A) if folded is None else folded


def _sparse_if_possible(matrix: Matrix) -> Matrix:
    sparse = None if isinstance(matrix, np.ndarray) else to_sparse(matrix)
    return matrix if sparse is None else sparse


def _is_definite(E: sp.csr_array) -> bool:
    return bool(abs(E - E.T).max() <= 1e-13 and is_positive_definite(symmetric_part(E)))


def _is_safely_definite(M: sp.csr_array) -> bool:
    """Whether it is symmetric and positive definite, by more than its rounding could undo."""
    if not (M.diagonal() > 0).all():
        return False
    M = scaled(M, M.diagonal() ** -0.5, M.diagonal() ** -0.5)
    return _is_definite(M - 16 * EPS * sp.eye_array(M.shape[0]))
