"""Bring a matrix into the format of another, for arithmetic between the two."""

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import to_banded
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.operator import Matrix
from solvers.matrices.spectrum import has_entries
from solvers.support.errors import RankError

# `in_format_of` converts nearly exactly, up to a limit on the bandwidth or the rank.
CONVERSION_TOL, MAX_WIDTH = 1e-13, 512


def to_hss(matrix: Matrix, tol: float, leaf_size: int, max_rank: int) -> HSSMatrix:
    """Compress a matrix from its entries, or from products if it has none."""
    build = HSSMatrix.from_dense if has_entries(matrix) else HSSMatrix.from_products
    return build(matrix, tol=tol, leaf_size=leaf_size, max_rank=max_rank)


def in_format_of(
    model: BandedMatrix | HSSMatrix, matrix: Matrix
) -> BandedMatrix | HSSMatrix | None:
    """The matrix as a band or HSS matrix, as `model` is; None if it has no such structure."""
    if isinstance(model, BandedMatrix):
        return to_banded(matrix, max(model.bandwidth, MAX_WIDTH))
    if isinstance(matrix, HSSMatrix):
        return matrix
    leaf_size = max(node.size for node in model.root.walk() if not node.children)
    try:
        return to_hss(matrix, CONVERSION_TOL, leaf_size, MAX_WIDTH)
    except RankError:
        return None
