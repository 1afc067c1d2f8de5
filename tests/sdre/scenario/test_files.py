import json
import shutil

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import sdre


def test_matrices_and_y0_from_every_format(write, here):
    A, B = np.array([[0.0, 1.0], [2.0, -0.5]]), np.array([[0.0], [1.0]])
    write("p/R.csv", "0.5\n")
    write("p/start.csv", "1,5;-2\n")
    np.savez("p/plant.npz", A=A, input=B)
    scipy.io.mmwrite("p/Q.mtx", scipy.sparse.eye(2))
    text = """
        model: {name: linear, A: plant.npz, B: "plant.npz:input", Q: Q.mtx, R: R.csv}
        simulation: {y0: start.csv, t_final: 20}
    """
    y0, X = np.array([1.5, -2]), scipy.linalg.solve_continuous_are(A, B, np.eye(2), 0.5)
    assert sdre.run(write("p/s.yaml", text)).cost == pytest.approx(y0 @ X @ y0, rel=1e-5)
    # A file named in an override is sought from the working directory.
    np.save(here / "other.npy", 2 * y0)
    cost = sdre.run("p/s.yaml", {"simulation.y0": "other.npy"}).cost
    assert cost == pytest.approx(4 * y0 @ X @ y0, rel=1e-5)


@pytest.mark.parametrize("name", ["building", "cdplayer"])
def test_benchmark_plants_run_with_no_code(outside_data, name):
    path = outside_data / "plants" / f"{name}.mat"
    model = {"name": "linear", "A": path, "B": path, "C": path}
    simulation = {"y0": 1, "t_final": 0.002, "uncontrolled": False}
    result = sdre.run({"model": model, "simulation": simulation})
    A, B, C = (scipy.sparse.coo_array(scipy.io.loadmat(path)[key]).toarray() for key in "ABC")
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C.astype(float), np.eye(B.shape[1]))
    first, last = result.y[:, 0], result.y[:, -1]
    assert result.cost == pytest.approx(first @ X @ first - last @ X @ last, rel=1e-4)
    assert result.summary()["riccati_solves"] == 1


@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("growth.py:Growth", 1),
        ("growth:Growth", 1),
        ("shop.parts:make", 2),
        ("shop/parts.py:ready", 3),
        ("shop\\parts.py:Child", 1),
    ],
)
def test_ways_to_name_a_plant(growth, write, exact, name, rate):
    write("shop/__init__.py", "")
    write("shop/constants.py", "TWO = 2")
    code = """
        from growth import Growth
        from .constants import TWO
        ready = Growth(3)
        def make(): return Growth(TWO)
        class Child(Growth):
            def __init__(self, unused=None, **options): super().__init__(**options)
    """
    write("shop/parts.py", code)
    changes = {"model.name": name} | ({"model.weight": 3.0} if "Child" in name else {})
    assert sdre.run(growth, changes, out="out", plots=False).cost == exact(rate)
    shutil.rmtree("shop")
    assert sdre.run("out/scenario.yaml").cost == exact(rate)


def test_an_installed_class_and_a_users_solver(decay, write, exact):
    write("mine.py", "import sdre\nclass Mine(sdre.DenseSolver):\n    name = 'mine'")
    changes = {"model.name": "sdre:LinearModel", "solver.name": "mine.py:Mine", "solver.tol": 1e-9}
    result = sdre.run(decay, changes)
    assert (result.cost, result.solver) == (exact(), "mine")
    assert result.scenario["model"]["name"] == "sdre:LinearModel"


def test_a_disturbance_is_a_function_in_a_file(decay, write):
    write("wind.py", "def steady(t):\n    return 4.0")
    result = sdre.run(decay, {"simulation.disturbance": "wind.py:steady", "simulation.y0": [2]})
    np.testing.assert_allclose(result.y, 2, rtol=1e-6)  # The closed loop is y′ = −2y + 4.


def test_edits_are_seen_by_the_next_run(growth, write, exact):
    write("tuned.py", "import growth, gains\ndef plant(): return growth.Growth(gains.RATE)")
    for rate in (1, 2):
        write("gains.py", f"RATE = {rate}")
        assert sdre.run(growth, {"model": "tuned.py:plant"}).cost == exact(rate)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\ndef (", r"importing bad.py failed at .*bad.py, line 2"),
        ("import numpy\nnumpy.ones(-1)", r"bad.py, line 2: ValueError"),
        ("raise SystemExit", r"bad.py, line 1: SystemExit"),
        ("from models.mine import X", "sdre has a package called 'models'"),
        ("class Plat: pass", "defines no 'Plant'; did you mean 'Plat'"),
        ("class Plant: pass", "must be a subclass of sdre.Model"),
        ("def Plant(): return 3", "must give an sdre.Model, not int"),
        ("def Plant():\n    1 / 0", r"making the model failed at .*bad.py, line 2: ZeroDiv"),
    ],
)
def test_a_fault_in_a_plant_file_gets_the_users_line(write, code, message):
    write("bad.py", code)
    with pytest.raises(sdre.InputError, match=f"s.yaml, line 1: .*{message}"):
        sdre.run(write("s.yaml", "model: bad.py:Plant"))


def test_a_saved_scenario_runs_again_anywhere(growth, write, here, exact):
    code = """
        from pathlib import Path
        from growth import Growth
        def plant(table: Path, weight):
            rate = float(table.read_text()) + float(Path(__file__).with_name("more").read_text())
            return Growth(rate, weight)
    """
    write("project/code/reader.py", code)
    (here / "growth.py").rename("project/code/growth.py")
    for name, text in {"code/more": "0.5", "data/rate.txt": "1.5", "data/Q.csv": "5"}.items():
        write(f"project/{name}", text)
    text = """
        model: {name: "code/reader.py:plant", table: data/rate.txt, weight: data/Q.csv}
        simulation: {y0: [2], t_final: 1}
        files: [code/more]
    """
    first = sdre.run(write("project/s.yaml", text), out="out", plots=False)
    shutil.rmtree("project")
    shutil.move("out", "moved")
    assert sdre.run("moved/scenario.yaml").cost == first.cost == exact(2, 5)


def test_the_command_line_works_beside_models_py(growth, write, here, python, exact):
    write("solvers.py", "WEIGHT = 8")
    plant = (here / "growth.py").read_text().replace("weight=3", "weight=solvers.WEIGHT")
    write("models.py", "import solvers\n" + plant)
    change = ["growth.yaml", "--set", "model=models.py:Growth", "--json", "--no-plots"]
    assert json.loads(python("-m", "sdre", "run", *change).out)["cost"] == exact(weight=8)
    swept = python("-m", "sdre", "sweep", *change, "--grid", "model.rate=2")
    assert json.loads(swept.out)["rows"][0]["cost"] == exact(2, 8)


@pytest.mark.parametrize("first", ["", "import models; "])
def test_a_script_is_told_which_file_is_in_the_way(write, python, first):
    path = write("models.py", "")
    ended = python(write("script.py", first + "import sdre"))
    assert ended.message.startswith(f"ImportError: {path} is in the way")


def test_a_folder_of_data_called_models_is_not_in_the_way(write, python):
    write("models/notes.txt", "")
    assert python("-c", "import sdre, models; print(models.__file__)").out.endswith("__.py\n")
