"""Each feature against its exact answer on a linear plant, and at work on a pendulum."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov

from sdre import (
    AllenCahn1D,
    Controller,
    InputError,
    Integral,
    LinearModel,
    Model,
    NonlinearModel,
    Observer,
    SdreWarning,
    SimulationError,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

A, B, C = np.array([[0.0, 1.0], [2.0, -0.5]]), np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]])
X = solve_continuous_are(A, B, np.eye(2), np.eye(1))
K, Y0 = B.T @ X, np.array([1.0, 0.5])
MASS = np.array([[2.0, 0.5], [-0.3, 4.0]])
METHODS = pytest.mark.parametrize("method", [None, "BDF", "Radau"])


@pytest.fixture(params=[None, MASS], ids=["plain", "mass"])
def E(request):
    return request.param


def linear(E=None, A=A):
    """The same plant, with its equations mixed by E."""
    return LinearModel(A, B, 1.0) if E is None else LinearModel(E @ A, E @ B, 1.0, E=E)


def run(model, y0=Y0, t_final=20, **options):
    return simulate(model, y0, t_final, **{"uncontrolled": False} | options)


def sine(t):
    return np.array([np.sin(t), np.cos(t)])


class Pendulum(Model):
    """The angle is taken from upright."""

    B, Q, R = (0.0, 1.0), 1.0, 0.1
    state_names = ("angle", "rate")

    def A(self, y):
        return [[0, 1], [9.81 * np.sinc(y[0] / np.pi), -0.1]]


@pytest.mark.parametrize("method", [None, "BDF"])
def test_tracking_costs_the_value_of_the_first_error(E, method):
    result = run(linear(E), set_point=sine, method=method)
    error = Y0 - sine(0)
    assert result.cost == pytest.approx(error @ X @ error, rel=1e-5)
    np.testing.assert_allclose(result.reference, sine(result.t), atol=1e-12)
    assert result.summary()["final_norm"] < 1e-5 and result.set_point is None


@pytest.mark.parametrize(
    "steps",
    [
        lambda t: [0.0 if t < 15 else 2.0, 0.0],
        lambda t: [0.0 if t <= 15 else 2.0, None],
        {"times": [0, 15, 15], "values": [[0, 0], [0, 0], [2, 0]]},
        {"times": [0, 15], "values": [[0, None], [2, None]], "interpolation": "step"},
    ],
)
def test_a_step_of_the_reference_costs_a_new_first_error(steps):
    result = run(linear(), t_final=30, set_point=steps)
    assert result.cost == pytest.approx(Y0 @ X @ Y0 + 4 * X[0, 0], rel=1e-5)
    assert result.u[0, -1] == pytest.approx(-4, abs=1e-4)


def test_a_table_is_interpolated_and_held():
    model = LinearModel(0.0, 1.0, 1.0)
    result = run(model, [1.0], 4, set_point={"times": [1, 3], "values": [1, 5]}, samples=9)
    np.testing.assert_allclose(result.y[0], [1, 1, 1, 2, 3, 4, 5, 5, 5], atol=1e-6)
    cubic = {"times": [0, 1, 2, 3], "values": [0, 1, 8, 27], "interpolation": "cubic"}
    control = Controller(model, set_point=cubic)
    assert control([1.5**3], 1.5) == pytest.approx([3 * 1.5**2])


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
def test_a_reference_is_differenced_in_any_unit_of_time(unit):
    control = Controller(LinearModel(0.0, 1.0, 1.0), set_point=lambda t: np.sin(t / unit))
    assert control([np.sin(2)], 2 * unit) * unit == pytest.approx([np.cos(2)], rel=1e-5)


def test_a_reference_that_no_input_can_follow_is_warned_of_with_its_size():
    with pytest.warns(SdreWarning, match=r"no input can follow.*mismatch of 3 .*y\[0\]") as caught:
        result = run(linear(), t_final=3, set_point=lambda t: [t**2 / 2, 0])
    assert result.warnings == [str(each.message) for each in caught] and len(caught) == 1
    with pytest.warns(SdreWarning, match="too tight to follow"):
        Controller(linear(), set_point=sine, limits=2.9)(Y0, np.pi / 2)


@METHODS
def test_another_plant_costs_what_lyapunov_says(E, method):
    true = A + np.array([[0, 0], [0.7, -0.2]])
    P = solve_continuous_lyapunov((true - B @ K).T, -np.eye(2) - K.T @ K)
    for plant in (linear(E, true), lambda t, y, u: true @ y + B @ u):
        result = run(linear(E), t_final=25, plant=plant, method=method)
        assert result.cost == pytest.approx(Y0 @ P @ Y0, rel=1e-5)


@pytest.mark.parametrize("as_model", [True, False])
def test_an_actuators_lag_is_an_extra_state(as_model):
    true, inputs = np.block([[A, B], [np.array([[0, 0, -20.0]])]]), np.array([[0], [0], [20.0]])
    plant = LinearModel(true, inputs, 1.0) if as_model else lambda t, y, u: true @ y + inputs @ u
    gain, y0 = np.append(K, 0)[None], np.append(Y0, 0)
    P = solve_continuous_lyapunov((true - inputs @ gain).T, -np.diag([1, 1, 0]) - gain.T @ gain)
    result = simulate(linear(), y0, 20, plant=plant)
    assert result.cost == pytest.approx(y0 @ P @ y0, rel=1e-5)
    assert result.y.shape == (3, 101) and result.summary()["final_norm"] < 1e-5


@METHODS
def test_the_observer_is_the_lqg_loop(E, method):
    W = np.eye(2) if E is None else E @ E.T
    L = solve_continuous_are(A.T, C.T, np.eye(2), [[0.01]]) @ C.T / 0.01
    loop = np.block([[A, -B @ K], [L @ C, A - B @ K - L @ C]])
    observer = Observer(C, W, 0.01, y0=[0.2, 0])
    result = run(linear(E), observer=observer, method=method)
    first = np.r_[Y0, 0.2, 0]
    exact = np.array([expm(t * loop) @ first for t in result.t]).T
    np.testing.assert_allclose(np.vstack([result.y, result.estimate]), exact, atol=1e-5)
    P = solve_continuous_lyapunov(loop.T, -scipy.linalg.block_diag(np.eye(2), K.T @ K))
    assert result.cost == pytest.approx(first @ P @ first, rel=1e-5)


def held(period):
    """The plant and its cost over one period, by Van Loan's block exponential."""
    Z = np.block([[A, B], [np.zeros((1, 3))]])
    flow = expm(period * np.block([[-Z.T, np.eye(3)], [np.zeros((3, 3)), Z]]))
    return flow[3:5, 3:5], flow[3:5, 5:], flow[3:, 3:].T @ flow[:3, 3:]


@METHODS
def test_the_design_for_the_hold_costs_its_value(E, method):
    Ad, Bd, W = held(0.4)
    P = scipy.linalg.solve_discrete_are(Ad, Bd, W[:2, :2], W[2:, 2:], s=W[:2, 2:])
    result = run(linear(E), sample_period=0.4, discrete=True, method=method)
    assert result.cost == pytest.approx(Y0 @ P @ Y0, rel=1e-5)
    assert result.cost < run(linear(E), sample_period=0.4).cost


def test_the_sampled_observer_is_kalmans(E):
    Ad, Bd, _ = held(0.2)
    flow = expm(0.2 * np.block([[-A, np.eye(2)], [np.zeros((2, 2)), A.T]]))
    P = scipy.linalg.solve_discrete_are(Ad.T, C.T, flow[2:, 2:].T @ flow[:2, 2:], [[0.01 / 0.2]])
    L = P @ C.T / (C @ P @ C.T + 0.01 / 0.2)
    observer = Observer(C, 1.0 if E is None else E @ E.T, 0.01)
    result = run(
        linear(E), t_final=4, samples=21, sample_period=0.2, discrete=True, observer=observer
    )
    estimate = np.zeros(2)
    for k in range(20):
        estimate = estimate + L @ C @ (result.y[:, k] - estimate)
        np.testing.assert_allclose(result.estimate[:, k], estimate, atol=1e-5)
        estimate = Ad @ estimate + Bd @ result.u[:, k]


@pytest.mark.parametrize("method", [None, "BDF"])
def test_a_finite_horizon_costs_the_differential_equations_value(E, method):
    def riccati(t, entries):
        P = entries.reshape(2, 2)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(2)).ravel()

    terminal = np.diag([30.0, 2.0])
    P = solve_ivp(riccati, (0, 1.5), terminal.ravel(), rtol=1e-11, atol=1e-12).y[:, -1]
    result = simulate(linear(E), Y0, 1.5, terminal_weight=terminal, method=method)
    assert result.cost == pytest.approx(Y0 @ P.reshape(2, 2) @ Y0, rel=1e-5)
    plain, last = simulate(linear(E), Y0, 1.5).uncontrolled, result.uncontrolled.y[:, -1]
    assert result.uncontrolled.cost == pytest.approx(plain.cost + last @ terminal @ last, rel=1e-5)


@METHODS
def test_integral_action_is_the_extended_regulator(E, method):
    big, inputs = np.block([[A, 0 * B], [C, np.zeros((1, 1))]]), np.vstack([B, 0])
    gain = inputs.T @ solve_continuous_are(big, inputs, np.diag([1, 1, 10]), np.eye(1))
    result = run(linear(E), t_final=5, integral=Integral(C, 10), method=method)
    exact = np.array([expm(t * (big - inputs @ gain)) @ np.append(Y0, 0) for t in result.t]).T
    np.testing.assert_allclose(result.y, exact[:2], atol=1e-5)
    np.testing.assert_allclose(result.u, -gain @ exact, atol=1e-4)


@pytest.mark.parametrize("period", [None, 0.02])
@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_the_integral_does_not_wind_up(period, unit):
    # Were z simply integrated, it would reach 50 on the ramp, and y would overshoot by about 9.
    model, integral = LinearModel(0.0, 1 / unit, 1.0, unit**-2), Integral(1.0, 1.0)
    options = {"integral": integral, "limits": unit, "sample_period": period, "rtol": 1e-5}
    result = run(model, [10.0], 22, **options)
    assert -1 < result.y.min() < 0 and abs(result.y[0, -1]) < 1e-3


def test_a_pendulum_tracks_a_sine():
    from_f = NonlinearModel(lambda y: [y[1], 9.81 * np.sin(y[0]) - 0.1 * y[1]], [0, 1], 1.0, 0.1)
    for model in (Pendulum(), from_f):
        result = run(model, [0.5, 0], 10, set_point=sine, rtol=1e-6, samples=11)
        assert result.summary()["final_norm"] < 1e-4


@pytest.mark.parametrize("period", [None, 0.05])
def test_integral_action_removes_a_pendulums_offset(period):
    options = {"disturbance": [0, 2], "sample_period": period, "t_final": 25}
    assert abs(run(Pendulum(), **options).y[0, -1]) > 0.05
    assert abs(run(Pendulum(), integral={"C": C, "weight": 10}, **options).y[0, -1]) < 1e-5


@pytest.mark.parametrize("options", [{}, {"method": "BDF"}, {"sample_period": 0.1}])
def test_with_an_observer_the_measured_output_is_integrated(options):
    options |= {"disturbance": [0, 1], "observer": Observer(3 * C), "t_final": 25}
    assert abs(run(linear(), integral=Integral(C, 10), **options).y[0, -1]) < 1e-5
    with pytest.warns(SdreWarning, match="row 0 of the integral's C is not measured"):
        Controller(linear(), integral=Integral([1, 1]), observer=Observer(C))([0], 0)


def test_a_pendulum_is_balanced_from_its_angle_alone():
    result = run(Pendulum(), [0.8, 0], 12, observer=Observer(C, 10, 0.01))
    assert np.abs(result.y[:, -1]).max() < 1e-4
    assert np.abs(result.estimate - result.y)[:, -1].max() < 1e-5


def test_measurement_noise_is_seeded_and_has_the_size_asked_for():
    def errors(seed):
        observer = Observer(1.0, 1e6, 1e-6, noise=0.01, seed=seed)  # which believes each sample
        result = run(
            LinearModel(-1.0, 1.0, 1.0),
            [1.0],
            30,
            samples=301,
            sample_period=0.1,
            observer=observer,
        )
        return (result.estimate - result.y)[0, :-1]

    first = errors(1)
    assert first.std() == pytest.approx(0.01, rel=0.15)
    assert (first == errors(1)).all() and (first != errors(2)).all()


def test_an_unseen_unstable_mode_is_blamed_on_the_sensors():
    with pytest.raises(
        SimulationError, match=r"observer cannot estimate the mode at eigenvalue 2\b"
    ):
        run(LinearModel(np.diag([-1.0, 2.0]), 1.0, 1.0), observer=Observer(C))


@pytest.mark.parametrize("angles", [[0], 0, ["angle"]])
def test_an_angle_goes_the_short_way(angles):
    near = run(Pendulum(), [-0.1, 0], 8)
    turned = run(Pendulum(), [2 * np.pi - 0.1, 0], 8, angles=angles)
    assert turned.cost == pytest.approx(near.cost, rel=1e-5)
    assert turned.y[0, -1] == pytest.approx(2 * np.pi, abs=1e-4)
    assert turned.summary()["final_norm"] < 1e-4


def test_a_sensor_may_drop_whole_turns():
    controls = [
        Controller(Pendulum(), observer=Observer(C), angles=[0], sample_period=0.01) for _ in "ab"
    ]
    for _ in range(3):
        assert controls[0]([-0.1]) == pytest.approx(controls[1]([2 * np.pi - 0.1]))


def test_an_angle_that_is_none_is_warned_of():
    with pytest.warns(SdreWarning, match="does not repeat"):
        Controller(linear(), angles=[0])(Y0)


def test_a_member_that_takes_the_time_gets_it():
    class Growing(Model):
        B, Q, R = 1.0, 1.0, 1.0

        def A(self, y, t):
            return t

    # The closed loop is y′ = −√(t² + 1) y.
    result = run(Growing(), [1.0], 2)
    exact = np.exp(-(result.t * np.hypot(result.t, 1) + np.arcsinh(result.t)) / 2)
    np.testing.assert_allclose(result.y[0], exact, atol=1e-5)
    assert Controller(Growing())([1.0], t=2) == pytest.approx([-2 - 5**0.5])
    with pytest.raises(InputError, match=r"^t is needed"):
        Controller(Growing())([1.0])


@pytest.mark.parametrize(
    "options", [{"discrete": True, "sample_period": 1}, {"terminal_weight": 1}]
)
def test_the_dense_designs_refuse_a_large_plant(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))} .*up to 1000 states"):
        simulate(AllenCahn1D(1001), **options)


def test_a_cart_with_no_weight_on_its_position_gets_the_strong_solution():
    model = LinearModel([[0, 1], [0, 0]], [0, 1], np.diag([0, 4]))
    with pytest.warns(SdreWarning, match="strong solution") as caught:
        result = run(model, [3, 1])
    assert len(caught) == 1 and result.cost == pytest.approx(2)
    assert result.y[0, -1] == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"discrete": True}, "^discrete .*sample_period"),
        ({"discrete": True, "sample_period": 0.1, "solver": "hss"}, "^solver 'hss'.*discrete"),
        ({"terminal_weight": 1, "solver": "tink"}, "^solver 'tink'.*terminal_weight"),
        ({"terminal_weight": np.eye(3)}, "^terminal_weight "),
        ({"terminal_weight": -1}, "terminal_weight must be positive"),
        ({"observer": Observer(C, noise=0.1)}, "^observer's noise.*sample_period"),
        ({"observer": Observer([1, 0, 0])}, "^observer's C "),
        ({"observer": Observer(C, V=0)}, "^observer's V "),
        ({"observer": Observer(C, W=-1)}, "^observer's W "),
        ({"observer": {"C": C, "v": 1}}, "^observer's key"),
        ({"integral": Integral(np.eye(2))}, "^integral's C has 2 rows"),
        ({"integral": Integral(C, 0)}, "^integral's weight"),
        ({"integral": True}, "^integral must be"),
        ({"angles": [2]}, "^angles "),
        ({"angles": [0.0]}, "^angles "),
        ({"plant": 3}, "^plant must be"),
        ({"plant": LinearModel(A, np.eye(2), 1)}, "^plant must have the model's 1 inputs"),
        ({"plant": lambda t, y: y}, "plant raised TypeError"),
        ({"set_point": lambda t: [1, 2, 3]}, "set_point returned a bad value"),
        ({"set_point": {"times": [1, 0], "values": [0, 0]}}, "^set_point's times"),
        ({"set_point": {"times": [0, 1], "values": [0]}}, "^set_point's values"),
        ({"set_point": {"time": [0], "values": [0]}}, "^set_point's key"),
    ],
)
def test_a_bad_option_is_named(options, said):
    with pytest.raises(InputError, match=said):
        run(linear(), **options)
