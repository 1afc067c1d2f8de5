"""Options, cost and warm starts of the low-rank solver."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from solvers.backends.low_rank.driver import LowRankState, RadiSolve
from solvers.backends.low_rank.thin import ThinCoefficients, entries_of
from solvers.base import BackendResult, CostEstimate, Solver, iterating
from solvers.checks.hautus import require_solvable
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution, backend_state
from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.support.arguments import check_count
from solvers.support.errors import RiccatiError


@dataclass(frozen=True, kw_only=True)
class LowRankSolver(Solver):
    """RADI (Benner, Bujanović, Kürschner and Saak), in a few sparse factorisations. X is thin.

    For a sparse A and E with few inputs and few outputs, with or without S. A may be non-symmetric
    and unstable, also in unobservable modes.

    It takes at most 128 inputs and 128 outputs. Each lightly damped mode needs a shift of its own,
    even if it is only weakly observable. A guess gives its shifts and, for a nearly equal A, its
    factorisations and X; the test of stability is then not repeated. `stats` holds `iterations`,
    `rank`, `factorisations` and `stability_steps`.

    Parameters
    ----------
    tol : float, optional
        The largest relative residual accepted.
    max_iterations : int, optional
        Give up after this many steps. A plant needs a few for each lightly damped mode.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.
    StructureError
        From `solve`, if A is not sparse, the inputs or outputs are too many, or the iteration
        does not converge.

    Examples
    --------
    A rod with one heater and one sensor:

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import sdre
    >>> A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(300, 300))
    >>> heater, sensor = np.eye(300)[[100, 200]]
    >>> sdre.solve_care(A, heater, C=sensor, solver=sdre.LowRankSolver()).K.shape
    (1, 300)
    """

    name: ClassVar[str] = "low_rank"
    takes_E: ClassVar[bool] = True
    takes_S: ClassVar[bool] = True
    least_seconds: ClassVar[tuple[float, float]] = (0.02, 0.0)
    max_iterations: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_iterations", self.max_iterations)

    def _estimate(self, equation: Equation) -> CostEstimate:
        thin, pattern = ThinCoefficients.of(equation.coefficients), equation.structure
        entries_of(equation.A)
        inputs, outputs = thin.G.shape[1], thin.constant.W.shape[1]
        step = (
            1.5e-3 + pattern.solve_seconds * (inputs + outputs) + 2e-9 * equation.size * outputs**2
        )
        reason = f"the plant has few inputs ({inputs}) and few outputs ({outputs})"
        # Along a loop, each solve starts from the shifts or the X of the last.
        steps = 25 if equation.products == 1 else 60
        return CostEstimate(8 * pattern.factor_seconds + steps * step, reason)

    def _solve(self, equation: Equation, guess: Solution | None) -> BackendResult:
        state, source = backend_state(guess, LowRankState), equation.coefficients
        thin = state.thin if state and state.source is source else ThinCoefficients.of(source)
        entries_of(equation.A)
        try:
            return self._iterate(equation, thin, state)
        except RiccatiError as error:
            # A mode at zero draws the shifts to it, and can break the iteration before it is seen.
            if error.eigenvalue is None:
                require_solvable(equation, [0.0], [0.0])
            raise

    def _iterate(
        self, equation: Equation, thin: ThinCoefficients, state: LowRankState | None
    ) -> BackendResult:
        is_same_pattern = state is not None and state.pattern.holds_for(equation.A)
        pattern = state.pattern if state and is_same_pattern else equation.structure
        solve = partial(RadiSolve, equation, thin, pattern, self.tol, self.max_iterations)
        with iterating(self.name):
            if state is not None and state.is_near(equation):
                with suppress(RiccatiError):
                    return solve(state.plant).correct(state)
            plant = BalancedPencil(entries_of(equation.A), thin.E, state.plant if state else None)
            return solve(plant).start(state.history if state else None)
