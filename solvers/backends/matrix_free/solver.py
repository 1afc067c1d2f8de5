"""Options and the final check of the matrix-free solver."""

from dataclasses import dataclass
from typing import ClassVar

from solvers.backends.matrix_free.scalar_function import scalar_function
from solvers.backends.matrix_free.self_adjoint import (
    MatrixFreeState,
    SelfAdjointForm,
    symmetric_form,
)
from solvers.backends.matrix_free.square_root import square_root
from solvers.backends.matrix_free.weights import scaled_weights
from solvers.base import BackendResult, CostEstimate, Solver
from solvers.checks.accuracy import allowed_error
from solvers.checks.residual import probe_residual
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution, backend_state
from solvers.matrices.operator import SymmetricOperator
from solvers.transforms.standard_form import standard_form, with_mass

# A product with X is costly where it has to be probed, so take few probes and a wide margin.
FEW_PROBES = 4


@dataclass(frozen=True, kw_only=True)
class MatrixFreeSolver(Solver):
    """X = F^(-1/2) (Ã + √(Ã² + Q̃)) F^(-1/2), as an operator that does its work when applied.

    For a diagonal F ≻ 0, a symmetric Ã = F^(-1/2) A F^(1/2), and a diagonal or sparse Q ⪰ 0, with
    Q̃ = F^(1/2) Q F^(1/2). The closed loop is similar to −√(Ã² + Q̃), so X always stabilises.

    It also takes finite elements: a symmetric A, and a sparse mass matrix E = M ≻ 0 of which F is
    a multiple, as for B = M and R = γM. It is quickest where Q is a multiple of M too.

    S may be a multiple of M. A reaction term must keep A symmetric: lump it or assemble it, since
    M·diag(y²) is not symmetric. A diagonal E allows any diagonal F. The spectrum is enclosed by
    Gershgorin discs, by the equation's `spectrum`, or by Lanczos for an A without entries. Such an
    A is limited to a degree of 8000. `stats` holds `method` and `degree`.

    Parameters
    ----------
    tol : float, optional
        The largest relative residual accepted, and the relative accuracy of each product X @ v.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.
    StructureError
        From `solve`, if the equation has none of these forms.

    Examples
    --------
    Far from the ends of a rod, a uniform state does not diffuse, so there Xy = √Q y:

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import sdre
    >>> A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> X = sdre.solve_care(A, B=1.0, Q=4.0, solver=sdre.MatrixFreeSolver()).X
    >>> print((X @ np.ones(1000))[500].round(6))
    2.0
    """

    name: ClassVar[str] = "matrix_free"
    least_seconds: ClassVar[tuple[float, float]] = (1.3e-3, 0.0)
    takes_E: ClassVar[bool] = True
    rescales: ClassVar[bool] = True

    def _folds(self, equation: Equation) -> tuple[bool, bool]:
        # A diagonal E folds into a sparse plant, which then may have any diagonal F.
        mass = equation.coefficients.mass
        is_diagonal = mass is not None and mass.diagonal is not None
        fold_E, fold_S = super()._folds(equation)
        return fold_E or is_diagonal, fold_S

    def _estimate(self, equation: Equation) -> CostEstimate:
        symmetric_form(equation.A, scaled_weights(equation), self.tol)
        # A product with X takes some dozens with A, or as many solves.
        product = 5e-5 + 2e-8 * equation.size * min(equation.structure.row_entries, 200)
        reason = "the plant is self-adjoint, with an input on every state"
        return CostEstimate(1.3e-3 + product * min(equation.products, 10), reason)

    def _solve(self, equation: Equation, guess: Solution | None) -> BackendResult:
        form = SelfAdjointForm(equation, self.tol, backend_state(guess, MatrixFreeState))
        weights = form.weights
        goal = self.tol / (2 * weights.condition)
        if weights.low == weights.high:
            Y = scalar_function(form, weights.high, goal)
        else:
            Y = square_root(form, goal * weights.scale)
        X = SymmetricOperator(equation.size, lambda v: Y.apply(v / weights.root) / weights.root)
        stats = {"method": Y.method, "degree": Y.degree}
        if Y.residual is not None:
            # Only rounding lifts the bound above tol. As a 2-norm it bounds the error too, and
            # where that is too large to pass in silence, `solve` makes an estimate.
            found = BackendResult(X, Y.residual / weights.scale, stats, form.state)
            if self.tol < found.residual and Y.residual <= allowed_error(self.tol) * weights.low:
                found.error = Y.residual / weights.low
            return found
        residual = probe_residual(
            standard_form(equation), with_mass(X, equation.coefficients.mass), FEW_PROBES
        )
        residual.require(self.tol)
        return BackendResult(X, residual.relative, stats, form.state)
