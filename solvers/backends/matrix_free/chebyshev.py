"""Chebyshev series of a symmetric operator, of the least degree that meets a goal."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from solvers.equation.metric import Metric
from solvers.matrices.operator import Apply, norm
from solvers.support.errors import StructureError

MAX_DEGREE = 8000
# The error is sampled this many times more finely than it oscillates.
REFINEMENT = 8


@dataclass(frozen=True)
class Series:
    """A polynomial on [low, high], and the largest error that it was measured to have there."""

    coefficients: np.ndarray
    low: float
    high: float
    error: float

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def apply(
        self, product: Apply, unit: float, block: np.ndarray, metric: Metric | None = None
    ) -> np.ndarray:
        """p(M / unit) times a block, where `product` multiplies by M into a new array.

        M is self-adjoint in the inner product of the inverse of the mass matrix `metric`, if any.
        """
        stretch, centre = self.mapping(unit)
        previous, current = block, 0.5 * (stretch * product(block) - centre * block)
        total = self.coefficients[0] * previous + self.coefficients[1] * current
        scratch = np.empty_like(total)
        for coefficient in self.coefficients[2:]:
            following = product(current)
            following *= stretch
            following -= np.multiply(current, centre, out=scratch)
            following -= previous
            total += np.multiply(following, coefficient, out=scratch)
            previous, current = current, following
        require_bounded(current, block, metric)
        return total

    def mapping(self, unit: float) -> tuple[float, float]:
        """The stretch and centre for which stretch·M − centre·I has its spectrum in [−2, 2]."""
        width = self.high - self.low
        return 4 / (width * unit), 2 * (self.high + self.low) / width


def require_bounded(last: np.ndarray, first: np.ndarray, metric: Metric | None) -> None:
    """Check a recurrence's last term. Inside the interval, no Chebyshev polynomial exceeds 1."""
    growth = 1.005
    if metric is not None:
        # The mass matrix's diagonal gives its norm up to a known factor.
        last, first = (term.T / metric.diagonal**0.5 for term in (last, first))
        growth *= (metric.high / metric.low) ** 0.5
    limit = growth * norm(first)
    if not norm(last) <= limit and limit < np.inf:
        raise StructureError(
            "A has eigenvalues outside the bounds that matrix_free used; correct the "
            "`spectrum` given with the equation, or use solver 'hss' or 'dense'"
        )


def fit(
    function: Apply,
    low: float,
    high: float,
    error_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    goal: float,
) -> Series | None:
    """The shortest series whose `error_of(points, values)` is within `goal`, if there is one."""

    def points(count: int) -> np.ndarray:
        return low + (high - low) * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2

    def truncated(coefficients: np.ndarray, degree: int) -> Series:
        count = scipy.fft.next_fast_len(REFINEMENT * (degree + 4))
        values = scipy.fft.dct(coefficients[: degree + 1], type=3, n=count)
        # The samples miss the peaks by at most a few per cent.
        error = 1.1 * float(np.abs(error_of(points(count), values)).max())
        return Series(
            np.append(coefficients[0], 2 * coefficients[1 : degree + 1]), low, high, error
        )

    fails, holds = 0, 16
    while True:
        coefficients = scipy.fft.dct(function(points(2 * holds))) / (4 * holds)
        if truncated(coefficients, holds).error <= goal:
            break
        if holds >= MAX_DEGREE:
            return None
        fails, holds = holds, 2 * holds
    degree = bisect_left(
        range(holds), True, fails + 1, key=lambda k: truncated(coefficients, k).error <= goal
    )
    return truncated(coefficients, degree)
