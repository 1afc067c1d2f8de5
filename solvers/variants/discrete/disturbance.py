"""The held design where a cross term makes modes on the imaginary axis unobservable.

Such a mode costs nothing only while the input follows it, which a held input can do for a constant
but not for a ramp or a sinusoid. If the mode is uncontrollable too, it is a persistent disturbance
whose ripple costs something in every period. The gain is then the limit of the finite horizons':
feedback for the rest of the plant, and the feedforward that makes the ripple cheapest.

X leaves out the ripple's endless cost.
"""

import time

import numpy as np
import scipy.linalg

from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.equation.state import HiddenModes
from solvers.matrices.operator import norm, symmetric_part
from solvers.transforms.dense_balancing import (
    BalancedPlant,
    balanced_plant,
    solve,
    without_cross_term,
)
from solvers.variants.discrete.dare import solve_stage
from solvers.variants.discrete.diagnosis import NEAR_CIRCLE
from solvers.variants.discrete.stage import Stage, held_stage
from solvers.variants.strong.modes import DAMPING
from solvers.variants.strong.search import HIDDEN, unreachable


def solve_with_disturbance(
    equation: Equation, modes: HiddenModes, period: float, tol: float, integrals: int
) -> Solution:
    """The held design, given the modes that the continuous design leaves alone."""
    started, plant = time.perf_counter(), balanced_plant(equation)
    T, inverse, size = _disturbances_last(plant)
    both = scipy.linalg.block_diag(T, np.eye(len(plant.inputs)))
    split = plant._replace(A=inverse @ plant.A @ T, B=inverse @ plant.B, W=both.T @ plant.W @ both)
    split.A[size:, :size] = split.B[size:] = 0.0
    V = inverse @ (modes.V / plant.states[:, None])
    rest = _leading(split, size)

    # Damping a motion that costs nothing leaves the gain as it is.
    undisturbed = V[:size] @ np.linalg.qr(V[size:].T, "complete")[0][:, len(T) - size :]
    free, rates = _holdable(rest, undisturbed, max(HIDDEN * modes.rate, NEAR_CIRCLE / period))
    stage = held_stage(split, period, slice(size - integrals, size))
    shrinking = np.expm1(-DAMPING * modes.rate * period)
    stage.change[:size, :size] += shrinking * free @ scipy.linalg.expm(rates * period) @ free.T

    kept = np.r_[:size, len(T) : len(both)]
    inner = Stage(stage.change[:size, :size], stage.B[:size], stage.W[np.ix_(kept, kept)])
    if len(rates) < size:
        solution = solve_stage(rest, inner, tol, None, started)
    else:  # Every motion is free, so there is no equation left.
        stats = {"method": "none", "iterations": 0, "seconds": time.perf_counter() - started}
        solution = Solution(np.zeros((size, size)), 0.0, "dense", stats)
    P = _with_feedforward(stage, solution.X)
    # The disturbances' own block has no limit. It is set to make the unobservable motion free.
    motion = V @ np.linalg.pinv(V[size:], 0.0)
    P[size:, size:] = -symmetric_part(motion.T @ P @ motion)
    K = stage.gain(P) @ inverse
    P = symmetric_part(inverse.T @ P @ inverse)
    return plant.solution(P, K, solution.residual, solution.stats)


def _disturbances_last(plant: BalancedPlant) -> tuple[np.ndarray, np.ndarray, int]:
    """T and T⁻¹ for y = T[x; d], where nothing drives d but d itself, and the size of x."""
    identity = np.eye(len(plant.A))
    modes = unreachable(*without_cross_term(plant.A, plant.B, plant.W))
    if modes is None:
        return identity, identity, len(identity)
    others = np.delete(identity, modes.pivots, axis=0)
    inverse = np.concatenate([others, modes.V.T])
    return np.linalg.inv(inverse), inverse, len(others)


def _leading(plant: BalancedPlant, size: int) -> BalancedPlant:
    """The plant of the first states alone, with no scaling left to undo."""
    kept = np.r_[:size, len(plant.A) : len(plant.W)]
    W, inputs = plant.W[np.ix_(kept, kept)], np.ones(len(plant.inputs))
    return BalancedPlant(plant.A[:size, :size], plant.B[:size], W, np.ones(size), inputs, None)


def _holdable(plant: BalancedPlant, V: np.ndarray, slow: float) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the motions in V that need a constant input, and their A.

    An input counts as constant if its relative rate of change is at most `slow`.
    """
    size, basis = len(V), np.linalg.qr(V)[0]
    cross = solve(plant.W[size:, size:], plant.W[size:, :size])
    rates = basis.T @ (plant.A - plant.B @ cross) @ basis
    input_rates, steady = cross @ basis @ rates / (norm(cross) or 1.0), np.eye(len(rates))
    # Each pass drops the directions whose input changes, or that lead to one that was dropped.
    for _ in rates:
        moved = rates @ steady
        escape = np.concatenate([input_rates @ steady, moved - steady @ (steady.T @ moved)])
        _, sizes, directions = np.linalg.svd(escape)
        steady = steady @ directions[sizes <= slow].T
    return basis @ steady, steady.T @ rates @ steady


def _with_feedforward(stage: Stage, X: np.ndarray) -> np.ndarray:
    """X with the block that couples x to the disturbances, from a Sylvester equation."""
    size = len(X)
    P = np.pad(X, (0, len(stage.B) - size))
    if 0 < size < len(P):
        K = stage.gain(P)
        loop, drift = (stage.change - stage.B @ K)[:size, :size], stage.change[size:, size:]
        back = np.linalg.inv(np.eye(len(drift)) + drift)
        constant = stage.increase(P, K)[:size, size:] @ back
        P[:size, size:] = scipy.linalg.solve_sylvester(loop.T, drift @ back, -constant)
        P[size:, :size] = P[:size, size:].T
    return P
