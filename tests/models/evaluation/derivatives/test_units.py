"""A(y) from f, the checks and the scale, in any units and beside a penalty row."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sdre
from models.evaluation.plant import Plant
from sdre import AllenCahn1D, Controller, LinearModel, Model, NonlinearModel, PlantError, simulate

UNITS = [(1, 1), (1e-7, 1), (1e5, 1e-3), (1e6, 1e6), (1e-11, 1e10)]


def from_f(f, **options):
    return NonlinearModel(f, 1.0, 1.0, **options)


def in_units(f, units, B=(0, 1)):
    """The plant whose state is `units` times that of f."""
    units = np.array(units, float)
    return NonlinearModel(lambda y: units * f(y / units), units * B, np.diag(units**-2))


def plain_A(model, y, units):
    units = np.array(units, float)
    return model.A(units * y) * units / units[:, None]


def actuator(g):
    return lambda y: [y[1], -y[0] + g * ((1 - y[0] / g) ** -2 - 1)]


@pytest.mark.parametrize("g", [3.75e-6, 1e-12, 1.0, 1e7])
@pytest.mark.parametrize("x", [0, 1e-20, 1e-9, 0.3, -5])
@pytest.mark.parametrize("v", [0, 1])
def test_an_electrostatic_actuator(g, x, v):
    expected = [[0, 1], [(2 - x) / (1 - x) ** 2 - 1, 0]]
    np.testing.assert_allclose(from_f(actuator(g)).A([x * g, v * g]), expected, atol=1e-7)


def test_a_controller_whose_first_state_is_zero():
    g, B = 3.75e-6, np.array([[0.0], [1.0]])
    control = Controller(NonlinearModel(actuator(g), B, 1.0))
    for x, v in [(0, 0), (0, 1), (0.4, -1), (1e-12, 0), (-20, 300), (1e-3, 0)]:
        A = [[0, 1], [(2 - x) / (1 - x) ** 2 - 1, 0]]
        X = scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1)
        assert control([x * g, v * g]) / g == pytest.approx(-X[1] @ [x, v], rel=1e-6, abs=1e-20)
        np.testing.assert_allclose(control.solution.X, X, rtol=1e-6)


# Each f with its Jacobian; the last ones hide a state's curvature or its very presence at 0.
PLANTS = [
    (lambda y: [y[1], np.sin(y[0]) - y[1]], lambda a, b: [[0, 1], [np.cos(a), -1]]),
    (
        lambda y: [np.exp(y[1]) - 1, np.tanh(y[0]) + (y[1] + 300) - 300],
        lambda a, b: [[0, np.exp(b)], [np.cosh(a) ** -2, 1]],
    ),
    (lambda y: [-(y[0] ** 3), y[0] + y[1]], lambda a, b: [[-3 * a**2, 0], [1, 1]]),
    (
        lambda y: [y[0] * np.sin(y[1]) + y[1], y[0] * y[1] + y[1]],
        lambda a, b: [[np.sin(b), a * np.cos(b) + 1], [b, a + 1]],
    ),
    (
        lambda y: [1 - np.cos(y[0]) + y[1], y[1] * abs(y[1]) + y[0] ** 2],
        lambda a, b: [[np.sin(a), 1], [2 * a, 2 * abs(b)]],
    ),
]
ENTRY = st.sampled_from([0, 1e-17, -1e-10, 1e-5, -0.02, 0.7, -2.0])


@settings(max_examples=60)
@given(
    st.sampled_from(PLANTS),
    st.tuples(*[st.floats(-9, 9)] * 2),
    st.lists(st.tuples(ENTRY, ENTRY), min_size=1, max_size=4),
)
def test_the_mean_jacobian_along_any_states_in_any_units(case, decades, states):
    (f, jacobian), units = case, 10 ** np.array(decades)
    plant = Plant(in_units(f, units), units * states[0])
    nodes, weights = np.polynomial.legendre.leggauss(30)
    for y in np.array(states, float):
        mean = np.average([jacobian(*(x + 1) / 2 * y) for x in nodes], 0, weights)
        A = plant.at(units * y).A * units / units[:, None]
        np.testing.assert_allclose(A, mean, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda y: np.clip(y, -1, 1) - 2 * y, -1),
        (lambda y: np.interp(y, [-3, -1, 0.5, 2, 4], [-4, -3, 1.5, 0, 7]), 3),
        (lambda y: y - np.clip(y, -0.01, 0.01) + np.clip(y, -50, 50), 1),
    ],
)
def test_piecewise_linear_plants(f, slope, unit):
    model = in_units(f, [unit], B=[1])
    assert model.A([0.0])[0, 0] == pytest.approx(slope)
    assert model.A([3.3 * unit])[0, 0] == pytest.approx(f(3.3) / 3.3)


@pytest.mark.parametrize("power", [2, 3, 4])
def test_a_huge_or_tiny_state_leaves_no_trace(power):
    plant = Plant(from_f(lambda y: y**power), np.array([3.0]))
    for y in (3.0, 1e30, 33.0, 1e-26, 1e-60, 0.5):
        A = plant.at(np.array([y])).A[0, 0]
        assert pytest.approx(y ** (power - 1), rel=1e-7, abs=1e-12) == A


def test_a_sparse_plant_with_fields_in_different_units():
    n, g = 20, 1e-8
    K = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))

    def f(y):
        return np.concatenate([y[n:], K @ y[:n] + g * np.sin(y[:n] / g) - y[n:]])

    def linear(stiffness):
        return sp.block_array([[None, sp.eye_array(n)], [stiffness, -sp.eye_array(n)]])

    A = from_f(f, sparsity=linear(K)).A(np.repeat([0, 1e-3], n))
    assert abs(A - linear(K + sp.eye_array(n))).max() < 1e-4


@pytest.mark.parametrize("units", UNITS)
def test_the_scale_changes_with_the_units(units):
    f, y = PLANTS[0][0], np.array([2.0, 0.0])
    plain = Plant(in_units(f, (1, 1)), y).scale
    assert plain[0] == 2 and 0.5 < plain[1] <= 2
    np.testing.assert_allclose(Plant(in_units(f, units), y * units).scale / units, plain, rtol=1e-5)


def test_the_scale_of_a_state_that_the_cost_does_not_weigh():
    spring = LinearModel([[0, 1], [-1e6, 0]], [0, 1], np.diag([1.0, 0]))
    np.testing.assert_allclose(Plant(spring, np.array([1e-3, 0])).scale, [1e-3, 1], rtol=0.5)


def test_each_field_of_a_large_plant_has_one_scale():
    line, identity = AllenCahn1D(101, half_length=1), sp.eye_array(101)
    A = sp.block_array([[line.A(line.y0), None], [1e-6 * identity, -identity]])
    scale = Plant(LinearModel(A, 1.0, 1.0), np.append(line.y0, np.zeros(101))).scale
    np.testing.assert_allclose(scale, np.repeat([1, 1e-6], 101), rtol=0.01)


@pytest.mark.parametrize("units", UNITS)
def test_an_offset_at_zero_is_refused_and_rounding_is_not(units):
    y = np.array([1.0, 0]) * units
    with pytest.raises(PlantError, match=r"not zero at y = 0 \(row 1"):
        Controller(in_units(lambda y: [y[1], y[0] + 1e-6], units))(y)
    hanging = in_units(lambda y: [y[1], np.sin(y[0] + np.pi)], units)
    assert Controller(hanging)(0 * y) == 0


def test_a_penalty_row_hides_no_other():
    def f(y):
        return [-1e30 * y[0], np.sin(5 * y[1])]

    assert from_f(f).A([1.0, 2.0])[1, 1] == pytest.approx(np.sin(10) / 2, rel=1e-7)
    with pytest.raises(PlantError, match="row 1 of A"):
        from_f(f, jacobian=lambda y: np.diag([-1e30, 5])).A([1.0, 2.0])
    with pytest.raises(PlantError, match="not zero at y = 0"):
        Controller(from_f(lambda y: np.add(f(y), [0, 1e-3])))([1.0, 2.0])


@pytest.mark.parametrize(("penalty", "unit"), [(1e30, 1), (1, 1e-12)])
def test_a_and_f_must_agree_in_every_row(penalty, unit):
    class Both(Model):
        A, B, Q, R = np.diag([-penalty, 1e-9]), 1.0, 1.0, 1.0

        def f(self, y):
            return [-penalty * y[0], 2e-9 * y[1]]

    with pytest.raises(PlantError, match=r"differs from Both\.f.* in row 1"):
        Controller(Both())([1.0, unit])


def test_an_exact_jacobian_beside_the_equilibrium():
    model = from_f(lambda y: np.exp(y) - 1, jacobian=lambda y: np.diag(np.exp(y)))
    assert model.A([1e-13])[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("jacobian", [None, lambda y: np.diag(1 - 3 * y**2)])
def test_a_mean_that_cancels_needs_no_refinement(jacobian):
    calls = []
    model = from_f(lambda y: calls.append(None) or y - y**3, jacobian=jacobian)
    plant = Plant(model, np.array([0.9]))
    assert plant.first.A[0, 0] == pytest.approx(0.19)
    calls.clear()
    assert plant.at(np.array([1.0])).A[0, 0] == pytest.approx(0, abs=1e-8)
    assert len(calls) <= 12


def test_a_jump_is_refused():
    with pytest.raises(PlantError, match="does not reproduce f"):
        from_f(lambda y: y + (y > 0.3)).A([1.0])


def test_a_nan_at_zero_is_not_blamed_on_the_first_state():
    with pytest.raises(PlantError, match=r"bad value at y = 0.*whatever the first state"):
        Controller(from_f(lambda y: y * np.sin(y) / y))([1.0])


@pytest.mark.parametrize("form", [np.asarray, list])
def test_single_precision_is_refused(form):
    with pytest.raises(PlantError, match=r"float32.*float64"):
        from_f(lambda y: form(np.sin(y).astype(np.float32))).A([1.0, 2.0])


@pytest.mark.parametrize("start", [0.0, 1e-6, 9.0])
def test_a_tank_about_a_set_point(start):
    A = -1 / (np.sqrt(start) + 2)
    u = Controller(from_f(lambda y: -np.sqrt(y)), set_point=4.0)([start])
    assert u == pytest.approx([2 - (A + np.hypot(A, 1)) * (start - 4)])


def test_the_cost_is_the_same_in_any_units():
    costs = [
        simulate(in_units(PLANTS[0][0], units), [2 * units[0], 0], 4, uncontrolled=False).cost
        for units in UNITS[:4]
    ]
    assert costs == pytest.approx([costs[0]] * 4, rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_penalty_row_does_not_spoil_a_set_point():
    A = np.diag([-1e30, -2, -2, -2, -1e30]) + np.eye(5, k=1) + np.eye(5, k=-1)
    model, rest = sdre.LinearModel(A, [0, 0, 2, 0, 0], 1.0), np.array([0, 1.0, 2, 1, 0])
    assert sdre.trim(model, rest)[1] == pytest.approx([1])
    assert sdre.Controller(model, set_point=lambda t: rest)(rest, 0) == pytest.approx([1])
    with pytest.raises(sdre.InputError, match="cannot be held"):
        sdre.trim(model, [0.5, 1.25, 2, 1, 0])
