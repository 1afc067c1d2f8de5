"""Check a suspected mode on the whole plant, by sparse solves."""

from typing import NamedTuple

import numpy as np

from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.matrices.operator import EPS, Matrix, norm

RAYLEIGH_STEPS = 8
# A pole is off the imaginary axis if it is this many times its rounding error away.
OFF_AXIS = 64
# A mode is uncontrollable if vᵀB cancels to this fraction of its terms.
UNCONTROLLABLE = 1e-9


class Mode(NamedTuple):
    """A pole, its left eigenvector v as a column, and how far rounding may have moved the pole."""

    pole: complex
    v: np.ndarray
    margin: float
    is_controllable: bool

    @property
    def rounded(self) -> complex:
        parts = (self.pole.real, self.pole.imag)
        return complex(*(part if abs(part) > self.margin else 0.0 for part in parts))


def hautus_test(
    plant: BalancedPencil, B: Matrix, pole: complex, start: np.ndarray, K: np.ndarray | None = None
) -> Mode | None:
    """The mode of (A − BKᵀ, E) near `pole`, and whether an input acts on it (the Hautus test).

    Rayleigh quotient iteration starts from the column `start`, which chooses the eigenvector if
    the pole is repeated. The result is None if the mode is stable, or if none is found. Without K,
    B may be sparse. For observability, pass the pencil of Aᵀ and Eᵀ, and Cᵀ or Q for B.
    """
    d, fastest, u = plant.scale, plant.fastest, start
    if pole.real < -1e-3 * abs(pole) - 1e-12 * fastest:
        return None
    G, K = (np.zeros((len(d), 0)),) * 2 if K is None else (B, K)
    for _ in range(RAYLEIGH_STEPS):
        pole = pole if abs(pole.imag) > 1e-7 * abs(pole) else pole.real
        # The shift stays just off the pole, where solves are accurate.
        solve = plant.solver(pole + 1e-6 * abs(pole) + 1e-13 * fastest, G, K)
        for _ in range(3):
            v = solve(u if pole.imag else u.real, False)
            v = v / v.flat[np.abs(v).argmax()]
            u = plant.Et(v)
        image = plant.A.T @ v - K @ (G.T @ v)
        terms = abs(plant.A.T) @ np.abs(v) + np.abs(K) @ np.abs(G.T @ v)
        size = np.linalg.norm(d * u)
        pole = complex(np.vdot(d * u, d * image) / size**2)
        rounding = EPS * (norm(d * terms) / size + 1e-4 * fastest)
        residual = np.linalg.norm(d * (image - pole * u)) / size
        if residual <= OFF_AXIS * rounding:
            break
    else:
        return None
    # The right eigenvector gives the pole's condition number.
    right = (d**2 * u).conj()
    for _ in range(3):
        right = solve(right if plant.E is None else plant.E @ right, True)
        right /= np.linalg.norm(right / d)
    error = min(size / abs(np.sum(u * right)) * (rounding + residual), EPS**0.5 * fastest)
    margin = float(max(OFF_AXIS * error, 1e-10 * abs(pole)))
    if pole.real < -margin:
        return None
    input_sizes = np.sqrt((B * B).T @ (~plant.is_penalised[:, None] / d**2))
    terms = input_sizes * np.linalg.norm(d * v) + abs(B).T @ np.abs(v)
    is_controllable = bool((np.abs(B.T @ v) > UNCONTROLLABLE * terms).any())
    return Mode(pole if np.iscomplexobj(v) else pole.real, v, margin, is_controllable)
