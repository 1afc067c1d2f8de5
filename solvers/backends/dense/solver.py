"""Try the dense methods from the quickest to the most robust."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from solvers.backends.dense.compiled import solve_compiled
from solvers.backends.dense.descriptor import MassCoordinates, residual_with_mass
from solvers.backends.dense.direct import closed_form, doubling, has_closed_form, schur_method
from solvers.backends.dense.refinement import refine, refine_componentwise, residual_goal
from solvers.base import BackendResult, CostEstimate, Solver
from solvers.checks.accuracy import NEGLIGIBLE_ERROR, allowed_error
from solvers.checks.componentwise import DenseEquation
from solvers.checks.dense import measure_residual, residual_of, verify_array
from solvers.checks.diagnosis import diagnose
from solvers.equation.actuation import SMALL
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution, backend_state
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import EPS, MatrixLike, norm, symmetric_part
from solvers.support.errors import RiccatiError, StructureError
from solvers.support.memory import require_memory
from solvers.support.threads import single_threaded

# How many n×n arrays are alive at the peak.
PEAK_ARRAYS = 16
# BLAS starts no threads below this range, and gains from them above it.
ONE_THREAD_SIZES = range(17, 400)
# Up to this size Newton from any guess is cheap; above it, the guess must be this good.
WARM_SIZE = 16
WARM_RESIDUAL = 1e-3
# Above this size a solve takes so many minutes that it should be asked for by name.
MAX_AUTO_STATES = 5000
# Balancing is not worth it if its scales lie within this factor of each other.
MILD_SCALING = 8


@dataclass(frozen=True, kw_only=True)
class DenseSolver(Solver):
    """Any equation that has a stabilising solution, in O(n³) time and O(n²) memory.

    F and Q need only be symmetric. The closed form (A symmetric, F a multiple of I) or doubling
    gives X, with a balanced Schur method behind them; Newton–Kleinman steps refine it.

    A guess starts Newton–Kleinman. With an ill-conditioned E, X is uncertain by about ε·cond(E) and
    is warned of, while K is computed without that loss. `stats` holds `method` and `iterations`.

    Parameters
    ----------
    tol : float, optional
        The largest relative residual accepted. X is refined beyond it where that is cheap.

    Raises
    ------
    InputError
        If `tol` is out of range. From `solve`, if the arrays would not fit in memory.
    RiccatiError
        From `solve`, if the equation has no stabilising solution.

    Examples
    --------
    A double integrator:

    >>> import sdre
    >>> solver = sdre.DenseSolver(tol=1e-12)
    >>> sdre.solve_care([[0, 1], [0, 0]], [0, 1], Q=1.0, solver=solver).X.round(4)
    array([[1.7321, 1.    ],
           [1.    , 1.7321]])
    """

    name: ClassVar[str] = "dense"
    least_seconds: ClassVar[tuple[float, float]] = (0.0, 0.0)
    is_general: ClassVar[bool] = True
    takes_E: ClassVar[bool] = True
    transforms_itself: ClassVar[bool] = True

    def solve(self, equation: Equation, guess: Solution | MatrixLike | None = None) -> Solution:
        """Return the stabilising solution. `guess` is a nearby solution, or its X."""
        # A subclass may have a `_solve` of its own, which the compiled path would bypass.
        solution = solve_compiled(equation, guess, self.tol) if type(self) is DenseSolver else None
        return solution or super().solve(equation, guess)

    def _estimate(self, equation: Equation) -> CostEstimate:
        size = equation.size
        if size > MAX_AUTO_STATES:
            raise StructureError(f"at n = {size}, solver 'dense' runs only if you name it")
        seconds = 2e-4 + 5e-9 * size**3
        return CostEstimate(seconds, f"n = {size} is small" + (" enough" if size > SMALL else ""))

    def _solve(self, equation: Equation, guess: Solution | None) -> BackendResult:
        require_memory(
            PEAK_ARRAYS * 8 * equation.size**2,
            f"solver 'dense' at n = {equation.size}",
            "use solver 'auto' or a structured one",
        )
        start, mass = None if guess is None else to_dense(guess.X), equation.coefficients.mass
        with single_threaded(equation.size in ONE_THREAD_SIZES):
            if mass is None:
                return _solve_accurately(DenseEquation.of(equation), self.tol, start)
            coordinates = backend_state(guess, MassCoordinates)
            if coordinates is None or coordinates.source is not equation.coefficients:
                coordinates = MassCoordinates(equation.coefficients, mass)
            start = None if start is None else coordinates.inward(start)
            result = _solve_accurately(coordinates.equation(equation.A), self.tol, start)
            result.X, result.K = coordinates.outward(result.X), coordinates.gain(result.X)
            result.residual, result.state = residual_with_mass(equation, result.X), coordinates
        if result.residual > self.tol or result.error is not None:
            # The rounding of E's entries alone moves X by this much.
            result.error = (result.error or 0.0) + EPS * coordinates.condition
        return result


def _solve_accurately(given: DenseEquation, tol: float, guess: np.ndarray | None) -> BackendResult:
    """Solve the equation as given and balanced, until one X is accurate in every entry.

    If neither is, the better X is returned with its error.
    """
    results: list[BackendResult] = []
    refusals: dict[bool, RiccatiError] = {}
    with np.errstate(all="ignore"):
        for balance in (False, True) if given.has_uniform_Q() else (True, False):
            equation, start = given, guess
            if balance:
                d = given.balancing()
                # Nearly equal scales are made equal, to keep the symmetry of the closed form.
                d = np.full_like(d, d.max()) if d.max() <= MILD_SCALING * d.min() else d
                equation, both = given.scaled(d), np.outer(d, d)
                start = None if guess is None else guess * both
            try:
                result = solve_dense(*equation.AFQ, tol, start, allowed_error(tol))
                if result.needs_error_estimate:
                    goal = min(tol, NEGLIGIBLE_ERROR)
                    X, result.error = refine_componentwise(equation, result.X, goal)
                    if X is not result.X:
                        result.X, result.residual = X, verify_array(*equation.AFQ, X, tol)[0]
                if balance:
                    _scale_back(result, given, equation, both, tol)
            except RiccatiError as error:
                refusals[balance] = error
                continue
            if result.error is None or result.error <= allowed_error(tol):
                return result
            results.append(result)
    if not results:
        raise refusals[True]
    return min(results, key=lambda result: result.error or 0.0)


def _scale_back(
    result: BackendResult, given: DenseEquation, scaled: DenseEquation, both: np.ndarray, tol: float
) -> None:
    """Turn the result for the `scaled` equation, whose X is `both` times larger, into `given`'s."""
    result.X = result.X / both
    residual = measure_residual(*given.AFQ, result.X)[0]
    if not residual.relative <= tol:
        # A residual that was negligible in the scaled equation need not be in the given one.
        X = refine(*given.AFQ, result.X, tol * residual.constant / 2)[0]
        error = scaled.error_of(X * both)
        if error <= max(result.error or 0.0, allowed_error(tol)):
            result.X, result.error, residual = X, error, measure_residual(*given.AFQ, X)[0]
        residual.require(tol)
    result.residual = residual.relative


def solve_dense(
    A: np.ndarray,
    F: np.ndarray,
    Q: np.ndarray,
    tol: float,
    guess: np.ndarray | None = None,
    error: float = 1.0,
) -> BackendResult:
    """The first candidate that passes the checks, or a `RiccatiError` that says why none does.

    The result needs an error estimate, unless X is proved to be within the relative `error`.
    """
    last_refusal = None
    goal = residual_goal(tol) * norm(Q)
    with np.errstate(all="ignore"):
        for method, X, steps in candidates(A, F, Q, goal, guess):
            try:
                X, refinements = refine(A, F, Q, X, goal)
                residual, is_bounded = verify_array(A, F, Q, X, tol, error)
            except RiccatiError as refusal:
                last_refusal = refusal
            except np.linalg.LinAlgError:
                continue
            else:
                stats = {"method": method, "iterations": steps + refinements}
                return BackendResult(X, residual, stats, needs_error_estimate=not is_bounded)
        raise diagnose(A, F, Q, last_refusal)


def candidates(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, goal: float, guess: np.ndarray | None = None
) -> Iterator[tuple[str, np.ndarray, int]]:
    """Unchecked approximations, each with its method and the steps that it took."""
    if guess is not None and len(A) <= WARM_SIZE:
        yield "newton", symmetric_part(guess), 0
    if has_closed_form(A, F):
        with suppress(np.linalg.LinAlgError):
            yield "closed form", closed_form(A, F[0, 0], Q, goal), 0
    if guess is not None and len(A) > WARM_SIZE:
        guess = symmetric_part(guess)
        if norm(residual_of(A, F, Q, guess)[0]) <= WARM_RESIDUAL * norm(Q):
            yield "newton", guess, 0
    with suppress(np.linalg.LinAlgError):
        yield "doubling", *doubling(A, F, Q)
    # SciPy reports a Hamiltonian that overflowed as a ValueError.
    with suppress(ValueError):
        yield "schur", schur_method(A, F, Q), 0
