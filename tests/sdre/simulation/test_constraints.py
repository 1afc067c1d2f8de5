"""Loops around plants with a singular E, against the same plants with the constraints solved."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import sdre
from benchmarks.sections import flow
from sdre import InputError, LinearModel, NonlinearModel, SdreWarning, linearise, simulate
from sdre.cli import main
from tests.constrained_plants import Oracle, distance, enforced_heat, network, oseen

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")
QUICK = {"uncontrolled": False, "samples": 5}


def assert_follows(run, oracle, y0, tol=1e-4):
    expected = np.column_stack([oracle.closed_loop(y0, t) for t in run.t])
    assert distance(run.y, expected) < tol
    assert run.cost == pytest.approx(oracle.cost(y0) - oracle.cost(expected[:, -1]), rel=tol)


@pytest.mark.parametrize("method", [None, "BDF", "scipy.BDF", "LSODA", "RK45"])
def test_a_network_under_each_method(method):
    plant, y0 = network(), np.arange(8.0)
    run = simulate(LinearModel(**plant), y0, 2, method=method, **QUICK)
    assert_follows(run, Oracle(**plant), y0)
    assert_allclose(run.y[:5, 0], y0[:5], atol=1e-12)
    assert_allclose(sdre.Controller(LinearModel(**plant))(run.y[:, 1]), run.u[:, 1], rtol=1e-8)


def test_a_wrong_value_on_the_wall_does_not_reach_the_inside():
    plant, wall = enforced_heat()
    y0 = np.ones(len(plant["B"]))
    run = simulate(LinearModel(**plant), y0, 1, **QUICK)
    y0[wall] = 0
    assert_allclose(run.y[:, 0], y0, atol=1e-12)
    assert_follows(run, Oracle(**plant), y0)


@pytest.mark.parametrize(("cells", "is_closed", "enforce"), [(3, False, False), (5, True, True)])
def test_a_flow_is_projected_and_gets_its_pressure(cells, is_closed, enforce):
    plant, is_pressure = oseen(cells, is_closed, enforce)
    oracle, y0 = Oracle(**plant, is_pressure=is_pressure), plant["B"][:, 0] * 100
    with pytest.warns(SdreWarning, match="projected"):
        run = simulate(LinearModel(**plant), y0, 1, **QUICK)
    run.y[is_pressure] -= run.y[is_pressure].mean(axis=0) * is_closed
    assert_follows(run, oracle, y0)
    again = simulate(LinearModel(**plant), run.y[:, 0] * ~is_pressure, 0.01, **QUICK)
    assert distance(np.diff(again.y[is_pressure, 0]), np.diff(run.y[is_pressure, 0])) < 1e-8


def test_a_closed_flow_whose_walls_are_held_by_a_penalty():
    plant, is_pressure = oseen(3, enforce=True)
    oracle = Oracle(**plant, is_pressure=is_pressure)
    y0 = oracle.V.sum(axis=1)
    run = simulate(LinearModel(**flow.oseen(3, True, "penalty")[0]), y0, 0.3, **QUICK)
    assert distance(run.y[~is_pressure, -1], oracle.closed_loop(y0, 0.3)[~is_pressure]) < 1e-5


def test_a_flow_that_is_driven_through_its_wall():
    plant, is_pressure = oseen(3, is_closed=False, enforce=True)
    plant["B"][np.flatnonzero(abs(plant["E"]).sum(axis=1) == 0)[:9], 0] = 1
    oracle = Oracle(**plant, is_pressure=is_pressure)
    y0 = oracle.V.sum(axis=1)
    with pytest.warns(SdreWarning, match="rate of change"):
        run = simulate(LinearModel(**plant), y0, 1, **QUICK)
    assert distance(run.y[~is_pressure, -1], oracle.closed_loop(y0, 1)[~is_pressure]) < 1e-4


def test_a_held_input_and_the_poles_of_both_loops():
    plant, h = network(), 0.05
    model, oracle, y0 = LinearModel(**plant), Oracle(**plant), np.ones(8)
    held = scipy.linalg.expm(h * np.pad(np.c_[oracle.a, oracle.b], ((0, 2), (0, 0))))
    step = held[:5, :5] - held[:5, 5:] @ oracle.k
    run = simulate(model, y0, 10 * h, sample_period=h, **QUICK)
    expected = np.linalg.matrix_power(step, 10) @ oracle.coordinates @ y0
    assert distance(oracle.coordinates @ run.y[:, -1], expected) < 1e-5
    assert abs(plant["A"] @ run.y + plant["B"] @ run.u)[5:].max() < 1e-10
    for period, matrix in ((None, oracle.a - oracle.b @ oracle.k), (h, step)):
        for true in (None, LinearModel(**plant)):
            loop = linearise(model, sample_period=period, plant=true)
            assert loop.is_stable
            assert_allclose(np.poly(loop.poles), np.poly(matrix), rtol=1e-6)


def test_the_poles_and_the_state_space_system_of_a_flow():
    plant, is_pressure = oseen(3, is_closed=False)
    oracle, loop = Oracle(**plant, is_pressure=is_pressure), linearise(LinearModel(**plant))
    closed = oracle.a - oracle.b @ oracle.k
    assert_allclose(np.sort(loop.poles.real), np.sort(np.linalg.eigvals(closed).real), rtol=1e-6)
    pytest.importorskip("control")
    response = np.linalg.solve(2j * np.eye(len(closed)) - closed, oracle.b)
    expected = (oracle.V - oracle.W @ oracle.k) @ response + oracle.W
    assert distance(loop.to_statespace()(2j)[: len(is_pressure)], expected) < 1e-6


def test_a_set_point_with_integral_action_limits_and_a_disturbance():
    plant = network()
    options = {"integral": sdre.Integral(np.eye(8)[0], 10), "limits": 50, "disturbance": 0.1}
    run = simulate(
        LinearModel(**plant), np.zeros(8), 40, set_point=[1] + [None] * 7, **options, **QUICK
    )
    assert run.y[0, -1] == pytest.approx(1, abs=1e-4)


class Diode(sdre.DescriptorModel):
    """x′ = x + z + u, with 0 = 2x − z − z³ + bu, for z in units of `unit`."""

    E, R = np.diag([1.0, 0.0]), 1.0

    def __init__(self, b, unit=1.0):
        self.B, self.Q, self.unit = [1.0, b], np.diag([1, unit**2]), unit

    def A(self, y):
        return np.array([[1, self.unit], [2, -self.unit * (1 + (self.unit * y[1]) ** 2)]])


def diode_reference(b, x0, t_final):
    def state(x):
        def control(z):
            c = 1 / (1 + z**2)
            weights = [[1 + 4 * c**2]], [[1 + (b * c) ** 2]]
            X = scipy.linalg.solve_continuous_are(
                [[1 + 2 * c]], [[1 + b * c]], *weights, s=[[2 * b * c**2]]
            )
            return -((1 + b * c) * X.item() + 2 * b * c**2) / weights[1][0][0] * x

        z = brentq(lambda z: 2 * x - z - z**3 + b * control(z), -9, 9)
        return z, control(z)

    x = solve_ivp(
        lambda _, x: x + sum(state(x[0])), (0, t_final), [x0], rtol=1e-7, method="DOP853"
    ).y[0, -1]
    return x, state(x)[0]


@pytest.mark.parametrize(
    ("b", "unit", "method"), [(0, 1e-6, None), (0.3, 1, None), (0, 1, "Radau")]
)
def test_a_nonlinear_constraint(b, unit, method):
    run = simulate(Diode(b, unit), [5, 0], 0.2, method=method, **QUICK)
    (x, z), u = run.y * [[1], [unit]], run.u[0]
    assert_allclose(z + z**3, 2 * x + b * u, rtol=1e-6)
    assert_allclose([x[-1], z[-1]], diode_reference(b, 5, 0.2), rtol=1e-4)


def test_a_nonlinear_constraint_from_f_alone():
    def f(y):
        return [y[0] + y[1], 2 * y[0] - y[1] - y[1] ** 3]

    run = simulate(NonlinearModel(f, [1, 0], 1.0, E=Diode.E), [5, 0], 0.2, **QUICK)
    assert_allclose(run.y[:, -1], diode_reference(0, 5, 0.2), rtol=1e-4)


def test_a_constraint_that_loses_its_solution_ends_the_run():
    model = NonlinearModel(lambda y: [y[0], y[0] - y[1] + y[1] ** 2], [1, 0], 1.0, E=Diode.E)
    run = simulate(model, [0.1, 0], 2, fixed_gain=True)
    assert run.cause is None and run.uncontrolled.cause
    assert run.uncontrolled.t[-1] == pytest.approx(np.log(2.5), rel=1e-2)


def test_a_flow_from_f_alone_and_one_with_a_curved_constraint():
    def f(y, curve=0.0):
        return [y[0] - y[0] ** 3 + y[2], y[2] - y[1], y[0] + y[1] + curve * y[1] ** 2]

    options = {"B": [1, 0, 0], "Q": np.diag([1, 1, 0]), "E": np.diag([1, 1, 0])}
    run = simulate(NonlinearModel(f, **options), [1, -1, 0], 1, **QUICK)
    line = NonlinearModel(lambda x: -(x**3) / 2, B=0.5, Q=2.0)
    assert_allclose(run.y[0], simulate(line, [1], 1, **QUICK).y[0], rtol=1e-4)
    assert_allclose(run.y[2], (run.y[0] ** 3 - 2 * run.y[0] - run.u[0]) / 2, rtol=1e-6)
    with pytest.raises(InputError, match="linear constraints"):
        simulate(NonlinearModel(lambda y: f(y, 0.3), **options), [1, -1, 0], 1)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"observer": {"C": np.eye(8)[:2]}}, "observer"),
        ({"delay": 0.1}, "delay"),
        ({"discrete": True, "sample_period": 0.1}, "discrete"),
        ({"terminal_weight": 1.0}, "terminal_weight"),
        ({"plant": lambda t, y, u: -y}, "gives y′ itself"),
    ],
)
def test_what_cannot_take_constraints_is_refused_by_name(options, name):
    with pytest.raises(InputError, match=f"E is singular.*{name}"):
        simulate(LinearModel(**network()), np.ones(8), 1, **options)


def test_a_higher_index_is_refused_before_the_run():
    model = LinearModel(sp.eye_array(3), [0, 0, 1], 1.0, E=np.diag([1.0, 1], 1))
    with pytest.raises(InputError, match="higher index"):
        simulate(model, np.ones(3), 1)


def test_a_scenario_is_checked_and_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "circuit.yaml").write_text(
        "model: {name: linear, A: [[1, 1], [0, -1]], B: [0, 1], Q: 1, E: [[1, 0], [0, 0]]}\n"
        "simulation: {y0: [1, 0], t_final: 12, uncontrolled: false}\n"
    )
    assert main(["check", "circuit.yaml"]) == 0 and "constraints" in capsys.readouterr().out
    assert main(["run", "circuit.yaml", "--no-plots"]) == 0
    assert f"{2 + 6**0.5:.4f}"[:-1] in capsys.readouterr().out


def test_an_algebraic_output_follows_a_moving_value_under_a_held_input():
    output = sdre.Output(np.eye(8)[6], lambda t: np.sin(t / 4))
    options = {"set_point": output, "sample_period": 0.1, "rtol": 1e-4}
    run = simulate(LinearModel(**network()), np.zeros(8), 8, **options, **QUICK)
    assert run.y[6, -1] == pytest.approx(np.sin(2), abs=0.02)


def test_a_generator_behind_a_load_bus_is_brought_to_its_working_point():
    def f(y):
        angle, speed, bus = y
        power = np.sin(angle - bus)
        return [speed, 0.5 - power - 0.1 * speed, power - 2 * np.sin(bus)]

    model = NonlinearModel(f, [0, 1, 0], 1.0, E=np.diag([1, 1, 0]))
    run = simulate(model, [1.5, 0, 0], 15, set_point=[1, None, None], rtol=1e-4, **QUICK)
    bus = brentq(lambda bus: f([1, 0, bus])[2], 0, 1)
    assert_allclose(run.y[:, -1], [1, 0, bus], atol=1e-3)
    assert_allclose(f(run.y)[2], 0, atol=1e-9)


@pytest.mark.parametrize("disturbance", [[0, 1], lambda t: [0, t > 0.5]])
def test_a_disturbance_of_an_algebraic_state_is_warned_of(disturbance):
    model = sdre.LinearModel([[-1, 1], [0, -1]], [0, 1], 1, E=np.diag([1, 0]))
    with pytest.warns(sdre.SdreWarning, match=r"disturbance\[1\] has no effect"):
        run = sdre.simulate(model, [0, 0], 1, disturbance=disturbance, samples=2)
    assert len(run.warnings) == 1 and not run.y.any()
    assert not sdre.simulate(model, [0, 0], 1, disturbance=1, samples=2).warnings
