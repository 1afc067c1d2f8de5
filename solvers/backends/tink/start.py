"""A banded X that stabilises, for Newton's method to start from."""

from dataclasses import replace

import numpy as np

from solvers.backends.dense.direct import scalar_solution
from solvers.backends.tink.equation import BandedEquation
from solvers.backends.tink.newton_kleinman import NewtonKleinman
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.spectrum import eigenvalue_floor, gershgorin_bounds
from solvers.support.errors import StructureError

MAX_SHIFTS = 40
MAX_HALVINGS = 12
ROUGH_TOL = 1e-2


def stabilising_start(equation: BandedEquation, newton: NewtonKleinman) -> BandedMatrix:
    """A diagonal start if one is proved to stabilise, else one found by continuation."""
    A, F, Q = equation.A, equation.F, equation.Q
    # No mode near state i grows faster than the right end of its Gershgorin disc.
    symmetric = A.plus_transpose() / 2
    centres = symmetric.diagonal()
    growth = centres + np.abs(symmetric.diagonals).sum(axis=0) - np.abs(centres)
    weights = np.maximum(Q.diagonal(), 1e-2 * Q.diagonal().max())
    least_input = eigenvalue_floor(F)

    if F.diagonal().min() > 0:
        # Solve each state's scalar equation. With a diagonal F this always stabilises, and it
        # follows the local scale, which keeps the first bands narrow.
        products = np.maximum(F.diagonal() * weights, (1e-3 * A.norm()) ** 2 / len(weights))
        X = BandedMatrix.from_diagonal(scalar_solution(growth, products) / F.diagonal())
        if _is_dissipative(A - F @ X) or _is_dissipative(X @ (A - F @ X)):
            return X
    if least_input > 0:
        c = scalar_solution(growth.max(), least_input * weights.max()) / least_input
        X = BandedMatrix.from_diagonal(np.full(len(weights), c))
        if _is_dissipative(A - F @ X):
            return X
    return _by_continuation(equation, newton)


def _is_dissipative(matrix: BandedMatrix) -> bool:
    return (-matrix.plus_transpose()).is_positive_definite()


def _by_continuation(equation: BandedEquation, newton: NewtonKleinman) -> BandedMatrix:
    """X = 0 stabilises A − sI for a large s. Solve, lower s as far as that X allows, and repeat."""
    A, F, Q = equation.A, equation.F, equation.Q
    rate = (gershgorin_bounds(F)[1] * Q.diagonal().max(initial=0.0)) ** 0.5
    shift = max(gershgorin_bounds(A.plus_transpose() / 2)[1], 0.0) + (rate or 1.0)
    if not equation.least_weight:
        # The proof that a lower shift is safe needs Q ≻ 0.
        extra = max(Q.diagonal().max(), 0.0) - min(gershgorin_bounds(Q)[0], 0.0) or 1.0
        Q = Q.add_diagonal(extra)
    definite = replace(equation, Q=Q, least_weight=eigenvalue_floor(Q))
    X = Q.resized(0) * 0.0
    for _ in range(MAX_SHIFTS):
        X = newton.converge(replace(definite, A=A.add_diagonal(-shift)), X, ROUGH_TOL)
        closed_loop = A - F @ X
        for halvings in range(MAX_HALVINGS):
            lower = shift * (1 - 0.5**halvings)
            if _is_dissipative(X @ closed_loop.add_diagonal(-lower)):
                break
        else:
            break
        if lower == 0:
            return X
        # Keep some margin, or the next Lyapunov equation is nearly singular.
        shift = 0.8 * lower + 0.2 * shift
    raise StructureError(
        "tink found no banded X that stabilises the plant, which may not be stabilisable; pass a "
        "stabilising guess, or use solver 'hss' or 'dense'"
    )
