"""An orthonormal basis that grows, with the equation projected on it."""

import numpy as np

from solvers.matrices.convert import diagonal_of
from solvers.matrices.low_rank import Factors, count_kept, orthonormaliser
from solvers.matrices.operator import Apply, Matrix, norm, symmetric_part
from solvers.matrices.scaling import row_norms

# A direction is dropped if orthogonalisation leaves less than this fraction of it.
DEFLATION = 1e-12
# The Gram matrix resolves singular values down to this fraction of the largest.
RESOLUTION = 1e-7
# A pass that keeps this fraction of every direction leaves them orthogonal to working precision.
SAFE = 0.2
MAX_PASSES = 4


class Subspace:
    """The basis V, its image KV, and the projections T = VᵀKV and VᵀFV."""

    def __init__(self, K: Apply, F: Matrix) -> None:
        self._K, self._F = K, F
        self._store = np.zeros((2, 0, F.shape[0]))
        self.V, self.KV = self._store.transpose(0, 2, 1)
        # F = fI needs no projection.
        diagonal = diagonal_of(F)
        self._f = diagonal[0] if diagonal is not None and not np.ptp(diagonal) else None
        self.T, self.F = np.zeros((2, 0, 0))
        self._latest = 0

    def __len__(self) -> int:
        return len(self.T)

    def outside(self, block: np.ndarray) -> np.ndarray:
        """An orthonormal basis of what the block adds to the space; dependent columns drop out."""
        lengths = row_norms(block.T)
        block = block / np.where(lengths > 0, lengths, 1.0)
        for _ in range(MAX_PASSES):
            block -= self.V @ (self.V.T @ block)
            block, sizes = principal_directions(block, DEFLATION)
            if sizes.min(initial=1.0) >= SAFE:
                break
        return block

    def extend(self, block: np.ndarray) -> None:
        """Add the block's span."""
        new = self.outside(block)
        image, old = self._K(new), len(self)
        self._append(new, image)
        self._latest = old
        self.T = np.hstack([np.vstack([self.T, new.T @ self.KV[:, :old]]), self.V.T @ image])
        if self._f is None:
            border = self.V.T @ (self._F @ new)
            self.F = np.hstack([np.vstack([self.F, border[:old].T]), border])
        else:
            self.F = self._f * np.eye(len(self))

    def frontier(self) -> np.ndarray:
        """The directions in which K leads out of the space from the block added last."""
        return self.outside(self.KV[:, self._latest :])

    def _append(self, new: np.ndarray, image: np.ndarray) -> None:
        old, total = len(self), len(self) + new.shape[1]
        if total > self._store.shape[1]:
            larger = np.empty((2, total + max(old // 2, new.shape[1]), len(new)))
            larger[:, :old], self._store = self._store[:, :old], larger
        self._store[0, old:total], self._store[1, old:total] = new.T, image.T
        self.V, self.KV = self._store[:, :total].transpose(0, 2, 1)

    def outside_image(self, coordinates: np.ndarray) -> np.ndarray:
        """The part of KV times `coordinates` that lies outside the space."""
        return self.KV @ coordinates - self.V @ (self.T @ coordinates)

    def projected(self) -> tuple[np.ndarray, np.ndarray]:
        """The projected A and F, with the symmetry that the closed form needs if they have it."""
        rounding = 1e-11
        scalar = np.trace(self.F) / len(self) * np.eye(len(self))
        if norm(self.F - scalar) > rounding * norm(scalar):
            return self.T.T, symmetric_part(self.F)
        symmetric = norm(self.T - self.T.T) <= rounding * norm(self.T)
        return symmetric_part(self.T) if symmetric else self.T.T, scalar


def principal_directions(block: np.ndarray, least: float, error: float = 0.0) -> Factors:
    """Left singular vectors and values above `least`, largest first, by way of the Gram matrix.

    The last ones are left out as far as they weigh less than `error` together.
    """
    T, sizes = orthonormaliser(block.T @ block, RESOLUTION, least)
    count = count_kept(sizes, error)
    return block @ T[:, :count], sizes[:count]
