"""A run, a sweep and pickles that version 0.1.0 wrote, with SciPy 1.17."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import sdre

RELEASED = Path(__file__).with_name("released")


def assert_whole(run, folder):
    """Every array and field in the folder's files is in the run."""
    assert json.loads((folder / "summary.json").read_text()).items() <= run.summary().items()
    with np.load(folder / "trajectory.npz") as arrays:
        saved = dict(arrays)
    saved |= json.loads(str(saved.pop("fields")))
    for name, value in saved.items():
        part, _, inner = name.partition("_")
        if part == "history":
            found = run.history[inner]
        elif part in ("baseline", "uncontrolled"):
            found = getattr(getattr(run, part), inner)
        else:
            found = getattr(run, name)
        np.testing.assert_equal(found, value, name)
    assert (run.warnings, run.reference, run.estimate) == ([], None, None)
    assert run.summary()["rms_error"] is run.settling_time is None


def test_a_run_loads_whole_and_can_be_drawn_and_run_again(cli, here):
    shutil.copytree(RELEASED / "run", "run")
    run = sdre.load("run")
    assert_whole(run, here / "run")
    assert cli("plot run").status == 0
    assert cli("run run/scenario.yaml --out run --overwrite --no-plots").status == 0
    assert sdre.load("run").cost == pytest.approx(run.cost, rel=1e-4)


def test_a_sweep_loads_whole_and_goes_on_without_losing_a_case(decay, here, exact):
    shutil.copytree(RELEASED / "sweep", "sweep")
    old = json.loads((here / "sweep/study.json").read_text())["rows"]
    new = sdre.sweep(decay, {"model.Q": [3, 8]}, out="sweep", workers=1, plots=False).rows
    for before, after in zip(old, new, strict=True):
        folder = here / "sweep" / before["folder"]
        assert_whole(sdre.load(folder), folder)
        assert before["folder"] != after["folder"]
        assert [before["cost"], after["cost"]] == [exact(weight=before["model.Q"])] * 2


def test_pickles_load(here):
    objects = pickle.loads((RELEASED / "objects.pickle").read_bytes())
    assert type(objects["result"]) is sdre.Result
    assert objects["error"].result is objects["result"]
    assert_whole(objects["result"], RELEASED / "run")
    assert_whole(sdre.load(objects["result"].save("out", plots=False)), RELEASED / "run")
    assert f"{objects['study'].rows[1]['cost']:#.8g}" in repr(objects["study"])
    assert objects["names"] == [getattr(sdre, item.__name__) for item in objects["names"]]


def test_pickled_matrices_plants_and_controllers_still_work():
    objects = pickle.loads((RELEASED / "matrices.pickle").read_bytes())
    M, y = np.triu(np.ones((6, 6))) + np.eye(6, k=-1) / 2, np.linspace(1, 2, 6)
    for factorised in (objects["matrix"], objects["ulv"]):
        np.testing.assert_allclose(factorised.solve(M @ y), y)
        np.testing.assert_allclose(factorised.solve(M.T @ y, transpose=True), y)
    A = np.eye(6, k=-1) - 2 * np.eye(6) + np.eye(6, k=1)
    X = A + scipy.linalg.sqrtm(A @ A + np.eye(6))
    for solution in (*objects["solutions"], sdre.DenseSolver().solve(objects["equation"])):
        np.testing.assert_allclose(solution.X @ y, X @ y, rtol=1e-7)
    fresh = [sdre.AllenCahn1D(6), sdre.Burgers(6), sdre.CuckerSmale(3)]
    fresh += [sdre.LinearModel(A, 1.0, 1.0), sdre.LinearModel(A, 1.0, C=np.ones(6))]
    for old, new in zip(objects["models"], fresh, strict=True):
        np.testing.assert_allclose(sdre.Controller(old)(y), sdre.Controller(new)(y))
    np.testing.assert_allclose(
        [objects["controller"](y) for y in ([0.5, 0], [9, 9])], [[0.5], [-1]]
    )


@pytest.fixture(scope="module")
def second():
    """What the second release pickled: one of everything that could be."""
    return pickle.loads((RELEASED / "second_release.pickle").read_bytes())


def test_the_second_releases_solutions_and_equations_still_work(second):
    A, y = np.eye(6, k=-1) - 2 * np.eye(6) + np.eye(6, k=1), np.linspace(1, 2, 6)
    X = A + scipy.linalg.sqrtm(A @ A + np.eye(6))
    for name, solution in second["solutions"].items():
        np.testing.assert_allclose(solution.X @ y, X @ y, rtol=1e-6)
        np.testing.assert_allclose(solution.K @ y, X @ y, rtol=1e-6)
        again = sdre.solve_care(A, np.eye(6), C=np.eye(6), solver=name, guess=solution)
        np.testing.assert_allclose(again.X @ y, X @ y, rtol=1e-6)
    np.testing.assert_allclose(second["mass"].K, X, rtol=1e-7)
    discrete = scipy.linalg.solve_discrete_are(A, *[np.eye(6)] * 3)
    np.testing.assert_allclose(second["discrete"].X, discrete, rtol=1e-7)
    for solver in second["solvers"]:
        assert solver == type(solver)(tol=1e-9)
        np.testing.assert_allclose(solver.solve(second["equation"]).X @ y, X @ y, rtol=1e-6)


def test_the_second_releases_plants_controllers_and_runs_still_work(second):
    assert second["names"] == [getattr(sdre, item.__name__) for item in second["names"]]
    fresh = [sdre.AllenCahn1D(6), sdre.AllenCahn2D(3), sdre.Burgers(6), sdre.CuckerSmale(3)]
    fresh += [sdre.Convection2D(4), sdre.FitzHughNagumo(3), sdre.CartPole(), sdre.VanDerPol()]
    A = np.eye(6, k=-1) - 2 * np.eye(6) + np.eye(6, k=1)
    fresh += [sdre.LinearModel(A, 1.0, 1.0, E=2 * np.eye(6)), sdre.NonlinearModel(np.sin, 1.0, 1.0)]
    for old, new in zip(second["models"].values(), fresh, strict=True):
        y = np.ones(6) if new.y0 is None else new.y0
        np.testing.assert_allclose(sdre.Controller(old)(y), sdre.Controller(new)(y))
    mass, (integral, observer) = sdre.LinearModel(np.eye(2, k=1), [0, 1], 1.0), second["options"]
    sensed = {"observer": sdre.Observer([[1, 0]], 1, 0.01), "sample_period": 0.1}
    held = {"integral": sdre.Integral([[1, 0]]), "sample_period": 0.1, "discrete": True}
    for name, options, y in (("observer", sensed, [1]), ("integral", held, [1, 0])):
        assert second["controllers"][name](y) == sdre.Controller(mass, **options)(y)
    assert second["controllers"]["limits"]([3, 0]) == -1
    run = sdre.simulate(mass, [1, 0], 1, samples=5, integral=integral, observer=observer)
    np.testing.assert_allclose(second["result"].estimate, run.estimate, atol=1e-6)


@pytest.mark.parametrize("module", ["solvers.dense.solver", "models.given", "sdre.running"])
def test_a_moved_module_is_found_before_sdre_is_imported(module, here):
    name = {"solver": "DenseSolver", "given": "trim", "running": "run"}[module.rpartition(".")[2]]
    code = f"from {module} import {name} as old; import sdre; assert old is sdre.{name}"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
