import inspect
import json
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from sdre import (
    AllenCahn1D,
    AllenCahn2D,
    CartPole,
    Controller,
    CuckerSmale,
    DenseSolver,
    InputError,
    LinearModel,
    Model,
    NonlinearModel,
    RiccatiError,
    SdreWarning,
    VanDerPol,
    simulate,
)
from sdre.simulation.checking import check, initial_equation

A, B = np.array([[0.0, 1.0], [2.0, -0.5]]), np.array([[0.0], [1.0]])
X = scipy.linalg.solve_continuous_are(A, B, np.eye(2), np.eye(1))
K, Y0 = B.T @ X, np.array([1.0, 0.5])


def linear():
    return LinearModel(A, B, 1.0)


def test_samples_follow_the_exact_solution():
    run = simulate(linear(), Y0, 3, samples=7)
    np.testing.assert_array_equal(run.t, np.linspace(0, 3, 7))
    for trajectory, matrix in ((run, A - B @ K), (run.uncontrolled, A)):
        exact = np.array([scipy.linalg.expm(t * matrix) @ Y0 for t in run.t]).T
        np.testing.assert_allclose(trajectory.y, exact, rtol=1e-6, atol=1e-6)
    value = np.einsum("it,ij,jt->t", run.y, X, run.y)
    np.testing.assert_allclose(run.running_cost, value[0] - value, rtol=1e-6)
    summary = json.loads(json.dumps(run.summary(), allow_nan=False))
    assert summary["complete"] and summary["riccati_solves"] == 1
    assert summary["final_norm"] == pytest.approx(np.linalg.norm(run.y[:, -1]))


def test_u_is_the_true_control_and_every_solve_is_counted():
    solves = []

    class Counting(DenseSolver):
        def _solve(self, equation, guess):
            solves.append(None)
            return super()._solve(equation, guess)

    run = simulate(VanDerPol(), t_final=2, solver=Counting())
    assert run.summary()["riccati_solves"] == len(solves)
    control = Controller(VanDerPol())
    np.testing.assert_allclose(run.u.T, [control(y) for y in run.y.T], atol=1e-8)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_constant_equation_is_solved_once_though_it_comes_from_methods(form):
    class Constant(Model):
        def A(self, y):
            return form(A)

        def B(self, y):
            return form(B)

        def Q(self, y):
            return 1

        R = Q

    assert simulate(Constant(), Y0, 1).summary()["riccati_solves"] == 1


@pytest.mark.parametrize("state", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("weight", [1e-12, 1e12])
def test_accuracy_does_not_depend_on_units(state, weight):
    run = simulate(
        LinearModel(A, B, weight, weight), state * Y0, 30, method="BDF", uncontrolled=False
    )
    assert run.cost / (weight * state**2) == pytest.approx(Y0 @ X @ Y0, rel=5e-6)


def test_the_cost_is_not_diluted_by_states_at_rest():
    class Idle(Model):
        B, Q, R = 1.0, 0.5, 0.5

        def A(self, y):
            return sp.diags_array(1 - y**2)

    y0 = np.zeros(20_000)
    y0[0] = 1.25
    run = simulate(Idle(), y0, 25, "matrix_free", samples=2, uncontrolled=False)
    assert run.cost == pytest.approx(1.040242008879, rel=1e-5)


def test_stiffness_of_the_plant_or_of_the_gain_costs_no_more_solves():
    stiff_plant = AllenCahn1D(3000, half_length=1)
    stiff_gain = AllenCahn1D(500, gamma=1e-8)
    for model in (stiff_plant, stiff_gain):
        run = simulate(model, t_final=5, solver="matrix_free", uncontrolled=False)
        assert run.summary()["riccati_solves"] <= 600


def test_memory_follows_samples_not_steps():
    model = AllenCahn1D(5000, half_length=270)

    def peak(max_step):
        tracemalloc.start()
        simulate(model, None, 1, "matrix_free", samples=2, max_step=max_step, uncontrolled=False)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    few_steps = peak(1.0)
    assert few_steps < 150 * 8 * 5000
    assert peak(0.003) < 1.2 * few_steps


def sampled_exactly(period, t_final):
    """States at the sampling instants and the cost, by Van Loan's block exponential."""
    held = np.block([[A, B], [np.zeros((1, 3))]])
    block = np.block([[-held.T, np.eye(3)], [np.zeros((3, 3)), held]])
    states, cost = [Y0], 0.0
    for start in np.arange(0, t_final - 1e-9, period):
        flow = scipy.linalg.expm(min(period, t_final - start) * block)
        z = np.append(states[-1], -K @ states[-1])
        cost += z @ flow[3:, 3:].T @ flow[:3, 3:] @ z
        states.append((flow[3:, 3:] @ z)[:2])
    return np.array(states).T, cost


@pytest.mark.parametrize("method", [None, "BDF", "RK45"])
def test_sampled_control_matches_the_exact_discretisation(method):
    run = simulate(linear(), Y0, 3, sample_period=0.1, samples=61, method=method)
    states, cost = sampled_exactly(0.1, 3)
    tolerance = 5e-5 if method == "BDF" else 1e-7
    np.testing.assert_allclose(run.y[:, ::2], states, atol=tolerance)
    assert run.cost == pytest.approx(cost, rel=tolerance)
    held = np.repeat(-K @ states[:, :-1], 2, axis=1)
    np.testing.assert_allclose(run.u[:, :-1], held, atol=10 * tolerance)


@pytest.mark.parametrize(("period", "is_unstable"), [(0.37, False), (5.0, True)])
def test_a_period_need_not_divide_the_run(period, is_unstable):
    with pytest.warns(SdreWarning, match="the loop is unstable") if is_unstable else nullcontext():
        run = simulate(linear(), Y0, 1, sample_period=period)
    assert len(run.warnings) == is_unstable
    assert run.cost == pytest.approx(sampled_exactly(period, 1)[1], rel=1e-6)


def test_sampled_cost_tends_to_the_continuous_one():
    options = {"y0": Y0, "t_final": 10, "uncontrolled": False}
    excess = [
        simulate(linear(), sample_period=p, **options).cost - Y0 @ X @ Y0 for p in (0.2, 0.02)
    ]
    assert 0 < excess[1] < excess[0] / 50
    with pytest.warns(SdreWarning, match="the loop is unstable"):
        assert simulate(VanDerPol(), sample_period=0.5).summary()["riccati_solves"] == 20


def test_a_limited_input_stays_in_bounds_and_is_charged_as_applied():
    def rate(t, z):
        u = np.clip(-K @ z[:2], -3, 0.1)
        return np.append(A @ z[:2] + B @ u, z[:2] @ z[:2] + u @ u)

    run = simulate(linear(), Y0, 5, limits=(-3, 0.1), samples=500)
    assert run.u.min() == -3 and run.u.max() <= 0.1
    exact = solve_ivp(rate, (0, 5), [*Y0, 0], rtol=1e-11, atol=1e-12).y[2, -1]
    assert run.cost == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (AllenCahn1D(), "tink"),
        (AllenCahn1D(half_length=1), "auto"),
        (AllenCahn2D(16), "matrix_free"),
    ],
)
def test_allen_cahn_is_steered_to_one_half(model, solver):
    run = simulate(model, None, 5, solver, set_point=0.5, rtol=1e-5, samples=2, uncontrolled=False)
    np.testing.assert_allclose(run.y[:, -1], 0.5, atol=1e-4)
    np.testing.assert_allclose(run.u[:, -1], -0.375, atol=1e-3)
    assert run.summary()["final_norm"] < 1e-3


def test_a_set_point_is_charged_on_deviations():
    target = np.array([2.0, 0.0])
    run = simulate(linear(), target + Y0, 30, set_point=target, uncontrolled=False)
    assert run.cost == pytest.approx(Y0 @ X @ Y0, rel=1e-6)
    assert run.u[0, -1] == pytest.approx(-4)


def test_a_flock_keeps_its_reduced_equation_about_a_set_point():
    target = np.append(np.arange(10.0), np.zeros(10))
    assert initial_equation(CuckerSmale(10), set_point=target).size == 10
    run = simulate(CuckerSmale(10), t_final=30, set_point=target, uncontrolled=False)
    np.testing.assert_allclose(run.y[:, -1], target, atol=1e-4)


def test_a_pulse_is_felt_by_a_plant_at_rest():
    model = LinearModel(-3.0, 1.0, 16.0)  # its closed loop is y′ = −5y
    run = simulate(model, [0.0], 10, disturbance=lambda t: float(7 <= t < 7.2))
    assert run.y[0, 72] == pytest.approx((1 - np.exp(-1)) / 5, rel=1e-4)
    assert run.uncontrolled.y[0, 72] == pytest.approx((1 - np.exp(-0.6)) / 3, rel=1e-4)
    assert simulate(model, [0.0], 10, disturbance=2).y[0, -1] == pytest.approx(0.4)


def test_sdre_beats_the_fixed_gain():
    run = simulate(VanDerPol(), t_final=20, baseline=True)
    assert run.cost < 0.6 * run.summary()["baseline_cost"]
    assert run.baseline.cost == simulate(VanDerPol(), t_final=20, fixed_gain=True).cost


def test_a_comparison_run_may_blow_up():
    run = simulate(CartPole(), [0, 1.3, 0, 0], rtol=1e-5, baseline=True, uncontrolled=False)
    summary = run.summary()
    assert run.complete and summary["final_norm"] < 0.01
    assert summary["baseline_cost"] is None and "blew up" in summary["baseline_cause"]
    run = simulate(NonlinearModel(lambda y: y**2, 1.0, 1.0), [2.0], 1)
    assert run.complete and run.uncontrolled.t[-1] == pytest.approx(0.5, abs=1e-4)


def test_a_grid_takes_its_initial_state_as_a_square():
    field = np.arange(9.0).reshape(3, 3) / 9
    run = simulate(AllenCahn2D(3), field, 0.01)
    np.testing.assert_array_equal(run.y[:, 0].reshape(run.layout["shape"]), field)


def test_progress_goes_to_standard_error(capsys):
    simulate(linear(), Y0, 1, progress=True)
    out, err = capsys.readouterr()
    assert not out and "uncontrolled 100%" in err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", VanDerPol),
        ("model", "van_der_pol"),
        ("y0", [1, 2, 3]),
        ("y0", [1, np.inf]),
        ("t_final", 0),
        ("t_final", 10**400),
        ("solver", "dens"),
        ("method", "bdf"),
        ("rtol", 1e-20),
        ("atol", -1),
        ("max_step", 1e-300),
        ("samples", 1),
        ("samples", 10**12),
        ("set_point", [0, 1]),
        ("limits", -1),
        ("sample_period", 0),
        ("disturbance", [1, 2, 3]),
        *(
            (flag, "no")
            for flag in ("fixed_gain", "hold_gain", "baseline", "uncontrolled", "progress")
        ),
    ],
)
@pytest.mark.parametrize("function", [simulate, check])
def test_a_bad_argument_is_named(function, name, value):
    with pytest.raises(InputError, match=f"^{name} "):
        function(**{"model": VanDerPol(), name: value})


@pytest.mark.parametrize("function", [simulate, Controller])
def test_every_option_is_documented(function):
    for name in inspect.signature(function).parameters:
        assert f"\n{name} : " in inspect.getdoc(function)


def test_check_solves_the_first_equation():
    checked = check(linear(), Y0)
    assert (checked.states, checked.inputs) == (2, 1)
    np.testing.assert_allclose(checked.solution.X, X)
    with pytest.raises(RiccatiError, match="not stabilisable"):
        check(LinearModel(np.eye(2), [1, 0], 1.0), Y0)
