"""Options, input checks and reordering of the nested-dissection solver."""

import time
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from solvers.backends.dissection.ordering import SEPARATOR_FACTOR, Ordering
from solvers.backends.dissection.recursion import dissect
from solvers.backends.divide_and_conquer.driver import solve_checked, still_solves
from solvers.backends.divide_and_conquer.parts import Part, SolveContext
from solvers.base import BackendResult, CostEstimate, Solver
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution, backend_state
from solvers.matrices.convert import diagonal_of, to_sparse
from solvers.matrices.operator import Apply, Matrix, SymmetricOperator
from solvers.support.arguments import check_count
from solvers.support.errors import StructureError
from solvers.support.memory import require_memory

# The peak memory, in columns of n numbers for each state on the top separator.
WORKSPACE = 60
# No mesh has more entries a row.
MESH_ROW = 40


@dataclass(frozen=True, kw_only=True)
class DissectionSolver(Solver):
    """Nested dissection (Massei and Saluzzi, Algorithm 4), in O(n²) time and O(n^1.5) memory.

    For a sparse A whose graph is a mesh in the plane, of any shape and numbering, with diagonal F
    and Q. A may be non-symmetric and unstable.

    The graph must have a separator of at most 6√n vertices. A guess is returned if it still passes
    the checks, and its ordering is reused. `stats` holds `rank`, `depth`, the size of the top
    `separator`, and `phases`: the seconds of each phase.

    Parameters
    ----------
    tol : float, optional
        The largest relative residual accepted.
    depth : int, optional
        Levels of separators below the first; `hss` solves the parts that remain. By default, as
        many as make every part a leaf, which is the fastest.
    leaf_size : int, optional
        Parts up to this size are solved densely.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.
    StructureError
        From `solve`, if A is not such a mesh, or F or Q is not diagonal.

    Examples
    --------
    Diffusion on a grid of 12 × 12 points:

    >>> import scipy.sparse as sp
    >>> import sdre
    >>> line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(12, 12))
    >>> solver = sdre.DissectionSolver(leaf_size=80)
    >>> solution = sdre.solve_care(sp.kronsum(line, line), B=1.0, Q=1.0, solver=solver)
    >>> bool(solution.residual < 1e-8)
    True
    """

    name: ClassVar[str] = "dissection"
    least_seconds: ClassVar[tuple[float, float]] = (0.0, 3e-4)
    rescales: ClassVar[bool] = True
    depth: int | None = None
    leaf_size: int = 400

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("leaf_size", self.leaf_size)
        if self.depth is not None:
            check_count("depth", self.depth, 0)

    def _estimate(self, equation: Equation) -> CostEstimate:
        _coefficients(equation)
        size, pattern = equation.size, equation.structure
        if pattern.row_entries > MESH_ROW or pattern.front > SEPARATOR_FACTOR * size**0.5:
            raise StructureError("dissection needs a mesh-like A, with small separators")
        seconds = 3e-5 * size * max(pattern.front, min(size**0.5, 25))
        # A mesh in space has wider separators than one in the plane, and higher ranks with them.
        seconds *= max(1.0, pattern.front**2 / size)
        return CostEstimate(seconds, "A is sparse with small separators, and F and Q are diagonal")

    def _solve(self, equation: Equation, guess: Solution | None) -> BackendResult:
        started = time.perf_counter()
        A, f, q = _coefficients(equation)
        ordering = backend_state(guess, Ordering)
        if unchanged := still_solves(self, equation, guess):
            return unchanged
        if ordering is None or not ordering.fits(A, self.depth, self.leaf_size):
            ordering = Ordering(A, self.depth, self.leaf_size)
        order, region = ordering.permutation, ordering.root
        require_memory(
            WORKSPACE * 8 * equation.size * region.separator,
            f"solver 'dissection' at n = {equation.size}",
            "use a coarser mesh, or solver 'matrix_free' if the plant is self-adjoint",
        )
        A = A[order][:, order]
        seconds, rank = time.perf_counter() - started, 0

        def solve(context: SolveContext) -> Part:
            nonlocal rank
            root = dissect(A, f[order], q[order], region, self.leaf_size, context)
            rank = root.rank
            root.X = SymmetricOperator(equation.size, _unpermuted(root.X.__matmul__, order))
            root.solve = _unpermuted(root.solve, order)
            return root

        found = solve_checked(equation, self.tol, self.leaf_size, solve)
        found.stats["phases"]["ordering"] = seconds
        found.stats.update(rank=rank, depth=max(region.depth, 0), separator=region.separator)
        found.state = ordering
        return found


def _coefficients(equation: Equation) -> tuple[Matrix, np.ndarray, np.ndarray]:
    A, f, q = to_sparse(equation.A), diagonal_of(equation.F), diagonal_of(equation.Q)
    if A is None:
        raise StructureError("dissection needs a sparse A; use solver 'hss' or 'dense'")
    if f is None or q is None:
        raise StructureError(
            f"dissection needs a diagonal {'F' if f is None else 'Q'}, stored as a scalar, an "
            "array or a sparse matrix; use solver 'hss' or 'dense'"
        )
    return A, f, q


def _unpermuted(apply: Apply, order: np.ndarray) -> Apply:
    inverse = np.argsort(order)
    return lambda block: apply(block[order])[inverse]
