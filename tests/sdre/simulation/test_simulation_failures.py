"""A run that stops says when and why, and keeps what it has."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from sdre import (
    CartPole,
    DenseSolver,
    InputError,
    LinearModel,
    Model,
    NonlinearModel,
    PlantError,
    RiccatiError,
    SimulationError,
    VanDerPol,
    simulate,
)

METHODS = ["BDF", "Radau", "LSODA", "RK45", "DOP853"]
HALF_LIFE = math.log(2)


def decaying(name=None, fault=None):
    """y′ = −y under control, with one method that goes wrong once y is below 1/2."""

    def method(self, y):
        if y[0] < 0.5:
            return fault(y)
        return [[float(name not in "Af")]] if name != "f" else [0.0]

    members = {"B": 1.0, "Q": 1.0, "R": 1.0} | ({} if name == "f" else {"A": 0.0})
    return type("Mine", (Model,), members | ({name: method} if name else {}))()


def failure(*arguments, **options):
    with pytest.raises(SimulationError) as caught:
        simulate(*arguments, **options)
    return caught.value


def assert_decay_until(run, t):
    assert not run.complete and not run.summary()["complete"]
    assert run.t[-1] == pytest.approx(t, abs=2e-3)
    assert (np.diff(run.t) > 0).all()
    np.testing.assert_allclose(run.y[0], np.exp(-run.t), atol=1e-5)
    np.testing.assert_allclose(run.u[0], -np.exp(-run.t), atol=1e-4)
    np.testing.assert_allclose(run.running_cost, 1 - np.exp(-2 * run.t), atol=1e-5)


def raises(y):
    return np.linalg.inv(np.zeros((1, 1)))


def makes_nan(y):
    root = np.sqrt(y - 1)
    return np.diag(root)


def forgets_to_return(y):
    np.diag(y)


@pytest.mark.parametrize("name", ["A", "B", "Q", "R", "f"])
@pytest.mark.parametrize(
    ("fault", "said", "line"),
    [
        (raises, "raised LinAlgError", "return np.linalg.inv("),
        (makes_nan, "NaN", "root = np.sqrt(y - 1)"),
        (lambda y: np.ones((2, 3)), "shape (2, 3)", "return fault(y)"),
        (forgets_to_return, "None", "return fault(y)"),
    ],
)
def test_a_fault_is_reported_with_its_method_time_and_line(name, fault, said, line):
    model = decaying(name, fault)
    if name == "f":
        options = {"set_point": -1.0, "y0": [2.0]}  # f is needed all the way to the set-point
        with pytest.raises(PlantError) as caught:
            simulate(model, **options)
        error = caught.value
    else:
        error = failure(model, [1.0], 5)
        assert "t = 0.69" in str(error)
        assert_decay_until(error.result, HALF_LIFE)
    for part in (f"Mine.{name} ", said, line, "test_simulation_failures.py, line "):
        assert part in str(error)


@pytest.mark.parametrize("name", "ABQR")
def test_a_fault_at_the_start_is_bad_input(name):
    with pytest.raises(PlantError, match=f"at t = 0: Mine.{name} raised LinAlgError"):
        simulate(decaying(name, raises), [0.1])


def test_missing_and_misshapen_members():
    members = {"A": 0.0, "B": 1.0, "Q": 1.0, "R": 1.0}
    for name in members:
        rest = {key: value for key, value in members.items() if key != name}
        with pytest.raises(InputError, match=f"Mine must define {name}"):
            simulate(type("Mine", (Model,), rest)(), [1.0])
        with pytest.raises(InputError, match=f"Mine.{name} .*shape"):
            simulate(type("Mine", (Model,), rest | {name: np.eye(2)})(), [1.0])
    for extra in ({"state_names": ["x", "v"]}, {"plot_layout": {"kind": "grid", "shape": [2, 2]}}):
        with pytest.raises(InputError, match=f"^{next(iter(extra))}"):
            simulate(type("Mine", (Model,), members | extra)(), [1.0])


def test_a_fault_in_the_disturbance():
    error = failure(decaying(), [1.0], 5, disturbance=lambda t: 0 * math.sqrt(1 - t))
    assert "disturbance raised ValueError" in str(error)
    assert_decay_until(error.result, 1.0)


class LosesItsInput(Model):
    """The second state is unstable, and its input fails once the first is below 1/2."""

    A, Q, R = np.diag([0.0, 0.25]), 1.0, 1.0

    def B(self, y):
        return np.diag([1.0, float(y[0] > 0.5)])


@pytest.mark.parametrize("method", METHODS)
def test_loss_of_stabilisability_gives_the_time_the_state_and_the_mode(method):
    error = failure(LosesItsInput(), [1.0, 1.0], 5, method=method)
    for part in ("t = 0.69", "y = [0.", "not stabilisable", "0.25"):
        assert part in str(error)
    assert isinstance(error, RiccatiError) and error.eigenvalue == pytest.approx(0.25)
    assert error.result.y[0, -1] == pytest.approx(0.5, abs=1e-3)
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.result.cost) == (str(error), error.result.cost)


def test_holding_the_gain_finishes_the_run_and_is_counted():
    run = simulate(LosesItsInput(), [1.0, 1.0], 5, hold_gain=True, sample_period=0.1)
    assert run.y[0, -1] == pytest.approx(0.9**50, rel=1e-6)
    assert run.summary()["held_gains"] == 50 - 7
    run = simulate(LosesItsInput(), [1.0, 1.0], 5, hold_gain=True)
    assert run.held_gains > 0 and run.y[0, -1] == pytest.approx(np.exp(-5), rel=1e-3)


@pytest.mark.parametrize("reach", [lambda gap: gap, lambda gap: max(gap, 0)])
@pytest.mark.parametrize("frequency", [0, 2])
def test_a_gradual_loss_of_stabilisability_names_the_mode_and_can_be_held(reach, frequency):
    class Fading(Model):
        A = np.array([[-1, 0, 0], [0, 0.25, frequency], [0, -frequency, 0.25 if frequency else -1]])
        Q = R = 1.0

        def B(self, y):
            return [0, reach(y[0] - 0.5), 0]

    error = failure(Fading(), [1, 1, 1], 2, rtol=1e-5)
    assert "t = 0.693" in str(error) and "stabilis" in str(error)
    assert (error.eigenvalue.real, abs(error.eigenvalue.imag)) == pytest.approx((0.25, frequency))
    run = simulate(Fading(), [1, 1, 1], 2, rtol=1e-5, hold_gain=True)
    assert run.held_gains > 0 and run.y[0, -1] == pytest.approx(np.exp(-2), rel=1e-3)


def test_a_cart_loses_its_pole_at_the_horizontal():
    error = failure(CartPole(), [0, 3, 0, 0], rtol=1e-5)
    assert "stabilis" in str(error)
    assert error.result.y[1, -1] == pytest.approx(np.pi / 2, abs=1e-3)
    # There, θ″ = g sin θ / length = (2g / (π length)) θ.
    assert error.eigenvalue == pytest.approx(np.sqrt(4 * 9.81 / np.pi), rel=1e-3)


def test_an_unsolvable_start_keeps_the_initial_state():
    error = failure(LosesItsInput(), [0.1, 1.0])
    assert isinstance(error, RiccatiError)
    assert error.result.y.tolist() == [[0.1], [1.0]] and error.result.summary()["cost"] == 0


def test_a_trial_step_outside_the_domain_is_no_failure():
    strays = []

    def A(y):
        if y[0] < 0:
            strays.append(None)
        return 0 * math.sqrt(y[0])

    model = decaying()
    model.A = A
    run = simulate(model, [1.0], 12, method="RK45", rtol=1e-2, samples=2)
    assert strays and run.complete and run.cost == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("size", [2, 300])
def test_a_start_on_the_edge_of_the_domain_is_no_failure(size):
    model = decaying()
    model.A = lambda y: sp.diags_array(0 * np.sqrt(1 - y))
    assert simulate(model, np.ones(size), 10).cost == pytest.approx(size, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_blow_up(method):
    # With its input at the limit, y′ = y² − 1 leaves from 3 at t = atanh(1/3).
    error = failure(NonlinearModel(np.square, 1.0, 1.0), [3.0], limits=1, method=method, rtol=1e-5)
    assert "blew up" in str(error)
    assert error.result.t[-1] == pytest.approx(math.atanh(1 / 3), abs=1e-3)
    assert np.isfinite(error.result.y).all()


def test_exponential_blow_up():
    error = failure(LinearModel(10.0, 1.0, 1.0), [1.0], limits=0)
    assert "blew up" in str(error) and 2 < error.result.t[-1] < 3


def test_chattering_ends_in_a_message():
    error = failure(decaying(), [1.0], 5, disturbance=lambda t: np.sin(1e12 * t) * 1e3 * (t > 1))
    assert "chattering" in str(error) and error.result.t[-1] == pytest.approx(1, abs=1e-3)


def press_ctrl_c(y):
    raise KeyboardInterrupt


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_keeps_the_run_so_far(method):
    with pytest.raises(KeyboardInterrupt, match=r"t = 0\.\d+: interrupted") as caught:
        simulate(decaying("A", press_ctrl_c), [1.0], 5, method=method)
    run = caught.value.result
    assert 0 < run.t[-1] <= HALF_LIFE + 1e-3
    assert_decay_until(run, run.t[-1])


def test_ctrl_c_in_the_uncontrolled_run_keeps_the_controlled_one():
    model = decaying()
    model.A = lambda y: 1.0 if y[0] < 2 else press_ctrl_c(y)
    with pytest.raises(KeyboardInterrupt, match="uncontrolled run") as caught:
        simulate(model, [1.0], 5)
    run = caught.value.result
    assert run.t[-1] == 5 and not run.complete and not run.uncontrolled.complete


def test_a_crash_in_a_users_solver_keeps_the_run_so_far():
    class Brittle(DenseSolver):
        def _solve(self, equation, guess):
            if equation.A[1, 1] > 0:
                raise KeyError("oops")
            return super()._solve(equation, guess)

    error = failure(VanDerPol(), [3.0, 0.0], solver=Brittle())
    assert "KeyError: 'oops'" in str(error) and error.result.y[0, -1] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_a_solve_that_fails_after_a_divergence_says_that_the_state_has_grown(share):
    class Escaping(Model):
        B, Q, R = (0.0, 1.0), 1.0, 1.0

        def A(self, y):
            return [[share * y[1], 1 + (1 - share) * y[0]], [0, 0]]

    with pytest.raises(SimulationError, match="the state has grown a thousandfold"):
        simulate(Escaping(), [-1.5, 1], rtol=1e-4)
