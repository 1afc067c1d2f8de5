import json

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib import pyplot

from benchmarks.problems import heated_flow
from sdre.analysis import structure
from sdre.analysis.advice import advise
from solvers.backends.auto import AutoSolver
from solvers.equation.equation import Equation
from solvers.registry import solve_care
from solvers.support.errors import InputError, RiccatiError


def line(n, left=1.0, right=1.0):
    return sp.diags_array([left, -left - right, right], offsets=[-1, 0, 1], shape=(n, n))


PLANTS = {
    "matrix_free": line(150) + sp.eye_array(150),
    "tink": line(150, 0.2, 0.1),
    "hss": line(150, 400.0, 410.0),
    "dissection": sp.kronsum(line(12, 1.0, 0.5), line(12)),
    "dense": np.random.default_rng(0).standard_normal((150, 150)) / 12,
}


@pytest.mark.parametrize("solver", PLANTS)
def test_the_solver_advised_suits_the_plant_and_solves_it(solver):
    A = PLANTS[solver]
    report = structure(Equation(A, 1.0, 1.0))
    assert report.solver == solver
    assert report.verdict.startswith("No") == (solver == "dense")
    assert report.verdict[:40] in report.text()
    assert json.loads(json.dumps(report.summary(), allow_nan=False))["solver"] == solver

    X = solve_care(A, F=1.0, Q=1.0, solver=solver).X @ np.eye(report.size)
    assert np.linalg.norm(X, 2) == pytest.approx(report.norm)


def test_ranks_and_bandwidths():
    A = line(120).toarray() + 0.1 * np.eye(120, k=3)
    Q = np.eye(120) + np.ones((120, 120))
    report = structure(Equation(A, 2.0, Q), tol=1e-6)
    X = solve_care(A, F=2.0, Q=Q, solver="dense").X
    threshold = 1e-6 * np.linalg.norm(X, 2)
    rank = max(np.linalg.matrix_rank(X[cut:, :cut], threshold) for cut in range(1, 120))
    assert report.ranks == {"A": 3, "F": 0, "Q": 1, "X": rank}
    assert report.bandwidths == {"A": 3, "F": 0, "Q": 119, "X": 119}
    assert rank + 2 <= report.tensor_train_rank


@pytest.mark.parametrize(
    ("A", "F", "Q"), [(1, 1, 1), (-np.eye(3), 0, 0), (line(9, 1.0, 2.0), 1, 1)]
)
def test_small_and_empty_solutions(A, F, Q):
    report = structure(Equation(A, F, Q))
    assert report.solver == "dense" and "Too small to tell" in report.text()
    figure = report.plot()
    figure.canvas.draw()
    pyplot.close(figure)


def test_the_plot_shows_just_the_bounds_that_apply():
    report = structure(Equation(PLANTS["matrix_free"], 1.0, 1.0))
    figure = report.plot()
    measured, *others = figure.axes[1].lines
    pyplot.close(figure)
    np.testing.assert_array_equal(measured.get_ydata(), report.singular_values)
    assert [curve.get_label() for curve in others] == ["bound: closed loop", "tol = 1e-08"]


def test_refusals():
    with pytest.raises(InputError, match=r"up to 3000 states, not 1000000.*smaller sizes"):
        structure(Equation(line(10**6), 1.0, 1.0))
    with pytest.raises(InputError, match="Equation"):
        structure(np.eye(2))
    for tol in (0, 1, "1e-8", np.nan):
        with pytest.raises(InputError, match="tol must be"):
            structure(Equation(1, 1, 1), tol=tol)
    with pytest.raises(RiccatiError):
        structure(Equation(1, 0, 1))


@pytest.mark.parametrize("few", [False, True])
def test_the_advice_is_what_auto_does(few):
    A, B, C, R = heated_flow(23)
    mass = sp.diags_array(np.linspace(1, 2, 529))
    equation = Equation(A, B=B if few else 1.0, R=R, E=mass, **{"C": C} if few else {"Q": 1.0})
    advised = advise(equation).solver
    assert advised == AutoSolver().solve(equation).solver
    assert (advised == "low_rank") == few


def test_a_mass_matrix_is_folded_in():
    report = structure(Equation(-1, B=1, Q=1, E=10))
    assert report.norm == pytest.approx(10 * (np.sqrt(2) - 1))


def test_the_command_advises_beyond_the_dense_limit(cli, here):
    ended = cli("structure few_inputs --out out")
    assert (ended.status, "Yes, with" in ended.out) == (0, True)
    found = json.loads((here / "out/structure.json").read_text())
    assert found["backends"]["low_rank"].startswith("yes: the plant has few inputs (4)")
