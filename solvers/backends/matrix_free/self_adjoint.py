"""Scale the equation to ÃY + YÃ − Y² + Q̃ = 0, checking every assumption on the way.

With a mass matrix M, the operators are M⁻¹Ã and M⁻¹Q̃. They are self-adjoint in M's inner
product, so the same functions of them serve, and every solve is with a sparse matrix.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.backends.matrix_free.chebyshev import Series
from solvers.backends.matrix_free.diagonals import Diagonals
from solvers.backends.matrix_free.weights import ScaledWeights, refusal, scaled_weights
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.equation.metric import Metric
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_sparse
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import EPS, Apply, Matrix, SymmetricOperator, probes
from solvers.matrices.scaling import row_norms, row_sizes, scaled
from solvers.matrices.spectrum import exceeds, gershgorin_bounds, has_entries, lanczos_bounds

LANCZOS_STEPS = 40
# An upper bound on Ã this many times √Q̃ is worth the factorisations that tighten it.
LOOSE_BOUND = 4.0
# Asymmetry within this fraction of its own row is rounding.
SKEW_ROUNDING = 32 * EPS


class MatrixFreeState(NamedTuple):
    """The scaled weights of the coefficients `source`, and a pencil whose ordering is reused."""

    source: Coefficients
    weights: ScaledWeights
    pencil: Pencil


class SelfAdjointForm:
    """Ã = √F⁻¹ A √F, with its spectrum inside [low, high]. Then X = √F⁻¹ Y M⁻¹ √F⁻¹."""

    def __init__(self, equation: Equation, tol: float, state: MatrixFreeState | None) -> None:
        state = state if state and state.source is equation.coefficients else None
        self.weights = state.weights if state else scaled_weights(equation)
        A, self.diagonals = symmetric_form(equation.A, self.weights, tol)
        self.can_solve = has_entries(A) or isinstance(A, HSSMatrix)
        self.A: Matrix = A if self.can_solve else SymmetricOperator(equation.size, A.__matmul__)
        self.low, self.high = equation.spectrum or _bounds(self.A, self.weights, self.diagonals)
        self.radius = max(-self.low, self.high)
        self.metric = self.weights.metric
        mass = self.metric and self.metric.M
        pencil = state.pencil.with_A(self.A) if state else Pencil(self.A, mass, budget=0)
        self.state = MatrixFreeState(equation.coefficients, self.weights, pencil)

    def over_mass(self, block: np.ndarray) -> np.ndarray:
        return block if self.metric is None else self.metric.solve(block)

    def times_A(self, block: np.ndarray) -> np.ndarray:
        """ÃM⁻¹ times a block."""
        return self.A @ self.over_mass(block)

    def polynomial(self, series: Series, unit: float) -> Apply:
        """M⁻¹ p(ÃM⁻¹ / unit), as a function on blocks."""
        if self.diagonals is not None and self.metric is None:
            return partial(self.diagonals.series, series, unit)
        return lambda block: self.over_mass(series.apply(self.times_A, unit, block, self.metric))

    def rational(self, series: Series, shift: float, unit: float) -> Apply:
        """S p(MS / unit) for S = (shift·M − Ã)⁻¹, as a function on blocks."""
        metric = self.metric
        if self.diagonals is not None and self.diagonals.is_tridiagonal:
            return partial(self.diagonals.resolvent_series, series, shift, unit, metric=metric)
        solve = self.state.pencil.factor(shift).solve
        product = solve if metric is None else lambda block: metric.M @ solve(block)
        return lambda block: solve(series.apply(product, unit, block, metric))


def symmetric_form(
    A: Matrix, weights: ScaledWeights, tol: float
) -> tuple[Matrix, Diagonals | None]:
    """Ã and its diagonals, or a `StructureError` that names the assumption that fails."""
    metric = weights.metric
    if isinstance(A, np.ndarray | BandedMatrix):
        sparse = to_sparse(A)
        A = A if sparse is None else sparse
    if metric is not None and not sp.issparse(A):
        raise refusal("a sparse A, unless E is diagonal")
    if weights.condition != 1:
        A = scaled(A, 1 / weights.root[:, 0], weights.root[:, 0])
    diagonals = Diagonals.of(A) if metric is None or metric.band is not None else None
    if diagonals and metric and not diagonals.is_tridiagonal:
        diagonals = None
    if diagonals is None:
        _check_symmetry(A, weights, 0.01 * tol / weights.condition)
    return A, diagonals


def _check_symmetry(A: Matrix, weights: ScaledWeights, error: float) -> None:
    """A skew part K changes Y by about ‖K‖/√Q̃ of itself. Beyond `error` it must be rounding."""
    if isinstance(A, HSSMatrix) and A.is_symmetric:
        return
    # Two probes that see every entry cost a fraction of a sparse transposition.
    block = probes(A.shape[0], 2 if has_entries(A) else 4)
    difference = A @ block - A.T @ block
    if not difference.any():
        return
    skew, sizes = row_norms(difference), row_sizes(A)
    mass = 1.0 if weights.metric is None else weights.metric.diagonal
    faulty = ~(skew <= np.maximum(SKEW_ROUNDING * sizes, error * weights.low**0.5 * mass))
    if faulty.any():
        matrix = "F^(-1/2) A F^(1/2)" if weights.metric is None else "A"
        worst = (skew[faulty] / (skew + sizes)[faulty]).max()
        raise refusal(
            f"a self-adjoint plant, with {matrix} symmetric, but a row differs from its column by "
            f"{worst:.1e} of its size"
        )


def _bounds(A: Matrix, weights: ScaledWeights, diagonals: Diagonals | None) -> tuple[float, float]:
    metric, rate = weights.metric, weights.high**0.5
    if metric is not None:
        low, high = _bounds_with_mass(A, metric, diagonals, rate / 16)
    elif diagonals is not None:
        low, high = diagonals.bounds
    else:
        low, high = gershgorin_bounds(A) if has_entries(A) else lanczos_bounds(A, LANCZOS_STEPS)

    def lies_above(bound: float) -> bool:
        return exceeds(-A, -bound) if metric is None else exceeds(bound * metric.M - A, 0.0)

    if high > LOOSE_BOUND * rate and not isinstance(A, SymmetricOperator):
        # The degree grows with the upper bound, which on a stiff matrix can be far too high.
        bound = rate
        while bound < high and not lies_above(bound):
            bound *= 2
        high = min(high, bound)
    return low, high


def _bounds_with_mass(
    A: Matrix, metric: Metric, diagonals: Diagonals | None, margin: float
) -> tuple[float, float]:
    def discs(shift: float) -> tuple[np.ndarray, np.ndarray]:
        """The centres and radii of Gershgorin's discs for A − shift·M."""
        if diagonals is None:
            shifted = A - shift * metric.M if shift else A
            centres = shifted.diagonal()
            return centres, row_sizes(shifted) - np.abs(centres)
        centres, off_diagonal = (
            diagonals.values - shift * metric.band if shift else diagonals.values
        )
        off_diagonal = np.abs(off_diagonal)
        return centres, off_diagonal + np.roll(off_diagonal, 1)

    centres, radii = discs(0.0)
    left, right = centres - radii, centres + radii
    low, high = metric.enclose((left / metric.diagonal).min(), (right / metric.diagonal).max())
    # The fastest growth is that of a smooth mode, for which the lumped mass is the true one.
    likely = (right / metric.lumped).max() + margin
    return low, likely if likely < high and np.add(*discs(likely)).max() < 0 else high
