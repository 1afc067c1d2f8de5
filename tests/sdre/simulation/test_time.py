"""Short pulses, jumps, peaks, very long runs and any units."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from sdre import LinearModel, Model, NonlinearModel, SimulationError, VanDerPol, simulate

A, B = np.array([[0.0, 1.0], [-1.0, -1.0]]), np.array([[0.0], [1.0]])
X = scipy.linalg.solve_continuous_are(A, B, np.eye(2), np.eye(1))
K = B.T @ X


def cost_of_pulse(push, start, end):
    """The cost from rest, by fine steps through the pulse and the value function after it."""

    def rate(t, z):
        return [*((A - B @ K) @ z[:2] + [0, push(t)]), z[:2] @ z[:2] + (K @ z[:2])[0] ** 2]

    z = solve_ivp(
        rate, (start, end), [0, 0, 0], rtol=1e-10, atol=1e-14, max_step=(end - start) / 50
    ).y[:, -1]
    last = scipy.linalg.expm((10 - end) * (A - B @ K)) @ z[:2]
    return z[2] + z[:2] @ X @ z[:2] - last @ X @ last


def pushed(push, **options):
    return simulate(
        LinearModel(A, B, 1.0),
        [0, 0],
        10,
        disturbance=lambda t: [0, push(t)],
        uncontrolled=False,
        **options,
    )


@pytest.mark.parametrize("method", [None, "BDF", "LSODA", "RK45", "DOP853"])
def test_a_short_pulse(method):
    run = pushed(lambda t: 100 * (5 <= t < 5.01), method=method)
    assert run.cost == pytest.approx(0.679072, rel=1e-5)


PULSES = {
    "open and tiny": (lambda t: 1e-9 * (3.333 < t <= 3.335), 3.333, 3.335),
    "smooth": (lambda t: 100 * np.exp(-(((t - 5.03) / 0.003) ** 2)), 5.0, 5.06),
    "triangle": (lambda t: max(0, 100 - 2e4 * abs(t - 7.777)), 7.772, 7.782),
    "at the start": (lambda t: 1e6 * (t < 0.002), 0, 0.002),
    "on a wave": (lambda t: np.sin(40 * t) * (t < 2) + 50 * (1.0101 < t < 1.02), 0, 2),
}


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.parametrize("method", [None, "BDF"])
def test_any_shape_of_pulse(name, method):
    push, start, end = PULSES[name]
    assert pushed(push, method=method).cost == pytest.approx(
        cost_of_pulse(push, start, end), rel=2e-5
    )


def test_a_pulse_in_the_true_plant_or_the_reference():
    model = LinearModel(A, B, 1.0)
    run = simulate(model, [0, 0], plant=lambda t, y, u: A @ y + B @ (u + 100 * (5 <= t < 5.01)))
    assert run.cost == pytest.approx(0.679072, rel=1e-5)
    # For 0.01 the error is −1 and decays; then it is what was gained meanwhile.
    run = simulate(
        LinearModel(0.0, 1.0, 1.0), [0.0], 20, set_point=lambda t: 1.0 * (5.03 <= t < 5.04)
    )
    assert run.cost == pytest.approx(1 - np.exp(-0.02) + (1 - np.exp(-0.01)) ** 2, rel=1e-5)


def test_a_pulse_on_one_state_of_many():
    push = np.zeros(300)
    push[123] = 100.0
    model = LinearModel(sp.csr_array((300, 300)), 1.0, 1.0)
    run = simulate(
        model, 0, 20, disturbance=lambda t: push * (5.03 <= t < 5.04), uncontrolled=False
    )
    assert run.cost == pytest.approx(2e4 * (0.01 - 1 + np.exp(-0.01)), rel=1e-5)


@pytest.mark.parametrize("method", [None, "BDF", "Radau"])
def test_no_peak_is_lost_between_samples(method):
    model = LinearModel([[0, 50], [-50, -3]], [0, 1], 1.0)
    fine = simulate(model, [1, 0], 0.5, samples=1001)
    coarse = simulate(model, [1, 0], 0.5, samples=3, method=method)
    for run, exact in ((coarse, fine), (coarse.uncontrolled, fine.uncontrolled)):
        signals = np.hstack([np.vstack([run.y, run.u]), run.peaks[1:]])
        np.testing.assert_allclose(
            np.ptp(signals, axis=1), np.ptp(np.vstack([exact.y, exact.u]), axis=1), rtol=0.01
        )
        assert run.peaks.shape[1] <= 12 and (np.diff(run.peaks[0]) > 0).all()


@pytest.mark.parametrize("units", [(1e-7, 1), (1e5, 1e-3), (1e6, 1e6), (1e-9, 1e9)])
@pytest.mark.parametrize("y0", [(1.0, 0.0), (0.0, 2.0)])
def test_the_cost_is_the_same_in_any_units(units, y0):
    def run(scale):
        def f(y):
            angle, rate = y / scale
            return scale * np.array([rate, np.sin(angle) - 0.1 * rate**3])

        model = NonlinearModel(f, [0, scale[1]], np.diag(scale**-2.0), 1.0)
        return simulate(model, scale * y0, 4, samples=3, uncontrolled=False)

    plain, scaled = run(np.ones(2)), run(np.array(units))
    assert scaled.cost == pytest.approx(plain.cost, rel=1e-5)
    np.testing.assert_allclose(scaled.y.T / units, plain.y.T, atol=1e-5)
    assert scaled.summary()["riccati_solves"] < 1.5 * plain.summary()["riccati_solves"]


@pytest.mark.parametrize("method", ["RK45", "LSODA", "BDF"])
def test_sliding_along_a_discontinuity_is_stopped(method):
    class Friction(Model):
        B, Q, R = 1.0, 1.0, 1.0

        def A(self, y):
            return np.diag(-1 / np.maximum(np.abs(y), 1e-300))

    with pytest.raises(SimulationError, match="chattering") as caught:
        simulate(Friction(), [1.0], method=method, fixed_gain=True)
    assert caught.value.result.t[-1] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("model", [LinearModel(A, B, 1.0), VanDerPol(mu=-1)])
def test_a_very_long_run(model):
    assert simulate(model, [0.5, 0], 1e16).cost == pytest.approx(
        simulate(model, [0.5, 0], 40).cost, rel=1e-5
    )


@pytest.mark.filterwarnings("ignore:.*at its limit")
@pytest.mark.parametrize(("cause", "stiffness"), [("limit", 1e3), ("limit", 1e9), ("plant", 1e6)])
def test_a_stiffness_that_ends_is_noticed(stiffness, cause):
    # A force of t/2 is held off until it passes 1. A stale Jacobian would go on hiding it.
    options = {"limits": 1}
    if cause == "plant":
        options = {"plant": lambda t, y, u: -np.clip(stiffness * y, -1, 1)}
    model = LinearModel(0.0, 1.0, 1.0, stiffness**-2 if cause == "limit" else 1.0)
    run = simulate(
        model, [-0.1], 4, disturbance=lambda t: t / 2, method="BDF", uncontrolled=False, **options
    )
    assert run.y[0, -1] == pytest.approx(1 + 1 / stiffness, abs=1e-5)


@pytest.mark.parametrize("options", [{"samples": 2}, {"max_step": np.inf}])
def test_a_smooth_bump_is_not_stepped_over(options):
    def bump(t):
        return max(0, 1 - ((t - 6.3) / 0.4) ** 2) ** 4

    run = simulate(LinearModel(A, B, 1), [0, 0], disturbance=lambda t: [0, bump(t)], **options)
    assert run.cost == pytest.approx(cost_of_pulse(bump, 5.9, 6.7), rel=1e-5)


def test_a_short_pulse_of_a_weight_is_charged():
    class Gate(Model):
        A, B, R = -0.01, 1.0, 1e30

        def Q(self, y, t):
            return 1e3 * (5.03 < t < 5.04)

    exact = 1e3 * (np.exp(-0.02 * 5.03) - np.exp(-0.02 * 5.04)) / 0.02
    assert simulate(Gate(), [1.0], uncontrolled=False).cost == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("method", ["BDF", "Radau", "LSODA"])
@pytest.mark.parametrize("jump", [0.9, 0.3 * 3])
def test_a_step_at_the_very_end_changes_nothing(method, jump):
    plant = LinearModel([[0.0]], 1, 1)
    run = simulate(
        plant, [1.0], 0.9, set_point=lambda t: float(t >= jump), method=method, uncontrolled=False
    )
    assert run.cost == pytest.approx(1 - np.exp(-1.8), rel=1e-5)


def test_a_linear_blow_up_between_two_samples_is_timed_and_rest_is_not_one():
    plant = LinearModel([[100.0]], 1, 1)
    free = simulate(plant, [1.0], samples=2).uncontrolled
    assert "blew up" in free.cause and free.y[0, -1] > 1e8
    assert free.y[0, -1] == pytest.approx(np.exp(100 * free.t[-1]))
    assert simulate(plant, [0.0], samples=2).uncontrolled.complete


def test_a_plant_function_need_not_take_an_input_of_one():
    def arc(t, y, u):
        return np.arcsin(1e3 * u) - y

    run = simulate(LinearModel([[-1.0]], 1e3, 1, 1e6), [0.1], 1, plant=arc)
    exact = solve_ivp(
        lambda t, y: arc(t, y, (1 - 2**0.5) * y / 1e3), (0, 1), [0.1], rtol=1e-9, atol=1e-12
    )
    assert run.y[0, -1] == pytest.approx(exact.y[0, -1], rel=1e-5)


@pytest.mark.parametrize("method", ["BDF", "Radau", "RK45"])
def test_a_small_error_beside_a_large_set_point(method):
    plant = NonlinearModel(lambda y: A @ (y - [3e4, 0]), B, 1)
    run = simulate(plant, [3e4 + 1, 0], 30, set_point=[3e4, 0], method=method, uncontrolled=False)
    assert run.cost == pytest.approx(X[0, 0], rel=1e-5)


def test_a_plant_at_rest_that_only_a_tiny_bias_or_noise_moves():
    model, options = LinearModel(A, B, 1), {"method": "BDF", "uncontrolled": False}
    run = simulate(model, [0, 0], plant=lambda t, y, u: A @ y + B @ u + [0, 1e-9], **options)
    assert 1e18 * run.cost == pytest.approx(cost_of_pulse(lambda t: 1, 0, 10), rel=1e-5)

    def noisy(noise, **options):
        observer = {"C": [[1, 0]], "noise": noise}
        return simulate(model, [0, 0], 3, sample_period=0.5, observer=observer, **options).cost

    assert 1e18 * noisy(1e-9, **options) == pytest.approx(noisy(1.0), rel=1e-5)
