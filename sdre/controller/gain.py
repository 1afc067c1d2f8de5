"""The Riccati solution along a trajectory, with each solve warm-started from the last."""

from collections.abc import Callable

import numpy as np

from models.evaluation.plant import MANY_PRODUCTS
from models.evaluation.reduction import Reduction
from solvers.checks.diagnosis import describe_mode
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.operator import Matrix, norm, probes
from solvers.support.errors import RiccatiError

# From an equation, the last solution and the time to the next solution.
Law = Callable[[Equation, Solution | None, float], Solution]

# As a mode loses controllability, every equation still has a solution, but X grows like the inverse
# square of the input's effect on that mode. This much growth since the first state is refused.
DIVERGENCE = 1e6
# Up to this many inputs, or measurements, a whole gain is a thin array.
THIN = 64
# The accuracy of X in a Jacobian. An implicit integrator needs no more, and products are cheaper.
JACOBIAN_TOL = 1e-3


class Gain:
    """The latest problem and its solution. An equation that has not changed is not solved again.

    With `hold`, a failed solve leaves them as they were. A `timed` law depends on the time too.
    """

    def __init__(self, law: Law, hold: bool, timed: bool = False) -> None:
        self._law, self._hold, self._timed = law, hold, timed
        self.problem: Reduction | None = None
        self.solution: Solution | None = None
        self.held = 0
        self._last_usable: tuple[Reduction | None, Solution | None] | None = None
        self._t, self._stale, self._first_norm = 0.0, False, 0.0
        # Measured only when needed, since a product with X can cost as much as a solve.
        self._first: Solution | None = None

    def take_over(self, other: "Gain") -> None:
        """Start from another's solution, and hold it if the next solve fails."""
        self.problem, self.solution, self.held = other.problem, other.solution, other.held
        self._stale = True

    def update(self, problem: Reduction, t: float) -> None:
        last, equation = self.problem, problem.equation
        is_due = self._stale or (self._timed and t != self._t)
        if last is None or equation is not last.equation or is_due:
            fits = self.solution is not None and self.solution.X.shape[0] == equation.size
            try:
                solution = self._law(equation, self.solution if fits else None, t)
                self._first = self._first or solution
                if self._hold and not self._timed:
                    self._check_growth(equation, solution)
            except RiccatiError:
                if last is None or not self._hold:
                    raise
                self.held += 1
                return
            self.solution, self._t, self._stale = solution, t, False
        self.problem = problem

    def use(self, apply: Callable[..., np.ndarray], block: np.ndarray) -> np.ndarray:
        """`apply(problem, solution, block)`. An X that is computed on demand may fail only now."""
        try:
            image = apply(self.problem, self.solution, block)
        except RiccatiError:
            if self._last_usable is None or self._last_usable[1] is self.solution:
                raise
            self.problem, self.solution = self._last_usable
            self.held += 1
            return apply(self.problem, self.solution, block)
        if self._hold:
            self._last_usable = self.problem, self.solution
        return image

    @property
    def is_constant(self) -> bool:
        """Whether the equation will not change, so that a whole gain is worth computing once."""
        return self.problem is not None and self.problem.equation.products >= MANY_PRODUCTS

    def rough_X(self) -> Matrix:
        """X for a Jacobian. One that is computed on demand is then far cheaper to apply."""
        assert self.solution is not None
        return _rough(self.solution.X)

    def check_growth(self) -> None:
        """Raise a `RiccatiError` that names the mode, if the latest gain is running away."""
        if self.problem is not None and self.solution is not None and not self._timed:
            self._check_growth(self.problem.equation, self.solution)

    def _check_growth(self, equation: Equation, solution: Solution) -> None:
        image = _rough(solution.X) @ probes(equation.size, 2)  # Enough to find a complex pair.
        first = _rough((self._first or solution).X)
        self._first_norm = self._first_norm or norm(first @ probes(first.shape[0], 2))
        self._first_norm = self._first_norm or norm(image)
        if norm(image) <= DIVERGENCE * self._first_norm:
            return
        # What grows in X is the left eigenspace of the mode that is losing controllability.
        vectors, values, _ = np.linalg.svd(image, full_matrices=False)
        basis = vectors[:, values > values[0] * DIVERGENCE**-0.5]
        mass = basis if equation.E is None else equation.E @ basis
        modes = np.linalg.eigvals(np.linalg.solve(basis.T @ mass, basis.T @ (equation.A @ basis)))
        mode = complex(modes[modes.real.argmax()])
        raise RiccatiError(
            "the plant is ceasing to be stabilisable: the inputs are losing their effect on the "
            f"mode at eigenvalue {describe_mode(mode)}, and the gain grows without bound; add an "
            "input that acts on it, choose another A(y), or use hold_gain",
            mode,
        )


def _rough(X: Matrix) -> Matrix:
    return X.loosened(JACOBIAN_TOL) if hasattr(X, "loosened") else X
