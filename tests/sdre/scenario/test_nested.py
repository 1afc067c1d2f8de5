"""Mass matrices, and the keys of the simulation that have keys of their own."""

import json
import math
import shutil

import numpy as np
import pytest
import scipy.io

import sdre
from sdre.scenario.export import fingerprint
from sdre.scenario.resolving import resolve
from sdre.scenario.source import read_scenario

CODE = """
    import growth
    def drift(t, y, u, rate: float = 1.0): return rate * y + u
    def make(rate: float): return growth.Growth(rate)
    def make_function(rate: float): return lambda t, y, u: rate * y + u
    def unforced(t, y): return y
    def ramp(t): return [1 + t]
"""


@pytest.fixture(autouse=True)
def parts(growth, write):
    write("parts.py", CODE)


def cost_on(rate):
    """Under the gain 3 of y′ = y + u, the plant y′ = rate·y + u costs ∫ 12 y² from y = 2."""
    pole = 3 - rate
    return pytest.approx(48 * -math.expm1(-2 * pole) / (2 * pole), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "cost"),
    [
        ({"Q": 1, "E": "plant.mat"}, 10 * (math.sqrt(2) - 1)),
        ({"C": "plant.mat", "D": "plant.mat"}, math.sqrt(10) - 3),
        ({"Q": 1, "R": 2, "S": "plant.mat"}, math.sqrt(10) - 3),
    ],
)
@pytest.mark.filterwarnings("ignore:plant.mat also holds E")
def test_mass_matrices_cross_terms_and_feedthrough_from_a_file(here, model, cost):
    scipy.io.savemat("plant.mat", {"A": -1.0, "B": 1.0, "C": 1.0, "D": 1.0, "E": 10.0, "S": 1.0})
    model = {"name": "linear", "A": "plant.mat", "B": "plant.mat"} | model
    run = sdre.run({"model": model, "simulation": {"y0": 1, "t_final": 100}})
    assert run.cost == pytest.approx(cost, rel=1e-5)
    assert bool(run.warnings) == ("E" not in model)


def test_the_rail_needs_only_its_file(outside_data):
    model = {"name": "linear"} | dict.fromkeys("ABCE", outside_data / "plants/rail371.mat")
    run = sdre.run({"model": model, "simulation": {"y0": 1, "t_final": 4500}})
    assert (run.cost, run.warnings) == (pytest.approx(4866.257059, rel=1e-6), [])


@pytest.mark.parametrize(
    "plant",
    [
        {"rate": 2},
        {"name": "growth.py:Growth", "rate": 2},
        {"name": "linear", "A": [[2]], "B": 1, "Q": 1},
        {"name": "parts.py:drift", "rate": 2},
        {"name": "parts.py:make", "rate": 2},
        {"name": "parts.py:make_function", "rate": 2},
    ],
)
def test_ways_to_give_another_plant(growth, plant):
    run = sdre.run(growth, {"simulation.plant": plant}, out="out", plots=False)
    assert run.cost == sdre.run("out/scenario.yaml").cost == cost_on(2)


def test_a_plant_with_no_name_follows_the_model(decay):
    changes = {"simulation.plant.Q": 99, "model.A": [[0]], "model.Q": 9, "simulation.t_final": 9}
    assert sdre.run(decay, changes).cost == pytest.approx(3 * 2**2, rel=1e-5)


def test_a_sweep_varies_the_parameters_of_a_function(cli, growth):
    growth.write_text(growth.read_text() + "  plant: parts.py:drift\n")
    ended = cli("sweep growth --grid simulation.plant.rate=0,2 --workers 1 --json --no-plots")
    study = json.loads(ended.out)
    assert [row["cost"] for row in study["rows"]] == [cost_on(0), cost_on(2)]
    assert study["folder"] == "runs/growth-sweep-plant.rate"


@pytest.mark.parametrize(
    "set_point",
    [
        "parts.py:ramp",
        {"times": [0, 2], "values": [1, 3]},
        {"times": [0, 1, 2], "values": [[1], [2], [3]], "interpolation": "cubic"},
        {"times": "ramp.mat", "values": "ramp.mat"},
        {"table": "ramp.csv"},
        {"table": [[0, 1], [2, 3]]},
    ],
)
def test_ways_to_give_a_reference(growth, write, exact, set_point):
    scipy.io.savemat("ramp.mat", {"times": [0, 2], "values": [[1], [3]]})
    write("ramp.csv", "t,y\n0,1.0\n1,2.0\n2,3.0\n")
    run = sdre.run(growth, {"simulation.set_point": set_point})
    assert (run.cost, run.warnings) == (exact(y0=1), [])
    np.testing.assert_allclose(run.reference, [1 + run.t])


def test_a_set_point_may_leave_entries_free(here):
    run = sdre.run("van_der_pol", {"simulation.set_point": [0.5, None], "simulation.t_final": 0.1})
    np.testing.assert_allclose(run.set_point, [0.5, 0], atol=1e-9)


def test_nested_files_are_saved_and_fingerprinted(write, here):
    files = {"C": "1", "V": "0.5", "low": "-5", "weight": "4", "ramp": "0,1.5\n2,3", "A": "1.25"}
    for name, text in files.items():
        write(f"p/data/{name}.txt", text)
    text = """
        model: {name: linear, A: [[1]], B: 1, Q: 3}
        simulation:
          y0: [2]
          t_final: 1
          samples: 5
          plant: {A: data/A.txt}
          set_point: {table: data/ramp.txt}
          limits: {low: data/low.txt}
          integral: {C: data/C.txt, weight: data/weight.txt}
          observer: {C: data/C.txt, V: data/V.txt, y0: 3}
    """
    scenario = write("p/s.yaml", text)
    direct = sdre.simulate(
        *(sdre.LinearModel([[1]], 1, 3), [2], 1),
        plant=sdre.LinearModel([[1.25]], 1, 3),
        set_point={"times": [0, 2], "values": [1.5, 3]},
        limits=(-5, None),
        integral=sdre.Integral([[1]], 4),
        observer=sdre.Observer([[1]], V=0.5, y0=[3]),
    )
    assert sdre.run(scenario, out="out", plots=False).cost == pytest.approx(direct.cost, rel=1e-5)
    digests = {fingerprint(resolve(read_scenario(scenario)))}
    for name, text in files.items():
        write(f"p/data/{name}.txt", text + "0")
        digests.add(fingerprint(resolve(read_scenario(scenario))))
    assert len(digests) == len(files) + 1
    shutil.rmtree("p")
    again = sdre.run("out/scenario.yaml")
    np.testing.assert_array_equal(again.estimate, sdre.load("out").estimate)
    changed = sdre.run("out/scenario.yaml", {"simulation.observer.y0": 2})
    assert (again.estimate[0, 0], changed.estimate[0, 0]) == (3, 2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("observer:\n    C: 1\n    nosie: 1", "line 9: unknown key .*did you mean 'noise'"),
        ("observer:\n    C: 1\n    V: -1", "line 9: observer's V must be positive"),
        ("observer: {W: 1}", "line 7: simulation.observer.C is missing"),
        ("observer: true", "line 7: simulation.observer: expected keys with values"),
        ("integral: {C: 1, wieght: 1}", "line 7: .*did you mean 'weight'"),
        ("integral: {C: 1, samples: 1}", "line 7: .*under 'simulation', indented less"),
        ("noise: 1", "line 7: .*as in simulation.observer.noise"),
        ("limits: {min: 1}", "line 7: .*choose from low, high"),
        ("set_point: {time: [0], values: [1]}", "line 7: .*did you mean 'times'"),
        ("set_point: {table: [[0, 1]], times: [0]}", "line 7: .*not both"),
        ("set_point: {table: [[0, 1]], interpolation: cubik}", "line 7: .*did you mean 'cubic'"),
        ("set_point: ramp.csv", r"line 7: .*write set_point: \{table: ramp.csv\}"),
        ("plant: {rat: 2}", "line 7: unknown key 'simulation.plant.rat'; did you mean 'rate'"),
        ("plant: {name: 'parts.py:drift', mass: 2}", "line 7: .*choose from name, rate"),
        ("plant: parts.py:unforced", r"line 7: .*takes \(t, y, u\)"),
        ("plant: cart_poll", "line 7: .*unknown plant 'cart_poll'; did you mean 'cart_pole'"),
        ("plant: 3", "line 7: simulation.plant: expected indented keys"),
    ],
)
def test_a_nested_mistake_gets_its_line_and_a_hint(growth, write, lines, message):
    write("ramp.csv", "0.5,1\n2,3\n")
    with pytest.raises(sdre.InputError, match=message):
        sdre.run(write("s.yaml", f"{growth.read_text()}  {lines}"))


def test_no_change_to_a_nested_key_is_lost(growth):
    whole_last = {"simulation.plant.rate": 2, "simulation.plant": "parts.py:drift"}
    assert sdre.run(growth, whole_last).cost == cost_on(2)
    with pytest.raises(sdre.InputError, match=r"set the whole of simulation\.limits"):
        sdre.run(growth, {"simulation.limits": [-1, 2], "simulation.limits.high": 3})
    with pytest.raises(sdre.InputError, match="both varied and set"):
        sdre.sweep(growth, {"simulation.plant": [{}]}, overrides={"simulation.plant.rate": 2})
