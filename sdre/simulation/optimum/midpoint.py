"""A step of the implicit midpoint rule, σE(m − y) = g(m, u) with σ = 2/h, and its adjoint.

The step ends at 2m − y. The rule is stable on stiff plants, and takes the mass matrix as it is.
"""

import math
from collections.abc import Callable

import numpy as np

from sdre.simulation.optimum.problem import Problem, Step
from solvers.matrices.factorisations.factor import Factor
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import EPS, Apply, Matrix, norm

# A factor is made anew once an iteration with it contracts no faster than this. A sparse one
# costs as much as some tens of solves.
SLOW = 0.25
MOST_ITERATIONS, MOST_FACTORS = 30, 16
# Changes that stall within this multiple of the tolerance, with a new factor, are rounding.
NOISE = 1e3


class StepError(ArithmeticError):
    """A step's equation was not solved, as when the step is too long or the state has blown up."""


class Midpoint:
    """It keeps one factor of σE − J for each length of step, and iterates for the J at hand."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._pencil: Pencil | None = None
        self._factors: dict[str, Factor] = {}

    def middle(self, step: Step, y: np.ndarray, u: np.ndarray, guess: np.ndarray) -> np.ndarray:
        problem, shift = self._problem, 2 / step.h
        weights = 1 / (self._tolerance * problem.sizes + 100 * EPS * np.abs(y))

        def residual(middle: np.ndarray) -> np.ndarray:
            rhs = problem.plant.rhs(step.t, middle, u) + step.push
            return rhs - shift * problem.times_mass(middle - y)

        return self._iterate(
            guess,
            residual,
            lambda middle: problem.derivatives(step.t, middle, u)[0],
            lambda change, _: norm(change * weights) / len(y) ** 0.5,
            shift,
            transpose=False,
        )

    def adjoint(self, step: Step, J: Matrix, load: np.ndarray) -> np.ndarray:
        """(σE − J)⁻ᵀ load. The cost errs by the square of a gradient's error, so less will do."""
        problem, shift, transposed = self._problem, 2 / step.h, J.T
        share = self._tolerance**0.5
        return self._iterate(
            np.zeros(len(load)),
            lambda w: load + transposed @ w - shift * problem.times_mass(w, transpose=True),
            lambda _: J,
            lambda change, w: norm(change) / (share * norm(w) or 1.0),
            shift,
            transpose=True,
        )

    def factorise(self, J: Matrix, shift: float) -> Factor:
        known = self._pencil
        self._pencil = known.with_A(J) if known else Pencil(J, self._problem.plant.E, budget=0)
        return self._pencil.factor(shift)

    def _iterate(
        self,
        x: np.ndarray,
        residual: Apply,
        jacobian: Callable[[np.ndarray], Matrix],
        measure: Callable[[np.ndarray, np.ndarray], float],
        shift: float,
        transpose: bool,
    ) -> np.ndarray:
        """The simplified Newton method, until the `measure` of the error is at most one."""
        key, previous, is_fresh = f"{shift:.6e}", math.inf, False
        factor = self._factors.pop(key, None)
        for _ in range(MOST_ITERATIONS):
            if factor is None:
                factor, previous, is_fresh = self.factorise(jacobian(x), shift), math.inf, True
            change = factor.solve(residual(x), transpose)
            size = measure(change, moved := x + change)
            contraction = size / previous if previous < math.inf else 0.5
            is_noise = is_fresh and contraction > SLOW and previous <= NOISE and size <= NOISE
            if size * contraction <= 1 - contraction or size <= 1 or is_noise:
                self._factors[key] = factor
                if len(self._factors) > MOST_FACTORS:
                    del self._factors[next(iter(self._factors))]
                return moved
            if not math.isfinite(size):
                break
            if previous < math.inf and contraction > SLOW:
                factor = None
            x, previous = moved if contraction < 1 else x, size
        raise StepError(f"the midpoint rule has no solution for a step of {2 / shift:.3g}")
