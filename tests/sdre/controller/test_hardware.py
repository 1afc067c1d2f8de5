"""Missing readings, nonlinear sensors, overrides, delays and rate limits, against closed forms."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

import sdre
from sdre import Controller, InputError, Integral, LinearModel, Observer, SdreWarning, simulate
from tests.sdre.controller.exact_loop import van_loan

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

A, B = np.array([[0.0, 1], [2, -0.5]]), np.array([[0.0], [1]])
UNSTABLE, INTEGRATOR = LinearModel(A, B, 1, 0.1), LinearModel(0, 1, 1, 1)
ALONE = {"uncontrolled": False}


class Pendulum(sdre.Model):
    B, Q, R = B, np.diag([10.0, 1]), 0.1

    def f(self, y):
        return [y[1], 9.81 * np.sin(y[0])]


def test_missing_readings_get_the_time_varying_kalman_filter():
    h, noise, random = 0.1, np.array([0.02, 0.3]), np.random.default_rng(0)
    observer = Observer(np.eye(2), 3, "noise", noise=noise)
    control = Controller(UNSTABLE, observer=observer, sample_period=h, discrete=True)
    step, W = (
        expm(h * np.pad(np.hstack([A, B]), (0, 1))[:3, :3])[:2],
        van_loan(A.T, 3 * np.eye(2), h)[1],
    )
    P, x = solve_discrete_are(step[:, :2].T, np.eye(2), W, np.diag(noise**2)), np.zeros(2)
    for k in range(40):
        y, rows = random.normal(size=2), random.random(2) < [0.3, 0.7]
        L = P[:, rows] @ np.linalg.inv((P + np.diag(noise**2))[rows][:, rows])
        x, P = x + L @ (y - x)[rows], P - L @ P[rows]
        forms = np.where(rows, y, np.nan), np.ma.array(y, mask=~rows), np.where(rows, y, None)
        u = control([*forms, forms[2].tolist()][k % 4] if rows.any() or k % 2 else None)
        np.testing.assert_allclose(control.state_estimate(), x, atol=1e-5)
        x, P = step @ np.r_[x, u], step[:, :2] @ P @ step[:, :2].T + W
        control = pickle.loads(pickle.dumps(control)) if k % 9 == 0 else control


@pytest.mark.filterwarnings("error")
def test_the_poles_with_slow_sensors_do_not_depend_on_units():
    def poles(units):
        D, inverse = np.diag(units), np.diag(1 / np.array(units))
        model = LinearModel(D @ A @ inverse, D @ B, inverse**2, 0.1)
        observer = Observer(inverse, D**2, 0.01, period=[0.2, 0.05])
        return np.poly(sdre.linearise(model, observer=observer, sample_period=0.05).poles)

    np.testing.assert_allclose(poles([1e4, 1e-3]), poles([1.0, 1.0]), atol=1e-6)


def test_a_large_plant_says_that_its_gain_does_not_adapt():
    n = 501
    heat = LinearModel(
        sp.diags_array([1, -3, 1], offsets=[-1, 0, 1], shape=(n, n), dtype=float), 1, 1, 1
    )
    control = Controller(heat, observer=Observer(1), sample_period=0.01)
    with pytest.warns(SdreWarning, match="does not adapt"):
        control(np.r_[np.nan, np.ones(n - 1)])
    assert control.state_estimate()[1:].min() > 0


def test_a_slow_sensor_leaves_the_integral_no_offset():
    observer = Observer(1, period=0.3)
    options = {"observer": observer, "integral": Integral(1), "sample_period": 0.05}
    run = simulate(INTEGRATOR, [0], 30, disturbance=1, samples=601, **options, **ALONE)
    assert abs(run.y[0, -6:].mean()) < 1e-4 and abs(run.estimate[0, -6:].mean()) > 0.1


@pytest.mark.parametrize("period", [None, 0.02])
@pytest.mark.parametrize("length", [0.5, 500])
def test_a_pendulum_is_balanced_from_the_sideways_position_of_its_tip(period, length):
    tip = Observer(lambda y: [length * np.sin(y[0])], W=np.diag([1, 100]), V=1e-3 * length**2)
    options = {"observer": tip, "sample_period": period, "rtol": 1e-5}
    run = simulate(Pendulum(), [0.6, 0], 4, **options, **ALONE)
    assert np.abs(run.y[:, -1]).max() < 1e-3


def test_a_nonlinear_sensor_is_linearised_at_the_estimate():
    def rate(_, x):  # For y′ = u and W = V = 1, P = 1/|C|, and the gain is 1.
        return [-x[1], -x[1] + np.sinh(x[0]) - np.sinh(x[1])]

    run = simulate(INTEGRATOR, [1.5], 3, observer=Observer(np.sinh), **ALONE)
    exact = solve_ivp(rate, (0, 3), [1.5, 0], t_eval=run.t, rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose(np.vstack([run.y, run.estimate]), exact, atol=1e-5)


@pytest.mark.parametrize("delay", [0, 0.25])
def test_the_estimate_follows_the_input_that_was_applied(delay):
    control = Controller(INTEGRATOR, observer=Observer(1, y0=2), sample_period=0.1, delay=delay)
    for _ in range(11):
        control(None, applied=3)
    assert control.state_estimate() == pytest.approx(2 + 3 * 1.0)


def test_an_override_winds_up_nothing_and_is_left_at_the_rate_limit():
    free = Controller(INTEGRATOR, integral=Integral(1), sample_period=0.1)
    first, *_, last = (free([1.0], applied=0.0) for _ in range(50))
    assert last == pytest.approx(first, rel=0.05)
    limited = Controller(INTEGRATOR, rate_limits=2, sample_period=0.1)
    assert [limited([9.0]), limited([9.0]), limited([9.0], applied=5)] == pytest.approx(
        [-0.2, -0.4, 4.8]
    )


@pytest.mark.parametrize("period", [None, 0.1])
def test_the_iosystem_takes_the_input_that_was_applied(period):
    pytest.importorskip("control")
    control = Controller(INTEGRATOR, observer=Observer(1), sample_period=period)
    system = control.to_iosystem(applied=["real"])
    assert system.dynamics(0, [0], [0, 3]) == pytest.approx(3 * (period or 1))


@pytest.mark.parametrize("model", [UNSTABLE, Pendulum()])
@pytest.mark.parametrize("period", [None, 0.1])
@pytest.mark.parametrize("delay", [0.03, 0.2, 0.27])
def test_a_delay_costs_the_free_motion_and_then_the_undelayed_loop(model, period, delay):
    options = {"sample_period": period, "limits": 30, "rate_limits": 200 if delay > 0.25 else None}
    if period is None or delay == 0.2:
        options["integral"] = Integral([1, 0])
    free = simulate(model, [0.3, 0], delay, samples=2).uncontrolled
    rest = simulate(model, free.y[:, -1], 1, samples=2, **options, **ALONE)
    run = simulate(model, [0.3, 0], 1 + delay, delay=delay, samples=2, **options, **ALONE)
    assert run.cost == pytest.approx(free.cost + rest.cost, rel=1e-5)
    np.testing.assert_allclose(run.y[:, -1], rest.y[:, -1], atol=1e-5)


@pytest.mark.parametrize("method", [None, "BDF"])
def test_a_continuous_prediction_does_not_foresee_a_disturbance(method):
    # For y′ = 2y + u + 1, the prediction of y(t + d) is short by c = (exp(2d) − 1)/2.
    d, K = 0.4, 2 + np.sqrt(5)
    c, model = np.expm1(2 * d) / 2, LinearModel(2, 1, 1, 1)
    run = simulate(model, [1], 12, delay=d, disturbance=1, method=method, **ALONE)
    rest, arrived = (K * c + 1) / (K - 2), np.exp(2 * d) + c
    later = rest + (arrived - rest) * np.exp((2 - K) * (run.t - d))
    exact = np.where(run.t < d, 1.5 * np.exp(2 * run.t) - 0.5, later)
    np.testing.assert_allclose(run.y[0], exact, rtol=1e-5)
    np.testing.assert_allclose(run.u[0], -K * (exact - c) * (run.t > d), rtol=1e-5)


def test_a_continuous_prediction_starts_from_the_estimate():
    # For y′ = u, both gains are 1. The estimate's error, exp(−t), acts a delay later.
    run = simulate(INTEGRATOR, [1], 4, delay=0.3, observer=Observer(1), **ALONE)
    s = np.maximum(run.t - 0.3, 0)
    np.testing.assert_allclose(run.y[0], (1 + s) * np.exp(-s), atol=1e-6)
    np.testing.assert_allclose(run.y - run.estimate, [np.exp(-run.t)], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"integral": Integral([1, 0]), "set_point": lambda t: [np.sin(t), np.cos(t)]},
        {"set_point": {"times": [0, 1.1], "values": [[1, 0], [0, 0]], "interpolation": "step"}},
        {"limits": 2, "rate_limits": 8, "terminal_weight": 5},
    ],
)
def test_a_continuous_predictor_with_nothing_to_miss_gives_the_undelayed_loop(options):
    model = LinearModel(3 * A, 3 * B, 1, 0.1, E=3 * np.eye(2))
    exact = simulate(model, [0.3, 0], 2, delay=0.27, **options, **ALONE)
    run = simulate(model, [0.3, 0], 2, delay=0.27, disturbance=0, **options, **ALONE)
    np.testing.assert_allclose(run.y, exact.y, atol=1e-5)
    assert run.cost == pytest.approx(exact.cost, rel=1e-5)


def test_a_continuous_delay_says_what_it_cannot_do():
    with pytest.raises(InputError, match=r"delay with an observer.* needs sample_period"):
        simulate(Pendulum(), [0.1, 0], delay=0.1, disturbance=1)
    with pytest.raises(InputError, match="infinitely many poles"):
        sdre.linearise(INTEGRATOR, delay=0.1, plant=LinearModel(0, 2, 1, 1))
    with pytest.warns(SdreWarning, match=r"not checked.*infinitely many poles"):
        simulate(INTEGRATOR, [1], 0.2, delay=0.1, plant=LinearModel(0, 2, 1, 1))


def test_calls_at_any_times_predict_through_the_inputs_on_their_way():
    control = Controller(INTEGRATOR, delay=0.5)
    assert control([1.0], 0.0) == pytest.approx(-1)
    assert control([1.0], 0.2) == pytest.approx(-0.8)
    assert control([0.9], 0.6) == pytest.approx(-(0.9 - 0.1 * 1 - 0.4 * 0.8))


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_loop_at_its_target_stays_there_from_the_start(period):
    options = {"delay": 0.25, "rate_limits": 1e-3, "sample_period": period}
    run = simulate(UNSTABLE, [1, 0], 1, set_point=[1, 0], **options, **ALONE)
    np.testing.assert_allclose(run.u, -2, atol=1e-9)


@pytest.mark.parametrize("method", [None, "BDF", "RK45"])
def test_continuous_rate_limits_slew_turn_round_and_track(method):
    # u = −y is wanted. From u = 0 it slews down until it meets −y, at a rate above the limit.
    first = np.sqrt(1 + 2 * 6) - 1
    run = simulate(INTEGRATOR, [6], 12, rate_limits=1, method=method, rtol=1e-8, **ALONE)
    # It then slews up, with y + u = s − first·s + s²/2 after a time s, until that is 0 again.
    second = 2 * (first - 1)
    top = second - first
    # There y = −top, and −y changes at the rate −top, which is within the limit.
    s = run.t - first
    exact = np.where(s < 0, -run.t, np.where(s < second, s - first, top * np.exp(second - s)))
    np.testing.assert_allclose(run.u[0], exact, atol=1e-5)


@pytest.mark.parametrize("method", [None, "BDF"])
def test_continuous_rate_limits_catch_an_input_that_speeds_up(method):
    # Along y = r = t³/6, u = t²/2 is wanted, whose rate passes the limit at t = 1.37.
    options = {"set_point": lambda t: [t**3 / 6], "rate_limits": 1.37, "method": method}
    run = simulate(INTEGRATOR, [0], 3, samples=7, **options, **ALONE)
    exact = np.where(run.t < 1.37, run.t**2 / 2, 1.37 * run.t - 1.37**2 / 2)
    np.testing.assert_allclose(run.u[0], exact, atol=1e-5)


@pytest.mark.parametrize("period", [None, 0.05])
def test_rate_limits_do_not_wind_up_the_integral(period):
    lag = LinearModel(-1, 1, 1, 1)
    steps = {"times": [0, 1], "values": [[0], [2]], "interpolation": "step"}
    options = {"set_point": steps, "integral": Integral(1, 4), "sample_period": period}
    run = simulate(lag, [0], 15, rate_limits=0.4, rtol=1e-5, **options, **ALONE)
    assert run.y.max() < 2.2 and run.y[0, -1] == pytest.approx(2, abs=0.01)
    assert np.abs(np.diff(run.u) / np.diff(run.t)).max() == pytest.approx(0.4)


def test_a_delay_makes_a_wrong_plant_unstable():
    options = {"plant": LinearModel(6, 1, 1, 1), "sample_period": 0.02}
    model = LinearModel(0, 1, 100, 1)
    assert sdre.linearise(model, **options).is_stable
    with pytest.warns(SdreWarning, match="true plant is at fault"):
        simulate(model, [1], 0.5, delay=0.15, **options, **ALONE)
    pytest.importorskip("control")
    assert sdre.linearise(model, delay=0.15, **options).to_statespace().nstates == 1 + 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": [60, 20]}, r"write \[\[-60, 60\], \[-20, 20\]\]"),
        ({"limits": [20, 60]}, r"write \[\[-20, 20\], \[-60, 60\]\]"),
        ({"rate_limits": [60, 20]}, r"^rate_limits must.*write \[\[-60, 60\]"),
        ({"rate_limits": {"low": 1}}, "rate_limits must let an input stay"),
        ({"delay": -1}, "delay must not be negative"),
        ({"delay": 1e3, "sample_period": 1e-3}, "delay must be at most"),
        ({"observer": Observer(1, period=0.1)}, "period.*give sample_period"),
        ({"observer": Observer(1, dropout=0.1)}, "dropout.*give sample_period"),
        ({"observer": Observer(1, dropout=1), "sample_period": 0.1}, "dropout is a probability"),
        ({"observer": Observer(1, period=0.25), "sample_period": 0.1}, "whole multiple"),
        ({"observer": Observer(1, V="noise"), "sample_period": 0.1}, "noise above 0"),
        ({"observer": Observer(1, V="nose")}, "the word 'noise'"),
        ({"observer": Observer(lambda y: y[5])}, "observer's C raised IndexError"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        simulate(LinearModel(A, np.eye(2), 1, 1), [1, 0], **options)


@pytest.mark.parametrize("option", ["delay", "rate_limits"])
def test_a_continuous_iosystem_has_no_memory_of_its_inputs(option):
    pytest.importorskip("control")
    with pytest.raises(InputError, match=f"needs sample_period for {option}"):
        Controller(INTEGRATOR, **{option: 1}).to_iosystem()
