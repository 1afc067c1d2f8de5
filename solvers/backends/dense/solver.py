"""Try the dense methods from the quickest to the most robust."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from solvers.backends.dense.diagnosis import diagnose
from solvers.backends.dense.direct import closed_form, doubling, has_closed_form, schur_method
from solvers.backends.dense.mass import Frame, residual_with_mass
from solvers.backends.dense.newton import refine
from solvers.base import Checked, Estimate, Solver
from solvers.checks.accuracy import NEGLIGIBLE, allowed_error
from solvers.checks.dense import measure_residual, residual_of, verify_array
from solvers.checks.statewise import Arrays
from solvers.checks.warm_start import ACCURACY
from solvers.equation.actuation import SMALL
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import EPS, norm, symmetric_part
from solvers.support.errors import RiccatiError, StructureError
from solvers.support.memory import require_memory
from solvers.support.threads import single_threaded

# How many n×n arrays are alive at the peak.
WORKSPACE = 16
# BLAS starts no threads below this range, and gains from them above it.
ONE_THREAD = range(17, 400)
# Up to this size Newton from any guess is cheap; above it, the guess must be this good.
WARM_SIZE = 16
WARM_RESIDUAL = 1e-3
# Above this size a solve takes so many minutes that it should be asked for by name.
LARGE = 5000
# Balancing that moves no two units further apart than this is not worth it.
MILD = 8


@dataclass(frozen=True, kw_only=True)
class DenseSolver(Solver):
    """Any equation that has a stabilising solution, in O(n³) time and O(n²) memory.

    F and Q need only be symmetric. The closed form (A symmetric, F a multiple of I) or doubling
    gives X, with a balanced Schur method behind them; Newton–Kleinman steps refine it.

    Parameters
    ----------
    tol
        The largest relative residual accepted. X is refined beyond it where that is cheap.
    """

    name: ClassVar[str] = "dense"
    least_seconds: ClassVar[tuple[float, float]] = (0.0, 0.0)
    is_general: ClassVar[bool] = True
    takes_E: ClassVar[bool] = True
    follows: ClassVar[bool] = True

    def _estimate(self, equation: Equation) -> Estimate:
        size = equation.size
        if size > LARGE:
            raise StructureError(f"at n = {size}, solver 'dense' runs only if you name it")
        seconds = 2e-4 + 4e-9 * size**3
        return Estimate(seconds, f"n = {size} is small" + (" enough" if size > SMALL else ""))

    def _solve(self, equation: Equation, guess: Solution | None) -> Checked:
        require_memory(
            WORKSPACE * 8 * equation.size**2,
            f"solver 'dense' at n = {equation.size}",
            "use solver 'auto' or a structured one",
        )
        with single_threaded(equation.size in ONE_THREAD):
            start = None if guess is None else to_dense(guess.X)
            mass = equation.coefficients.mass
            if mass is None:
                return solve_accurately(Arrays.of(equation), self.tol, start)
            frame = equation.coefficients.derived("frame", lambda: Frame.of(mass))
            start = None if start is None else frame.inward(start)
            found = solve_accurately(frame.arrays(equation), self.tol, start)
            found.X, found.K = frame.outward(found.X), frame.gain(equation, found.X)
            found.residual = residual_with_mass(equation, found.X)
        if found.residual > self.tol or found.error is not None:
            # The rounding of E's entries alone moves X by this much.
            found.error = (found.error or 0.0) + EPS * frame.condition
        return found


def solve_accurately(given: Arrays, tol: float, guess: np.ndarray | None = None) -> Checked:
    """The solution, right for every state or with its error: in the given or in balanced units."""
    answers: list[Checked] = []
    refusals: dict[bool, RiccatiError] = {}
    with np.errstate(all="ignore"):
        for balance in (False, True) if given.has_even_weights() else (True, False):
            try:
                found = (_solve_balanced if balance else _solve_polished)(given, tol, guess)
            except RiccatiError as error:
                refusals[balance] = error
                continue
            if found.error is None or found.error <= allowed_error(tol):
                return found
            answers.append(found)
    if not answers:
        raise refusals[True]
    return min(answers, key=lambda found: found.error or 0.0)


def _solve_balanced(given: Arrays, tol: float, guess: np.ndarray | None) -> Checked:
    d = given.balancing()
    # Nearly equal units are left equal, which keeps the symmetry that the closed form needs.
    d = np.full_like(d, d.max()) if d.max() <= MILD * d.min() else d
    both = np.outer(d, d)
    found = _solve_polished(given.in_units(d), tol, None if guess is None else guess * both)
    found.X = found.X / both
    residual = measure_residual(*given.AFQ, found.X)[0]
    if not residual.relative <= tol:
        # What was negligible in those units need not be in the user's.
        X = refine(*given.AFQ, found.X, tol * residual.constant / 2)[0]
        error = given.in_units(d).error_of(X * both)
        if error <= max(found.error or 0.0, allowed_error(tol)):
            found.X, found.error, residual = X, error, measure_residual(*given.AFQ, X)[0]
        residual.require(tol)
    found.residual = residual.relative
    return found


def _solve_polished(arrays: Arrays, tol: float, guess: np.ndarray | None) -> Checked:
    found = solve_dense(*arrays.AFQ, tol, guess, allowed_error(tol))
    if found.doubtful:
        X, found.error = arrays.polished(found.X, min(tol, NEGLIGIBLE))
        if X is not found.X:
            found.X, found.residual = X, verify_array(*arrays.AFQ, X, tol)[0]
    return found


def solve_dense(
    A: np.ndarray,
    F: np.ndarray,
    Q: np.ndarray,
    tol: float,
    guess: np.ndarray | None = None,
    error: float = 1.0,
) -> Checked:
    """The stabilising solution, `doubtful` unless proved within `error`; or why there is none."""
    verdict = None
    goal = min(tol / 2, ACCURACY) * norm(Q)
    with np.errstate(all="ignore"):
        for method, X, steps in candidates(A, F, Q, goal, guess):
            try:
                X, refinements = refine(A, F, Q, X, goal)
                residual, bounded = verify_array(A, F, Q, X, tol, error)
            except RiccatiError as refusal:
                verdict = refusal
            except np.linalg.LinAlgError:
                continue
            else:
                stats = {"method": method, "iterations": steps + refinements}
                return Checked(X, residual, stats, doubtful=not bounded)
        raise diagnose(A, F, Q, verdict)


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
