import csv
import json

import pytest
from matplotlib import pyplot

import sdre


def test_the_reference_cost_on_several_backends(cli, here):
    ended = cli("compare allen_cahn --solvers tink,matrix_free --sizes 500,1000")
    folder = here / "runs/allen_cahn-compare"
    with (folder / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["solver.name"] for row in rows] == ["tink", "matrix_free"] * 2
    costs = [float(row["cost"]) for row in rows]
    assert costs == pytest.approx([10.38680320] * 2 + [10.38657902] * 2, rel=1e-5)
    assert [bool(row["mean_bandwidth"]) for row in rows] == [True, False] * 2
    for text in (ended.out, (folder / "table.md").read_text(), (folder / "table.tex").read_text()):
        assert f"{costs[0]:#.8g}" in text
    assert (folder / "study.png").is_file()


def test_a_backend_that_does_not_apply_gets_its_reason(cli, here):
    line = "compare linear --set simulation.t_final=1 --json --no-plots --out out"
    ended = cli(line)
    rows = {row["solver.name"]: row for row in json.loads(ended.out)["rows"]}
    assert (ended.status, rows["auto"]["solver"]) == (0, "dense")
    assert rows["hss"]["cost"] == pytest.approx(rows["dense"]["cost"], rel=1e-6)
    assert (rows["matrix_free"]["cost"], rows["matrix_free"]["complete"]) == (None, False)
    assert "diagonal F" in rows["matrix_free"]["note"]
    assert not (here / "out/study.png").exists()
    assert cli(line).status == 2
    assert cli(line, "--overwrite", "--solvers", "matrix_free").status == 1


def test_an_option_goes_to_the_backends_that_have_it(here):
    changes = {"solver.max_bandwidth": 99, "simulation.t_final": 0.01, "simulation.samples": 2}
    study = sdre.compare("cucker_smale", ["dense", "tink"], [4, 8], overrides=changes, out="out")
    saved = [sdre.load(here / "out" / row["folder"]) for row in study.rows]
    assert [len(run.y) for run in saved] == [8, 8, 16, 16]
    assert [run.scenario["solver"].get("max_bandwidth") for run in saved] == [None, 99] * 2
    figure = study.plot()
    assert list(figure.axes[0].lines[1].get_ydata()) == [saved[1].cost, saved[3].cost]
    pyplot.close(figure)


def test_ctrl_c_keeps_the_finished_rows(cli, growth, write, here, exact):
    code = """
        import growth
        def plant(n: int = 1):
            if n == 2: raise KeyboardInterrupt
            return growth.Growth()
    """
    write("sized.py", code)
    ended = cli("compare growth --set model=sized.py:plant --sizes 1,2 --solvers dense --out out")
    rows = json.loads((here / "out/study.json").read_text())["rows"]
    assert (ended.status, [row["cost"] for row in rows]) == (130, [exact(), None])
