"""Find an equilibrium at which the outputs C y have given values."""

from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from models.evaluation.equilibria.allocation import Allocation, Bounds
from models.evaluation.equilibria.targets import SetPoint
from models.evaluation.equilibria.trim import (
    AS_GIVEN,
    CONVERGED,
    FREE_WEIGHT,
    HALVINGS,
    INPUT_WEIGHT,
    ITERATIONS,
    SOLVED,
    EquilibriumSearch,
    linearised,
    shortest,
)
from models.evaluation.least_squares import RANK
from models.evaluation.plant import DENSE_STATES, Plant
from solvers.matrices.operator import norm
from solvers.support.errors import InputError, PlantError, SingularError


def with_outputs(y: np.ndarray, C: np.ndarray, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The states nearest to the rows of y, in units of `scale`, that have these outputs."""
    rows = np.abs(C) @ scale
    return y + (values - y @ C.T) / rows @ np.linalg.pinv(C * scale / rows[:, None]).T * scale


def output_equilibrium(
    plant: Plant,
    C: np.ndarray,
    value: np.ndarray,
    guesses: list[np.ndarray],
    bounds: Bounds | None,
    name: str,
) -> np.ndarray:
    """The state, by Newton's method from each guess in turn. An output that is NaN is free.

    If there are more inputs than outputs, it is the one held at the least uᵀRu within the bounds.
    """
    is_free, is_given = np.ones(plant.size, bool), ~np.isnan(value)
    if not is_given.any():
        raise InputError(f"{name}'s value must give at least one output")
    C, value = C[is_given], value[is_given]
    for guess in guesses:
        with suppress(PlantError, SingularError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            search = EquilibriumSearch(plant, with_outputs(guess, C, value, plant.scale), is_free)
            y, u = _newton(search, C, value, search.start, search.input_at(search.start))
            if len(C) < plant.inputs and plant.size <= DENSE_STATES:
                y = _cheapest(search, C, value, y, u, bounds)
            y = np.where(np.abs(y) < AS_GIVEN * search.scale, 0.0, y)
            is_met = np.abs(C @ y - value) <= SOLVED * (np.abs(C) @ (np.abs(y) + search.scale))
            if is_met.all() and search.unbalanced_row(y, SOLVED) is None:
                return y
    raise InputError(
        f"{name} cannot be held: no equilibrium with the outputs "
        f"[{', '.join(f'{entry:.6g}' for entry in value)}] was found. Choose outputs that a "
        "constant input can hold, or for a start nearer to it, pass a guess to sdre.trim"
    )


def within_bounds(
    plant: Plant, y: np.ndarray, is_free: np.ndarray, bounds: Bounds | None
) -> np.ndarray:
    """The equilibrium y, with other free entries if the bounds do not let the inputs hold it."""
    if bounds is None or is_free.all() or not is_free.any() or plant.size > DENSE_STATES:
        return y
    u = SetPoint(plant, y, bounds).u
    if not (np.clip(u, *bounds) == u).all():
        with suppress(InputError):
            given = np.where(is_free, np.nan, y)
            return output_equilibrium(plant, np.eye(plant.size), given, [y], bounds, "y")
    return y


def _newton(
    search: EquilibriumSearch, C: np.ndarray, value: np.ndarray, y: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    plant, size = search.plant, len(y)
    weights = np.append(np.full(size, FREE_WEIGHT), np.full(len(u), INPUT_WEIGHT))

    def residual(y: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.append(plant.rate(u, 0.0).at(y[None])[0], C @ y - value)

    for _ in range(ITERATIONS):
        J, B = linearised(plant, y, u)
        if J is None or B is None:
            break
        M = sp.block_array([[sp.csr_array(J), sp.csr_array(B)], [sp.csr_array(C), None]]).tocsr()
        sizes, left = np.maximum(np.abs(y), search.scale), residual(y, u)
        terms = abs(M[:, :size]) @ sizes + np.abs(left)
        rows = 1 / np.where(terms > 0, terms, terms.max() or 1.0)
        effects = rows[:size] @ abs(B)
        units = np.append(sizes, 1 / np.where(effects, effects, 1.0))
        step = units * shortest(M * rows[:, None] * units, -rows * left, weights)
        before = norm(rows * left)
        for share in 0.5 ** np.arange(HALVINGS if before > CONVERGED else 1):
            trial = y + share * step[:size], u + share * step[size:]
            if norm(rows * residual(*trial)) < (1 - share / 100) * before:
                y, u = trial
                break
        else:
            break
    return y, u


def _cheapest(
    search: EquilibriumSearch,
    C: np.ndarray,
    value: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
    bounds: Bounds | None,
) -> np.ndarray:
    """Allocate the inputs of the linearised plant, return to an equilibrium, and repeat."""
    plant = search.plant
    for _ in range(ITERATIONS):
        J, B = linearised(plant, y, u)
        if J is None or B is None:
            break
        sizes = np.maximum(np.abs(y), search.scale)
        M, B = np.vstack([J, C]) * sizes, np.pad(B, ((0, len(C)), (0, 0)))
        rows = np.abs(M).sum(axis=1) + np.abs(B) @ np.abs(u)
        M, B = (part / np.where(rows > 0, rows, 1.0)[:, None] for part in (M, B))
        # No move of the state can make up for these combinations of the inputs' effects.
        left = scipy.linalg.null_space(M.T, RANK).T
        effects = np.where(np.abs(left @ B) > RANK * np.abs(B).max(axis=0), left @ B, 0.0)
        better = Allocation(effects, plant.R(y, 0.0), bounds)(effects @ u)
        move = np.linalg.lstsq(M, B @ (u - better), RANK)[0]
        y, u = _newton(search, C, value, y + sizes * move, better)
        if np.abs(move).max() <= SOLVED**0.75:
            break
    return y
