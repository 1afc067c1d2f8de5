"""The linear systems σM − J of an implicit step, with no n × n array for a large plant."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab

from sdre.simulation.integrators.jacobian import loop_jacobian
from sdre.simulation.integrators.scales import Scales
from sdre.simulation.loop.closed_loop import ClosedLoop
from solvers.equation.constraints import Constraints
from solvers.matrices.convert import bandwidth_of, to_dense
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import Apply, Matrix
from solvers.matrices.scaling import placed, scaled

# Up to this size, a product with the inverse is quicker than any solve.
INVERTED_SIZE = 32
# Below this size or bandwidth, a factorisation is quicker than iterating.
ITERATED_SIZE, ITERATED_BAND = 4000, 32
# Iterating pays up to this condition number, and aims at this relative error.
MOST_CONDITION, ERROR = 150.0, 0.02
MOST_ITERATIONS = 60

# From σ to the solver for σM − J.
Linearised = Callable[[float], Apply]


class NewtonSystem:
    """A closed loop M x′ = rhs, as `BDF` needs it. Its vectors end with the cost."""

    def __init__(self, loop: ClosedLoop, scales: Scales) -> None:
        self._loop, self._scales = loop, scales
        self.times_mass, self.over_mass = loop.times_mass, loop.over_mass
        self._pencil: Pencil | None = None
        self.solver: Linearised | None = None

    def linearise(self, t: float, state: np.ndarray) -> None:
        """Compute J at this state, and with it the `solver`."""
        J, U, V = loop_jacobian(self._loop, t, state, self._scales.sizes)
        completion = self._loop.true_plant.completion
        if completion is not None and completion.constraints.is_redundant.any():
            J = J + placed(completion.constraints.pins, J.shape)
        # Each shift is used once, so no factor is kept; the band or the ordering is.
        pencil = self._pencil.with_A(J) if self._pencil else Pencil(J, self._mass(J), budget=0)
        self._pencil = pencil

        def factored(shift: float) -> Apply:
            solve = pencil.factor(shift).updated(-U, V).solve
            return solve if completion is None else partial(_along, completion.constraints, solve)

        def inverted(shift: float) -> Apply:
            inverse = identity / shift
            inverse[:-1, :-1] = factored(shift)(identity[:-1, :-1])
            return inverse.dot

        if len(U) <= INVERTED_SIZE:
            identity, self.solver = np.eye(len(U) + 1), inverted
            return
        solver_for: Linearised = factored
        is_large_mesh = len(U) >= ITERATED_SIZE and (bandwidth_of(J) or 0) > ITERATED_BAND
        if is_large_mesh and sp.issparse(J) and pencil.E is None and not U.size:
            solver_for = _iterated(J, self._scales.sizes, factored)
        self.solver = lambda shift: partial(_with_cost, solver_for(shift), shift)

    def _mass(self, J: Matrix) -> Matrix:
        size, masses = self._loop.size, self._loop.masses
        if not masses:
            return None
        ones = np.ones(size)
        for rows, _ in masses:
            ones[rows] = 0.0
        blocks = (placed(mass.E, (size, size), rows.start, rows.start) for rows, mass in masses)
        M = sum(blocks, sp.diags_array(ones, format="csr"))
        return to_dense(M) if isinstance(J, np.ndarray) else M


def _along(constraints: Constraints, solve: Apply, residual: np.ndarray) -> np.ndarray:
    """The change of x, which moves along the first constraints, from that of the plant's state."""
    size = constraints.E.shape[0]
    # The completed state obeys the constraints, so their residual is rounding.
    residual = residual.copy()
    residual[:size] -= constraints.null @ residual[:size]
    change = solve(residual)
    change[:size] = constraints.solve(constraints.E @ change[:size])
    return change


def _with_cost(solve: Apply, shift: float, residual: np.ndarray) -> np.ndarray:
    change = np.empty_like(residual)
    change[:-1], change[-1] = solve(residual[:-1]), residual[-1] / shift
    return change


def _iterated(J: sp.csr_array, sizes: np.ndarray, factored: Linearised) -> Linearised:
    """Solve by BiCGStab while σI − J is so diagonally dominant that its residual bounds its error.

    The unknowns are taken in units of their sizes, and the rows are divided by their diagonals.
    """
    diagonal = J.diagonal()
    beside = scaled(J - sp.diags_array(diagonal), 1 / sizes, sizes)
    radii = abs(beside) @ np.ones(len(sizes))

    def solver_for(shift: float) -> Apply:
        pivots = shift - diagonal
        margin = 1 - (radii / np.abs(pivots)).max()
        if not margin * MOST_CONDITION > 1:
            return factored(shift)
        matrix = LinearOperator(J.shape, lambda v: v - (beside @ v) / pivots, dtype=float)
        fallback = cache(lambda: factored(shift))

        def solve(rhs: np.ndarray) -> np.ndarray:
            scaled_rhs = rhs / (sizes * pivots)
            # SciPy's test for a breakdown is absolute, so the right side must be of size one.
            unit = np.abs(scaled_rhs).max() or 1.0
            if not np.isfinite(unit):
                return rhs
            answer, failed = bicgstab(
                matrix, scaled_rhs / unit, rtol=ERROR * margin, maxiter=MOST_ITERATIONS
            )
            return fallback()(rhs) if failed else answer * (unit * sizes)

        return solve

    return solver_for
