"""K δX + δX Kᵀ − δX F δX + W diag(d) Wᵀ = 0, for a d of any sign, by an extended Krylov method.

This is Algorithm 1 of Massei and Saluzzi.
"""

import math
from contextlib import suppress

import numpy as np

from solvers.backends.dense.direct import has_closed_form
from solvers.backends.dense.refinement import refine, solve_near
from solvers.backends.dense.solver import candidates
from solvers.backends.divide_and_conquer.subspace import Subspace, principal_directions
from solvers.matrices.low_rank import Factors, count_kept
from solvers.matrices.lyapunov import SMITH_SIZE
from solvers.matrices.operator import EPS, Apply, Matrix, norm
from solvers.support.errors import RiccatiError, StructureError

# Shares of the error allowed: the Galerkin residual, and the truncation of its solution.
GALERKIN, TRUNCATION = 0.7, 0.5
# Residual directions that together weigh less than this share are not followed.
DROPPED = 0.25
# A projected solve costs the cube of the basis size, so let that grow by this much in between.
LEAST_GROWTH, MOST_GROWTH = 0.06, 0.5
# So many checks in a row without a projected solution, or without progress, end the search.
MAX_STALLED = 10
# The residual is sketched with this many more columns than its expected rank.
OVERSAMPLING = 12
# Below this relative residual, Newton steps from the last projected solution beat a fresh solve.
WARM_START_RESIDUAL = 1e-2
# A projected closed loop this near a multiple of I needs no solves.
CLUSTERED = 0.1


def solve_low_rank(
    K: Apply, solve: Apply, F: Matrix, right_side: Factors, error: float, max_basis: int
) -> Factors:
    """The stabilising δX as (W, d), to a residual norm of `error`.

    K is the transposed closed loop, and `solve` inverts K − σI for some σ. The space grows by
    products and solves in turn. Only `K` enters the residual, so an inexact or nearly singular
    `solve` costs steps but no accuracy.
    """
    W, d = right_side
    if not len(d):
        return right_side
    rng = np.random.default_rng(0)
    space = Subspace(K, F)
    space.extend(W)
    directions = None
    start = space.V.T @ W
    constant = (start * d) @ start.T
    least, next_steps, stalled, previous = math.inf, 0, 0, None
    guess, is_clustered, width = None, False, math.ceil(1.2 * len(d)) + OVERSAMPLING

    while stalled < MAX_STALLED and len(space) <= max_basis:
        for _ in range(next_steps):
            directions = space.frontier() if directions is None else directions
            if not is_clustered:
                space.extend(solve(directions))
            space.extend(directions)
            directions = None
        Y, inside = _solve_projected(space, constant, error, guess)
        stalled, steps, next_steps = stalled + 1, next_steps, 1
        if Y is None:
            # A mode that is uncontrollable in this space may be controllable in a larger one.
            directions, is_clustered = space.frontier(), False
            if not directions.shape[1]:
                break
            continue

        # Outside the space, the residual is EYVᵀ and its transpose, where E = KV − VT.
        floor = 4 * EPS * norm(space.T) * norm(Y) / len(space) ** 0.5
        probes = rng.standard_normal((len(space), width)) / width**0.5
        sketch = space.outside_image(2**0.5 * (Y @ probes if width < len(space) else Y))
        residual = math.hypot(norm(sketch), inside)
        if residual <= max(GALERKIN * error, floor):
            return _truncated(space, Y, TRUNCATION * error)

        directions, _ = principal_directions(sketch, 0.0, DROPPED * error)
        del sketch
        width = math.ceil(1.2 * min(len(d), directions.shape[1])) + OVERSAMPLING
        is_clustered = _has_clustered_poles(space.T - Y @ space.F)
        if residual < 0.8 * least:
            least, stalled = residual, 0
        if previous is not None and residual < previous:
            to_go = steps * math.log(residual / error) / math.log(previous / residual)
            doubling = len(space) / (2 * max(directions.shape[1], 1))
            next_steps = math.ceil(
                min(max(0.6 * to_go, LEAST_GROWTH * doubling), MOST_GROWTH * doubling)
            )
        previous, guess = residual, Y if residual <= WARM_START_RESIDUAL * norm(constant) else None

    if len(space) > max_basis:
        raise StructureError(
            f"the coupling between two parts needs a Krylov space above {max_basis} columns, so X "
            "has too little low-rank structure; raise max_rank, or use solver 'dense'"
        )
    raise RiccatiError(
        "the equation for the coupling between two parts has no stabilising solution that the "
        "Krylov method can find; solver 'dense' can tell whether the plant is stabilisable"
    )


def _has_clustered_poles(closed_loop: np.ndarray) -> bool:
    """Whether all poles are so alike that a solve finds nothing that a product does not."""
    mean = np.trace(closed_loop) / len(closed_loop)
    return norm(closed_loop - mean * np.eye(len(closed_loop))) < CLUSTERED * norm(closed_loop)


def _solve_projected(
    space: Subspace, constant: np.ndarray, error: float, guess: np.ndarray | None
) -> tuple[np.ndarray | None, float]:
    """The solution of the projected equation and its residual norm, or None if it has none."""
    A, F = space.projected()
    Q = np.pad(constant, (0, len(space) - len(constant)))
    goal = error / 4

    def residual(Y: np.ndarray) -> float:
        half = Y @ (A - F @ Y / 2)
        return norm(half + half.T + Q)

    if guess is not None and len(A) > SMITH_SIZE and not has_closed_form(A, F):
        with suppress(np.linalg.LinAlgError):
            Y = solve_near(A, F, Q, np.pad(guess, (0, len(A) - len(guess))), goal)
            if Y is not None:
                return Y, residual(Y)
    for _, Y, _ in candidates(A, F, Q, goal):
        with suppress(np.linalg.LinAlgError):
            if not (size := residual(Y)) <= goal:
                Y = refine(A, F, Q, Y, goal)[0]
                size = residual(Y)
            if size <= max(goal, 1e-10 * norm(Q)):
                return Y, min(size, goal)
    return None, math.inf


def _truncated(space: Subspace, Y: np.ndarray, error: float) -> Factors:
    """Drop the eigenpairs of VYVᵀ that the residual misses least."""
    values, vectors = np.linalg.eigh(Y)
    closed_loop = space.T - Y @ space.F
    effects = 2 * np.abs(values) * np.linalg.norm(closed_loop @ vectors, axis=0)
    order = np.argsort(-effects)
    kept = order[: count_kept(effects[order], error)]
    return space.V @ vectors[:, kept], values[kept]
