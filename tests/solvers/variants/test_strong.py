import tracemalloc
import warnings
from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import sdre
from solvers.variants.discrete.hold import solve_held
from solvers.variants.strong import solve_strong

CART = np.array([[0.0, 1, 0, 0], [0, -0.1, -1, 0], [0, 0, 0, 1], [0, 0.1, 11, 0]])
PUSH = np.array([[0.0], [1], [0], [-1]])
INERTIA = np.diag([2.0, 3, 4])


@dataclass(frozen=True, kw_only=True)
class Counting(sdre.DenseSolver):
    failures: list = field(default_factory=list)

    def solve(self, equation, guess=None):
        try:
            return super().solve(equation, guess)
        except sdre.RiccatiError:
            self.failures.append(1)
            raise


def strong(equation):
    with pytest.warns(sdre.SdreWarning, match="imaginary axis"):
        return solve_strong(sdre.AutoSolver().solve, equation, None)


@pytest.mark.parametrize("form", ["plain", "units", "rotated", "mass", "cross"])
@pytest.mark.parametrize("seed", range(3))
def test_a_cart_with_no_weight_on_its_position_is_the_cart_without_it(form, seed):
    rng = np.random.default_rng(seed)
    K = PUSH[1:].T @ scipy.linalg.solve_continuous_are(CART[1:, 1:], PUSH[1:], np.eye(3), 1.0)
    K, T = np.c_[0.0, K], np.diag(10.0 ** rng.uniform(-6, 6, 4) if form == "units" else np.ones(4))
    if form == "rotated":
        T = rng.standard_normal((4, 4))
    A, B, Q = np.linalg.solve(T, CART @ T), np.linalg.solve(T, PUSH), T[1:].T @ T[1:]
    equation = sdre.Equation(A, B=B, Q=Q)
    if form == "mass":
        E = rng.standard_normal((4, 4))
        equation = sdre.Equation(E @ A, B=E @ B, Q=Q, E=E)
    if form == "cross":
        S = rng.standard_normal((4, 1))
        equation, K = sdre.Equation(A + B @ S.T, B=B, Q=Q + S @ S.T, S=S), K + S.T
    assert_allclose(strong(equation).K @ np.linalg.inv(T), K, atol=1e-6)
    with pytest.raises(sdre.RiccatiError):
        sdre.DenseSolver().solve(equation)


@pytest.mark.parametrize(
    "hidden",
    [
        np.eye(3, k=1),
        np.array([[0.0, 2], [-2, 0]]),
        np.zeros((2, 2)),
        np.array([[0.0, 1], [0, -1]]),
    ],
)
def test_chains_and_oscillations_are_left_alone_and_unstable_modes_are_not(hidden):
    size = len(hidden)
    A = scipy.linalg.block_diag(hidden, 1.0, 0.01)
    A[:size, size] = 1.0
    B = np.r_[np.ones((size, 2)), np.eye(2)]
    solution = strong(sdre.Equation(A, B=B, Q=np.diag([0.0] * size + [1, 0])))
    assert_allclose(solution.X, np.diag([0] * size + [1 + 2**0.5, 0.02]), atol=1e-8)


@pytest.mark.parametrize(
    ("A", "weights"),
    [
        ([[0, 0], [0, -1]], [1, 1]),
        ([[1, 0], [0, -1]], [0, 1]),
        ([[1e-4, 0], [0, -1]], [0, 1]),
        ([[0, 0], [1, -1]], [0, 1]),
        ([[0, 0], [1e-4, -1]], [0, 1]),
    ],
)
def test_an_unstabilisable_plant_is_still_refused(A, weights):
    with pytest.raises(sdre.RiccatiError, match="not stabilisable"):
        solve_strong(sdre.AutoSolver().solve, sdre.Equation(A, B=[0, 1], Q=np.diag(weights)), None)


def test_the_held_design_leaves_hidden_modes_too():
    with pytest.warns(sdre.SdreWarning, match="imaginary axis"):
        K = solve_held(sdre.Equation(CART, B=PUSH, Q=np.diag([0.0, 1, 1, 1])), 0.05).K
    expected = solve_held(sdre.Equation(CART[1:, 1:], B=PUSH[1:], Q=1.0), 0.05).K
    assert_allclose(K, np.c_[0.0, expected], atol=1e-7)


def cross(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def spacecraft(y, share):
    """A(y) for the state (q₀, q, ω), with this share of q′ in the columns of q₀ and q."""
    scalar, vector, spin = y[0], y[1:4], y[4:]
    A = np.zeros((7, 7))
    A[0, 1:4], A[1:4, 0], A[1:4, 1:4] = -spin, spin, -cross(spin)
    A *= share / 2
    A[:4, 4:] = (1 - share) / 2 * np.r_[-vector[None], scalar * np.eye(3) + cross(vector)]
    A[4:, 4:] = -np.linalg.solve(INERTIA, cross(spin) @ INERTIA)
    return A


@pytest.mark.parametrize(("share", "spin"), [(0.0, 0.1), (0.5, 0.1), (0.5, 0.0)])
def test_a_spacecraft_with_no_weight_on_the_scalar_part_converges(share, spin):
    B = np.r_[np.zeros((4, 3)), np.linalg.inv(INERTIA)]
    first = sdre.Equation(np.eye(7), B=B, Q=np.diag([0.0] + [1] * 6))
    solver, latest = Counting(), [None]

    def rate(_, y):
        equation = first.with_A(spacecraft(y, share))
        latest[0] = solve_strong(solver.solve, equation, latest[0])
        return equation.A @ y - B @ (latest[0].K @ y)

    y0 = np.array([0.7, 0.5, -0.5, 0.1, spin, -spin, 2 * spin])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = solve_ivp(rate, (0, 150), y0, "LSODA", rtol=1e-7, atol=1e-11)
    assert_allclose(run.y[:, -1], np.eye(7)[0], atol=1e-5)
    assert abs(run.y[1:, -1]).max() < 1e-8
    assert run.nfev < 2000
    assert 1 <= len(solver.failures) <= 4
    assert all("strong solution" in str(each.message) for each in caught)


def test_a_large_rod_whose_mean_is_not_weighed():
    size = 3000
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    stiffness = sp.csr_array(difference.T @ difference)
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, [1, 2]) / size) * (2 / size) ** 0.5
    rates = size**2 / 10 * 4 * np.sin(np.pi * np.array([1, 2]) / (2 * size)) ** 2
    equation = sdre.Equation(-(size**2) / 10 * stiffness, B=waves + size**-0.5, C=waves.T)
    tracemalloc.start()
    K = strong(equation).K
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(K, (np.sqrt(rates**2 + 1) - rates)[:, None] * waves.T, atol=1e-7)
    assert peak < 8 * size**2 / 2
