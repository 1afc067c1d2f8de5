"""The flow of x′ = Zx with the integral of a quadratic form along it."""

import math
from collections.abc import Iterator

import numpy as np

from solvers.matrices.operator import norm

# Taylor's series for the exponential is exact to rounding with this many terms, up to this norm.
TERMS, TAYLOR_NORM = 12, 0.25


def flows(
    Z: np.ndarray, W: np.ndarray, time: float, doublings: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """exp(Zt) − I and ∫ exp(Zᵀs) W exp(Zs) ds over [0, t], for a t that doubles up to `time`.

    Van Loan's block exponential holds exp(−Zᵀt), which overflows for a stiff Z. So it covers only
    a short time, which is doubled at least `doublings` times. The change is kept in place of the
    exponential, in which a slow mode would be lost to rounding.
    """
    doublings = max(math.frexp(norm(Z) * time / TAYLOR_NORM)[1], doublings)
    step = math.ldexp(time, -doublings)
    Z = Z * step
    change, integral = lower, upper = Z, W * step
    for order in range(2, TERMS + 2):
        lower, upper = Z @ lower / order, (step * W @ lower - Z.T @ upper) / order
        change, integral = change + lower, integral + upper
    integral = integral + change.T @ integral
    yield change, integral
    for _ in range(doublings):
        later = integral + integral @ change
        integral, change = integral + later + change.T @ later, 2 * change + change @ change
        yield change, integral


def exponential_change(Z: np.ndarray, time: float) -> np.ndarray:
    """exp(Zt) − I alone, at a third of the work of `flows`."""
    doublings = max(math.frexp(norm(Z) * time / TAYLOR_NORM)[1], 0)
    change = term = Z = Z * math.ldexp(time, -doublings)
    for order in range(2, TERMS + 2):
        term = Z @ term / order
        change = change + term
    for _ in range(doublings):
        change = 2 * change + change @ change
    return change
