import json
import re
from pathlib import Path

import pytest
import scipy.sparse

import sdre
from sdre.cli.parser import COMMAND_LINES
from sdre.scenario.source import shipped_scenarios

DOCS = Path(__file__).parents[3] / "docs"


def test_every_flag_is_documented_and_no_other():
    text = "".join((DOCS / page).read_text("utf-8") for page in ("scenarios.md", "studies.md"))
    for command, (_, arguments) in COMMAND_LINES.items():
        usage = re.search(rf"(?m)^\| `sdre {command}\b.*", text)[0]
        flags = {argument for argument in arguments.split() if argument.startswith("--")}
        assert set(re.findall(r"--[\w-]+", usage)) == flags
        assert all(re.search(rf"(?m)^\| `{flag}\b", text) for flag in flags)


def test_start_up_loads_nothing_heavy(python):
    for arguments in (["-c", "import sdre"], ["-m", "sdre", "--help"]):
        ended = python("-X", "importtime", *arguments)
        assert ended.status == 0
        assert "sdre._imports" in ended.err
        assert not re.search("matplotlib|scipy", ended.err)


def test_a_run_without_plots_does_not_load_matplotlib(decay, python):
    ended = python("-X", "importtime", "-m", "sdre", "run", "decay", "--no-plots")
    assert (ended.status, "matplotlib" in ended.err) == (0, False)


def test_the_exports_are_those_that_type_checkers_see():
    source = Path(sdre.__file__).with_suffix(".pyi").read_text(encoding="utf-8")
    namespace = {}
    exec(source, namespace)
    namespace = {name: value for name, value in namespace.items() if not name.startswith("__")}
    assert namespace == {name: getattr(sdre, name) for name in sdre.__all__}


def test_list(cli, write):
    everything = cli("list").out
    assert all(word in everything for word in ("half_length: 27", "leaf_size", "y0", "burgers"))
    assert "leaf_size" in cli("list hss").out
    assert "half_length" not in cli("list solvers").out
    write("copy.yaml", cli("list van_der_pol").out)
    assert cli("check copy.yaml").status == 0


@pytest.mark.parametrize("name", ["my-plant", "2nd try.py", "sub/none"])
def test_what_new_writes_runs_with_its_suggestions_too(cli, here, name):
    assert cli("new", name).status == 0
    scenario = here / f"{name.removesuffix('.py')}.yaml"
    if name == "my-plant":
        scenario.write_text(scenario.read_text().replace("\n  # ", "\n  "))
    assert cli("run --no-plots --out out", str(scenario)).status == 0
    assert sdre.load("out").summary()["final_norm"] < 1e-3


@pytest.mark.parametrize("name", shipped_scenarios())
def test_every_shipped_scenario_passes_check(cli, here, name):
    ended = cli(f"check {name} --json")
    assert ended.status == 0
    assert json.loads(ended.out)["residual"] <= 1e-8
    assert not list(here.iterdir())


def test_check_names_the_structure_the_backend_and_a_lost_mode(cli, decay):
    found = cli("check allen_cahn --set solver=auto").out
    assert "bandwidth 1" in found
    assert "matrix_free (chosen by auto: " in found
    ended = cli("check decay --set model.B=0")
    assert ended.status == 1
    assert "eigenvalue 1" in ended.message


def test_structure(cli, decay, here):
    ended = cli("structure allen_cahn --set model.n=60 --out out")
    assert "n = 60" in ended.out
    assert (here / "out/structure.png").is_file()
    assert cli("structure decay --out out").status == 2
    summary = json.loads(cli("structure decay --out out --overwrite --no-plots --json").out)
    assert summary.pop("folder") == "out"
    assert [json.loads(path.read_text()) for path in (here / "out").iterdir()] == [summary]


def test_check_passes_a_penalised_plant_only_with_its_right_answer(cli, write):
    A = scipy.sparse.diags_array([3.0, -1.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300)).tolil()
    A[0, 0] = A[-1, -1] = -1e30
    scipy.sparse.save_npz("A.npz", A.tocsr())
    write("s.yaml", "model: {name: linear, A: A.npz, B: 1, Q: 1}\nsimulation: {y0: 1}")
    ended = cli("check s.yaml --json")
    assert (ended.status, json.loads(ended.out)["residual"] <= 1e-8) == (0, True)


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(("error", "status"), [(1e-9, 0), (1e-4, 1), (0.5, 1)])
def test_check_fails_on_an_inaccurate_answer(cli, decay, write, error, status):
    code = f"""
        import numpy, sdre, solvers.base
        class Rough(sdre.Solver):
            def _solve(self, equation, guess):
                return solvers.base.Checked(numpy.array([[3 + 3 * {error}]]), 1e-9, error={error})
    """
    write("rough.py", code)
    ended = cli("check decay --set solver=rough.py:Rough")
    assert ended.status == status
    assert f"relative error of {error:.0e}" in (ended.err if status else ended.out)
