"""Options and the final check of the matrix-free solver."""

from dataclasses import dataclass
from typing import ClassVar

from solvers.base import Checked, Estimate, Solver
from solvers.checks.residual import probe_residual
from solvers.equation import Equation
from solvers.matrices.operator import SymmetricOperator
from solvers.matrix_free.form import SelfAdjointForm, symmetric_form
from solvers.matrix_free.scalar import scalar_function
from solvers.matrix_free.square_root import square_root
from solvers.solution import Solution

# A product with X is dear where it has to be probed, so take few probes and a wide margin.
PROBES = 4


@dataclass(frozen=True, kw_only=True)
class MatrixFreeSolver(Solver):
    """X = F^(-1/2) (Ã + √(Ã² + Q̃)) F^(-1/2), as an operator that does its work when applied.

    For a diagonal F ≻ 0, a symmetric Ã = F^(-1/2) A F^(1/2), and a diagonal or sparse Q ⪰ 0, with
    Q̃ = F^(1/2) Q F^(1/2). The closed loop is similar to −√(Ã² + Q̃), so X always stabilises.

    Parameters
    ----------
    tol
        The largest relative residual accepted, and the relative accuracy of each product X @ v.
    """

    name: ClassVar[str] = "matrix_free"
    rescales: ClassVar[bool] = True

    def _estimate(self, equation: Equation) -> Estimate:
        symmetric_form(equation, self.tol)
        # A product with X takes some dozens with A, or as many solves.
        product = 5e-5 + 2e-8 * equation.size * min(equation.structure.row_entries, 200)
        reason = "the plant is self-adjoint, with an input on every state"
        return Estimate(1e-3 + product * min(equation.products, 10), reason)

    def _solve(self, equation: Equation, guess: Solution | None) -> Checked:
        form = SelfAdjointForm.of(equation, self.tol)
        weights = form.weights
        goal = self.tol / (2 * weights.condition)
        if weights.low == weights.high:
            Y = scalar_function(form, weights.high, goal)
        else:
            Y = square_root(form, goal * weights.scale)
        X = SymmetricOperator(equation.size, lambda v: Y.apply(v / weights.root) / weights.root)
        stats = {"method": Y.method, "degree": Y.degree}
        if Y.residual is not None:
            return Checked(X, Y.residual / weights.scale, stats)
        residual = probe_residual(equation, X, PROBES)
        residual.require(self.tol)
        return Checked(X, residual.relative, stats)
