"""An M-orthonormal basis V, with the equation projected on it."""

from collections import deque

import numpy as np

from solvers.backends.projection.projected import ProjectedLoop, solve_projected
from solvers.backends.projection.system import POSITIONS, VELOCITIES, OptimalitySystem
from solvers.backends.projection.vectors import FieldVectors
from solvers.matrices.low_rank import left_singular, orthonormaliser
from solvers.matrices.operator import norm, symmetric_part

# If orthogonalisation leaves less than this of a unit vector, that is rounding error.
NEGLIGIBLE = 1e-14
# Truncation keeps the directions of this many recent paths.
RECENT_PATHS = 5


class Basis:
    """`a`, `f` and `q` are VᵀAV, VᵀFV and VᵀQV. Each vector lies within one field.

    In a second-order plant, positions and velocities share their shapes, so that the projection is
    of second order too. Otherwise it has spurious modes, which may be unstable or lie at zero.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        self.system, self.coordinates = system, system.coordinates
        self.V, self._pairs = FieldVectors(self.coordinates.fields), self.coordinates.pairs
        if self._pairs is not None:
            ratios = system.entries[self._pairs[POSITIONS]].sum(axis=1)[:, None]
            self._ratios = ratios / np.median(np.abs(ratios))
        self.a = self.f = self.q = self._x = np.empty((0, 0))
        self._loop: ProjectedLoop | None = None
        self.paths: deque[np.ndarray] = deque(maxlen=RECENT_PATHS)

    def __len__(self) -> int:
        return len(self.V.fields)

    def components(self, block: np.ndarray) -> np.ndarray:
        """VᵀM times the block."""
        return self.V.inner(self.coordinates.times_M(block))

    def loop(self, slowest: float) -> ProjectedLoop:
        """The projected closed loop, whose slowest rate is about `slowest`."""
        if self._loop is None:
            guess = _padded(self._x, len(self))
            self._loop = solve_projected(self.a, self.f, self.q, guess, slowest)
            self._x = self._loop.x
        return self._loop

    def project(self, system: OptimalitySystem) -> None:
        """Project another equation on the same basis."""
        if system.terms is not self.system.terms:
            self.f, self.q = (symmetric_part(self.V.projected(M)) for M in (system.F, system.Q))
        change = system.diagonal_change(self.system)
        if change is None or system is self.system:
            self.a = self.V.projected(system.A)
        else:
            # A reaction changes only the diagonal. VᵀV = I, so its least entry can be taken out.
            least = change.min()
            self.a = self.a + self.V.gram(change - least) + least * np.eye(len(self))
        self.system, self._loop = system, None

    def include(self, block: np.ndarray) -> None:
        """Make the basis hold these columns, to rounding."""
        for column in block.T:
            # Where positions are much smaller than velocities or the reverse, one pass loses them.
            for _ in range(1 if self._pairs is None else 2):
                self.enlarge(column[:, None], 0.0)

    def enlarge(self, block: np.ndarray, share: float) -> None:
        """Add the new directions in `block`, down to `share` of the largest or of 1."""
        rest, states = block - self.V.times(self.components(block)), self.V.states
        parts = {field: rest[rows] for field, rows in enumerate(states)}
        if self._pairs is not None:
            del parts[POSITIONS]
            parts[VELOCITIES] = np.hstack([rest, self._swapped(rest)])[states[VELOCITIES]]
        directions = {field: orthonormaliser(part.T @ part, 1e-6) for field, part in parts.items()}
        largest = max(sizes.max(initial=0.0) for _, sizes in directions.values())
        least = max(share * min(largest, 1.0), NEGLIGIBLE * norm(block))
        for field, (T, sizes) in directions.items():
            new = np.zeros((len(block), np.count_nonzero(sizes > least)))
            new[states[field]] = parts[field] @ T[:, sizes > least]
            new = self._orthonormalised(new)
            self._append(new, field)
            if self._pairs is not None and field == VELOCITIES:
                self._append(self._orthonormalised(self._swapped(new)), POSITIONS)

    def truncate(self, level: float) -> int:
        """Keep only the directions in which the `paths` exceed `level`, and return their number."""
        size, fields = len(self), self.V.fields
        paths = [np.pad(path, ((0, size - len(path)), (0, 0))) for path in self.paths]
        stacked = np.hstack(paths)
        kept: dict[int, np.ndarray] = {}
        if self._pairs is not None:
            swap = self.V.projected(lambda V: self.coordinates.times_M(self._swapped(V)))
            stacked = np.hstack([stacked, swap @ stacked])
        for field in np.unique(fields)[::-1]:
            if self._pairs is not None and field == POSITIONS:
                vectors = np.linalg.qr((swap @ kept[VELOCITIES])[fields == field])[0]
            else:
                vectors, values = left_singular(stacked[fields == field])
                vectors = vectors[:, values > level]
            kept[field] = np.eye(size)[:, fields == field] @ vectors
        T = np.hstack(list(kept.values()))
        self.V.transform(T, np.repeat(list(kept), [part.shape[1] for part in kept.values()]))
        self.f, self.q, self._x = (
            symmetric_part(T.T @ _padded(M, size) @ T) for M in (self.f, self.q, self._x)
        )
        self.paths = deque((T.T @ path for path in paths), maxlen=RECENT_PATHS)
        # TᵀaT would spread the rounding errors of the stiff entries of a over the slow ones.
        self.project(self.system)
        return len(self)

    def _swapped(self, block: np.ndarray) -> np.ndarray:
        """The block with positions and velocities exchanged."""
        assert self._pairs is not None
        (positions, velocities), swapped = self._pairs, np.zeros_like(block)
        swapped[positions] = self._ratios * block[velocities]
        swapped[velocities] = block[positions] / self._ratios
        return swapped

    def _orthonormalised(self, new: np.ndarray) -> np.ndarray:
        """Reorthogonalise nearly orthonormal columns, and drop those that were rounding errors."""
        for _ in range(3 if new.size else 0):
            overlap = self.components(new)
            new = new - self.V.times(overlap)
            T, sizes = orthonormaliser(new.T @ self.coordinates.times_M(new), 0.0, 1e-3)
            new = new @ T
            if not new.size or (norm(overlap) < 0.1 and sizes[0] < 10 * sizes[-1]):
                break
        return new

    def _append(self, new: np.ndarray, field: int) -> None:
        if not new.size:
            return
        self.V.append(new, field)
        system, self._loop = self.system, None
        images = np.hstack([M(new) for M in (system.A, system.At, system.F, system.Q)])
        a, at, f, q = np.hsplit(self.V.inner(images), 4)
        self.a = _bordered(self.a, a, at)
        self.f, self.q = (symmetric_part(_bordered(M, b, b)) for M, b in ((self.f, f), (self.q, q)))


def _padded(matrix: np.ndarray, size: int) -> np.ndarray:
    return np.pad(matrix, (0, size - len(matrix)))


def _bordered(matrix: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    old, larger = len(matrix), _padded(matrix, len(columns))
    larger[old:], larger[:, old:] = rows.T, columns
    return larger
