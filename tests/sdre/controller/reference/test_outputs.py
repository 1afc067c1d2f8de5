"""Following an output, against the frequency response and against closed forms."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import eigvals, solve_continuous_are

import sdre
from sdre import Controller, InputError, LinearModel, Output, SdreWarning, simulate, trim

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

MASS = LinearModel([[0, 1], [0, 0]], [0, 1], 1.0)
A, B = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.0], [1.0]])


def run(model, y0, t_final, set_point, **options):
    return simulate(model, y0, t_final, set_point=set_point, uncontrolled=False, **options)


def sine_response(A, B, C, t, weights=1.0):
    """The state and the input of least effort that give C y = sin t."""
    G = np.linalg.solve(1j * np.eye(len(A)) - A, B)
    u = (C @ G).conj() / weights
    u = u / (C @ G @ u) * np.exp(1j * t)
    return (G @ u).imag, u.imag


def test_free_entries_of_a_moving_reference_are_completed():
    result = run(MASS, [0, 0], 15, lambda t: [np.sin(t), None])
    np.testing.assert_allclose(result.reference, [np.sin(result.t), np.cos(result.t)], atol=1e-8)
    assert result.cost == pytest.approx(3**0.5, rel=1e-5)


def test_a_zero_in_the_right_half_plane_costs_the_value_of_the_first_error():
    C, E = np.array([1.0, -1.0]), np.array([[2.0, 0.5], [-0.3, 4.0]])
    result = run(LinearModel(E @ A, E @ B, 1.0, E=E), [1, 0], 12, Output(C, np.sin))
    error = [1, 0] - sine_response(A, B, C, 0.0)[0]
    X = solve_continuous_are(A, B, np.eye(2), 1.0)
    assert result.cost == pytest.approx(error @ X @ error, rel=1e-5)


@settings(max_examples=6)
@given(st.integers(0, 999), st.lists(st.floats(-5, 5), min_size=5, max_size=5))
def test_a_controller_without_an_end_follows_any_plant_in_any_units(seed, decades):
    normal = np.random.default_rng(seed).standard_normal
    A, B, C = normal((3, 3)), normal((3, 1)), normal(3)
    zeros = eigvals(np.block([[A, B], [C, 0]]), np.diag([1, 1, 1, 0]))
    assume(np.abs(zeros.real).min() > 0.3)
    units, (force, second) = 10 ** np.array(decades[:3]), 10 ** np.array(decades[3:])
    matrices = A * units[:, None] / units / second, B * units[:, None] / force / second
    control = Controller(
        LinearModel(*matrices, np.diag(units**-2), force**-2),
        set_point=Output(C / units, lambda t: np.sin(t / second)),
        sample_period=1e-2 * second,
    )
    for t in np.arange(0, 70, 7.3):
        y, u = sine_response(A, B, C, t)
        assert control(units * y, t * second) / force == pytest.approx(u, rel=1e-4, abs=1e-4)


def test_spare_inputs_follow_at_the_least_effort():
    A, B, C = (
        np.array([[-1, 1, 1], [0, -2, 0], [0, 0, -3]]),
        np.eye(3)[:, 1:] * [2, 3],
        np.eye(3)[0],
    )
    model = LinearModel(A, B, 1.0, np.diag([1.0, 4.0]))
    np.testing.assert_allclose(trim(model, Output(C, 1))[0], [1, 0.8, 0.2])
    np.testing.assert_allclose(trim(model, Output(C, 1), limits=(0, 0.6))[1], [0.6, 0.4])
    y, u = sine_response(A, B, C, 1.0, np.array([1.0, 4.0]))
    np.testing.assert_allclose(Controller(model, set_point=Output(C, np.sin))(y, 1), u, atol=2e-5)


def test_an_algebraic_state_is_completed_too():
    constrained = LinearModel(
        [[0, 1, 0], [0, 0, 1], [-2, -3, -1]], [0, 1, 0], 1.0, E=np.diag([1.0, 1, 0])
    )
    y, u = sine_response(A, B, np.array([1.0, -1.0]), 1.0)
    control = Controller(constrained, set_point=Output([1, -1, 0], np.sin))
    assert control([*y, A[1] @ y], 1.0) == pytest.approx(u, abs=1e-6)


def test_the_cart_follows_a_sine_from_its_position_alone():
    wave = Output([1, 0, 0, 0], lambda t: 0.4 * np.sin(t))
    result = run(sdre.CartPole(), np.zeros(4), 12, wave)
    assert np.abs(result.y[0] - 0.4 * np.sin(result.t))[70:].max() < 1e-3


def test_an_unstable_zero_moves_the_state_before_a_ramp_begins():
    """With y = 2x − x′, the bounded x is the mean of y/2 over the future, weighted by 2e⁻²ˢ."""
    control = Controller(LinearModel(A, B, 1.0), set_point=Output([2, -1], lambda t: max(t - 1, 0)))
    for t in (0.0, 0.5, 0.999):
        x = np.exp(2 * (t - 1)) / 4
        assert control([x, 2 * x], t) == pytest.approx([12 * x], rel=1e-5)


def test_a_table_with_free_entries_gets_its_velocities():
    result = run(MASS, [0, 0], 4, {"times": [1, 3], "values": [[0, None], [1, None]]}, samples=9)
    np.testing.assert_allclose(result.reference[1], [0, 0, 0.5, 0.5, 0.5, 0.5, 0, 0, 0], atol=1e-7)


@pytest.mark.parametrize(
    "steps",
    [
        lambda t: 2.0 * (t >= 1),
        {"times": [0, 1], "values": [0, 2], "interpolation": "step"},
        {"times": [0, 1, 1], "values": [0, 0, 2]},
    ],
)
def test_steps_go_to_equilibria(steps):
    result = run(LinearModel(A, B, 1.0), [0, 0], 2, Output([1, -1], steps), samples=5)
    np.testing.assert_allclose(result.reference, [[0, 0, 2, 2, 2], [0] * 5], atol=1e-12)


def test_a_function_that_reads_a_changing_value_is_obeyed_at_once():
    stick = [0.0]
    control = Controller(MASS, set_point=lambda t: [stick[0], None], sample_period=0.01)
    for stick[0] in (0.0, 1.0, -2.0):
        assert control([0, 0]) == pytest.approx(stick)


def test_a_function_may_be_undefined_outside_the_run():
    def position(t):
        assert 0 <= t <= 2
        return t**3

    result = run(MASS, [0, 0], 2, Output([1, 0], position))
    np.testing.assert_allclose(result.u[0, :-1], 6 * result.t[:-1], atol=1e-5)


def test_an_undamped_state_goes_on_from_a_pickle():
    control = Controller(MASS, set_point=Output([0, 1], np.sin))
    for t in np.arange(0, 4, 0.6):
        control = pickle.loads(pickle.dumps(control))
        assert control([1 - np.cos(t), np.sin(t)], t) == pytest.approx([np.cos(t)], abs=1e-7)


def test_an_output_is_linearised_and_joins_python_control():
    wave = Output([1, 0], np.sin)
    pendulum = sdre.NonlinearModel(lambda y: [y[1], np.sin(y[0])], lambda y: [0, 1], 1.0)
    X = solve_continuous_are([[0, 1], [np.cos(np.sin(2)), 0]], B, np.eye(2), 1.0)
    np.testing.assert_allclose(sdre.linearise(pendulum, t=2, set_point=wave).K, X[1:], rtol=1e-6)
    pytest.importorskip("control")
    system = Controller(MASS, set_point=wave).to_iosystem()
    assert system.output(2.0, [], [np.sin(2), np.cos(2)]) == pytest.approx([-np.sin(2)])


@pytest.mark.parametrize(
    ("keys", "velocity"),
    [
        ("value: 0.5", 0.0),
        ("value: 'wave.py:ramp'", 0.25),
        ("times: [0, 4], values: [0, 1]", 0.25),
        ("value: {times: [0, 4], values: [0, 1]}", 0.25),
    ],
)
def test_an_output_in_a_scenario_and_its_saved_run(tmp_path, keys, velocity):
    (tmp_path / "wave.py").write_text("def ramp(t):\n    return t / 4\n")
    (tmp_path / "case.yaml").write_text(
        "model: van_der_pol\nsimulation:\n  y0: [0, 0]\n  t_final: 2\n  uncontrolled: false\n"
        f"  set_point: {{C: [1, 0], {keys}}}\n"
    )
    sdre.run(tmp_path / "case.yaml", out=tmp_path / "saved", plots=False)
    result = sdre.load(tmp_path / "saved")
    last = result.set_point if result.reference is None else result.reference[:, -1]
    np.testing.assert_allclose(last, [0.5, velocity], atol=1e-7)


def test_a_large_plant_holds_an_output_and_says_why_it_lags_a_moving_one():
    n = 300
    rod = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    model, C = LinearModel(rod, np.eye(n)[0], 1.0), np.full(n, 1 / n)
    np.testing.assert_allclose(trim(model, Output(C, 0.5))[0], np.arange(n, 0, -1) / (n + 1))
    with pytest.warns(SdreWarning, match="those of equilibria"):
        Controller(model, "dense", set_point=Output(C, np.sin))(np.zeros(n), 0.0)


def test_outputs_that_contradict_the_plant_are_warned_of():
    with pytest.warns(SdreWarning, match="no input can follow.*fewer or gentler outputs"):
        Controller(MASS, set_point=Output(np.eye(2), lambda t: [np.sin(t), 0]))([0, 0], 0.0)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (Output([1, 0, 0], 1), "C must have 2 columns"),
        (Output([0, 0], 1), "row of zeros"),
        (Output([1, 0], None), "value is missing"),
        (Output([1, 0], [1, 2]), "set_point's value"),
        (Output([0, 1], 1), "no equilibrium with the outputs"),
    ],
)
def test_bad_outputs(output, message):
    with pytest.raises(InputError, match=message):
        run(MASS, [0, 0], 1, output)
