"""The optimum, against the differential Riccati equation, `solve_bvp` and IPOPT."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_bvp, solve_ivp

import sdre
from sdre.simulation.optimum import problem, search
from sdre.simulation.options import Options
from sdre.simulation.recording.checkpoints import Checkpoints
from sdre.simulation.running import run_experiment

pytestmark = pytest.mark.filterwarnings(
    "error::sdre.SdreWarning", "ignore:.*ends the run at its", r"ignore:\s*casadi"
)


def optimum_of(model, y0, t_final, **options):
    run = sdre.simulate(model, y0, t_final, optimum=True, uncontrolled=False, **options)
    assert run.optimum.converged and run.optimum.cost <= run.cost
    return run.optimum


def pendulum():
    return sdre.NonlinearModel(lambda y: np.array([y[1], 9.81 * np.sin(y[0])]), [0, 1], 1, 0.1)


def swing(t, y, u):
    return [y[1], 9.81 * np.sin(y[0]) + u[0]]


def effort(t, y, u):
    return y[0] ** 2 + y[1] ** 2 + 0.1 * u[0] ** 2


def by_ipopt(rate, cost, y0, t_final, holds=200, limit=np.inf, steps=1, first=()):
    """Multiple shooting with the classical Runge–Kutta method. `first` fixes the first inputs."""
    ca = pytest.importorskip("casadi")
    n, h = len(y0), t_final / holds / steps
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("u")

    def slope(t, z):
        return ca.vertcat(*rate(t, z, u), cost(t, z, u))

    z = ca.vertcat(x, 0)
    for k in range(steps):
        k1 = slope(t + k * h, z)
        k2 = slope(t + (k + 0.5) * h, z + h / 2 * k1)
        k3 = slope(t + (k + 0.5) * h, z + h / 2 * k2)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(t + (k + 1) * h, z + h * k3))
    program, starts = ca.Opti(), np.linspace(0, t_final, holds + 1)
    Y, U = program.variable(n, holds + 1), program.variable(1, holds)
    ends = ca.Function("hold", [t, x, u], [z]).map(holds)(starts[None, :-1], Y[:, :-1], U)
    program.minimize(total := ca.sum2(ends[n, :]))
    program.subject_to([Y[:, 0] == y0, ca.vec(Y[:, 1:] - ends[:n, :]) == 0])
    program.subject_to(
        [program.bounded(-limit, U, limit), *(U[k] == v for k, v in enumerate(first))]
    )
    program.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return program.solve().value(total)


class Varying(sdre.DescriptorModel):
    E, S, R = np.array([[2, 0.5], [0, 1]]), np.array([[0.1, 0], [0.2, 0.1]]), np.diag([0.5, 2])

    def A(self, y, t):
        return np.array([[0, 2], [3 * np.sin(3 * t), 1]])

    def B(self, y, t):
        return np.array([[0, 0.3], [1 + t / 2, 0]])

    def Q(self, y, t):
        return np.diag([1 + t, 1])


@pytest.mark.parametrize("terminal", [None, np.diag([5.0, 1])])
def test_a_time_varying_plant_follows_the_differential_riccati_equation(terminal):
    model, y0 = Varying(), np.array([1, -0.5])

    def gain(t, X):
        return np.linalg.solve(model.R, np.linalg.solve(model.E, model.B(0, t)).T @ X + model.S.T)

    def riccati(t, X):
        A, X = np.linalg.solve(model.E, model.A(0, t)), X.reshape(2, 2)
        return -(A.T @ X + X @ A + model.Q(0, t) - gain(t, X).T @ model.R @ gain(t, X)).ravel()

    last = np.zeros(4) if terminal is None else terminal.ravel()
    X = solve_ivp(riccati, (3, 0), last, rtol=1e-10, atol=1e-12, dense_output=True).sol
    best = optimum_of(model, y0, 3, terminal_weight=terminal, samples=11)
    assert best.cost == pytest.approx(y0 @ X(0).reshape(2, 2) @ y0, rel=1e-5)
    u = [-gain(t, X(t).reshape(2, 2)) @ y for t, y in zip(best.t, best.y.T, strict=True)]
    np.testing.assert_allclose(best.u.T, u, atol=2e-3 * np.abs(u).max())


@pytest.mark.parametrize("samples", [2, 101])
def test_van_der_pol_meets_pontryagins_conditions(samples):
    def canonical(t, z):
        x, v, p, q, _ = z
        rates = [v, 2 * (1 - x**2) * v - x - q / 2]
        costates = [-2 * x + q * (4 * x * v + 1), -2 * v - p - 2 * q * (1 - x**2)]
        return np.array([*rates, *costates, x**2 + v**2 + q**2 / 4])

    def ends(first, last):
        return [first[0] - 1, first[1] - 3, first[4], last[2], last[3]]

    t = np.linspace(0, 8, 100)
    found = solve_bvp(canonical, ends, t, np.outer([1, 0, 0, 0, 0], np.exp(-t)), tol=1e-6)
    assert found.success
    best = optimum_of(sdre.VanDerPol(), [1, 3], 8, samples=samples)
    assert best.cost == pytest.approx(found.y[4, -1], rel=1e-5)
    assert best.peak_input == pytest.approx(np.abs(found.y[3]).max() / 2, rel=5e-3)


@pytest.mark.parametrize("limit", [np.inf, 10.5])
@pytest.mark.parametrize(("period", "tolerance"), [(None, 3e-4), (0.1, 1e-5)])
def test_an_unstable_plant_with_limits_and_a_hold(limit, period, tolerance):
    best = optimum_of(pendulum(), [1.3, 0], 5, limits=limit, sample_period=period)
    holds, steps = (50, 4) if period else (400, 1)
    assert best.cost == pytest.approx(
        by_ipopt(swing, effort, [1.3, 0], 5, holds, limit, steps), tolerance
    )
    assert (best.peak_input == 10.5) == (best.saturated_time > 0.2) == (limit == 10.5)


def test_the_true_plant_the_disturbance_and_the_state_are_known():
    def lagged(t, y, u):
        return [y[1], 8 * np.sin(y[0]) + y[2], 10 * (u[0] - y[2])]

    def pushed(t, y, u):
        return [y[1], lagged(t, y, u)[1] + np.cos(t), lagged(t, y, u)[2]]

    def tracking(t, y, u):
        held = -0.5 * np.sin(t) - 9.81 * np.sin(0.5 * np.sin(t))
        return effort(t, [y[0] - 0.5 * np.sin(t), y[1] - 0.5 * np.cos(t)], [u[0] - held])

    options = {"plant": lagged, "disturbance": lambda t: [0, np.cos(t), 0], "angles": [0]}
    options["set_point"] = lambda t: [0.5 * np.sin(t), 0.5 * np.cos(t)]
    options |= {"observer": sdre.Observer(np.eye(2), 1, 0.01), "rtol": 1e-5}
    best = optimum_of(pendulum(), [0.5 + 2 * np.pi, 0, 0], 2, **options)
    assert best.cost == pytest.approx(by_ipopt(pushed, tracking, [0.5, 0, 0], 2), rel=3e-4)


def test_weights_and_an_input_matrix_that_depend_on_the_state_and_a_partial_jacobian():
    class Bent(sdre.Model):
        def A(self, y):
            return [[0, 1], [1 + y[0] ** 2, 0]]

        def B(self, y):
            return [0, 2 + np.sin(y[0])]

        def Q(self, y):
            return (1 + 3 * y[0] ** 2) * np.eye(2)

        def R(self, y):
            return 1 + y[1] ** 2

        def jacobian(self, y):
            return [[0, 1], [1, 0]]

    def rate(t, y, u):
        return [y[1], y[0] + y[0] ** 3 + (2 + np.sin(y[0])) * u]

    def cost(t, y, u):
        return (1 + 3 * y[0] ** 2) * (y[0] ** 2 + y[1] ** 2) + (1 + y[1] ** 2) * u**2

    expected = by_ipopt(rate, cost, [1.5, 0], 3, 400)
    assert optimum_of(Bent(), [1.5, 0], 3).cost == pytest.approx(expected, rel=3e-4)


def test_the_units_do_not_matter():
    def f(y):
        return np.array([1e-9 * y[1], 9.81e3 * np.sin(1e6 * y[0])])

    scaled = sdre.NonlinearModel(f, [0, 1e8], np.diag([1e12, 1e-6]), 1e9)
    expected = optimum_of(pendulum(), [2.5, 0], 5).cost
    assert optimum_of(scaled, [2.5e-6, 0], 5).cost == pytest.approx(expected, rel=1e-5)


def test_where_lqr_is_optimal_there_is_no_gap():
    A, B = np.array([[0, 1], [400.0, 0]]), np.array([[0], [1.0]])
    X = scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1)
    assert optimum_of(sdre.LinearModel(A, B, 1), [1, 0], 10).cost == pytest.approx(X[0, 0], 1e-6)
    assert optimum_of(sdre.LinearModel(A, B, 1), [0, 0], 10).cost == 0


class Rod(sdre.DescriptorModel):
    """Finite elements for y′ = 0.1 y″ + 3y − y³ + u, in any numbering. It gives no Jacobian."""

    def __init__(self, n, heaters, order=slice(None)):
        def band(*values):
            matrix = sp.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format="csr")
            return matrix[order][:, order]

        self._h, x = 1 / (n + 1), np.linspace(0, 1, n + 2)[1:-1][order]
        self.E = self.Q = self._h / 6 * band(1.0, 4.0, 1.0)
        self._linear = 0.1 / self._h * band(1.0, -2.0, 1.0) + 3 * self.E
        self.B, self.R = (self.E @ (1.0 * (x < 0.5)), 0.1) if heaters else (self.E, 0.1 * self.E)
        self.y0 = 3 * np.sin(np.pi * x)

    def A(self, y):
        return self._linear - sp.diags_array(self._h * y**2)

    def f(self, y):
        return self._linear @ y - self._h * y**3


@pytest.mark.parametrize(
    ("heaters", "options"), [(1, {}), (1, {"limits": 3, "sample_period": 0.1}), (0, {"limits": 3})]
)
def test_the_search_for_large_plants_agrees_with_the_riccati_recursion(
    heaters, options, monkeypatch
):
    options = options | {"fixed_gain": True, "rtol": 1e-6}
    expected = optimum_of(Rod(8, heaters), None, 2, **options).cost
    monkeypatch.setattr(problem, "DENSE_STATES", 0)
    monkeypatch.setattr("sdre.simulation.optimum.gains.THIN", 1)
    shuffled = Rod(8, heaters, np.random.default_rng(0).permutation(8))
    assert optimum_of(shuffled, None, 2, **options).cost == pytest.approx(expected, rel=2e-4)


def test_a_large_plant_with_a_mass_matrix_needs_no_square_array():
    n, coarse = 3000, optimum_of(Rod(30, 0), None, 0.3, fixed_gain=True)
    tracemalloc.start()
    try:
        best = optimum_of(Rod(n, 0), None, 0.3, fixed_gain=True, samples=3, rtol=1e-5)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n**2
    assert best.cost == pytest.approx(coarse.cost, rel=3e-3)


def test_a_search_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(search, "MOST_ITERATIONS", 1)
    with pytest.warns(sdre.SdreWarning, match="optimum has not converged: its gradient"):
        run = sdre.simulate(sdre.VanDerPol(), [1, 3], 8, optimum=True)
    assert run.summary()["optimum_converged"] is False and 12.217 < run.optimum.cost < run.cost


def test_a_grid_that_is_too_coarse_is_reported(monkeypatch):
    monkeypatch.setattr("sdre.simulation.optimum.finding.MOST_STEPS", 0)
    with pytest.warns(sdre.SdreWarning, match="not converged: 16 steps are too few to resolve"):
        sdre.simulate(sdre.LinearModel(-1, 1, 1), [1], 10, optimum=True)


def test_a_search_that_is_interrupted_keeps_the_runs_and_is_resumed(monkeypatch, tmp_path):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    options = Options(model=sdre.VanDerPol(), y0=[1, 3], t_final=8, optimum=True)
    with monkeypatch.context() as patch, pytest.raises(sdre.Interrupted, match="optimum") as stop:
        patch.setattr(search.Search, "minimise", interrupt)
        run_experiment(options, Checkpoints(tmp_path / "c.npz", 60, ""))
    resumed = run_experiment(options, Checkpoints(tmp_path / "c.npz", 60, "", resume=True))
    assert resumed.cost == stop.value.result.cost and stop.value.result.optimum is None
    assert resumed.optimum.cost == pytest.approx(12.217, rel=1e-4)


def test_a_scenario_prints_saves_and_tabulates_the_gap(cli, decay):
    """For y′ = y + u with Q = 3, X(t) solves −X′ = 2X + 3 − X² from X(1) = 0."""
    best, controlled = 12 * np.expm1(4) / (np.exp(4) + 3), -12 * np.expm1(-4)
    gap = 100 * (controlled / best - 1)
    flags = "--set simulation.optimum=true --set simulation.baseline=true"
    lines = cli(f"run decay.yaml --out run --no-plots {flags}").out.splitlines()
    assert "Gap (%)" in lines[2] and all(f" {gap:.2f} " in line for line in lines[4:6])
    assert lines[6].startswith("Optimum") and lines[6].endswith("local")
    run = sdre.load("run")
    assert run.optimum.converged and run.summary()["optimum_cost"] == pytest.approx(best, rel=1e-5)
    study = sdre.sweep(decay, {"simulation.optimum": [True]}, workers=1)
    assert "Optimum cost" in repr(study) and study.rows[0]["optimum_gap"] == pytest.approx(
        gap, 1e-3
    )


@pytest.mark.parametrize("name", ["delay", "rate_limits", "invertible E"])
def test_what_the_search_does_not_model_is_refused_by_name(name):
    E, options = (np.diag([1, 0]), {}) if name == "invertible E" else (None, {name: 0.1})
    with pytest.raises(sdre.InputError, match=f"optimum.*{name}"):
        sdre.simulate(sdre.LinearModel(-np.eye(2), [1, 0], 1, E=E), [1, 0], optimum=True, **options)


def test_a_second_order_model_has_the_optimum_of_its_first_order_form():
    def f(y):
        return [2 * 9.81 * np.sin(y[0])]

    arm = sdre.SecondOrderModel(2.0, 0.0, 0.0, [[2.0]], np.eye(2), 0.1, f=f)
    expected = optimum_of(pendulum(), [2.5, 0], 5).cost
    assert optimum_of(arm, [2.5, 0], 5).cost == pytest.approx(expected, rel=1e-5)


def test_a_large_plant_without_a_sparse_jacobian_keeps_its_run_and_says_why():
    with pytest.warns(sdre.SdreWarning, match="not converged.*no sparse Jacobian"):
        run = sdre.simulate(sdre.CuckerSmale(310), t_final=0.1, optimum=True, samples=2)
    assert run.optimum.cost == run.cost and not run.optimum.converged
