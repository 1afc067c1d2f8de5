"""The exact line search of Benner and Byers, for an inexact Newton step."""

import numpy as np
from numpy.polynomial import Polynomial

from solvers.matrices.banded import BandedMatrix

# A shorter step makes no headway; the full step then leaves the plateau.
SHORTEST = 0.01


def step_length(R: BandedMatrix, L: BandedMatrix, V: BandedMatrix) -> float:
    """The λ in (0, 1] that minimises ‖𝓡(X + λD)‖_F = ‖(1 − λ)R + λL − λ²V‖_F.

    R is the residual at X, L what the inner solver left of it, and V = DFD.
    """
    terms = (R, L - R, -V)
    coefficients = np.zeros(5)
    for i, first in enumerate(terms):
        for j, second in enumerate(terms):
            coefficients[i + j] += first.inner(second)
    quartic = Polynomial(coefficients / coefficients[0])
    lengths = np.append(np.clip(quartic.deriv().roots().real, 0.0, 1.0), 1.0)
    best = float(lengths[quartic(lengths).argmin()])
    return best if best >= SHORTEST else 1.0
