"""Find an equilibrium, f(y) + B(y) u = 0, that has the entries asked for."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from models.evaluation.plant import DENSE_STATES, Plant
from solvers.matrices.convert import is_sparse, to_dense, to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import Matrix, norm
from solvers.support.arguments import as_vector
from solvers.support.errors import QUOTED_STATES, InputError, PlantError, SingularError
from solvers.support.warning import warn

# A state with None for each entry that is free, or one number for all entries.
PartialState = ArrayLike | Sequence[float | None]

# A state is at rest if a move by this share of it explains what is left of its rate. The first
# holds as given, the second after Newton's method, and the third is a move not worth a warning.
AS_GIVEN, SOLVED, UNNOTICED = 1e-12, 1e-10, 1e-8
# A rounded entry may move by a unit of its last digit, kept between these shares of itself.
LEAST_ROUNDING, MOST_ROUNDING = 1e-3, 2e-2
ITERATIONS = 60
# The step is the shortest in these weights: inputs move first, then free entries, then the rest.
INPUT_WEIGHT, FREE_WEIGHT = 1e-10, 1e-5
DAMPING = 1e-9
# A step is halved until it lowers the rate, unless that is down to rounding already.
HALVINGS, CONVERGED = 20, 1e-12


def as_entries(value: object, name: str, size: int | None) -> tuple[np.ndarray, np.ndarray]:
    """A vector with 0 for each None, and which entries those are."""
    is_free = np.array(False)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        with suppress(ValueError):
            entries = np.array(value, dtype=object)
            is_free = np.array([entry is None for entry in entries.flat], bool)
            if is_free.any():
                value = np.where(is_free.reshape(entries.shape), 0.0, entries).tolist()
    y = as_vector(value, name, size, fill=True)
    return y, np.broadcast_to(is_free, y.shape)


def starts(y: np.ndarray, is_free: np.ndarray, guess: np.ndarray | None) -> Iterator[np.ndarray]:
    """Where to look for the free entries: from 0, then from the guess, then from anywhere."""
    yield y
    if is_free.any():
        for values in (guess, np.abs(y).max() or None, 1.0):
            if values is not None:
                yield np.where(is_free, values, y)


def set_point_state(plant: Plant, set_point: object) -> np.ndarray:
    """The equilibrium with these entries. Free ones are solved for, and rounded ones moved."""
    wanted, is_free = as_entries(set_point, "set_point", plant.size)
    candidates = list(starts(wanted, is_free, plant.first.y))
    with np.errstate(all="ignore"):
        return equilibrium(plant, is_free, candidates, "set_point")


def equilibrium(
    plant: Plant, is_free: np.ndarray, candidates: list[np.ndarray], name: str
) -> np.ndarray:
    """The state. The candidates differ only in their free entries."""
    searches, faults = [], []
    for start in candidates:
        try:
            searches.append(EquilibriumSearch(plant, start, is_free))
        except PlantError as error:
            faults.append(error)
            continue
        if (y := searches[-1].exactly()) is not None:
            return y
    if not searches:
        raise PlantError(f"at the {name}: {faults[0]}") from faults[0].__cause__

    wanted = candidates[0] * ~is_free
    digits, rounding = _rounding(wanted)
    # A round number such as 0.5 is more likely meant than 8.4853, so it is the last to move.
    for leeway in (rounding * (digits > 2), rounding):
        for search in searches if leeway.any() else ():
            y = search.solve(leeway)
            if y is not None and (np.abs(y - wanted) <= leeway)[~is_free].all():
                if not search.is_unnoticed(y):
                    warn(
                        f"{name} cannot be held exactly, and was taken as rounded: the equilibrium "
                        f"beside it {_quoted(y, np.where(is_free, y, search.start))}"
                    )
                return y
    search = searches[0]
    y = search.solve(search.scale * ~is_free)
    if y is not None and search.is_unnoticed(y):
        return y
    raise search.refusal(y, name)


class EquilibriumSearch:
    """Newton's method from one start, with minimum-norm steps."""

    def __init__(self, plant: Plant, start: np.ndarray, is_free: np.ndarray) -> None:
        self.plant, self.start, self.is_free = plant, start, is_free
        self._u = self.input_at(start)
        self._residual = plant.rate(self._u, 0.0).checked(start)

    @cached_property
    def scale(self) -> np.ndarray:
        return self.plant.scale_for(self.start, point=self.plant.at(self.start))

    def input_at(self, y: np.ndarray) -> np.ndarray:
        point = self.plant.at(y)
        return self.plant.least_squares(point.B)(-point.drift) + 0.0

    def exactly(self) -> np.ndarray | None:
        """The equilibrium with the given entries as they are."""
        if self.unbalanced_row(self.start, AS_GIVEN) is None:
            return self.start
        return self.solve(np.zeros(len(self.start))) if self.is_free.any() else None

    def solve(self, leeway: np.ndarray) -> np.ndarray | None:
        """An equilibrium, with each given entry moved in proportion to its leeway."""
        y, u = self.start, self._u
        with suppress(PlantError, SingularError), np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                better = self._newton_step(y, u, leeway)
                if better is None:
                    break
                y, u = better
        # The last step leaves a rounding error in an entry that should be zero.
        is_moved = self.is_free | (leeway > 0)
        cleaned = np.where(is_moved & (np.abs(y) < AS_GIVEN * self.scale), 0.0, y)
        for state in (cleaned, y):
            with suppress(PlantError):
                if self.unbalanced_row(state, SOLVED) is None:
                    return state
        return None

    def is_unnoticed(self, y: np.ndarray) -> bool:
        slack = np.where(self.start != 0, UNNOTICED * np.abs(self.start), 0) + SOLVED * self.scale
        return bool((np.abs(y - self.start) <= slack)[~self.is_free].all())

    def refusal(self, nearest: np.ndarray | None, name: str) -> InputError:
        row = self.unbalanced_row(self.start, AS_GIVEN)
        rate = self._residual[row]
        cause = f"under the best constant input, y[{row}] still changes at the rate {rate:.3g}"
        if self.is_free.any():
            cause = "no equilibrium with the given entries was found"
        remedy = "Choose a state where f(y) + B u = 0 has a solution u"
        if nearest is not None:
            remedy = f"The nearest state that can be held {_quoted(nearest, self.start)}"
        hint = "for a start nearer to it, pass a guess to sdre.trim"
        if not self.is_free.any():
            hint = "None in place of an entry leaves it free"
        return InputError(f"{name} cannot be held: {cause}. {remedy}; {hint}")

    def _newton_step(
        self, y: np.ndarray, u: np.ndarray, leeway: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The next state and input, or None if no step lowers the rate.

        Entries that are not free move in proportion to their `leeway`.
        """
        plant, is_free = self.plant, self.is_free
        J, B = linearised(plant, y, u)
        if J is None or B is None:
            return None
        rate, sizes = plant.rate(u, 0.0).checked(y), np.maximum(np.abs(y), self.scale)
        terms = abs(J) @ sizes + np.abs(rate)
        rows = 1 / np.where(terms > 0, terms, terms.max() or 1.0)
        input_sizes = rows @ abs(B)
        given = leeway / ((leeway / sizes).max() or 1.0)
        input_units = 1 / np.where(input_sizes, input_sizes, 1.0)
        units = np.concatenate([np.where(is_free, sizes, given), input_units])
        weights = np.append(np.where(is_free, FREE_WEIGHT, 1.0), np.full(len(u), INPUT_WEIGHT))
        M = np.hstack([J, B]) if isinstance(J, np.ndarray) else sp.hstack([J, B])
        step = units * shortest(M * rows[:, None] * units, -rows * rate, weights)

        before = norm(rows * rate)
        for share in 0.5 ** np.arange(HALVINGS if before > CONVERGED else 1):
            state, inputs = y + share * step[: len(y)], u + share * step[len(y) :]
            if norm(rows * plant.rate(inputs, 0.0).at(state[None])[0]) < (1 - share / 100) * before:
                return state, inputs
        return None

    def unbalanced_row(self, y: np.ndarray, share: float) -> int | None:
        """The row that no input balances, beyond what a move by this share of y explains."""
        point, u = self.plant.at(y), self.input_at(y)
        residual = point.rhs(u)
        residual = np.where(np.abs(residual) > share * np.abs(point.drift), residual, 0.0)
        if not residual.any():
            return None
        field = self.plant.rate(u, 0.0)
        if isinstance(point.B, np.ndarray) or sp.issparse(point.B):
            residual[np.abs(residual) <= share * (abs(point.B) @ np.abs(u))] = 0.0
        # The scale of a state at 0 is a guess, which must not excuse a rate.
        sizes = np.maximum(np.abs(y), self.scale * (1 if self.start.any() else 1e-4))
        return self.plant.unexplained(field, y, residual, share * sizes)


def _rounding(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The significant digits of each entry, up to five, and how far it may have been rounded."""
    size = np.abs(y)
    leading = 10.0 ** np.floor(np.log10(np.where(size > 0, size, 1.0)))
    digits = np.full(len(y), 5)
    for count in (4, 3, 2, 1):
        shifted = size / leading * 10 ** (count - 1)
        digits[np.abs(shifted - np.round(shifted)) < 1e-9] = count
    unit = leading * 10.0 ** (1 - np.where(digits == 1, 3, digits))
    return digits, np.clip(unit, LEAST_ROUNDING * size, MOST_ROUNDING * size)


def _quoted(y: np.ndarray, wanted: np.ndarray) -> str:
    if len(y) <= QUOTED_STATES:
        return f"is [{', '.join(f'{entry + 0.0:.10g}' for entry in y)}]"
    i = int(np.abs(y - wanted).argmax())
    return f"differs most in y[{i}], which is {y[i]:.10g} for {wanted[i]:.10g}"


def shortest(M: Matrix, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The x with the least ‖M x − right‖² + DAMPING² Σ weights x², from the augmented system."""
    diagonal = DAMPING * np.concatenate([weights, -np.ones(len(right))])
    if isinstance(M, np.ndarray):
        system = np.diag(diagonal)
        system[len(weights) :, : len(weights)], system[: len(weights), len(weights) :] = M, M.T
    else:
        system = sp.csr_array(sp.block_array([[None, M.T], [M, None]]) + sp.diags_array(diagonal))
    return factorise(system).solve(np.concatenate([0 * weights, right]))[: len(weights)]


def linearised(
    plant: Plant, y: np.ndarray, u: np.ndarray, t: float = 0.0
) -> tuple[Matrix | None, Matrix | None]:
    """The Jacobian of f + B u, and B: arrays for a small plant, else sparse arrays or None."""
    return _entries(_jacobian(plant, y, u, t)), _entries(plant.B(y, t))


def _jacobian(plant: Plant, y: np.ndarray, u: np.ndarray, t: float) -> Matrix | None:
    """Of f + B u; None for a large plant whose differences would take too long."""
    if plant.A.is_constant and plant.B.is_constant:
        return plant.first.A
    if plant.drift.has_jacobian and not plant.has_A and plant.B.is_constant:
        return plant.drift.jacobian(y, t)
    needs_pattern = plant.has_A and plant.model.sparsity is None and plant.size > DENSE_STATES
    if needs_pattern and not is_sparse(plant.first.A):
        return None
    J = plant.differences.jacobian(plant.rate(u, t), y)
    return J if np.isfinite(J.sum()) else None


def _entries(matrix: Matrix | None) -> Matrix | None:
    """An array for a small plant, else a sparse array; None for a large operator."""
    if matrix is None or matrix.shape[0] <= DENSE_STATES:
        return None if matrix is None else to_dense(matrix)
    sparse = to_sparse(matrix)
    if sparse is None and (isinstance(matrix, np.ndarray) or matrix.shape[1] <= DENSE_STATES):
        return sp.csr_array(to_dense(matrix))
    return sparse
