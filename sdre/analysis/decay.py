"""Measure how fast a matrix decays away from its diagonal, in entries and in singular values."""

from typing import NamedTuple

import numpy as np

from solvers.support.threads import single_threaded

# Above this rank, following every cut costs more than the rest of the analysis.
MAX_SWEPT_RANK = 64
SAMPLED_CUTS = 9


class SingularValues(NamedTuple):
    """The largest ℓ-th singular value of any block M[j:, :j], for ℓ = 1, 2, ..."""

    values: np.ndarray
    # If not, the values are those of a few cuts j, and may be too low.
    every_cut: bool


def entry_decay(M: np.ndarray) -> np.ndarray:
    """Return the largest |M[i, j]| at each distance i − j = 0, 1, ... below the diagonal."""
    return np.array([np.abs(M.diagonal(-distance)).max() for distance in range(len(M))])


def offdiagonal_singular_values(M: np.ndarray, floor: float) -> SingularValues:
    """Return the singular values above `floor` of the blocks below the diagonal.

    The block of one cut is that of the last, less a row and plus a column. Carrying its left
    singular vectors along costs O(n²r²) at rank r, against O(n⁴) for an SVD of every block.
    """
    largest = np.zeros(MAX_SWEPT_RANK + 1)
    carried = np.zeros((0, 0), M.dtype)
    with single_threaded():
        for cut in range(1, len(M)):
            column = np.trim_zeros(M[cut:, cut - 1], "b")
            carried = carried[1:]
            block = np.zeros((max(len(carried), len(column)), carried.shape[1] + 1), M.dtype)
            block[: len(carried), :-1] = carried
            block[: len(column), -1] = column
            vectors, values, _ = np.linalg.svd(block, full_matrices=False)
            # What is dropped here is missing from later cuts, so it must lie well under the floor.
            rank = np.count_nonzero(values > floor / 10)
            if rank > MAX_SWEPT_RANK:
                break
            carried = vectors[:, :rank] * values[:rank]
            largest[:rank] = np.maximum(largest[:rank], values[:rank])
        else:
            return SingularValues(largest[largest > floor], True)
    largest = np.pad(largest, (0, len(M)))
    for cut in np.linspace(0, len(M), SAMPLED_CUTS + 2, dtype=int)[1:-1]:
        values = np.linalg.svd(M[cut:, :cut], compute_uv=False)
        largest[: len(values)] = np.maximum(largest[: len(values)], values)
    return SingularValues(largest[largest > floor], False)
