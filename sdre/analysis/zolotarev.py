"""Upper bounds on the Zolotarev numbers Z_h(E, −E), for sets E in the left half-plane.

If M solves a Sylvester equation whose right-hand side has rank t and whose coefficients have their
numerical ranges in E, then σ_{ht+1}(M) ≤ K Z_h(E, −E) ‖M‖₂. K is 1 for normal coefficients, and
`CROUZEIX` for any others.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

CROUZEIX = (1 + np.sqrt(2)) ** 2
# Centres tried for a disc, as multiples of the nearest one that keeps it off the imaginary axis.
_CENTRES = (1.05, 1.3, 2.0, 3.0)


class EnclosingSet(NamedTuple):
    """The interval [−far, −near], or the disc that has it as a diameter."""

    near: float
    far: float
    is_disc: bool = False

    def zolotarev(self, degrees: np.ndarray) -> np.ndarray:
        """Return Z_h for each h: exact for a disc, and a close upper bound for an interval."""
        near, far = np.sqrt(self.near), np.sqrt(self.far)
        disc = ((far - near) / (far + near)) ** (2 * degrees)
        if self.is_disc:
            return disc
        # An interval lies in its disc, which gives the better bound when it is short.
        return np.minimum(
            disc, 4 * np.exp(-(np.pi**2) * degrees / np.log(4 * self.far / self.near))
        )

    def stretched(self, length: float) -> "EnclosingSet":
        """Return a region that holds this one plus the interval [−length, 0]."""
        return self._replace(far=self.far + length)


def enclosing_disc(A: np.ndarray) -> EnclosingSet:
    """Enclose the numerical range of a real A, for which A + Aᵀ must be negative definite.

    The disc of centre −c and radius r = ‖A + cI‖₂ does, and c² − r² is the least eigenvalue of
    −c (A + Aᵀ) − AᵀA.
    """
    damping, gram = -(A + A.T), A.T @ A
    nearest = scipy.linalg.eigvalsh(gram, damping)[-1]
    discs = []
    for centre in nearest * np.array(_CENTRES):
        product_of_ends = max(np.linalg.eigvalsh(centre * damping - gram)[0], 0.0)
        far = centre + np.sqrt(max(centre**2 - product_of_ends, 0.0))
        discs.append(EnclosingSet(product_of_ends / far, far, is_disc=True))
    return max(discs, key=lambda disc: disc.near / disc.far)


def staircase(
    region: EnclosingSet, count: int, constant: float, step: int, offset: int = 0
) -> np.ndarray:
    """Spread σ_{h·step+offset+1} ≤ constant · Z_h over σ_1, ..., σ_count, none of them above 1."""
    degrees = np.maximum(np.arange(count) - offset, 0) // max(step, 1)
    return np.minimum(constant * region.zolotarev(degrees), 1.0)
