"""Options, warm starts and the final check of the banded solver."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from solvers.backends.sparsity import measured_stiffness, narrow_band, stiffness
from solvers.backends.tink.equation import BandedEquation
from solvers.backends.tink.newton_kleinman import NewtonKleinman
from solvers.backends.tink.start import stabilising_start
from solvers.base import BackendResult, CostEstimate, Solver
from solvers.checks.stability import certify
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution, backend_state
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_banded
from solvers.support.arguments import as_flag, check_choice, check_count
from solvers.support.errors import RiccatiError, StructureError
from solvers.support.memory import keep_freed_memory
from solvers.support.threads import single_threaded

# Aim this far under tol, so that the rounding in a residual cannot carry it over.
MARGIN = 2.5
# About how many numbers for each state the temporary arrays of one step hold.
WORKSPACE = 600
# The band of X is about four times the stiffness times the bandwidth. It pays while that product
# is within this limit, and the band within a quarter of the matrix.
SPREAD = 22


@dataclass(frozen=True, kw_only=True)
class TinkSolver(Solver):
    """Truncated inexact Newton–Kleinman (Massei and Saluzzi, Algorithm 3), in O(n · bandwidth²).

    For banded A, F and Q whose X is nearly banded too, which holds when the closed loop is not
    stiff. A may be non-symmetric and unstable.

    Unlike in the paper, the inner iteration solves for the correction and cuts each product to a
    band, which widens only when the residual requires it. A guess starts the iteration.

    `stats` holds `bandwidth`, `widest_band`, `iterations`, `inner_iterations`, `inner_solver`, and
    `history`: the residual and the bandwidth at each step.

    Parameters
    ----------
    tol : float, optional
        The largest relative residual accepted.
    line_search : {"first", "never", "every"}, optional
        When to minimise the residual along the step: "never", at the "first" step or at "every".
    truncate : bool, optional
        Whether to cut the iterates to the band that the residual calls for. If not, only
        diagonals below rounding error are dropped.
    max_bandwidth : int, optional
        Give up when the band outgrows this, or is forecast to.
    max_iterations : int, optional
        Give up after this many Newton steps.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.
    StructureError
        From `solve`, if the equation is not banded, or the band of X outgrows `max_bandwidth`.
    RiccatiError
        From `solve`, if `max_iterations` steps do not reach `tol`.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> import sdre
    >>> A = sp.diags([1.3, -1.5, 0.7], [-1, 0, 1], shape=(500, 500))
    >>> solution = sdre.solve_care(A, B=1.0, Q=1.0, R=0.1, solver=sdre.TinkSolver(tol=1e-6))
    >>> solution.stats["bandwidth"] < 20
    True
    """

    name: ClassVar[str] = "tink"
    least_seconds: ClassVar[tuple[float, float]] = (2e-3, 1e-5)
    rescales: ClassVar[bool] = True
    line_search: str = "first"
    truncate: bool = True
    max_bandwidth: int = 256
    max_iterations: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("line_search", self.line_search, ("never", "first", "every"))
        as_flag(self.truncate, "truncate")
        check_count("max_bandwidth", self.max_bandwidth)
        check_count("max_iterations", self.max_iterations)

    def _estimate(self, equation: Equation) -> CostEstimate:
        bandwidth = narrow_band(equation)
        if bandwidth is None:
            raise StructureError("tink needs A, F and Q with a narrow band")
        spread = bandwidth * stiffness(equation) if bandwidth else 0.0
        limit = min(SPREAD, equation.size / 16)
        if 0 < spread <= limit and not equation.F.diagonal().all():
            spread = max(spread, bandwidth * measured_stiffness(equation))
        if spread > limit:
            raise StructureError("tink needs a narrow X, but the equation is too stiff for that")
        reason = f"the equation is banded (bandwidth {bandwidth}) and not stiff"
        return CostEstimate(2e-3 + 1e-5 * equation.size * max(spread, 1), reason)

    def _solve(self, equation: Equation, guess: Solution | None) -> BackendResult:
        earlier = backend_state(guess, BandedEquation)
        banded = BandedEquation.convert(equation, self.max_bandwidth, earlier)
        newton = NewtonKleinman(
            self.line_search, self.truncate, self.max_bandwidth, self.max_iterations
        )
        keep_freed_memory(WORKSPACE * 8 * equation.size)
        with single_threaded(), np.errstate(all="ignore"):
            if guess and (X := to_banded(guess.X, self.max_bandwidth)) is not None:
                start = X if guess.solver == self.name else X.plus_transpose() / 2
                # A guess that does not stabilise leads elsewhere, and the check then refuses it.
                with suppress(RiccatiError):
                    return self._solve_from(start, equation, banded, newton)
            return self._solve_from(stabilising_start(banded, newton), equation, banded, newton)

    def _solve_from(
        self,
        start: BandedMatrix,
        equation: Equation,
        banded: BandedEquation,
        newton: NewtonKleinman,
    ) -> BackendResult:
        X = newton.converge(banded, start, self.tol / MARGIN)
        stats = {
            "iterations": newton.iterations,
            "inner_iterations": newton.inner_iterations,
            "inner_solver": newton.inner_solver,
            "bandwidth": X.bandwidth,
            "history": newton.history,
            "widest_band": max(newton.widest, X.bandwidth),
        }
        newton.residual.require(self.tol)
        has_margin = certify(equation, X, newton.residual, self.tol)
        return BackendResult(
            X, newton.residual.relative, stats, banded, needs_error_estimate=not has_margin
        )
