"""The feed-forward of redundant and one-way inputs, and that for a hold."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from sdre import Controller, InputError, LinearModel, SdreWarning, simulate, trim

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

ROOM = LinearModel(-1.0, [[1, -1]], 1.0)


def least_effort(B, R, rate, low, high):
    """By trying each input free, at its lower limit and at its upper limit."""
    found = []
    for sides in map(np.array, itertools.product((0, 1, 2), repeat=len(R))):
        rows = np.vstack([B, np.eye(len(R))[sides > 0]])
        right = np.r_[rate, np.where(sides == 1, low, high)[sides > 0]]
        u = np.linalg.solve(R, rows.T) @ np.linalg.pinv(rows @ np.linalg.solve(R, rows.T)) @ right
        if np.allclose(rows @ u, right, atol=1e-9) and np.allclose(u.clip(low, high), u, atol=1e-9):
            found.append(u)
    return min(found, key=lambda u: u @ R @ u)


@settings(max_examples=30)
@given(st.integers(0, 9999), st.lists(st.floats(-8, 8), min_size=4, max_size=4))
def test_the_feed_forward_has_the_least_effort_within_the_limits_in_any_units(seed, decades):
    random, units = np.random.default_rng(seed), 10 ** np.array(decades)
    B, root = random.standard_normal((2, 4)), random.standard_normal((4, 4))
    R, low = root @ root.T + np.eye(4), random.uniform(-1, 0.5, 4)
    y = B @ random.uniform(low, low + 1)
    model = LinearModel(-np.eye(2), B / units, 1.0, R / units / units[:, None])
    limits = {"low": low * units, "high": (low + 1) * units}
    expected = least_effort(B, R, y, low, low + 1)
    np.testing.assert_allclose(trim(model, y, limits=limits)[1] / units, expected, atol=1e-7)
    moving = Controller(model, set_point=lambda t: y * (1 + t) / 2, limits=limits)
    np.testing.assert_allclose(moving(y / 2, 0.0) / units, expected, atol=1e-6)
    free = least_effort(B, R, y, -1e3, 1e3)
    np.testing.assert_allclose(trim(model, y)[1] / units, free, atol=1e-7)


def test_a_heater_holds_the_room_while_the_cooler_rests():
    result = simulate(ROOM, [0.0], 15, set_point=1, limits={"low": 0}, uncontrolled=False)
    np.testing.assert_allclose([*result.y[:, -1], *result.u[:, -1]], [1, 1, 0], atol=1e-6)


def test_free_states_give_way_to_the_limits():
    lagging = LinearModel([[-1, 1, -1], [0, -1, 0], [0, 0, -1]], np.eye(3)[:, 1:], 1.0)
    wanted, limits = [1, None, None], {"low": 0}
    np.testing.assert_allclose(trim(lagging, wanted, limits=limits)[0], [1, 1, 0], atol=1e-9)
    control = Controller(lagging, set_point=wanted, limits=limits)
    np.testing.assert_allclose(control([1, 1, 0]), [1, 0], atol=1e-9)


def test_inputs_that_cannot_be_switched_off_hold_the_origin():
    assert Controller(ROOM, limits={"low": [0.1, 0.3]})([0.0]) == pytest.approx([0.3, 0.3])


def test_a_load_beyond_the_limits_is_refused_or_warned_of():
    with pytest.raises(InputError, match="too tight"):
        trim(ROOM, 1.5, limits=(0, 1))
    with pytest.warns(SdreWarning, match="too tight to follow"):
        u = Controller(ROOM, set_point=lambda t: 1.5, limits=(0, 1))([1.5], 0.0)
    np.testing.assert_allclose(u, [1, 0])


def test_many_sparse_inputs_share_by_their_weights():
    identity, weights = sp.eye_array(50), np.repeat([1.0, 3.0], 50)
    model = LinearModel(-identity, sp.hstack([identity, identity]), 1.0, sp.diags_array(weights))
    np.testing.assert_allclose(trim(model, np.ones(50))[1], np.repeat([0.75, 0.25], 50))


@pytest.mark.parametrize(
    ("a", "b", "Q", "R", "period"), [(-2 / 0.003, 1 / 0.003, 100, 1e-6, 0.02), (1, 2, 3, 0.5, 0.3)]
)
def test_the_held_input_on_a_ramp_is_the_best_one(a, b, Q, R, period):
    """The best 60 held inputs, by least squares on the error at Gauss's nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    state, rows = np.r_[0.7, np.zeros(60)], []  # Affine in the inputs.
    for k in range(60):
        u, one = np.eye(61)[k + 1], np.eye(61)[0]
        for s, weight in zip((nodes + 1) / 2 * period, weights, strict=True):
            r, flow = 5 * (k * period + s), expm(s * np.array([[a, b], [0, 0]]))[0]
            rows.append((weight * Q) ** 0.5 * (flow @ [state, u] - r * one))
            rows.append((weight * R) ** 0.5 * (u - (5 - a * r) / b * one))
        state = expm(period * np.array([[a, b], [0, 0]]))[0] @ [state, u]
    best = np.linalg.lstsq(np.array(rows)[:, 1:], -np.array(rows)[:, 0])[0]
    options = {"set_point": lambda t: 5 * t, "sample_period": period, "discrete": True}
    assert Controller(LinearModel(a, b, Q, R), **options)([0.7]) == pytest.approx(best[:1], 1e-5)


def test_a_step_between_samples_is_not_taken_for_motion():
    options = {"set_point": lambda t: 1.0 + (t > 0.5), "sample_period": 1.0, "discrete": True}
    assert Controller(LinearModel(-2.0, 1.0, 1.0), **options)([1.0]) == pytest.approx([2.0])


def test_a_held_one_way_input_that_rests_stays_at_rest():
    options = {"set_point": lambda t: 1 + t, "sample_period": 0.5, "discrete": True}
    both, heater = Controller(ROOM, limits={"low": 0}, **options), LinearModel(-1.0, 1.0, 1.0)
    alone = Controller(heater, **options)
    y, decay = np.ones(1), np.exp(-0.5)
    for _ in range(20):
        before, u = y, alone(y)
        y = decay * y + (1 - decay) * u
    np.testing.assert_allclose(both(before, 9.5), [*u, 0], atol=1e-5)
