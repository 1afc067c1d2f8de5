"""Eliminate states that die out at once, such as Dirichlet nodes held by a penalty.

Their entries of A would hide all others from every norm. With P their rates, and i and b for the
states kept and eliminated, the plant that remains is A_ii + A_ib P⁻¹ A_bi.

This needs the entries of A. A penalty inside an operator or an HSS matrix is left to the checks.
"""

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.equation.state import Elimination, Scaling
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.operator import EPS, Matrix, Operator, symmetric_part
from solvers.matrices.scaling import multiple_of, scaled, submatrix
from solvers.matrices.spectrum import has_entries
from solvers.transforms.chain import TransformStep
from solvers.transforms.scaling import choose_scaling, scaling_step

# Elimination errs by about the ratio of the other rates to the penalty. That ratio must be within
# tol, but a ratio under the first of these always is, and one over the second never.
ALWAYS, NEVER = 1e-11, 1e-7
# Up to this many eliminated states, their block of X may be a full array.
LARGEST_CORNER = 300


def find_penalties(
    equation: Equation, tol: float, earlier: Elimination | None
) -> Elimination | None:
    """The states that are too fast to matter at this `tol`. None if A's diagonal has no gap."""
    ratio, old = min(max(tol, ALWAYS), NEVER), equation.coefficients
    gaps = _gaps_in_rates(equation, ratio)
    if not gaps:
        return None
    earlier = earlier if earlier is not None and earlier.source is old else None
    scaling = None
    if equation.size > SMALL:
        scaling = choose_scaling(equation, earlier.scaling if earlier else None)
    removed = _penalised(equation, scaling, gaps, ratio)
    if earlier is not None and np.array_equal(earlier.states, removed):
        return earlier
    return Elimination(old, _restricted(old, removed) if len(removed) else old, removed, scaling)


def elimination_step(equation: Equation, elimination: Elimination | None) -> TransformStep | None:
    """The step to the equation of the other states, if any are eliminated."""
    if elimination is None or not len(elimination.states):
        return None
    A, old, removed = equation.A, equation.coefficients, elimination.states
    kept = np.delete(np.arange(equation.size), removed)
    rates = -A.diagonal()[removed]
    inflow = submatrix(A, kept, removed)
    inner = submatrix(A, kept, kept) + inflow @ scaled(submatrix(A, removed, kept), 1 / rates)
    if sp.issparse(inner):
        inner.sum_duplicates()

    def outward(X: Matrix) -> Matrix:
        full = _Bordered(X, kept, removed)
        if equation.is_standard:
            Q_border = submatrix(old.Q, kept, removed)
            full.border = rates[:, None], inflow, Q_border, _corner(old, removed, rates)
        return symmetric_part(full.toarray()) if isinstance(X, np.ndarray) else full

    return TransformStep(
        Equation.of(inner, elimination.reduced, equation.products),
        lambda X: submatrix(X, kept, kept),
        outward,
        f"{len(removed)} penalised states eliminated",
    )


class _Bordered(Operator):
    """The X of the states kept, within that of all.

    To first order, X_ib = (X A_ib + Q_ib) P⁻¹, and X_bb is Q_bb over the sums of the rates. The
    `border` is P, A_ib, Q_ib and X_bb; without it those entries are zero, which does not change K.
    """

    is_symmetric = True

    def __init__(self, X: Matrix, kept: np.ndarray, removed: np.ndarray) -> None:
        super().__init__(len(kept) + len(removed))
        self._X, self._kept, self._gone = X, kept, removed
        self.border: tuple[np.ndarray, Matrix, Matrix, Matrix] | None = None

    def _apply(self, block: np.ndarray) -> np.ndarray:
        inside, outside = block[self._kept], block[self._gone]
        full = np.zeros(block.shape)
        full[self._kept] = image = self._X @ inside
        if self.border is not None:
            rates, inflow, Q_border, corner = self.border
            full[self._gone] = (inflow.T @ image + Q_border.T @ inside) / rates + corner @ outside
            pushed = inflow @ (outside / rates)
            full[self._kept] += Q_border @ (outside / rates)
            # Along a run, rounding would swallow all that this second product adds.
            if (np.abs(pushed).max(axis=0) > EPS * np.abs(inside).max(axis=0)).any():
                full[self._kept] += self._X @ pushed
        return full


def _gaps_in_rates(equation: Equation, ratio: float) -> list[float]:
    """The rates on A's diagonal that exceed the next smaller one by 1/`ratio`, in rising order."""
    A, E, coefficients = equation.A, equation.E, equation.coefficients
    if equation.size <= SMALL and E is None and isinstance(A, np.ndarray):
        # A small plant's solve takes microseconds, so see at once whether a coupling is as large.
        diagonal = A.diagonal().tolist()
        least = -ratio * min(diagonal)
        if least <= 0 or np.count_nonzero(abs(A) > least) > sum(abs(a) > least for a in diagonal):
            return []
    elif not (has_entries(A) and np.all(coefficients.masses)):
        return []
    elif E is None and isinstance(A, sp.csr_array):
        # Even the diagonal of a sparse matrix costs more than a compiled product with X.
        largest_decay = -A.data.min(initial=0.0)
        if ratio * largest_decay <= coefficients.feedback_rate:
            return []
    decay = -A.diagonal() / coefficients.masses
    sizes = np.abs(decay)
    if not sizes.min() < ratio * decay.max():
        return []
    ranked = np.sort(sizes)
    return ranked[1:][ranked[:-1] < ratio * ranked[1:]].tolist()


def _penalised(
    equation: Equation, scaling: Scaling | None, gaps: list[float], ratio: float
) -> np.ndarray:
    """The largest set of states whose decay rates exceed all other rates by 1/`ratio`."""
    decay = -equation.A.diagonal() / equation.coefficients.masses
    sizes, none = np.abs(decay), np.zeros(0, int)
    rest, gains = _other_rates(equation, scaling)
    for least in gaps:
        removed = np.flatnonzero(sizes >= least)
        # An input as strong as the penalty is a boundary control, which acts through that state.
        is_driven = gains[removed].max() * rest > ratio * least * gains[sizes < least].max()
        if rest <= ratio * least and decay[removed].min() > 0 and not is_driven:
            # A plant that is slow in every other way has nothing for a penalty to hide.
            return removed if rest > 0 or sizes[sizes < least].any() else none
    return none


def _other_rates(equation: Equation, scaling: Scaling | None) -> tuple[float, np.ndarray]:
    """The largest rate that A's couplings or the feedback could bring about, and the inputs' √f."""
    if step := scaling_step(equation, scaling):
        equation = step.equation
    A: Matrix = equation.A if isinstance(equation.A, np.ndarray) else to_sparse(equation.A)
    diagonal = np.diag if isinstance(A, np.ndarray) else sp.diags_array
    couplings = abs(A - diagonal(A.diagonal())) @ np.ones(equation.size)
    coefficients = equation.coefficients
    f, q, mass = coefficients.f, coefficients.q, np.abs(coefficients.masses)
    if not (f.any() and q.any()):
        block = np.random.default_rng(0).standard_normal((equation.size, 4))
        f, q = (np.abs(M @ block).max(axis=1) for M in (equation.F, equation.Q))
    gains = np.sqrt(f) / mass
    return float(max((couplings / mass).max(), gains.max() * q.max() ** 0.5)), gains


def _restricted(old: Coefficients, removed: np.ndarray) -> Coefficients:
    kept = np.delete(np.arange(old.size), removed)
    # If B and S are multiples of R, so is F, and each state's input can leave with it.
    own = all(M is None or multiple_of(M, old.R) is not None for M in (old.B, old.S))
    return old.changed(submatrix, kept, kept, kept if own else None)


def _corner(coefficients: Coefficients, removed: np.ndarray, rates: np.ndarray) -> Matrix:
    Q = submatrix(coefficients.Q, removed, removed)
    if not sp.issparse(Q) and len(removed) > LARGEST_CORNER:
        # Exact on the diagonal, and wherever two penalties are equal.
        return scaled(Q, (2 * rates) ** -0.5, (2 * rates) ** -0.5)
    entries = sp.coo_array(Q if sp.issparse(Q) else to_dense(Q))
    rows, columns = entries.row, entries.col
    return sp.csr_array((entries.data / (rates[rows] + rates[columns]), (rows, columns)), Q.shape)
