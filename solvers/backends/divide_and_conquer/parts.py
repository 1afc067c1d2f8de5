"""The steps of a divide-and-conquer solve: a dense leaf, and the coupling of solved parts."""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from solvers.backends.dense.solver import solve_dense
from solvers.backends.divide_and_conquer.krylov import solve_low_rank
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.hss.node import Node, block_diagonal
from solvers.matrices.low_rank import Factors, eigen_factors
from solvers.matrices.operator import EPS, Apply, Matrix, norm
from solvers.support.errors import RiccatiError, StructureError
from solvers.support.threads import run_both, single_threaded

# The share of a node's error that compressing its right-hand side may take.
RIGHT_SIDE = 0.2
# From this size on, two halves are worth a thread each.
PARALLEL_SIZE = 700
# From this many entries in the right-hand side on, a correction gains from BLAS threads.
THREADED_WORK = 200_000


@dataclass
class Part:
    """A diagonal block of the equation, solved as if it stood alone.

    Attributes
    ----------
    solve
        Inverts (A − FX)ᵀ − σI, for the σ of the whole solve.
    defect
        The low-rank residual (W, d) of a block that has no stabilising solution alone. It is
        handed up until it reaches a block that has.
    speed, rounding
        The size of the closed loop, and the residual norm that rounding alone causes.
    rank
        The highest rank of any one correction in the block.
    """

    X: LinearOperator
    solve: Apply
    defect: Factors
    speed: float
    rounding: float
    rank: int = 0


@dataclass
class SolveContext:
    """What every node of one solve shares."""

    size: int
    goal: float
    levels: int
    shift: float
    threads: int
    max_rank: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    stop: threading.Event = field(default_factory=threading.Event)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def error(self, size: int, parts: Sequence[Part] = ()) -> float:
        """The residual that a node may leave. Those of all nodes add in squares, up to the goal."""
        share = self.goal * math.sqrt(size / (self.size * self.levels))
        return max(share, math.hypot(*(part.rounding for part in parts)))

    def both(self, size: int, first: Callable[[], Part], second: Callable[[], Part]) -> list[Part]:
        """Solve two halves, side by side while there are cores to spare."""
        if self.stop.is_set():
            raise InterruptedError
        if size >= PARALLEL_SIZE and self.threads * size >= 1.6 * self.size:
            return list(run_both(first, second, self.stop))
        return [first(), second()]

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        with self._lock:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started


def solve_leaf(A: np.ndarray, F: np.ndarray, Q: np.ndarray, context: SolveContext) -> Part:
    size = len(A)
    tol = min(max(context.error(size) / (norm(Q) or 1.0), EPS), 0.5)
    defect = np.zeros((size, 0)), np.zeros(0)
    with single_threaded():
        try:
            X = solve_dense(A, F, Q, tol).X
        except RiccatiError:
            if size == context.size:
                raise
            X, defect = _solve_regularised(A, F, Q, tol, context.shift)
        closed_loop = A - F @ X
    speed = float(np.linalg.norm(closed_loop, 1) * np.linalg.norm(closed_loop, np.inf)) ** 0.5
    speed = min(speed, norm(closed_loop))
    rounding = 4 * EPS * (norm(closed_loop) + norm(A)) * norm(X) / size**0.5
    # Clustered poles need no solves, so the closed loop is inverted on first use, and then freed.
    pending = [closed_loop]

    @functools.cache
    def inverse() -> np.ndarray:
        with single_threaded():
            return invert(pending.pop().T - context.shift * np.eye(size))

    basis = np.zeros((size, 0))
    leaf = HSSMatrix(Node(size, X, basis, basis))
    return Part(leaf, lambda block: inverse() @ block, defect, speed, rounding)


def _solve_regularised(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, tol: float, rate: float
) -> tuple[np.ndarray, Factors]:
    """Add inputs and outputs that make the block stabilisable and detectable on its own.

    Returns X, and the low-rank residual that this leaves in the block's true equation.
    """
    margin = 1e-6 * rate
    f = float(np.abs(F).max()) or rate**2 / (float(np.abs(Q).max()) or 1.0)
    projectors = []
    for matrix in (A.T, A):
        _, vectors, count = scipy.linalg.schur(matrix, sort=lambda real, _: real > -margin)
        projectors.append(vectors[:, :count])
    inputs, outputs = f**0.5 * projectors[0], rate / f**0.5 * projectors[1]
    X = solve_dense(A, F + inputs @ inputs.T, Q + outputs @ outputs.T, tol).X
    signs = np.repeat([1.0, -1.0], [inputs.shape[1], outputs.shape[1]])
    return X, (np.hstack([X @ inputs, outputs]), signs)


def couple(
    A: Matrix,
    F: Matrix,
    parts: Sequence[Part],
    X0: Matrix,
    solve: Apply,
    residual: Factors,
    add: Callable[[Factors, float], LinearOperator],
    context: SolveContext,
) -> Part:
    """Correct the block-diagonal X0 for the coupling between its parts.

    `solve` inverts the shifted, transposed closed loop of X0. The residual of X0 is the symmetric
    part of U Vᵀ for `residual` = (U, V). `add(δX, error)` returns X0 + δX within that error.
    """
    size = X0.shape[0]
    error = context.error(size, parts)
    W = block_diagonal([part.defect[0] for part in parts])
    d = np.concatenate([part.defect[1] for part in parts])
    U, V = np.hstack([residual[0], W * d]), np.hstack([residual[1], W])
    transposed = A.T
    nothing = np.zeros((size, 0)), np.zeros(0)
    max_basis = size if context.max_rank is None else 8 * context.max_rank

    def closed_loop(block: np.ndarray) -> np.ndarray:
        if context.stop.is_set():
            raise InterruptedError
        return transposed @ block - X0 @ (F @ block)

    with single_threaded(U.size < THREADED_WORK):
        with context.phase("low-rank"):
            right_side = eigen_factors(U, V, RIGHT_SIDE * error)
            try:
                correction = solve_low_rank(closed_loop, solve, F, right_side, error, max_basis)
                defect = nothing
            except RiccatiError as failure:
                if size == context.size or isinstance(failure, StructureError):
                    raise
                correction, defect = nothing, right_side
        speed = max(part.speed for part in parts)
        with context.phase("compression"):
            X = add(correction, error / (2 * speed))
    rounding = math.hypot(*(part.rounding for part in parts))
    W, d = correction
    solve = updated(solve, W, lambda block: -d[:, None] * (W.T @ (F @ block)))
    return Part(X, solve, defect, speed, rounding, max(len(d), *(part.rank for part in parts)))


def updated(solve: Apply, U: np.ndarray, project: Apply) -> Apply:
    """From a solver for M, one for M + U·project(·), by the Woodbury identity.

    The factors are computed on first use, since those of the root are seldom needed.
    """

    @functools.cache
    def factors() -> tuple[np.ndarray, np.ndarray]:
        solved = solve(U)
        return solved, invert(np.eye(U.shape[1]) + project(solved))

    def solve_updated(block: np.ndarray) -> np.ndarray:
        basis, core = factors()
        solved = solve(block)
        solved -= basis @ (core @ project(solved))
        return solved

    return solve_updated if U.shape[1] else solve


def invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse, or a nearby one if the shift hit an eigenvalue: it only steers a search."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.inv(matrix + 1e-8 * (norm(matrix) or 1.0) * np.eye(len(matrix)))
