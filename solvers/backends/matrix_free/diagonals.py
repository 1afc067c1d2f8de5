"""A symmetric matrix with few diagonals, on which a whole series runs as one compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.backends.matrix_free.chebyshev import Series, require_bounded
from solvers.equation.metric import Metric
from solvers.matrices.native import compiled
from solvers.matrices.native.kernels import Kernels
from solvers.matrices.operator import Matrix

# On and above the main one: enough for the stencils of a grid in two and three dimensions.
MAX_DIAGONALS = 7


class Diagonals(NamedTuple):
    """``values[k, i]`` is entry (i, i + offsets[k]). The spectrum lies in `bounds`."""

    kernels: Kernels
    offsets: np.ndarray
    values: np.ndarray
    bounds: tuple[float, float]

    @classmethod
    def of(cls, A: Matrix) -> "Diagonals | None":
        """None without the kernels, or unless A is sparse, exactly symmetric and of this form."""
        if not isinstance(A, sp.csr_array) or A.nnz > 2 * MAX_DIAGONALS * A.shape[0]:
            return None
        if (kernels := compiled()) is None:
            return None
        parts = A.indptr, A.indices, A.data
        offsets, values, low, high = kernels.symmetric_diagonals(*parts, MAX_DIAGONALS)
        return cls(kernels, offsets, values, (low, high)) if len(offsets) else None

    @property
    def is_tridiagonal(self) -> bool:
        return self.offsets.tolist() == [0, 1]

    def series(self, series: Series, unit: float, block: np.ndarray) -> np.ndarray:
        """p(A / unit) times a block."""
        kernel = partial(self.kernels.series_of_diagonals, self.offsets, self.values)
        return _by_columns(kernel, series, unit, block)

    def resolvent_series(
        self,
        series: Series,
        shift: float,
        unit: float,
        block: np.ndarray,
        metric: Metric | None = None,
    ) -> np.ndarray:
        """S p(MS / unit) times a block, for S = (shift·M − A)⁻¹ ≻ 0 and tridiagonal A and M."""
        resolvent = self.kernels.series_of_resolvent
        if metric is None:
            kernel = partial(resolvent, self.values, shift, None)
        else:
            kernel = partial(resolvent, self.values - shift * metric.band, 0.0, metric.band)
        return _by_columns(kernel, series, unit, block, metric)


def _by_columns(
    kernel: Callable[..., tuple[np.ndarray, np.ndarray]],
    series: Series,
    unit: float,
    block: np.ndarray,
    metric: Metric | None = None,
) -> np.ndarray:
    totals = []
    for vector in np.ascontiguousarray(block.T):
        total, last = kernel(series.coefficients, *series.mapping(unit), vector)
        require_bounded(last, vector, metric)
        totals.append(total)
    return totals[0][:, None] if len(totals) == 1 else np.reshape(totals, block.T.shape).T
