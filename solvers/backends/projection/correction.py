"""What a projected path lacks: its residuals, swept forward and backward in time."""

from typing import NamedTuple

import numpy as np

from solvers.backends.projection.basis import Basis
from solvers.backends.projection.exponentials import Expansion, sweep
from solvers.backends.projection.ladder import Ladder
from solvers.matrices.operator import norm

# A costate below this share of ‖X‖‖y‖ is measured against that, since it may well be zero.
VANISHING = 1e-7
# The error must be small in the given units too, but these may ask only so much more.
GIVEN_UNITS = 100.0
TINY = 1e-300


class Correction(NamedTuple):
    """Directions to add, each as long as it matters, and the relative error that they show."""

    directions: np.ndarray
    error: float


def correction(
    basis: Basis, ladder: Ladder, x: np.ndarray, expansion: Expansion, poles: list[complex]
) -> Correction:
    """The correction of the expansion's path, by solves with the ladder's `poles` for its own."""
    system, frame, columns = basis.system, basis.frame, expansion.start.shape[1]
    ladder.prepare(poles)
    stands_for = dict(zip(expansion.poles, poles, strict=True))

    def swept(residual: np.ndarray, backward: bool) -> tuple[np.ndarray, np.ndarray]:
        def solve(pole: complex, block: np.ndarray) -> np.ndarray:
            return ladder.solve(stands_for[pole], block, transpose=backward)

        forcing = residual.reshape(len(residual), -1, columns).transpose(1, 0, 2)
        z, first = sweep(expansion.poles, solve, frame.weigh, forcing.copy(), backward)
        return z.transpose(1, 0, 2).reshape(residual.shape), first

    def norms(block: np.ndarray) -> np.ndarray:
        """For each column of the start, over all states and times."""
        return np.sqrt(np.einsum("ij,ij->j", block, block).reshape(-1, columns).sum(axis=0))

    path = np.hstack(list(expansion.path))
    rate = expansion.loop @ path
    y, p, y_rate, p_rate = np.hsplit(basis.lift(np.hstack([path, x @ path, rate, x @ rate])), 4)
    dy, _ = swept(system.A(y) - system.F(p) - frame.weigh(y_rate), backward=False)
    dp, first = swept(system.At(p) + system.Q(y + dy) + frame.weigh(p_rate), backward=True)

    times = path.shape[1] // columns
    dy /= np.tile(norms(path), times)
    dp /= np.tile(norms(x @ path) + VANISHING * norm(x) * norms(path) + TINY, times)
    answer = x @ expansion.start
    first /= sizes_of(answer, x)
    unit_answer = basis.lift(answer / (norms(answer) + TINY))
    given = norms(frame.left(first, True)) / (norms(frame.left(unit_answer, True)) + TINY)
    even = max(norms(first).max(), norms(dy).max() / 2)
    error = np.clip(given.max(), even, GIVEN_UNITS * even)
    return Correction(np.hstack([dy, dp, first]), float(error))


def sizes_of(answer: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What the errors of the costates of unit vectors are relative to."""
    return np.maximum(np.linalg.norm(answer, axis=0), VANISHING * norm(x) + TINY)
