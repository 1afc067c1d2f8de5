"""The built-in plants, against their equations written out independently."""

import inspect

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

from models.registry import MODELS
from sdre import (
    AllenCahn1D,
    AllenCahn2D,
    Burgers,
    CartPole,
    Controller,
    CuckerSmale,
    InputError,
    LinearModel,
    VanDerPol,
)
from solvers.matrices.convert import to_dense


def neumann(n, spacing):
    matrix = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    matrix[0, 0] = matrix[-1, -1] = -1
    return matrix / spacing**2


def flock_matrix(positions):
    N = len(positions)
    weights = 1 / (1 + np.subtract.outer(positions, positions) ** 2) / N
    np.fill_diagonal(weights, 0)
    zero = np.zeros((N, N))
    return np.block([[zero, np.eye(N)], [zero, weights - np.diag(weights.sum(axis=1))]])


@pytest.mark.parametrize("sigma", [0.0, 0.3])
@pytest.mark.parametrize("n", [2, 3, 7])
def test_allen_cahn_matrices(n, sigma):
    spacing, wave = 3 / (n - 1), np.sin(np.pi * np.linspace(-1.5, 1.5, n))
    line = neumann(n, spacing)
    square = np.kron(line, np.eye(n)) + np.kron(np.eye(n), line)
    cases = [
        (AllenCahn1D, line, wave, spacing),
        (AllenCahn2D, square, np.outer(wave, wave), spacing**2),
    ]
    for plant, laplacian, start, weight in cases:
        model = plant(n, half_length=1.5, sigma=sigma, gamma=0.2)
        y = np.random.default_rng(0).standard_normal(start.size)
        expected = sigma * laplacian + np.diag(1 - y**2)
        model.A(y).data[:] = 0  # what a caller does to one result must not reach the next
        np.testing.assert_allclose(model.A(y).toarray(), expected, atol=1e-13)
        np.testing.assert_allclose(model.f(y), expected @ y, atol=1e-12)
        np.testing.assert_allclose(model.y0, start.ravel())
        assert pytest.approx((1, weight, 0.2 * weight)) == (model.B, model.Q, model.R)


@pytest.mark.parametrize(("agents", "spread"), [(1, 1), (30, 1), (700, 0), (700, 1), (700, 1e4)])
def test_flock_describes_the_full_system(agents, spread):
    model = CuckerSmale(agents, spread=spread)
    y = model.y0.copy()
    y[: agents // 3] = y[0]  # agents may coincide
    expected, A = flock_matrix(y[:agents]), model.A(y)
    assert isinstance(A, np.ndarray) == (agents < 500)
    np.testing.assert_allclose(to_dense(A), expected, atol=1e-11)
    np.testing.assert_allclose(A.T @ y, expected.T @ y, atol=1e-10, rtol=1e-10)
    np.testing.assert_allclose(model.f(y), expected @ y, atol=1e-10)
    np.testing.assert_allclose(model.jacobian(y).diagonal(), np.diag(expected), atol=1e-11)


@pytest.mark.parametrize("sort", [True, False])
@pytest.mark.parametrize("weight", [None, 0.5])
def test_reduced_feedback_is_that_of_the_full_equation(sort, weight):
    model = CuckerSmale(12, spread=5, sort=sort)
    if weight:
        model.R = weight  # the reduction no longer applies, and must stand aside
    y, B = model.y0, model.B.toarray()
    X = scipy.linalg.solve_continuous_are(
        flock_matrix(y[:12]), B, model.Q * np.eye(24), model.R * np.eye(12)
    )
    control = Controller(model, "dense")
    np.testing.assert_allclose(control(y), -B.T @ X @ y / model.R, rtol=1e-9)
    assert len(control.solution.X) == (24 if weight else 12)


@pytest.mark.parametrize("solver", ["hss", "matrix_free"])
@pytest.mark.parametrize("sort", [True, False])
def test_large_flock_feedback_matches_the_closed_form(solver, sort):
    model = CuckerSmale(600, spread=3, sort=sort)
    x, v = np.split(model.y0, 2)
    values, vectors = np.linalg.eigh(flock_matrix(x)[600:, 600:])
    expected = -x - vectors @ ((values + np.sqrt(values**2 + 3)) * (vectors.T @ v))
    np.testing.assert_allclose(Controller(model, solver)(model.y0), expected, atol=1e-6)


def test_cart_pole_conserves_energy_but_for_the_work_of_the_force():
    model = CartPole(cart_mass=2, pole_mass=0.7, length=0.8, gravity=9)

    def energy(y):
        _, angle, speed, spin = y
        tip = (speed + 0.8 * spin * np.cos(angle)) ** 2 + (0.8 * spin * np.sin(angle)) ** 2
        return speed**2 + 0.35 * tip + 0.7 * 9 * 0.8 * np.cos(angle)

    def rate(t, y):
        return model.f(y) + 1.5 * model.B(y)[:, 0]

    y = solve_ivp(rate, (0, 3), [0, 0.4, 0, 1], rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose(energy(y) - 1.5 * y[0], energy(y[:, 0]), atol=1e-7)


def test_van_der_pol_drift():
    np.testing.assert_allclose(VanDerPol(mu=3).f([2.0, 5.0]), [5, 3 * (1 - 4) * 5 - 2])


def test_burgers_converges_to_its_equation():
    def error(n):
        model, x = Burgers(n, viscosity=0.1), np.linspace(-1, 1, n + 2)[1:-1]
        exact = (0.1 * np.pi - np.cos(np.pi * x)) * np.pi * np.sin(np.pi * x)
        return np.abs(model.f(model.y0) - exact).max()

    assert error(49) / error(99) == pytest.approx(4, rel=0.02)
    A = Burgers(9).A(Burgers(9).y0).toarray()
    assert np.abs(A - A.T).max() > 1


@pytest.mark.parametrize("C", [[1, 2], [[1, 2]], [[1], [2]]])
def test_linear_output_matrix(C):
    np.testing.assert_array_equal(LinearModel(np.eye(2), [0, 1], C=C).Q, [[1, 2], [2, 4]])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Q", {}),
        ("C", {"Q": 1, "C": [1, 0]}),
        ("C", {"C": [1, 0, 0]}),
        ("Q", {"Q": [[1, 1], [0, 1]]}),
        ("R", {"Q": 1, "R": 0}),
        ("B", {"Q": 1, "B": [1, 2, 3]}),
        ("A", {"Q": 1, "A": [[1, np.nan], [0, 1]]}),
    ],
)
def test_linear_names_the_matrix_at_fault(name, arguments):
    with pytest.raises(InputError, match=f"^{name} "):
        LinearModel(**{"A": np.eye(2), "B": [0, 1], **arguments})


@pytest.mark.parametrize("plant", [p for p in MODELS.values() if ".builtin." in p.__module__])
def test_every_parameter_is_documented_and_checked(plant):
    signed = ("mu", "growth")
    for name in inspect.signature(plant).parameters:
        assert f"\n{name} : " in inspect.getdoc(plant)
        for value in ("1", None, float("nan"), float("inf"), *([] if name in signed else [-1])):
            with pytest.raises(InputError, match=f"^{name} "):
                plant(**{name: value})


@pytest.mark.parametrize("plant", [AllenCahn1D, AllenCahn2D, Burgers, CuckerSmale])
def test_a_size_beyond_memory_is_refused(plant):
    with pytest.raises(InputError, match="memory"):
        plant(10**13)
