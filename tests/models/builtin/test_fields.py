"""The convection and FitzHugh–Nagumo plants, against their equations."""

import numpy as np
import pytest

from sdre import Convection2D, FitzHughNagumo, InputError


def coordinates(n):
    side = np.arange(1, n + 1) / (n + 1)
    return np.tile(side, n), np.repeat(side, n)


def test_convection_converges_to_its_equation_with_a_wall_that_is_driven():
    errors = []
    for n in (15, 31):
        model = Convection2D(n, actuation="boundary", diffusion=0.1, wind=(0.4, -0.7), growth=2)
        x1, x2 = coordinates(n)
        a, b = np.pi / 2, np.pi
        y = np.cos(a * x1) * np.sin(b * x2)
        flow = -0.4 * a * np.sin(a * x1) * np.sin(b * x2) - 0.7 * b * np.cos(a * x1) * np.cos(
            b * x2
        )
        exact = -0.1 * (a**2 + b**2) * y - flow + 2 * y - y**3
        errors.append(np.abs(model.f(y) + model.B @ np.sin(b * x2[::n]) - exact).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("actuation", "area"),
    [("everywhere", 1), ("subdomain", 0.36), ("patches", 4 * np.pi * 0.14**2)],
)
def test_convection_actuators_cover_their_area(actuation, area):
    model = Convection2D(100, actuation=actuation)
    covered = model.state_size if np.isscalar(model.B) else model.B.sum()
    assert covered * model.Q == pytest.approx(area, rel=0.03)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_fitzhugh_nagumo_on_a_mode_of_the_laplacian(dimensions):
    n = 9
    model = FitzHughNagumo(n, dimensions=dimensions, sigma=0.2, growth=0.7, epsilon=0.3, decay=2)
    v = np.sin(np.pi * np.array(coordinates(n))[:dimensions, : n**dimensions]).prod(axis=0)
    w = np.linspace(-1, 1, v.size)
    curvature = dimensions * (2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2
    expected = np.r_[(0.7 - 0.2 * curvature) * v - v**3 - w + 1, 0.3 * (v - 2 * w)]
    np.testing.assert_allclose(model.f(np.r_[v, w]) + model.B @ np.ones(v.size), expected)


@pytest.mark.parametrize("model", [Convection2D(4), FitzHughNagumo(5, sigma=0, decay=0, growth=0)])
def test_matrix_drift_and_jacobian_agree(model):
    y, step = np.random.default_rng(0).standard_normal((2, model.state_size))
    model.A(y).data[:] = 0
    np.testing.assert_allclose(model.A(y) @ y, model.f(y), atol=1e-13)
    slope = (model.f(y + 1e-6 * step) - model.f(y - 1e-6 * step)) / 2e-6
    np.testing.assert_allclose(model.jacobian(y) @ step, slope, atol=1e-7)


@pytest.mark.parametrize(
    ("plant", "option", "value"),
    [
        (Convection2D, "actuation", "patch"),
        (Convection2D, "wind", 1.0),
        (Convection2D, "n", 10**9),
        (FitzHughNagumo, "dimensions", 3),
        (FitzHughNagumo, "epsilon", 0),
    ],
)
def test_a_bad_parameter_is_named(plant, option, value):
    with pytest.raises(InputError, match=f"^{option}"):
        plant(**{option: value})
