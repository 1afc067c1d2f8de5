"""An M-orthonormal basis V, with the equation projected on it."""

from collections import deque

import numpy as np
import scipy.sparse as sp

from solvers.backends.projection.fields import POSITIONS, VELOCITIES
from solvers.backends.projection.small import Loop, close_loop
from solvers.backends.projection.system import System
from solvers.backends.projection.vectors import Vectors
from solvers.matrices.low_rank import left_singular
from solvers.matrices.operator import norm, symmetric_part

# What is left of a unit vector after orthogonalisation is rounding, below this.
NOTHING = 1e-14
# A cut keeps the directions of so many of the latest paths.
REMEMBERED = 5


class Basis:
    """`a`, `f` and `q` are VᵀAV, VᵀFV and VᵀQV. Each vector lies within one field."""

    def __init__(self, system: System) -> None:
        self.system, self.frame = system, system.frame
        self.V = Vectors(self.frame.fields.labels)
        self._twins = None
        if (pairs := self.frame.fields.twins) is not None:
            ratios = system.entries[pairs[0]].sum(axis=1)[:, None]
            self._twins = *pairs, ratios / np.median(np.abs(ratios))
        self.a = self.f = self.q = self._x = np.empty((0, 0))
        self._loop: Loop | None = None
        self.paths: deque[np.ndarray] = deque(maxlen=REMEMBERED)

    def __len__(self) -> int:
        return len(self.V)

    @property
    def is_complete(self) -> bool:
        return len(self) == self.V.size

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        return self.V.times(coordinates)

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        return self.V.inner(self.frame.weigh(block))

    def loop(self, rate: float) -> Loop:
        """The projected closed loop."""
        if self._loop is None:
            self._loop = close_loop(self.a, self.f, self.q, _padded(self._x, len(self)), rate)
            self._x = self._loop.x
        return self._loop

    def turn_to(self, system: System) -> None:
        """Project another equation. Where only A differs, project the difference."""
        old, V = self.system, self.V
        self.system, self._loop = system, None
        if system.coefficients is not old.coefficients:
            self.f, self.q = (symmetric_part(V.projected(M)) for M in (system.F, system.Q))
        change = sp.csr_array(system.entries - old.entries)
        if (
            system.coefficients is not old.coefficients
            or self.frame.is_inverted
            or not system.is_near(old)
        ):
            self.a = V.projected(system.A)
        elif change.nnz == np.count_nonzero(diagonal := change.diagonal()):
            self.a = self.a + V.projected_diagonal(diagonal)
        else:
            self.a = self.a + V.projected(change.__matmul__)

    def include(self, block: np.ndarray) -> None:
        """Make the basis hold these columns, to rounding."""
        for column in block.T:
            self.enlarge(column[:, None], 0.0)
            if self._twins is not None:
                # The second shape is lost in the first pass if it is much smaller than the first.
                self.enlarge(column[:, None], 0.0)

    def enlarge(self, block: np.ndarray, share: float) -> None:
        """Add the new directions in `block`, down to `share` of the largest or of 1."""
        rest, twins = block - self.lift(self.coordinates(block)), self._twins
        parts = {field: rest[states] for field, states in enumerate(self.V.states)}
        if twins is not None:
            as_velocities = self._swapped(rest)[self.V.states[VELOCITIES]]
            parts[VELOCITIES] = np.hstack([parts[VELOCITIES], as_velocities])
            del parts[POSITIONS]
        spectra = {field: np.linalg.eigh(part.T @ part) for field, part in parts.items()}
        largest = min(1.0, max(values[-1] for values, _ in spectra.values()))
        floor = max(share**2 * largest, (NOTHING * norm(block)) ** 2)
        for field, (values, vectors) in spectra.items():
            kept = values > max(floor, 1e-12 * values[-1])
            new = np.zeros((len(block), kept.sum()))
            new[self.V.states[field]] = parts[field] @ (vectors[:, kept] / np.sqrt(values[kept]))
            new = self._orthonormal(new)
            self._append(new, field)
            if twins is not None and field == VELOCITIES:
                self._append(self._orthonormal(self._swapped(new)), POSITIONS)

    def _swapped(self, block: np.ndarray) -> np.ndarray:
        """Positions and velocities share their shapes, so that the projection is a structure too.

        Otherwise it has spurious modes, which may be unstable or sit at zero.
        """
        assert self._twins is not None
        positions, velocities, ratios = self._twins
        swapped = np.zeros_like(block)
        swapped[positions] = ratios * block[velocities]
        swapped[velocities] = block[positions] / ratios
        return swapped

    def _orthonormal(self, new: np.ndarray) -> np.ndarray:
        """Orthogonalise nearly orthonormal columns again, and drop those that were rounding."""
        for _ in range(3 if new.size else 0):
            overlap = self.coordinates(new)
            new = new - self.lift(overlap)
            values, vectors = np.linalg.eigh(new.T @ self.frame.weigh(new))
            kept = values > 1e-6
            new = new @ (vectors[:, kept] / np.sqrt(values[kept]))
            if not new.size or (norm(overlap) < 0.1 and values[-1] < 100 * values[kept][0]):
                break
        return new

    def _append(self, new: np.ndarray, field: int) -> None:
        system = self.system
        if not new.size:
            return
        self.V.append(new, field)
        images = np.hstack([M(new) for M in (system.A, system.At, system.F, system.Q)])
        a, at, f, q = np.hsplit(self.V.inner(images), 4)
        self.a = _bordered(self.a, a, at)
        self.f, self.q = (symmetric_part(_bordered(M, b, b)) for M, b in ((self.f, f), (self.q, q)))
        self._loop = None

    def cut(self, level: float) -> int:
        """Keep only the directions in which the `paths` exceed `level`, and return their number."""
        size = len(self)
        paths = [np.pad(path, ((0, size - len(path)), (0, 0))) for path in self.paths]
        stacked = np.hstack(paths)
        turns: dict[int, np.ndarray] = {}
        if self._twins is not None:
            swap = self.V.projected(lambda V: self.frame.weigh(self._swapped(V)))
            stacked = np.hstack([stacked, swap @ stacked])
        for field in np.unique(self.V.fields)[::-1]:
            if self._twins is not None and field == POSITIONS:
                vectors = np.linalg.qr((swap @ turns[VELOCITIES])[self.V.fields == field])[0]
            else:
                vectors, values = left_singular(stacked[self.V.fields == field])
                vectors = vectors[:, values > level]
            turns[field] = np.zeros((size, vectors.shape[1]))
            turns[field][self.V.fields == field] = vectors
        turn = np.hstack(list(turns.values()))
        self.V.turn(turn, np.repeat(list(turns), [part.shape[1] for part in turns.values()]))
        # Turning a would spread the rounding of its stiff entries over the slow ones.
        self.a = self.V.projected(self.system.A)
        self.f, self.q, self._x = (
            symmetric_part(turn.T @ _padded(M, size) @ turn) for M in (self.f, self.q, self._x)
        )
        self.paths = deque((turn.T @ path for path in paths), maxlen=REMEMBERED)
        self._loop = None
        return len(self)


def _padded(matrix: np.ndarray, size: int) -> np.ndarray:
    return np.pad(matrix, (0, size - len(matrix)))


def _bordered(matrix: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    old, larger = len(matrix), _padded(matrix, len(columns))
    larger[old:], larger[:, old:] = rows.T, columns
    return larger
