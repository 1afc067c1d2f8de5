"""Equilibria with free and rounded entries, and moving references, against closed forms."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from models.evaluation.equilibria.targets import Waypoint
from models.evaluation.plant import Plant
from sdre import (
    AllenCahn1D,
    CartPole,
    Controller,
    InputError,
    LinearModel,
    Model,
    NonlinearModel,
    SdreWarning,
    VanDerPol,
    trim,
)

ROOT = np.sqrt(72)
UNITS = [(1, 1), (1e-7, 1), (1e5, 1e-3), (1e6, 1e6)]


def magnet(units=(1, 1)):
    """At rest, the second state is √(144 y₁), and the input equals it."""
    units = np.array(units, float)

    def f(y):
        gap, current = y / units
        return units * [current**2 - 144 * gap, -current]

    return NonlinearModel(f, units * [0, 1], np.diag(units**-2))


def tanks():
    return NonlinearModel(
        lambda y: [-np.sqrt(y[0]), np.sqrt(y[0]) - 2 * np.sqrt(y[1])], [1, 0], 1.0
    )


@pytest.mark.parametrize("units", UNITS)
def test_a_free_entry(units):
    with warnings.catch_warnings(action="error"):
        y, u = trim(magnet(units), [0.5 * units[0], None])
    np.testing.assert_allclose([*y / units, *u], [0.5, ROOT, ROOT], rtol=1e-9)


def test_a_guess_chooses_among_equilibria():
    assert trim(magnet(), [0.5, None], guess=[0, -1])[0][1] == pytest.approx(-ROOT)
    assert trim(CartPole(), [2, None, None, None])[0].tolist() == [2, 0, 0, 0]
    y, _ = trim(CartPole(), [2, None, None, None], guess=[0, 3, 0, 0])
    np.testing.assert_allclose(y, [2, np.pi, 0, 0], atol=1e-9)


def test_a_plant_that_is_undefined_below_zero():
    y, u = trim(tanks(), [None, 1.0])
    np.testing.assert_allclose([*y, *u], [4, 1, 2])
    assert Controller(tanks(), set_point=[None, 1.0])([4.0, 1.0]) == pytest.approx([2])


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("printed", [8.4853, 8.49, 8.485281])
def test_a_rounded_entry_moves_and_a_round_one_stays(printed, units):
    with pytest.warns(SdreWarning, match=r"taken as rounded"):
        y, u = trim(magnet(units), np.multiply([0.5, printed], units))
    np.testing.assert_allclose([*y / units, *u], [0.5, ROOT, ROOT], rtol=1e-9)


def test_a_controller_steers_to_the_mended_set_point():
    with pytest.warns(SdreWarning, match=r"^set_point .*\[0\.5, 8\.485281"):
        u = Controller(magnet(), set_point=[0.5, 8.4853])([0.5, ROOT])
    assert u == pytest.approx([ROOT], rel=1e-9)


def test_a_far_set_point_is_refused_and_the_nearest_named():
    with pytest.raises(InputError, match=r"nearest state that can be held is \[3, 0\]"):
        trim(VanDerPol(), [3, 0.5])
    with pytest.raises(InputError, match="nearest state") as caught:
        trim(magnet(), [0.5, 9])
    gap, current = map(float, str(caught.value).split("is [")[1].split("]")[0].split(","))
    assert current**2 == pytest.approx(144 * gap) and 0.5 < gap < 0.5625
    with pytest.raises(InputError, match="no equilibrium with the given entries"):
        trim(magnet(), [-0.5, None])


def test_a_penalty_row_does_not_hide_a_rate():
    model = LinearModel(np.diag([-1e30, -1, -1]), np.diag([1e30, 1, 0])[:, :2], 1.0)
    np.testing.assert_allclose(trim(model, [1, 2, 0])[1], [1, 2])
    with pytest.raises(InputError, match=r"y\[2\] still changes"):
        trim(model, [1, 2, 3])


def test_a_large_stiff_plant_with_one_given_entry():
    n = 3000
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * n**2
    y, u = trim(LinearModel(A, sp.eye_array(n, 1) * n**2, 1.0), [None] * (n - 1) + [1.0])
    np.testing.assert_allclose([*u, *y], np.arange(n + 1, 0, -1), rtol=1e-7)


@pytest.mark.parametrize("y", [[1, np.nan], [1, None, 2], "ab", [None, "x"], None])
def test_bad_entries(y):
    with pytest.raises(InputError, match=r"^y "):
        trim(VanDerPol(), y)


@pytest.mark.parametrize("from_f", [False, True])
def test_a_waypoint_of_a_sparse_plant(from_f):
    line = AllenCahn1D(80, half_length=1)
    y, linear = line.y0, line.A(np.zeros(80))
    mass = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(80, 80))
    model = NonlinearModel(line.f, mass, 1.0, E=mass, sparsity=linear) if from_f else line
    plant, E = Plant(model, y), mass if from_f else sp.eye_array(80)
    for size in (0.0, 0.5, 2.0):
        r, rate = size * np.linspace(0, 1, 80), np.cos(y)
        target = Waypoint(plant, r, rate, 0.0)
        np.testing.assert_allclose(line.f(r) + E @ target.u, E @ rate, atol=1e-10)
        A = target.A(plant.at(y))
        assert sp.issparse(A) and target.relative_mismatch() < 1e-9
        assert abs(A - linear + sp.diags_array(y**2 + y * r + r**2)).max() < 1e-7


def test_entries_of_a_sparse_a_may_vanish_at_the_first_state():
    class Chain(Model):
        B = Q = R = 1.0

        def A(self, y):
            return sp.csr_array(np.diag(y[1:], 1))

    plant, y, r = Plant(Chain(), np.zeros(30)), np.linspace(1, 2, 30), np.full(30, 0.5)
    A = Waypoint(plant, r, 0.0, 0.0).A(plant.at(y))
    np.testing.assert_allclose(A.toarray(), np.diag((y + r)[1:], 1), atol=1e-8)


@pytest.mark.parametrize("units", UNITS)
def test_the_mismatch_of_a_waypoint_has_no_units(units):
    units = np.array(units, float)
    model = NonlinearModel(
        lambda y: [y[1] * units[0] / units[1], 0], [0, units[1]], np.diag(units**-2)
    )
    plant = Plant(model, units * [1, 0])
    wrong = Waypoint(plant, units * [1, 1], units * [3, 5], 0.0)
    np.testing.assert_allclose([*wrong.mismatch / units, *wrong.u], [2, 0, 5], atol=1e-12)
    assert wrong.relative_mismatch() == pytest.approx(0.5, rel=0.01)
    assert Waypoint(plant, units * [1, 0], units * [1e-11, 1], 0.0).relative_mismatch() < 1e-7
