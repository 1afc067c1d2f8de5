"""The projection solver, and the X that it returns."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from solvers.backends.projection.system import Coordinates, OptimalitySystem
from solvers.backends.projection.workspace import Workspace
from solvers.backends.sparsity import frequency_to_damping
from solvers.base import BackendResult, CostEstimate, Solver
from solvers.equation.actuation import SMALL
from solvers.equation.coefficients import spans_widely
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution, SolverState, backend_state
from solvers.equation.state import Scaling
from solvers.matrices.convert import to_sparse
from solvers.matrices.operator import Operator, probes
from solvers.matrices.scaling import row_norms
from solvers.support.errors import InputError, StructureError
from solvers.transforms.chain import Transform
from solvers.transforms.second_order import find_second_order, second_order_step
from solvers.transforms.standard_form import with_mass

# The smallest error that is worth asking for.
LEAST_TOL = 1e-13
# The cost of a product. After the first few, the basis is good and a product costs only a share.
FACTORISATIONS, SOLVES, PRODUCT_SECONDS = 10, 1000, 0.1
FIRST_PRODUCTS, LATER_SHARE = 5, 0.2
# So many thin inputs double the cost of a product, since each brings a path of its own.
DOUBLING_INPUTS = 32
# Up to this size, even a full block is factorised in a second or so.
FULL_FRONT = 2000
# With few inputs, a plant that oscillates costs so many more solves for each input, times its
# ratio of frequency to damping.
OSCILLATION_SOLVES = 100
# Beyond these ratios, for many inputs and for few, a product may stall. Any other backend comes
# first then.
LIGHT_DAMPING, STALL_COST = (30.0, 1000.0), 1e3
# Equations whose fastest rates differ by more than this factor share no basis.
NEARBY = 10.0


@dataclass(frozen=True, kw_only=True)
class ProjectionSolver(Solver):
    """X as an operator that does its work when applied, for any sparse A and E.

    Xy is the first costate of the optimal path from y, which stays near a small subspace. The
    equation is projected on a basis that grows until it holds that path. If that stalls, a plant
    with few inputs goes on to Newton–Kleinman on its gain, and any other to the sign function of
    its Hamiltonian. A product can raise `RiccatiError`. Pass the last solution as the guess to keep
    the method, its basis and its factorisations.

    A second-order plant is projected in that form. Declare it by the equation's `positions`, or it
    is guessed from rows that say T q′ = T v. `stats` holds the `method` that the solve ended on,
    with its `rank`, `iterations` or `nodes`; `factorisations`; and `second_order`, if that form was
    "declared" or "guessed".

    Parameters
    ----------
    tol : float, optional
        The largest estimated relative error of each product X @ y, column by column.

    Raises
    ------
    InputError
        If `tol` is out of range.
    RiccatiError
        From `solve` or from a product with X, if the equation does not suit or `tol` is not
        reached.

    Examples
    --------
    Far from the ends, convection and diffusion leave a uniform state alone, so there Xy = √Q y:

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import sdre
    >>> A = sp.diags([1.3, -2.0, 0.7], [-1, 0, 1], shape=(300, 300))
    >>> X = sdre.solve_care(A, B=1.0, Q=4.0, solver=sdre.ProjectionSolver()).X
    >>> print((X @ np.ones(300))[150].round(4))
    2.0
    """

    name: ClassVar[str] = "projection"
    takes_E: ClassVar[bool] = True
    takes_S: ClassVar[bool] = True
    least_seconds: ClassVar[tuple[float, float]] = (PRODUCT_SECONDS, 0.0)

    def transform_for(self, equation: Equation, state: SolverState) -> Transform:
        transform = super().transform_for(equation, state)
        transform.second_order = find_second_order(transform.equation, state.second_order)
        transform.add(second_order_step(transform.equation, transform.second_order))
        return transform

    def _solve(self, equation: Equation, guess: Solution | None) -> BackendResult:
        _require_entries(equation)
        state = ProjectionState.of(equation, backend_state(guess, ProjectionState))
        X = ProjectedX(equation, max(self.tol, LEAST_TOL), state)
        stats = state.workspace.prepare(state.system, X.tol)
        if state.workspace.coordinates.pairs is not None:
            stats["second_order"] = "declared" if equation.positions else "guessed"
        return BackendResult(X, X.tol, stats, state)

    def _row_error(
        self,
        equation: Equation,
        result: BackendResult,
        earlier: float | None,
        scaling: Scaling | None,
    ) -> float | None:
        """A product is accurate in norm, so a row loses as many digits as it is small."""
        if not isinstance(result.state, ProjectionState):  # A subclass has made X in its own way.
            return super()._row_error(equation, result, earlier, scaling)
        scale, tol = result.state.workspace.coordinates.scale, max(self.tol, LEAST_TOL)
        if earlier is not None or not spans_widely(equation.coefficients.q * scale**2):
            return earlier
        # A second X does the work, so that the basis of X does not fill up with random vectors.
        second = with_mass(ProjectedX(equation, tol), equation.coefficients.mass)
        rows = scale * row_norms(second @ (scale[:, None] * probes(equation.size, 4)))
        least = rows[(equation.coefficients.q > 0) & (rows > 0)].min(initial=np.inf)
        return tol * float(np.sqrt(np.mean(rows**2)) / least)

    def _estimate(self, equation: Equation) -> CostEstimate:
        _require_entries(equation)
        pattern, products, size = equation.structure, equation.products, equation.size
        if pattern.row_entries > size / 4 or pattern.front > max(size / 3, FULL_FRONT):
            raise StructureError("projection needs sparse factors, but those of A would be full")
        inputs = size if equation.B is None else equation.B.shape[1]
        product = PRODUCT_SECONDS + SOLVES * pattern.solve_seconds
        seconds, is_thin = FACTORISATIONS * pattern.factor_seconds, inputs <= SMALL
        # If the gain of a few inputs will serve every use, only what they excite counts.
        ratio = frequency_to_damping(equation, equation.B if is_thin and products > 1 else None)
        if is_thin:
            # One product for each input gives the whole gain, which any later use takes.
            products = 1 + inputs / DOUBLING_INPUTS if products == 1 else max(inputs, 2)
            seconds += OSCILLATION_SOLVES * ratio * inputs * pattern.solve_seconds
        elif products > FIRST_PRODUCTS:
            products = FIRST_PRODUCTS + LATER_SHARE * (products - FIRST_PRODUCTS)
        seconds += product * products
        seconds *= STALL_COST if ratio > LIGHT_DAMPING[is_thin] else 1.0
        return CostEstimate(seconds, "A is sparse, and X is needed only in products")


def _require_entries(equation: Equation) -> None:
    E = equation.E
    if to_sparse(equation.A) is None or (E is not None and to_sparse(E) is None):
        raise StructureError(
            "projection needs the entries of a sparse A and E; use 'hss' or 'dense' for operators "
            "and full arrays"
        )


class ProjectionState(NamedTuple):
    """The workspace of a trajectory, and one equation in that workspace's coordinates."""

    workspace: Workspace
    system: OptimalitySystem

    @classmethod
    def of(cls, equation: Equation, earlier: "ProjectionState | None") -> "ProjectionState":
        """With the workspace of the `earlier` equation if that is near, and else a new one."""
        if earlier and earlier.workspace.coordinates.mass is equation.coefficients.mass:
            system = OptimalitySystem(equation, earlier.workspace.coordinates)
            if earlier.system.speed / NEARBY <= system.speed <= NEARBY * earlier.system.speed:
                return cls(earlier.workspace, system)
        coordinates = Coordinates(equation)
        return cls(Workspace(coordinates), OptimalitySystem(equation, coordinates))


class ProjectedX(Operator):
    """The stabilising solution of `equation`. Every product is checked against that equation."""

    is_symmetric = True

    def __init__(
        self, equation: Equation, tol: float, state: ProjectionState | None = None
    ) -> None:
        super().__init__(equation.size)
        self._equation, self.tol = equation, tol
        self._state = state or ProjectionState.of(equation, None)

    def loosened(self, tol: float) -> "ProjectedX":
        """The same X with cheaper products, which share this one's basis."""
        state = ProjectionState.of(self._equation, self._state)
        return ProjectedX(self._equation, max(tol, self.tol), state)

    def _apply(self, block: np.ndarray) -> np.ndarray:
        if not np.isfinite(block).all():
            raise InputError("X can be applied to finite numbers only")
        workspace, system = self._state
        image, largest = np.zeros(block.shape), np.abs(block).max(axis=0)
        if (live := largest > 0).any():
            scaled_block = block[:, live] / largest[live]
            image[:, live] = workspace.apply(system, scaled_block, self.tol) * largest[live]
        return image

    def __reduce__(self) -> tuple[object, ...]:
        return ProjectedX, (self._equation, self.tol)
