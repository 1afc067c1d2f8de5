"""Bring a matrix into the format of another, for arithmetic between the two."""

import numpy as np

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_banded, to_sparse
from solvers.matrices.errors import RankError
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import Matrix

# What `in_format_of` converts to: nearly exactly, and only if that keeps the matrix small.
FINEST = 1e-13
MAX_WIDTH = 512


def in_format_of(
    model: BandedMatrix | HSSMatrix, matrix: Matrix
) -> BandedMatrix | HSSMatrix | None:
    """The matrix as a band or HSS matrix, as `model` is; None if it has no such structure."""
    if isinstance(model, BandedMatrix):
        return to_banded(matrix, max(model.bandwidth, MAX_WIDTH))
    if isinstance(matrix, HSSMatrix):
        return matrix
    leaf_size = max(node.size for node in model.root.walk() if not node.children)
    entries = matrix if isinstance(matrix, np.ndarray) else to_sparse(matrix)
    build = HSSMatrix.from_products if entries is None else HSSMatrix.from_dense
    try:
        source = matrix if entries is None else entries
        return build(source, tol=FINEST, leaf_size=leaf_size, max_rank=MAX_WIDTH)
    except RankError:
        return None
