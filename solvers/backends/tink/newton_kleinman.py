"""Truncated inexact Newton–Kleinman: Algorithm 3 of Massei and Saluzzi.

Each step solves A_clᵀD + DA_cl + 𝓡(X) = 0 roughly, within a band, and truncates X + λD.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import Polynomial

from solvers.backends.tink.equation import BandedEquation
from solvers.backends.tink.lyapunov import MAX_ITERATIONS, solve_in_band
from solvers.checks.residual import Residual
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.operator import EPS, norm
from solvers.matrices.scaling import row_norms
from solvers.matrices.spectrum import gershgorin_bounds
from solvers.support.errors import RiccatiError, StructureError
from solvers.support.log import LOGGER

# Each step leaves between these fractions of the residual to the next one. Asking for less than
# the second would cost a wider closed loop in every inner product.
LOOSEST, TIGHTEST = 0.1, 1e-3
MAX_PASSES = 20
# The band that X will need is forecast once it is this wide, and may be off by this factor.
FORECAST_FROM, FORECAST_SLACK = 16, 1.25
# A shorter step makes no headway; the full step then leaves the plateau.
SHORTEST_STEP = 0.01


@dataclass
class NewtonKleinman:
    """One solve: the options, and the counts so far."""

    line_search: str
    truncate: bool
    max_bandwidth: int
    max_iterations: int
    iterations: int = 0
    inner_iterations: int = 0
    widest: int = 0
    inner_solver: str = "none"
    # That of the X returned last. It is exact, since the band holds all of it.
    residual: Residual = field(init=False)
    # The relative residual and the bandwidth of every iterate.
    history: list[tuple[float, int]] = field(default_factory=list)

    def converge(self, equation: BandedEquation, X: BandedMatrix, tol: float) -> BandedMatrix:
        """Iterate from a stabilising X until the relative residual is within `tol`."""
        constant, size_of_A = equation.Q.norm(), equation.A.norm()
        for step in range(self.max_iterations + 1):
            FX = equation.F @ X
            R = equation.residual(X, FX)
            size = R.norm()
            terms = (size_of_A + FX.norm()) * X.norm() + constant
            if 32 * EPS * terms > tol * constant:
                # Rounding may set the goal, so measure it row by row.
                a, fx, x = (row_norms(M.diagonals.T) for M in (equation.A, FX, X))
                terms = norm((a + fx) * x) + constant
            goal = max(tol * (constant or terms), 32 * EPS * terms)
            self.history.append((size / (constant or terms or 1.0), X.bandwidth))
            LOGGER.debug("tink step %d: residual %.1e, bandwidth %d", step, *self.history[-1])
            if size <= goal:
                self.residual = Residual(size, size, constant, terms, X.norm())
                return X
            if step == self.max_iterations or not math.isfinite(size):
                break
            # Without Q ≻ 0 nothing says how inexact a step may be and still stabilise.
            loosest = LOOSEST if equation.least_weight else TIGHTEST
            forcing = min(loosest, max(TIGHTEST, size / (constant or terms) / 4))
            allowed = max(forcing * size, goal / 2)

            closed_loop = equation.A - FX
            speed = max(map(abs, gershgorin_bounds(closed_loop)))
            D = self._correction(equation, FX, closed_loop, speed, R, allowed)
            if self.line_search == "every" or (self.line_search == "first" and step == 0):
                FD = equation.F @ D
                # The best step length is 1 where the quadratic term DFD hardly counts.
                if max(map(abs, gershgorin_bounds(FD))) * D.norm() > max(allowed, size / 100):
                    D = D * step_length(R, (D @ closed_loop).plus_transpose() + R, D @ FD)
            # Cut as much as adds a small share to the residual allowed, and keeps it below Q.
            X = self._truncated(X + D, min(allowed, equation.least_weight or allowed) / (4 * speed))
            self._forecast(X, goal / (2 * speed))
            self.iterations += 1
        raise RiccatiError(
            f"tink reached a residual of {size / (constant or terms):.1e} in {step} Newton steps; "
            "raise max_iterations, or use solver 'hss' or 'dense'"
        )

    def _correction(
        self,
        equation: BandedEquation,
        FX: BandedMatrix,
        closed_loop: BandedMatrix,
        speed: float,
        R: BandedMatrix,
        allowed: float,
    ) -> BandedMatrix:
        """D with L = A_clᵀD + DA_cl + R within `allowed`, in a band that widens until it is."""
        D, L, bandwidth = R.resized(0) * 0.0, R, 0
        for _ in range(MAX_PASSES):
            before = L.norm()
            C = equation.A - self._truncated(FX, 0.1 * FX.norm() * allowed / before)
            # Asymmetry this slight is within what the next pass or step corrects anyway.
            symmetric = (C - C.T).norm() <= 1e-8 * C.norm()
            self.inner_solver = "cg" if symmetric else "gmres"
            needed = self._truncated(L, allowed / 4).bandwidth
            if needed > bandwidth or bandwidth == 0:
                bandwidth = self._widened(bandwidth, needed, D.shape[0])
            more, count = solve_in_band(C, L, bandwidth, 0.7 * allowed, symmetric)
            self.inner_iterations += count
            D = D + more
            # L ≺ Q keeps the next closed loop stable (Feitzinger, Hylla and Sachs). Where that is
            # certain and D has died out inside its band, forming L would tell nothing new.
            spill = 2 * speed * norm(more.diagonals[0])
            if count < MAX_ITERATIONS and spill <= allowed < equation.least_weight / 10:
                return D
            L = (D @ closed_loop).plus_transpose() + R
            if L.norm() <= allowed:
                if not 0 < equation.least_weight <= gershgorin_bounds(L)[1]:
                    return D
                allowed = L.norm() / 4
            elif count >= MAX_ITERATIONS and not L.norm() < before / 2:
                break
        raise StructureError(
            "tink's inner solver stalls: the closed loop is too stiff or too lightly damped for a "
            "banded iteration; use solver 'hss'"
        )

    def _widened(self, bandwidth: int, needed: int, size: int) -> int:
        if bandwidth >= self.max_bandwidth:
            raise self._too_wide()
        wider = max(needed + 2, math.ceil(1.5 * bandwidth))
        bandwidth = min(wider, self.max_bandwidth, size - 1)
        self.widest = max(self.widest, bandwidth)
        return bandwidth

    def _forecast(self, X: BandedMatrix, negligible: float) -> None:
        """Give up now if the entries' exponential decay reaches `negligible` too far out."""
        if X.bandwidth < FORECAST_FROM or X.shape[0] <= self.max_bandwidth + 1:
            return
        quarter = X.bandwidth // 4
        near, far = X.tails()[[quarter, 2 * quarter]]
        room = FORECAST_SLACK * self.max_bandwidth - 2 * quarter
        # Without any decay, the band has gaps, and says nothing about what is to come.
        if near > far and quarter * math.log(far / negligible) > room * math.log(near / far):
            raise self._too_wide()

    def _truncated(self, matrix: BandedMatrix, error: float) -> BandedMatrix:
        return matrix.truncated(error if self.truncate else EPS * matrix.norm())

    def _too_wide(self) -> StructureError:
        return StructureError(
            f"the band of X outgrows max_bandwidth = {self.max_bandwidth}, so X is not banded "
            "enough for tink; use solver 'hss', or raise max_bandwidth"
        )


def step_length(R: BandedMatrix, L: BandedMatrix, V: BandedMatrix) -> float:
    """The λ in (0, 1] that minimises ‖𝓡(X + λD)‖_F = ‖(1 − λ)R + λL − λ²V‖_F.

    R is the residual at X, L what the inner solver left of it, and V = DFD. This is the exact
    line search of Benner and Byers.
    """
    terms = (R, L - R, -V)
    coefficients = np.zeros(5)
    for i, first in enumerate(terms):
        for j, second in enumerate(terms):
            coefficients[i + j] += first.inner(second)
    quartic = Polynomial(coefficients / coefficients[0])
    lengths = np.append(np.clip(quartic.deriv().roots().real, 0.0, 1.0), 1.0)
    best = float(lengths[quartic(lengths).argmin()])
    return best if best >= SHORTEST_STEP else 1.0
