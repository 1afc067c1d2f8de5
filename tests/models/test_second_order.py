"""Robots and structures as second-order models, against first-order forms written by hand."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import sdre
from benchmarks.problems import tridiagonal
from models.evaluation.plant import Plant

Q = np.diag([50.0, 50, 1, 1])
GOAL = np.array([0.7, -0.4, 0, 0])


def mass(y):
    c = np.cos(y[1])
    return np.array([[3 + 2 * c, 1 + c], [1 + c, 1]])


def coriolis(y):
    return np.sin(y[1]) * np.array([[-y[3], -y[2] - y[3]], [y[2], 0]]) + 0.1 * np.eye(2)


def gravity(y):
    return -5 * np.array([2 * np.cos(y[0]) + np.cos(y[0] + y[1]), np.cos(y[0] + y[1])])


def arm_rate(y, u):
    return np.r_[y[2:], np.linalg.solve(mass(y), gravity(y) + u - coriolis(y) @ y[2:] - y[:2])]


def arm():
    return sdre.SecondOrderModel(mass, coriolis, 1.0, 1.0, Q, 0.1, f=gravity)


def first_order(M, D, K, B):
    M, D, K = (each.toarray() if sp.issparse(each) else each for each in (M, D, K))
    lower = np.linalg.solve(M, np.column_stack([-K, -D, B]))
    n = len(M)
    return np.r_[np.eye(n, 2 * n, n), lower[:, : 2 * n]], np.r_[0 * lower, lower][:, 2 * n :]


def lqr(A, B, Q, r):
    return B.T @ scipy.linalg.solve_continuous_are(A, B, Q, r * np.eye(B.shape[1])) / r


def rod(n):
    h = 1 / (n + 1)
    M, K = (
        sp.csr_array(tridiagonal(n, 1, 4, 1) * h / 6),
        sp.csr_array(tridiagonal(n, -1, 2, -1) / h),
    )
    x = h * np.arange(1, n + 1)
    return M, 2 * M + 0.05 * K, K, M @ np.exp(-(((x - 0.3) / 0.1) ** 2)), x


def test_a_robot_keeps_its_own_factorisation():
    y = np.array([0.3, 1.1, -0.5, 0.8])
    A, B = first_order(mass(y), coriolis(y), np.zeros((2, 2)), np.eye(2))
    for f in (None, lambda y: np.zeros(2)):
        model = sdre.SecondOrderModel(mass, coriolis, B=1.0, Q=1.0, R=0.1, f=f)
        assert sdre.Controller(model)(y) == pytest.approx(-lqr(A, B, np.eye(4), 0.1) @ y)


def test_gravity_is_held_at_a_set_point():
    model = pickle.loads(pickle.dumps(arm()))
    y, u = sdre.trim(model, [0.7, -0.4, None, None])
    assert y == pytest.approx(GOAL) and u == pytest.approx(GOAL[:2] - gravity(GOAL))
    steps = 1e-6 * np.eye(4)
    A = np.column_stack([(arm_rate(y + e, u) - arm_rate(y - e, u)) / 2e-6 for e in steps])
    B = np.r_[np.zeros((2, 2)), np.linalg.inv(mass(y))]
    loop = sdre.linearise(model, set_point=GOAL)
    np.testing.assert_allclose(loop.K, lqr(A, B, Q, 0.1), rtol=1e-5)
    with pytest.raises(sdre.PlantError, match="give a set_point"):
        sdre.Controller(model)(GOAL)


def test_a_run_obeys_the_robots_equation():
    run = sdre.simulate(arm(), y0=np.zeros(4), set_point=GOAL, t_final=0.5, sample_period=0.05)
    control, y = sdre.Controller(arm(), set_point=GOAL), np.zeros(4)
    for _ in range(10):
        y = solve_ivp(lambda _, y, u: arm_rate(y, u), (0, 0.05), y, args=[control(y)], rtol=1e-8)
        y = y.y[:, -1]
    assert run.y[:, -1] == pytest.approx(y, abs=1e-5) and y[0] > 0.1


def test_an_observer_and_a_constant_load():
    model = sdre.SecondOrderModel(2.0, 0.3, 4.0, 1.0, C=[3, 0], f=-9.0)
    observer = sdre.Observer(C=[1, 0], V=0.01)
    run = sdre.simulate(model, y0=[1, 0], set_point=[0.5, 0], observer=observer, t_final=30)
    assert run.y[:, -1] == pytest.approx([0.5, 0], abs=1e-4)
    assert run.u[:, -1] == pytest.approx(4 * 0.5 + 9, abs=1e-3)


def test_members_get_the_time_and_can_be_replaced():
    model = sdre.SecondOrderModel(2.0, K=lambda y, t: 1 + t, B=[1.0], Q=1.0)
    y, one = np.array([1.0, 0.5]), np.eye(1)
    for M in (2.0, 5.0):
        model.M = M
        K = lqr(*first_order(M * one, 0 * one, 4 * one, one), np.eye(2), 1.0)
        assert sdre.Controller(model)(y, t=3.0) == pytest.approx(-K @ y)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from([1, 3, 35]),
    st.lists(st.sampled_from(["array", "sparse", "scalar", "function"]), min_size=4, max_size=4),
)
def test_every_format_gives_the_same_control(n, formats):
    rng = np.random.default_rng(n)
    arrays, members = [], []
    for kind in formats:
        scalar = rng.uniform(1, 2)
        array = scalar * np.eye(n) + (kind != "scalar") * 0.3 * (np.eye(n, k=1) + np.eye(n, k=-1))
        sparse = sp.csr_array(array)
        forms = {"array": array, "sparse": sparse, "scalar": scalar}
        arrays.append(array)
        members.append(forms.get(kind, lambda _, sparse=sparse: sparse))
    y, model = rng.standard_normal(2 * n), sdre.SecondOrderModel(*members, np.eye(2 * n))
    K = lqr(*first_order(*arrays), np.eye(2 * n), 1.0)
    assert sdre.Controller(model)(y) == pytest.approx(-K @ y)
    plant = Plant(model, y)
    assert plant.problem(plant.first).equation.positions == n


@pytest.mark.parametrize("sparsity", [None, 1.0])
def test_only_the_forces_of_a_structure_are_differenced(sparsity):
    M, D, K, B, x = rod(150)
    model = sdre.SecondOrderModel(M, D, K, B, 1.0, f=lambda y: -(y[:150] ** 3), sparsity=sparsity)
    y = np.r_[np.sin(np.pi * x), x]
    plant = Plant(model, y)
    equation = plant.problem(plant.first).equation
    assert sp.issparse(equation.A) and equation.positions == 150
    lower = -sp.hstack([K + sp.diags_array(y[:150] ** 2), D])
    assert abs(equation.A[150:] - lower).max() < 1e-8


def test_forces_outside_the_assumed_pattern_are_noticed():
    M, D, K, B, _ = rod(150)
    arguments = {"Q": 1.0, "f": lambda y: y[149::-1]}
    with pytest.raises(sdre.PlantError, match="`sparsity` covers"):
        sdre.SecondOrderModel(M, D, K, B, **arguments).A(np.zeros(300))
    mirror = sp.eye_array(150, format="csr")[::-1]
    A = sdre.SecondOrderModel(M, D, K, B, **arguments, sparsity=mirror).A(np.zeros(300))
    assert abs(A[150:, :150] - mirror + K).max() < 1e-8


@pytest.mark.parametrize("has_forces", [False, True])
def test_a_sparse_mass_is_never_inverted(has_forces):
    n = 6000
    M, D, K, B, x = rod(n)
    f = (lambda y: -(M @ y[:n] ** 3)) if has_forces else None
    tracemalloc.start()
    model = sdre.SecondOrderModel(M, D, K, B, C=np.r_[B, 0 * B], R=1e-4, f=f)
    u = sdre.Controller(model)(np.r_[np.sin(np.pi * x), 0 * x])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 2
    M, D, K, B, x = rod(60)
    q = np.sin(np.pi * x)
    A, B2 = first_order(M, D, K + has_forces * M @ sp.diags_array(q**2), B)
    coarse = lqr(A, B2, np.outer(np.r_[B, 0 * B], np.r_[B, 0 * B]), 1e-4)
    assert u == pytest.approx(-coarse @ np.r_[q, 0 * q], rel=0.01)


@pytest.mark.parametrize("n", [20, 300])
def test_the_tail_of_a_sensor_excuses_no_load(n):
    M, D, K, B, _ = rod(n)
    load = -(M @ np.ones(n))
    model = sdre.SecondOrderModel(M, D, K, B, C=np.r_[B, 0 * B], f=load)
    y, u = sdre.trim(model, [None] * (n // 3) + [0.0] + [None] * (2 * n - n // 3 - 1))
    assert K @ y[:n] == pytest.approx(load + B * u, abs=1e-10)
    with pytest.raises(sdre.PlantError, match="give a set_point"):
        sdre.Controller(model)(np.zeros(2 * n))


def test_a_penalty_spring_is_warned_of():
    with pytest.warns(sdre.SdreWarning, match="holds position 1 by a penalty"):
        sdre.SecondOrderModel(1.0, K=np.diag([1, 1e30, 2]), B=1.0, Q=1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": None}, "B is missing"),
        ({"B": np.ones(4)}, "B must have 2 rows"),
        ({"Q": np.eye(2)}, "Q must have 4 columns"),
        ({"C": np.eye(2)}, "the damping matrix is D"),
        ({"K": np.eye(3)}, "K must have 2 rows"),
        ({"M": np.ones((2, 2))}, "M is singular"),
        ({"M": lambda y: np.ones((2, 2))}, "M is singular"),
        ({"D": lambda y: np.eye(3)}, r"SecondOrderModel\.D returned a bad value"),
        ({"f": lambda y: y}, "a force for each position, must have length 2"),
    ],
)
def test_a_fault_is_named(change, message):
    with pytest.raises(sdre.InputError, match=message):
        model = sdre.SecondOrderModel(**{"M": np.eye(2), "B": 1.0, "Q": 1.0} | change)
        sdre.Controller(model)(np.ones(4))
