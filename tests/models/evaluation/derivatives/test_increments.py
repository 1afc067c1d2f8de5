"""Tables in f, and B(y) under a set-point: right, and at few evaluations."""

import numpy as np
import pytest
import scipy.sparse as sp

from models.evaluation.equilibria.targets import SetPoint
from models.evaluation.plant import Plant
from sdre import NonlinearModel, PlantError

KNOTS = np.arange(-15, 16) / 5
STATES = np.random.default_rng(0).uniform(-2.9, 2.9, (30, 2))


def table(x):
    return np.interp(x, KNOTS, np.sin(KNOTS))


def derived(force, units=(1, 1)):
    """A(y) at each of the states, and the calls of f that all but the first took."""
    calls, units = [], np.array(units, float)

    def f(y):
        calls.append(None)
        return units * [y[1] / units[1], force(*y / units)]

    plant = Plant(NonlinearModel(f, [0, 1], 1.0), units * STATES[0])
    matrices = [plant.first.A]
    calls.clear()
    matrices += [plant.at(units * y).A for y in STATES[1:]]
    return np.array(matrices) * units / units[:, None], len(calls)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e4)])
def test_tables_give_the_mean_jacobian_at_about_the_price_of_a_smooth_plant(units):
    matrices, calls = derived(lambda x, v: table(x) - 2 * table(v), units)
    np.testing.assert_allclose(matrices[:, 1], [1, -2] * table(STATES) / STATES, atol=1e-6)
    assert calls < 2 * derived(lambda x, v: np.sin(x) - 2 * np.sin(v), units)[1]


def test_a_table_times_another_state_is_reproduced():
    matrices, calls = derived(lambda x, v: table(x) * np.exp(v))
    expected = table(STATES[:, 0]) * np.exp(STATES[:, 1])
    np.testing.assert_allclose((matrices[:, 1] * STATES).sum(axis=1), expected, atol=1e-6)
    assert calls < 3 * derived(lambda x, v: np.sin(x) * np.exp(v))[1]


def test_a_table_in_every_row_of_a_sparse_plant():
    K, y = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(60, 60)), STATES.ravel()
    A = NonlinearModel(lambda y: K @ y + table(y), 1.0, 1.0, sparsity=K).A(y)
    assert sp.issparse(A) and abs(A - K - sp.diags_array(table(y) / y)).max() < 1e-6


def test_a_jump_is_not_taken_for_a_kink():
    with pytest.raises(PlantError, match="f is continuous"):
        NonlinearModel(lambda y: table(y) + (y > 1.03), 1.0, 1.0).A([2.5])


@pytest.mark.parametrize("move", [[0, 0], [1e-12, 0], [0.4, 1e-9], [0.4, -0.7]])
def test_b_is_called_twice_for_each_state(move):
    calls = []

    def B(y):
        calls.append(None)
        return np.array([[0.0], [2 + np.cos(y[0]) + y[0] * y[1]]])

    r = np.array([1.0, 0.0])
    plant = Plant(NonlinearModel(lambda y: [y[1], -y[0]], B, 1.0), r + 0.1)
    target, point = SetPoint(plant, r), plant.at(r + move)
    target.A(plant.first)
    calls.clear()
    A, (x, v) = target.A(point), r + np.array(move) / 2
    assert len(calls) == 5
    slope = np.array([v - np.sin(x) * np.sinc(move[0] / 2 / np.pi), x]) / (2 + np.cos(1))
    np.testing.assert_allclose(A, [[0, 1], slope - [1, 0]], atol=1e-7)
