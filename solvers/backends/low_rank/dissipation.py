"""A quick proof of stability for plants that lose energy by themselves, such as heat conduction."""

import numpy as np
import scipy.sparse as sp

from solvers.backends.low_rank.radi import Iterate
from solvers.equation.coefficients import Coefficients
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import symmetric_part
from solvers.matrices.spectrum import exceeds

POWER_STEPS = 4


def dissipation_rate(iterate: Iterate, weights: Coefficients) -> float | None:
    """About the plant's slowest rate, if the closed loop is proved stable; otherwise None.

    Let E ≻ 0, N = −(A + Aᵀ)/2 ≻ 0, Q ⪰ 0 and X ⪰ 0. Along the closed loop, yᵀ(EXE + εE)y changes
    at most at the rate ‖Wᵀy‖² − 2ε yᵀNy + ε²‖Gᵀy‖². Some ε makes that negative if
    ‖WᵀN⁻¹W‖ ‖GᵀN⁻¹G‖ < 1.
    """
    A, K = iterate.plant.A, iterate.K
    if not sp.issparse(A) or weights.S is not None or (iterate.signs < 0).any():
        return None
    # The gain leans towards any unstable mode, which saves a factorisation in vain.
    if (np.einsum("ij,ij->j", K, A @ K) > 0).any() or A.diagonal().max() >= 0:
        return None
    if weights.mass is not None and not weights.mass.is_definite:
        return None
    N = sp.csr_array(-symmetric_part(A))
    if not exceeds(N, 0.0):
        return None
    solve = factorise(N).solve
    seen, moved = (np.einsum("ij,ij", M, solve(M)) for M in (iterate.W, iterate.G))
    if not seen * moved < 0.25:
        return None
    mode = np.random.default_rng(3).uniform(0, 1, (len(K), 1))
    for _ in range(POWER_STEPS):
        mode = solve(iterate.plant.weighted(mode))
        mode /= np.abs(mode).max()
    return float(np.vdot(mode, N @ mode) / np.vdot(mode, iterate.plant.weighted(mode)))
