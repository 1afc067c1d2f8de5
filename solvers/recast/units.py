"""Undo mixed units, in which a norm sees the large states only.

Where Q is about a multiple of I, a small residual bounds the error of every state. So we look for
units y = Dz that make it so. A weight that really is graded, such as a sensor's footprint, must
stay as it is: evening it out would unbalance A instead.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from solvers.equation import Equation
from solvers.matrices.banded import entries
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import main_diagonal, multiple_of, power_of_two, scaled
from solvers.recast.step import Step
from solvers.weights import Weights

# Weights within this factor of each other count as even, and units within its root.
SPREAD = 1e3
# No choice of units is taken to be further apart than this.
WIDEST = 1e40
# New units may enlarge A's largest coupling by this factor.
GROWTH = 16.0
# Up to this many groups of states are taken for fields, each with a unit of its own.
FIELDS = 16


def in_even_units(equation: Equation) -> Step | None:
    """The equation in better units, if there are any. They are chosen once along a trajectory."""
    old = equation.weights
    found = old.derived("units", lambda: _rescaled(old, _units(equation)))
    if found is None:
        return None
    weights, rows, units = found
    rescaled = Equation.of(scaled(equation.A, rows, units), weights, equation.products)
    rescaled.spectrum = equation.spectrum
    inverse = 1 / rows
    return Step(
        rescaled,
        lambda X: scaled(X, inverse, inverse),
        lambda X: scaled(X, rows, rows),
        "the states rescaled",
    )


def _rescaled(old: Weights, d: np.ndarray | None) -> tuple[Weights, np.ndarray, np.ndarray] | None:
    """The weights for y = Dz, with the factors of the equation's rows and of the states."""
    if d is None:
        return None
    # A mass matrix is a quadratic form, and stays symmetric if its rows are scaled like Q's.
    rows = 1 / d if old.E is None else d
    new = {"Q": scaled(old.Q, d, d)} if old.C is None else {"C": scaled(old.C.T, d).T}
    if old.E is not None:
        new["E"] = scaled(old.E, rows, d)
    if old.B is None:
        return Weights(old.size, F=scaled(old.F, rows, rows), **new), rows, d
    # Inputs that live on the states' mesh take the states' units, so B stays a multiple of R.
    inputs = d if old.E is not None and multiple_of(old.B, old.R) is not None else None
    R = old.R if inputs is None else scaled(old.R, d, d)
    S = None if old.S is None else scaled(old.S, d, inputs)
    return Weights(old.size, B=scaled(old.B, rows, inputs), R=R, S=S, **new), rows, d


def _units(equation: Equation) -> np.ndarray | None:
    q = state_weights(equation.weights)
    if q is None or _spread(q) <= SPREAD or not q.any():
        return None
    q = np.where(q > q.max() / WIDEST**2, q, 0.0)
    mass = 1.0 if equation.E is None else main_diagonal(equation.E)
    if mass is None or not np.all(mass):
        return None
    mass = np.abs(mass) * np.ones(equation.size)
    f = input_weights(equation.weights)
    rates = None if f is None else f * q / mass**2
    # Units move F and Q in opposite ways, and leave their product alone.
    is_units = rates is not None and _spread(rates) < _spread(q) ** 0.5
    A = to_sparse(equation.A)
    if A is None and isinstance(equation.A, np.ndarray) and _spread(q[q > 0]) > SPREAD**2:
        A = sp.csr_array(equation.A)
    if A is None:
        d = q**-0.5 if is_units else None
    else:
        feedback = np.zeros(len(q)) if rates is None else np.sqrt(rates)
        d = _respecting(_Couplings(scaled(abs(A), 1 / mass), feedback), q, is_units)
    if d is None or not SPREAD**0.5 / 2 <= _spread(d) <= WIDEST:
        return None
    return power_of_two(d / np.sqrt(d.min() * d.max()))


def _respecting(couplings: "_Couplings", q: np.ndarray, is_units: bool) -> np.ndarray | None:
    """Units that even out the weights q, as far as A agrees with them."""
    if q.min() > 0:
        d = q**-0.5
        if couplings.shrink(d) or couplings.yield_to(d) or (is_units and couplings.bear(d)):
            return d
    groups, d = couplings.symmetrising()
    if d is not None:
        d, seen = _levelled(d, q, groups), q > 0
        evens_Q = _spread((q * d * d)[seen]) <= SPREAD < _spread(q[seen])
        evens_A = couplings.sizes(d).max(initial=0) * SPREAD**0.5 < couplings.values.max(initial=0)
        if (evens_Q or evens_A) and couplings.bear(d):
            return d
    d = _levelled(np.ones(len(q)), q, groups)
    return d if couplings.shrink(d) or (groups.max() < FIELDS and couplings.bear(d)) else None


class _Couplings:
    """The sizes of A's entries off the diagonal, and the rate √(fq) of each state's feedback."""

    def __init__(self, sizes: sp.csr_array, feedback: np.ndarray) -> None:
        self.matrix = sp.csr_array(sizes - sp.diags_array(sizes.diagonal()))
        self.rows, self.columns, self.values = entries(self.matrix)
        self.feedback, decay = feedback, float(np.median(sizes.diagonal()))
        self.speed = max(self.values.max(initial=0.0), decay, feedback.max())

    def sizes(self, d: np.ndarray) -> np.ndarray:
        return self.values * (d[self.columns] / d[self.rows])

    def shrink(self, d: np.ndarray) -> bool:
        return bool(self.sizes(d).sum() <= self.values.sum())

    def yield_to(self, d: np.ndarray) -> bool:
        """Whether each state's feedback outweighs the growth that these units could add to it."""
        added, size = (self.sizes(d) - self.values) / 2, len(d)
        growth = np.bincount(self.rows, added, size) + np.bincount(self.columns, added, size)
        return bool((growth <= GROWTH * self.feedback).all())

    def bear(self, d: np.ndarray) -> bool:
        return bool(self.sizes(d).max(initial=0.0) <= GROWTH * self.speed)

    def symmetrising(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The groups of states that act on each other, and units in which they do so equally.

        The units follow a spanning tree. Strong convection has none within `WIDEST`.
        """
        size, mutual = self.matrix.shape[0], self.matrix.minimum(self.matrix.T)
        mutual.eliminate_zeros()
        _, groups = connected_components(mutual, directed=False)
        roots = np.zeros((1, size))
        roots[0, np.unique(groups, return_index=True)[1]] = 1
        forest = sp.block_array([[mutual, sp.csr_array((size, 1))], [sp.csr_array(roots), None]])
        parents = breadth_first_order(forest.tocsr(), size, directed=False)[1][:size]
        states = np.flatnonzero(parents < size)
        logs, above = np.zeros(size), parents[states]
        if len(states):
            logs[states] = np.log(self.matrix[states, above] / self.matrix[above, states]) / 2
        parents = np.where(parents < size, parents, np.arange(size))
        for _ in range(size.bit_length()):
            logs, parents = logs + logs[parents], parents[parents]
        return groups, np.exp(logs) if np.ptp(logs) <= np.log(WIDEST) else None


def _levelled(d: np.ndarray, q: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The units d, with each group's largest weight brought to 1."""
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, q * d * d)
    return d / np.sqrt(np.where(largest > 0, largest, largest.max()))[groups]


def state_weights(weights: Weights) -> np.ndarray | None:
    """The sizes of Q's diagonal, if they can be had."""
    return _sizes(weights.Q) if weights.C is None else _row_squares(weights.C.T, 1.0)


def input_weights(weights: Weights) -> np.ndarray | None:
    """The sizes of F's diagonal, with R taken as diagonal, if they can be had."""
    if weights.B is None:
        return _sizes(weights.F)
    r = main_diagonal(weights.R)
    return None if r is None else _row_squares(weights.B, 1 / r)


def _sizes(M: Matrix) -> np.ndarray | None:
    diagonal = main_diagonal(M)
    return None if diagonal is None else np.abs(diagonal)


def _row_squares(M: Matrix, weights: np.ndarray | float) -> np.ndarray | None:
    diagonal = diagonal_of(M)
    if diagonal is not None:
        return diagonal**2 * weights
    M = M if isinstance(M, np.ndarray) else to_sparse(M)
    return None if M is None else (M * M) @ (weights * np.ones(M.shape[1]))


def _spread(sizes: np.ndarray) -> float:
    least = float(sizes.min())
    return float(sizes.max()) / least if least > 0 else np.inf
