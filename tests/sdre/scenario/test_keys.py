import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdre
from sdre.scenario.building import build
from sdre.scenario.nested import nested_options
from sdre.scenario.options import options_of
from sdre.scenario.resolving import BUILT_IN, SECTIONS, override, resolve, simulation_options
from sdre.scenario.source import read_scenario, shipped_scenarios
from sdre.simulation.checking import check, initial_equation

REFERENCE = (Path(__file__).parents[3] / "docs" / "scenarios.md").read_text(encoding="utf-8")
MODELS, SOLVERS = BUILT_IN["model"], BUILT_IN["solver"]
# For each key, a value unlike that of the run it is compared with.
SIMULATION = {
    "rate_limits": 0.1,
    "delay": 0.1,
    "y0": [1],
    "t_final": 2,
    "method": "RK45",
    "rtol": 1e-3,
    "atol": 1e-2,
    "max_step": 0.01,
    "samples": 7,
    "set_point": 0.5,
    "limits": [-1, None],
    "sample_period": 0.25,
    "disturbance": 0.5,
    "plant": {"name": "linear", "A": [[1]], "B": 1, "Q": 1},
    "integral": {"C": 1},
    "observer": {"C": 1},
    "discrete": True,
    "terminal_weight": 5,
    "angles": [0],
    "fixed_gain": True,
    "hold_gain": True,
    "baseline": True,
    "optimum": True,
    "uncontrolled": False,
    "compiled": True,
}


def built(source, changes=None):
    return build(resolve(override(read_scenario(source), changes, "--set")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("simulation:", "simulaton:", "line 7: unknown section 'simulaton'; did you mean 'simul"),
        ("  t_final", "t_final", "line 10: not valid YAML"),
        ("  samples", "samples", "line 10: .* it goes under 'simulation'"),
        ("t_final", "tfinal", "line 9: unknown key 'simulation.tfinal'; did you mean 't_final'"),
        ("  Q:", "  q:", "line 5: unknown key 'model.q'; did you mean 'Q'"),
        ("name:", "nmae:", "line 2: unknown key 'model.nmae'; did you mean 'name'"),
        ("linear", "liner", "line 2: .*unknown model 'liner'; did you mean 'linear'"),
        ("dense", "dence", "line 6: .*did you mean 'dense'"),
        ("dense", "[dense]", "line 6: solver: expected indented keys"),
        ("dense", "{name: dense, leaf_size: 4}", "line 6: .*option of hss, dissection, not of"),
        ("dense", "{name: dense, tol: 2}", "line 6: tol must be"),
        ("  B: 1\n", "", "line 1: model.B is missing"),
        ("B: 1", "B: [1, 2]", "line 4: B must have 1 row"),
        ("[[1]]", "[[1, 2], [3]]", "line 3: model.A: row 2 has 1 entries"),
        ("[[1]]", "[1 2; 3 4]", "line 3: .*commas between"),
        ("[[1]]", "[[.nan]]", "line 3: model.A: NaN"),
        ("[[1]]", "missing.csv", "line 3: model.A: there is no file"),
        ("t_final: 1", "t_final: 1,5", "line 9: .*with a decimal point"),
        ("t_final: 1", "t_final: yes", "line 9: .*expected a number, got true"),
        ("t_final: 1", "t_final:", "line 9: .*expected a number, got nothing"),
        ("t_final: 1", "t_final: 1e999", "line 9: .*must be finite"),
        ("t_final: 1", "t_final: -1", "line 9: t_final must be"),
        ("samples: 5", "samples: 2.5", "line 10: .*expected a whole number"),
        ("samples: 5", "samples: 1e15", "line 10: .*memory"),
        ("samples: 5", "baseline: 1", "line 10: .*expected true or false"),
        ("y0: [2]", "y0: [2, 3]", "line 8: y0 must"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(cli, decay, here, old, new, message):
    decay.write_text(decay.read_text().replace(old, new))
    ended = cli("run decay.yaml")
    assert (ended.status, ended.out) == (2, "")
    assert re.fullmatch(f"sdre: error: decay.yaml, {message}.*\n", ended.err)
    assert not (here / "runs").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_from_windows_read_the_same(decay, encoding):
    clean = read_scenario(decay).settings
    decay.write_bytes((decay.read_text() + "# é – 5 €\n").replace("\n", "\r\n").encode(encoding))
    assert read_scenario(decay).settings == clean


@pytest.mark.parametrize(
    ("text", "message"), [("", "holds nothing"), ("- 1", "holds"), ("#" * 1_000_001, "limit")]
)
def test_a_file_that_is_no_scenario(write, text, message):
    with pytest.raises(sdre.InputError, match=message):
        sdre.run(write("s.yaml", text))


def test_a_file_here_comes_before_a_shipped_scenario(decay):
    with pytest.raises(sdre.InputError, match="did you mean 'burgers'"):
        read_scenario("elsewhere/burgers.yaml")
    decay.rename("burgers.yaml")
    assert read_scenario("burgers").settings["model"]["name"] == "linear"


@pytest.mark.parametrize("backend", SOLVERS)
def test_the_name_alone_changes_the_backend_of_a_shipped_scenario(backend):
    for name in shipped_scenarios():
        assert built(name, {"solver.name": backend})["solver"].name == backend


def test_a_new_backend_keeps_shared_options_and_still_refuses_typos():
    scenario = {"model": "van_der_pol", "solver": {"name": "hss", "tol": 1e-5, "leaf_size": 9}}
    assert built(scenario, {"solver": "dense"})["solver"] == sdre.DenseSolver(tol=1e-5)
    with pytest.raises(sdre.InputError, match=r"--set: unknown key 'solver\.leaf_size'"):
        built(scenario, {"solver.leaf_size": 4, "solver.name": "dense"})
    scenario["solver"]["tool"] = 1
    with pytest.raises(sdre.InputError, match="did you mean 'tol'"):
        built(scenario, {"solver.name": "dense"})


def test_python_values_are_taken_as_a_file_would_give_them(decay, exact):
    changes = {"model.A": np.array([[0.5]]), "simulation.y0": (3,), "simulation.samples": 1e1}
    result = sdre.run(decay, changes)
    assert (result.cost, len(result.t)) == (exact(rate=0.5, y0=3), 10)
    with pytest.raises(sdre.InputError, match=r"file\.py:name"):
        sdre.run(decay, {"simulation.disturbance": np.sin})


def test_every_key_is_in_the_reference_and_has_a_description():
    for name, factory in (MODELS | SOLVERS).items():
        row = re.search(rf"(?m)^\|[^|]*`{name}`.*", REFERENCE.partition("## Keys")[2])[0]
        assert set(re.findall(r"`(\w+)`", row.split("|")[2])) == set(options_of(factory)), name
        assert all(option.description for option in options_of(factory).values()), name
    for name, option in simulation_options().items():
        assert f"| `{name}` |" in REFERENCE
        assert option.description
    for inner in nested_options().values():
        assert all(f"`{name}`" in REFERENCE and inner[name].description for name in inner)
    assert all(f"| `{name}` |" in REFERENCE for name in [*SECTIONS, *shipped_scenarios()])


@pytest.mark.filterwarnings("ignore:Fading does not repeat")
@pytest.mark.parametrize("key", simulation_options())
def test_no_simulation_key_is_ignored(write, key):
    if key == "compiled":
        pytest.importorskip("casadi")
    # The input vanishes below y = 1.2, where the equation then has no solution.
    plant = """
        import sdre
        class Fading(sdre.Model):
            Q = R = 1.0
            def A(self, y): return [[1 + y[0] ** 2]]
            def B(self, y): return 0.0 if 1.1 < y[0] < 1.2 else 1.0
    """
    write("fading.py", plant)
    y0 = {"hold_gain": [2], "angles": [-4]}.get(key, [0.9])
    scenario = {"model": "fading.py:Fading", "simulation": {"y0": y0, "t_final": 1, "samples": 5}}
    scenario["simulation"] |= {"sample_period": 0.1} if key == "discrete" else {}

    def figures(changes):
        try:
            summary = sdre.run(scenario, changes).summary()
        except sdre.SimulationError as error:
            summary = error.result.summary()
        return {name: value for name, value in summary.items() if "seconds" not in name}

    assert figures(None) == figures(None) != figures({f"simulation.{key}": SIMULATION[key]})


def changed(option):
    if option.default is None:
        return 3
    if isinstance(option.default, bool | str):
        return {True: False, False: True, "first": "every", "patches": "boundary"}[option.default]
    if isinstance(option.default, tuple):
        return [2 * entry for entry in option.default]
    return option.default + 1 if isinstance(option.default, int) else option.default * 2


@pytest.mark.parametrize("name", SOLVERS)
def test_no_solver_key_is_ignored(name):
    values = {key: changed(option) for key, option in options_of(SOLVERS[name]).items()}
    scenario = {"model": "van_der_pol", "solver": {"name": name, **values}}
    assert built(scenario)["solver"] == SOLVERS[name](**values) != SOLVERS[name]()


@pytest.mark.parametrize("name", sorted(set(MODELS) - {"linear", "second_order"}))
def test_no_model_key_is_ignored(name):
    def traits(changes):
        small = {key: 6 for key in ("n", "agents") if key in options_of(MODELS[name])}
        model = built({"model": {"name": name, **small, **changes}})["model"]
        equation = initial_equation(model, 0.7 * np.asarray(model.y0))
        probe = np.arange(1.0, equation.size + 1)
        return [list(M @ probe) for M in (equation.A, equation.F, equation.Q)]

    for key, option in options_of(MODELS[name]).items():
        assert traits({key: 7 if key in ("n", "agents") else changed(option)}) != traits({}), key


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 3) | st.floats() | st.text("a.:/py\0", max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("name"), inner),
    max_leaves=5,
)
PLACES = [*SECTIONS, "model.name", "model.A", "model.B", "model.C", "model.R", "solver.tol", ""]
PLACES += ["solver.name", "model.A.b", *(f"simulation.{key}" for key in SIMULATION)]
PLACES += ["simulation.plant.A", "simulation.plant.name", "simulation.limits.low", "model.E"]
PLACES += ["simulation.set_point.table", "simulation.observer.C", "simulation.integral.C"]


@settings(max_examples=400)
@given(st.sampled_from(PLACES), JUNK)
def test_any_value_is_taken_or_refused_with_a_message(key, value):
    scenario = {"model": {"name": "linear", "A": [[-1]], "B": 1, "Q": 1}, "simulation": {"y0": 1}}
    try:
        assert check(**built(scenario, {key: value})).states >= 1
    except sdre.SdreError as error:
        assert str(error)
