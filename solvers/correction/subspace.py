"""An orthonormal basis that grows, with the equation projected on it."""

import numpy as np

from solvers.matrices.operator import Apply, Matrix, norm, symmetric_part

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
        self.V, self.KV = np.zeros((2, F.shape[0], 0))
        self.T, self.F = np.zeros((2, 0, 0))

    def __len__(self) -> int:
        return len(self.T)

    def outside(self, block: np.ndarray) -> np.ndarray:
        """An orthonormal basis of what the block adds to the space; dependent columns drop out."""
        lengths = np.sqrt(np.einsum("ij,ij->j", block, block))
        block = block / np.where(lengths > 0, lengths, 1.0)
        for _ in range(MAX_PASSES):
            block -= self.V @ (self.V.T @ block)
            block, sizes = principal_directions(block, DEFLATION)
            if sizes.min(initial=1.0) >= SAFE:
                break
        return block

    def extend(self, block: np.ndarray) -> np.ndarray:
        """Add the block's span. Returns K times the new basis vectors."""
        new = self.outside(block)
        image, weighted = self._K(new), self._F @ new
        self.V = np.hstack([self.V, new])
        self.T = _bordered(self.T, self.V.T @ image, new.T @ self.KV)
        self.KV = np.hstack([self.KV, image])
        border = self.V.T @ weighted
        self.F = _bordered(self.F, border, border[: len(self.F)].T)
        return image

    def escape(self, coordinates: np.ndarray) -> np.ndarray:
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


def principal_directions(block: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors and values above `least`, largest first, by way of the Gram matrix."""
    squares, vectors = np.linalg.eigh(block.T @ block)
    sizes = np.sqrt(np.maximum(squares[::-1], 0.0))
    count = np.count_nonzero(sizes > max(least, RESOLUTION * sizes.max(initial=0.0)))
    return block @ (vectors[:, ::-1][:, :count] / sizes[:count]), sizes[:count]


def _bordered(matrix: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.hstack([np.vstack([matrix, rows]), columns])
