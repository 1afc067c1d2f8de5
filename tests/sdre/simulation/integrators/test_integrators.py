"""Our BDF beside SciPy's, both driven by `solve_ivp`, and methods of the user's own."""

from functools import cache

import numpy as np
import pytest
import scipy.integrate
from scipy.linalg import solve_continuous_are

import sdre
from tests.sdre.simulation.integrators.stiff_problems import PROBLEMS, robertson

SAMPLES = 11


@cache
def exact(name, gain=0.0):
    problem = PROBLEMS[name]
    times = np.linspace(0, problem.t_final, SAMPLES)
    return scipy.integrate.solve_ivp(
        lambda t, y: problem.f(y) - gain * np.eye(len(y))[0] * y[0],
        times[[0, -1]],
        problem.y0,
        "LSODA",
        times,
        rtol=1e-11,
        atol=1e-14,
    ).y


def error_of(name, method, jacobian=None, gain=0.0):
    """Of the problem as the true plant, under u = −gain·y[0] on its first state."""
    problem = PROBLEMS[name]
    first = np.eye(len(problem.y0))[0]
    # For y′ = −y + u with R = 1, the gain k belongs to Q = k² + 2k.
    model = sdre.LinearModel(-np.eye(len(first)), first, np.diag(first) * (gain**2 + 2 * gain))
    plant = sdre.NonlinearModel(problem.f, first, 1.0, jacobian=jacobian)
    options = {"plant": plant, "method": method, "samples": SAMPLES, "uncontrolled": False}
    run = sdre.simulate(model, problem.y0, problem.t_final, **options)
    return abs(run.y - exact(name, gain)).max() / abs(exact(name, gain)).max()


@pytest.mark.filterwarnings("ignore:the loop is unstable")
@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_classic_stiff_problems_are_solved_as_well_as_by_scipy(name, is_closed):
    gain = is_closed / PROBLEMS[name].t_final
    ours, theirs = (error_of(name, method, gain=gain) for method in ("BDF", "scipy.BDF"))
    assert theirs < 2e-5 and ours < max(5 * theirs, 2e-6)


def too_stiff(problem, rows):
    return lambda y: problem.jacobian(y) - 1e3 / problem.t_final * np.diag(rows(len(y)))


WRONG = {
    "one state too stiff": lambda problem: too_stiff(problem, lambda n: np.eye(n)[0]),
    "all states too stiff": lambda problem: too_stiff(problem, np.ones),
    "too soft": lambda problem: lambda y: 0.7 * problem.jacobian(y),
}


@pytest.mark.filterwarnings("ignore:the loop is unstable")
@pytest.mark.parametrize("kind", WRONG)
@pytest.mark.parametrize("name", ["Robertson", "Oregonator", "HIRES", "Kaps"])
def test_a_wrong_jacobian_costs_no_accuracy(name, kind):
    assert error_of(name, "BDF", WRONG[kind](PROBLEMS[name])) < 5e-6


@pytest.mark.parametrize("factor", [1e3, 1e6])
def test_a_slow_mode_is_not_frozen_by_a_jacobian_that_calls_it_stiff(factor):
    plant = sdre.NonlinearModel(
        lambda y: [-1e-3 * y[0], -y[1]],
        [0, 1],
        1.0,
        jacobian=lambda y: -np.diag([1e-3 * factor, 1]),
    )
    model = sdre.LinearModel(-np.eye(2), [0, 1], 0.0)
    run = sdre.simulate(model, [1, 1], 1, plant=plant, method="BDF", uncontrolled=False)
    np.testing.assert_allclose(run.y[:, -1], np.exp([-1e-3, -1]), atol=2e-6)


def as_function(**options):
    model = sdre.LinearModel(-np.eye(3), np.zeros(3), 1.0)
    return sdre.simulate(model, plant=lambda t, y, u: robertson(y), uncontrolled=False, **options)


def as_model(**options):
    return sdre.simulate(sdre.NonlinearModel(robertson, np.eye(3), 1.0), **options).uncontrolled


@pytest.mark.parametrize("run", [as_function, as_model])
def test_robertsons_kinetics_are_right_to_their_end(run):
    y = run(y0=[1, 0, 0], t_final=4e9, method="BDF", samples=2).y[:, -1]
    np.testing.assert_allclose(y, [5.208e-7, 2.083e-12, 1], rtol=0.01)


@pytest.mark.parametrize(
    ("method", "theirs"), [(None, False), ("scipy.BDF", True), (scipy.integrate.BDF, True)]
)
def test_solve_ivp_drives_every_run(monkeypatch, method, theirs):
    solve_ivp, methods = scipy.integrate.solve_ivp, []

    def spy(*arguments, method, **options):
        methods.append(method)
        return solve_ivp(*arguments, method=method, **options)

    monkeypatch.setattr(scipy.integrate, "solve_ivp", spy)
    model = sdre.NonlinearModel(lambda y: y - y**3, 1.0, 0.5, 0.5)
    assert sdre.simulate(model, [1.25], 20, method=method).cost == pytest.approx(1.040242, rel=1e-5)
    assert len(methods) >= 2 and {each.__name__ for each in methods} == {"BDF"}
    assert all(issubclass(each, scipy.integrate.BDF) == theirs for each in methods)


class Euler(scipy.integrate.OdeSolver):
    """Steps of 0.25, written to SciPy's guidelines."""

    def __init__(self, fun, t0, y0, t_bound, vectorized, **_):
        super().__init__(fun, t0, y0, t_bound, vectorized)

    def _step_impl(self):
        self.slope = self.fun(self.t, self.y)
        self.t, self.y = self.t + 0.25, self.y + 0.25 * self.slope
        return True, None

    def _dense_output_impl(self):
        line = scipy.integrate.DenseOutput(self.t_old, self.t)
        line._call_impl = lambda t: self.y + (t - self.t) * self.slope
        return line


def test_a_users_own_method_takes_the_steps():
    run = sdre.simulate(sdre.LinearModel([[1]], 1, 3), [2], 1, method=Euler, samples=5)
    gain = solve_continuous_are([[1]], [[1]], [[3]], [[1]]).item()
    np.testing.assert_allclose(run.y[0], 2 * (1 + 0.25 * (1 - gain)) ** np.arange(5))
    np.testing.assert_allclose(run.u, -gain * run.y)


@pytest.mark.parametrize("method", ["scipy.BFD", "bdf", int, 3])
def test_what_is_no_method_is_refused(method):
    with pytest.raises(sdre.InputError, match=r"method must be one of BDF.*scipy\.BDF"):
        sdre.simulate(sdre.VanDerPol(), method=method)


def test_a_partial_jacobian_does_not_enter_the_closed_form():
    model = sdre.LinearModel([[-1, 1], [0, -50]], [0, 1], 1.0)
    options = {"y0": [1, 1], "t_final": 2, "observer": sdre.Observer([1, 0])}
    expected = sdre.simulate(model, **options, method="DOP853").estimate
    model.jacobian = np.diag([0, -50.0])
    np.testing.assert_allclose(sdre.simulate(model, **options).estimate, expected, atol=1e-6)
