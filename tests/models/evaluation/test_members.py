"""Members that take the time or several states, buffers that are refilled, and plot layouts."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

from models.evaluation.plant import Plant
from sdre import (
    Controller,
    InputError,
    LinearModel,
    Model,
    NonlinearModel,
    PlantError,
    SdreWarning,
    simulate,
)

Y = np.array([1.0, 2.0])


def gain(A, B=1.0, Q=1.0, R=1.0):
    """Of the scalar equation."""
    return (A + np.sqrt(A**2 + B**2 * Q / R)) / B


def mine(**members):
    return type("Mine", (Model,), {"A": 1.0, "B": 1.0, "Q": 1.0, "R": 1.0} | members)()


@pytest.mark.parametrize("name", "ABQR")
@pytest.mark.parametrize(
    ("method", "is_timed"),
    [
        (lambda self, y, t: y[1] + t, True),
        (lambda self, t, y: y[1] + t, True),
        (lambda self, y, *, t: y[1] + t, True),
        (lambda self, y, t=0.0: y[1] + t, False),
        (lambda self, y, *more, **options: y[1], False),
    ],
)
def test_only_a_method_that_requires_the_time_gets_it(name, method, is_timed):
    control = Controller(mine(**{name: method}))
    values = dict.fromkeys("ABQR", 1.0) | {name: 2 + 3 * is_timed}
    np.testing.assert_allclose(control(Y, 3.0), -gain(**values) * Y)
    with pytest.raises(InputError, match="t is needed") if is_timed else nullcontext():
        control(Y)


def test_a_drift_that_is_replaced_takes_effect():
    model = NonlinearModel(np.sin, 1.0, 1.0)
    control = Controller(model)
    np.testing.assert_allclose(control(Y), -gain(np.sin(Y) / Y) * Y, rtol=1e-8)
    model.f = np.square
    np.testing.assert_allclose(control(Y), -gain(Y) * Y, rtol=1e-8)


def test_a_state_named_t_stays_the_state():
    with pytest.warns(SdreWarning, match="given the state"):
        u = Controller(mine(A=lambda self, t: np.diag(t)))(Y, 3.0)
    np.testing.assert_allclose(u, -gain(Y) * Y)


@pytest.mark.parametrize("jacobian", [None, lambda y, t: np.diag(3 * t * y**2)])
def test_a_drift_that_takes_the_time(jacobian):
    model = NonlinearModel(lambda y, t: t * y**3, 1.0, 1.0, jacobian=jacobian)
    control = Controller(model)
    for t in (0.0, 2.0):
        np.testing.assert_allclose(control(Y, t), -gain(t * Y**2) * Y, rtol=1e-7)
    np.testing.assert_allclose(model.A(Y, t=2.0), np.diag(2 * Y**2), atol=1e-7)


def test_a_drift_that_leaves_zero_later_is_warned_of():
    control = Controller(NonlinearModel(lambda y, t: np.sin(t) - y, 1.0, 1.0))
    with pytest.warns(SdreWarning, match="at t = 1, .*not zero at y = 0"):
        control(Y, 1.0)


@pytest.mark.parametrize(
    "f",
    [
        lambda y: [y[1], np.sin(y[0]), 0],
        lambda y: np.vstack([y[1, :], np.sin(y[0, :]), 0 * y[2, :]]),
    ],
)
def test_a_vectorized_drift_is_called_once_for_each_a(f):
    calls = []
    model = NonlinearModel(lambda y: calls.append(y) or f(y), 1.0, 1.0, vectorized=True)
    plant = Plant(model, np.array([0.2, 1.0, 0.0]))
    assert plant.first.A[1, 0] == pytest.approx(np.sin(0.2) / 0.2)
    calls.clear()
    assert plant.at(np.array([0.3, 1.0, 0.0])).A[1, 0] == pytest.approx(np.sin(0.3) / 0.3)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("f", "said"),
    [
        (lambda y: -np.linalg.norm(y) * y, "axis=0"),
        (lambda y: -y.T, r"shape \(2, 3\)"),
        (lambda y: [y[1], y[0] if y[0] > 0 else 0 * y[0]], "raised ValueError"),
    ],
)
def test_a_drift_that_is_not_vectorized_after_all(f, said):
    with pytest.raises(PlantError, match=said):
        NonlinearModel(f, 1.0, 1.0, vectorized=True).A(Y)


@pytest.mark.parametrize("buffers", [1, 2, 100])
def test_a_sparse_buffer_may_be_refilled(buffers):
    store = [sp.eye_array(2, format="csr") for _ in range(buffers)]

    def A(self, y):
        store.append(store.pop(0))
        store[-1].data[:] = y
        return store[-1]

    plant, last = Plant(mine(A=A), Y), None
    for k in [1, 2, 2, 3, 4, 4, 4, 4, 5, 6, 7]:
        found = plant.at(k * Y).A
        np.testing.assert_array_equal(found.diagonal(), k * Y)
        if last is not None:
            np.testing.assert_array_equal(last[1].diagonal(), last[0] * Y)
            assert (found is last[1]) == (k == last[0])
        last = k, found


def test_outputs_stay_thin():
    n = 100_000
    model = LinearModel(-sp.eye_array(n), np.ones(n), C=np.ones(n))
    point = Plant(model, np.ones(n)).first
    assert point.coefficients.C.shape == (1, n)
    assert point.cost(np.ones(n), np.array([3.0])) == n**2 + 9


def layout(size, **given):
    return simulate(mine(plot_layout=given), np.ones(size), 0.1, samples=2).layout


POINTS, TRIANGLES = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
MESH = {"kind": "mesh", "points": POINTS, "triangles": TRIANGLES}


def test_layouts():
    flipped = {"points": np.transpose(POINTS), "triangles": np.transpose(TRIANGLES)}
    assert layout(4, **MESH | flipped) == MESH
    inner = MESH | {"nodes": [3, 1], "fields": ["v", "w"]}
    assert layout(4, **inner) == inner
    model = mine(plot_layout={"groups": {"rates": ["v"], "x": 0}}, state_names=["x", "v"])
    assert simulate(model, Y, 0.1, samples=2).layout["groups"] == {"rates": [1], "x": [0]}
    with pytest.warns(SdreWarning, match="'extnet' is ignored"):
        assert layout(4, kind="line", extnet=[0, 2])["extent"] == [0, 1]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (MESH | {"fields": ["v", "w"]}, "give 'nodes'"),
        (MESH | {"fields": ["u", "v", "w"]}, "equally"),
        (MESH | {"triangles": np.add(TRIANGLES, 1)}, "from 0 to 3"),
        (MESH | {"nodes": [0, 1, 1, 2]}, "twice"),
        (MESH | {"points": np.ones((4, 3))}, "2 columns"),
        ({"kind": "mesh"}, "missing"),
        ({"groups": {"rates": ["v"]}}, "not in state_names"),
    ],
)
def test_bad_layouts(given, said):
    with pytest.raises(InputError, match=f"^plot_layout.*{said}"):
        layout(4, **given)
