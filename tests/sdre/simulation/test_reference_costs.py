"""Whole closed loops, against the costs that reference_costs.py computes without sdre."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from sdre import (
    AllenCahn1D,
    AllenCahn2D,
    Burgers,
    CuckerSmale,
    HSSSolver,
    LinearModel,
    Model,
    NonlinearModel,
    simulate,
)

CASES = {
    "line 500": (lambda: AllenCahn1D(500), 5, 10.38680320, 226.07818326),
    "line 1000": (lambda: AllenCahn1D(1000), 5, 10.38657902, 222.57484422),
    "line 2000": (lambda: AllenCahn1D(2000), 5, 10.38652762, 221.73581318),
    "stiff": (lambda: AllenCahn1D(500, half_length=1), 5, 0.38471188, 8.48602070),
    "square 20": (lambda: AllenCahn2D(20), 2, 0.39454852, 3.82959391),
    "square 32": (lambda: AllenCahn2D(32), 2, 0.39453844, 3.83880632),
    "square 50": (lambda: AllenCahn2D(50), 2, 0.39453884, 3.84965222),
    "square 100": (lambda: AllenCahn2D(100), 2, 0.39454973, 3.86075188),
    "flock 20": (lambda: CuckerSmale(20), 10, 1.84863573, 141.650223),
    "flock 250": (lambda: CuckerSmale(250), 10, 1.79192990, 128.152229),
    "flock 1000": (lambda: CuckerSmale(1000), 10, 1.60648713, 109.161389),
    "spread flock": (lambda: CuckerSmale(250, spread=50), 10, 1659.96734252, 10949.677980),
}
OTHER_BACKENDS = [("line 500", "tink"), ("line 2000", "tink"), ("flock 20", "dense")]


@pytest.mark.parametrize(
    ("case", "solver"), [*((case, "matrix_free") for case in CASES), *OTHER_BACKENDS]
)
def test_reference_cost(case, solver):
    make, t_final, controlled, uncontrolled = CASES[case]
    summary = simulate(make(), t_final=t_final, solver=solver).summary()
    assert summary["cost"] == pytest.approx(controlled, rel=5e-6)
    assert summary["uncontrolled_cost"] == pytest.approx(uncontrolled, rel=5e-6)
    assert summary["riccati_solves"] <= 500
    assert summary["solver"] == solver


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(Path(__file__).with_name("reference_costs.py")))


@pytest.mark.parametrize("case", ["line 500", "square 20", "flock 20"])
def test_the_generator_gives_these_costs(generator, case):
    assert generator["PLANTS"].keys() == CASES.keys()
    assert generator["costs"](case) == pytest.approx(CASES[case][2:], rel=2e-8)


def test_the_generators_flock_has_the_gain_of_the_whole_equation(generator):
    x, v = np.random.default_rng(1).standard_normal((2, 9))
    coupling, B = generator["flock_coupling"](x), np.eye(18, 9, -9)
    A = np.block([[np.zeros((9, 9)), np.eye(9)], [np.zeros((9, 9)), coupling]])
    X = scipy.linalg.solve_continuous_are(A, B, np.eye(18), np.eye(9))
    assert generator["flock_input"](x, v, coupling) == pytest.approx(-B.T @ X @ np.append(x, v))


def test_sorting_keeps_the_cost_and_lowers_the_rank():
    options = {"t_final": 0.3, "solver": HSSSolver(leaf_size=32), "samples": 2, "rtol": 1e-5}
    ordered, shuffled = (
        simulate(CuckerSmale(128, spread=5, sort=sort), **options).summary()
        for sort in (True, False)
    )
    assert ordered["cost"] == pytest.approx(shuffled["cost"], rel=1e-6)
    assert ordered["mean_rank"] < shuffled["mean_rank"]


def test_burgers_costs_the_same_with_every_backend():
    options = {"t_final": 0.5, "samples": 2, "rtol": 1e-5, "uncontrolled": False}
    dense, *others = (
        simulate(Burgers(64), solver=solver, **options).cost
        for solver in ("dense", "tink", HSSSolver(leaf_size=16))
    )
    assert others == pytest.approx([dense, dense], rel=1e-6)


class Cubic(Model):
    B, Q, R = 1.0, 0.5, 0.5

    def A(self, y):
        return np.diag(1 - y**2)


class Primbs(Model):
    B, Q, R = (0, 3), np.diag([0, 1]), 1

    def A(self, y):
        return [[0, 1], [-np.pi / 2 - np.arctan(5 * y[0]) - 2.5 * y[0] / (1 + 25 * y[0] ** 2), 4]]


@pytest.mark.parametrize(
    ("model", "y0", "value"),
    [
        (Cubic(), [1.25], 1.040242008879),
        (NonlinearModel(lambda y: y - y**3, 1.0, 0.5, 0.5), [1.25], 1.040242008879),
        (Primbs(), [3, -2], 31.675220408326),
    ],
)
def test_exactly_optimal_plants_cost_their_value_function(model, y0, value):
    run = simulate(model, y0, 25, rtol=1e-10, uncontrolled=False)
    assert run.cost == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("method", ["BDF", "Radau", "LSODA", "RK45", "RK23", "DOP853"])
def test_every_method(method):
    run = simulate(Cubic(), [1.25], 25, method=method, uncontrolled=False)
    assert run.cost == pytest.approx(1.040242008879, rel=5e-6)
    large = simulate(AllenCahn1D(500), t_final=5, solver="matrix_free", method=method)
    assert large.cost == pytest.approx(10.38680320, rel=5e-6)


@pytest.mark.parametrize(("name", "t_final"), [("building", 2.0), ("cdplayer", 0.002)])
def test_a_linear_plant_costs_the_fall_of_its_value(outside_data, name, t_final):
    data = scipy.io.loadmat(outside_data / "plants" / f"{name}.mat")
    A, B, C = (data[key].toarray() if hasattr(data[key], "toarray") else data[key] for key in "ABC")
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C * 1.0, np.eye(B.shape[1]))
    run = simulate(LinearModel(data["A"], data["B"], C=data["C"]), 1.0, t_final, uncontrolled=False)
    first, last = run.y[:, 0], run.y[:, -1]
    assert run.cost == pytest.approx(first @ X @ first - last @ X @ last, rel=1e-6)
    assert run.summary()["riccati_solves"] == 1
