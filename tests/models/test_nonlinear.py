"""A(y) derived from f, against mean Jacobians known in closed form."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from sdre import AllenCahn2D, Controller, Model, NonlinearModel, PlantError, simulate


def plant(f, **options):
    return NonlinearModel(f, 1.0, 1.0, **options)


@given(st.floats(-30, 30), st.floats(-5, 5))
def test_pendulum(angle, spin):
    A = plant(lambda y: [y[1], np.sin(y[0])]).A([angle, spin])
    np.testing.assert_allclose(A, [[0, 1], [np.sinc(angle / np.pi), 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("f", "y", "expected"),
    [
        (lambda y: np.clip(y, -1, 1), 3.7, 1 / 3.7),
        (lambda y: y * np.abs(y), -2.0, 2.0),
        (lambda y: np.exp(y) - 1, 1e-13, 1.0),
        (lambda y: 1 - np.cos(y), 1e-9, 0.0),
        (lambda y: -1e6 * y**3, 1e-5, -1e-4),
        (lambda y: np.sin(1e6 * y), 2e-6, np.sin(2) / 2e-6),
        (lambda y: y**2, 1e8, 1e8),
    ],
)
def test_kinks_and_extreme_scales(f, y, expected):
    assert plant(f).A([y])[0, 0] == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_a_sparsity_pattern_is_kept_and_saves_evaluations():
    grid, calls = AllenCahn2D(15), []

    def f(y):
        calls.append(None)
        return grid.f(y)

    A = plant(f, sparsity=grid.A(grid.y0)).A(grid.y0)
    assert sp.issparse(A)
    assert abs(A - grid.A(grid.y0)).max() < 1e-8
    assert len(calls) < 70


def test_an_exact_jacobian_is_used():
    A = plant(lambda y: y**3, jacobian=lambda y: np.diag(3 * y**2)).A([2.0, 3.0])
    np.testing.assert_allclose(A, np.diag([4.0, 9.0]), rtol=1e-14)


@pytest.mark.parametrize("options", [{"sparsity": np.eye(2)}, {"jacobian": lambda y: np.eye(2)}])
def test_a_factorisation_that_misses_f_is_refused(options):
    with pytest.raises(PlantError, match="does not reproduce f"):
        plant(lambda y: [y[1], np.sin(y[0])], **options).A([1.0, 2.0])


def test_the_refusal_says_how_far_away_the_state_is():
    # A run quotes the true state, which is still small when only the estimate has diverged.
    with pytest.raises(PlantError, match=r"distance of 3e\+06 .* its estimate has diverged"):
        plant(lambda y: [y[1], 0], jacobian=lambda y: np.eye(2)).A([1.0, -3e6])


def test_a_plant_that_cannot_rest_at_zero_needs_a_set_point():
    with pytest.raises(PlantError, match="give a set_point"):
        Controller(plant(lambda y: 1 - y))([2.0])
    np.testing.assert_allclose(Controller(plant(lambda y: 1 - y), set_point=0)([0.0]), [-1])


def test_f_need_not_be_defined_at_zero():
    tank = plant(lambda y: -np.log(y))
    run = simulate(tank, [0.5], 20, set_point=4.0, uncontrolled=False)
    assert (run.y[0, -1], run.u[0, -1]) == pytest.approx((4, np.log(4)), rel=1e-5)


def test_a_and_f_must_agree():
    class Both(Model):
        B = Q = R = 1.0

        def A(self, y):
            return np.diag(1 - y**2)

        def f(self, y):
            return y + y**3

    with pytest.raises(PlantError, match=r"A\(y\) y differs from Both.f"):
        Controller(Both())([1.0])
