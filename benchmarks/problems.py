"""Massei and Saluzzi's equations and a few more, as (A, F, Q) or by name. Tests use them too."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from models.allen_cahn import AllenCahn1D, AllenCahn2D
from models.cart_pole import CartPole
from models.convection import HEATER_RADIUS, HEATERS, SENSOR_RADIUS, SENSORS
from models.cucker_smale import CuckerSmale
from models.stencils import UnitGrid
from sdre.simulation import initial_equation
from solvers.matrices.operator import Matrix, symmetric_part

Problem = tuple[Matrix, Matrix, Matrix]


def tridiagonal(n: int, below: float, on: float, above: float) -> sp.csr_array:
    return sp.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n), dtype=float).tocsr()


def banded_test(n: int, condition: float = 1.0) -> Problem:
    """The second difference, a diagonal F of the given condition number and a tridiagonal Q."""
    F = sp.diags_array(np.geomspace(condition**-0.5, condition**0.5, n)).tocsr()
    return tridiagonal(n, 1, -2, 1), F, tridiagonal(n, 0.1, 1, 0.1)


def line_search_test(n: int) -> Problem:
    L = tridiagonal(n, 0, 1, 0.1)
    return tridiagonal(n, 1, -2, 1), L @ L.T, tridiagonal(n, 0.48, 1, 0.48)


def quasiseparable_test(number: int, n: int, order: int = 2, seed: int = 0) -> Problem:
    """Tests 1 to 5, as dense arrays. `order` is the number of subdiagonals in test 5."""
    rng = np.random.default_rng(seed)

    def orthogonal(subdiagonals: int | None = None) -> np.ndarray:
        random = rng.standard_normal((n, n))
        if subdiagonals is None:
            return np.linalg.qr(scipy.linalg.hessenberg(random))[0]
        return np.linalg.qr(np.triu(random, -subdiagonals))[0]

    def with_spectrum(values: np.ndarray, subdiagonals: int | None = None) -> np.ndarray:
        W = orthogonal(subdiagonals)
        return symmetric_part((W * values) @ W.T)

    if number in (2, 4):
        A = orthogonal() - (2 if number == 2 else 1 + 1 / np.log(n)) * np.eye(n)
    else:
        slowest = n**-2.0 if number == 3 else 1e-3
        A = with_spectrum(-np.geomspace(slowest, 1, n), order if number == 5 else None)
    return A, with_spectrum(np.geomspace(0.01, 100, n)), with_spectrum(np.linspace(0, 1, n))


def laplacian_test(n: int) -> Problem:
    """The Dirichlet Laplacian on an n × n grid, with F = Q = I."""
    line = (n + 1) ** 2 * tridiagonal(n, 1, -2, 1)
    identity = sp.eye_array(n * n, format="csr")
    return sp.csr_array(sp.kronsum(line, line)), identity, identity


def allen_cahn_test(n: int, half_length: float, dimensions: int = 1, scale: float = 1.0) -> Problem:
    """The Allen–Cahn equation at `scale` times its initial state."""
    model = (AllenCahn1D if dimensions == 1 else AllenCahn2D)(n, half_length=half_length)
    return model.A(scale * model.y0), 1 / model.R, model.Q


def flock_test(agents: int) -> Problem:
    """The reduced Cucker–Smale equation at the initial state."""
    equation = initial_equation(CuckerSmale(agents))
    return equation.A, equation.F, equation.Q


def cart_pole_test() -> Problem:
    return initial_equation(CartPole()).toarrays()


def unstructured_test(n: int, seed: int = 0) -> Problem:
    """A non-symmetric unstable A and a full-rank F, all dense."""
    A, B = np.random.default_rng(seed).standard_normal((2, n, n)) / n**0.5
    return A, B @ B.T + 0.1 * np.eye(n), np.eye(n)


def convection_test(n: int, few: bool) -> dict[str, Matrix]:
    """Unstable convection on an n × n grid, with four heaters and three sensors, or B = Q = I."""
    A, B, C, R = heated_flow(n)
    return {"A": A, "B": B, "C": C, "R": R} if few else {"A": A, "B": 1.0, "Q": 1.0, "R": R}


def heated_flow(n: int, dimensions: int = 2) -> tuple[sp.csr_array, np.ndarray, np.ndarray, float]:
    """A, B, C and R of `Convection2D` with sensors, at rest; or of the like on a cube."""
    grid = UnitGrid(n, 2)
    A, points = grid.transport(0.04, [0.3, -0.3]) + 2.3 * sp.eye_array(n * n), grid.points.T
    if dimensions == 3:
        line = UnitGrid(n, 1)
        A = sp.kronsum(A, line.transport(0.04, [0.1]) + 0.5 * sp.eye_array(n))
        points = np.c_[np.tile(points, (n, 1)), np.repeat(line.points[0], n * n)]

    def balls(
        centres: list[tuple[float, float]], heights: list[float], radius: float
    ) -> np.ndarray:
        offsets = points - np.c_[centres, heights][:, None, :dimensions]
        return 1.0 * (np.linalg.norm(offsets, axis=2) < radius)

    C = balls(SENSORS, [0.5, 0.4, 0.7], SENSOR_RADIUS)
    B = balls(HEATERS, [0.5] * 4, HEATER_RADIUS).T
    return sp.csr_array(A), B, C / C.sum(axis=1, keepdims=True), 0.1
