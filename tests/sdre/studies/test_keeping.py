"""No study costs an earlier one its table, and no doubtful case is reused."""

import json
import shutil

import pytest

import sdre
from sdre.files.installation import code_digest
from sdre.studies.cases import attempt

GRID = {"model.Q": [3, 8]}


@pytest.fixture(autouse=True)
def ran(monkeypatch):
    """The Q of each case that a sweep runs. It runs them here, and Q = 99 is Ctrl-C."""
    weights = []

    def run_here(cases, count):
        for case in cases:
            weights.append(case.scenario.settings["model"]["Q"])
            if weights[-1] == 99:
                raise KeyboardInterrupt
            yield case, attempt(case.scenario)

    monkeypatch.setattr("sdre.studies.sweeping.run_in_processes", run_here)
    return weights


def sweep(grid=GRID):
    return sdre.sweep("decay", grid, out="out", plots=False)


def tables(here):
    return {path.name: path.read_bytes() for path in (here / "out").iterdir() if path.is_file()}


@pytest.mark.parametrize("labelled", [True, False])
def test_a_sweep_leaves_a_comparison_alone(decay, here, labelled):
    sdre.compare(decay, ["dense"], out="out", plots=False)
    if not labelled:
        saved = json.loads((here / "out/study.json").read_text())
        del saved["kind"]
        (here / "out/study.json").write_text(json.dumps(saved))
    before = tables(here)
    with pytest.raises(sdre.InputError, match="compare's table"):
        sweep({"solver.name": ["dense"]})
    assert tables(here) == before


def test_an_interrupted_sweep_puts_its_table_beside_a_finished_one(decay, here, exact):
    sweep()
    before = tables(here)
    with pytest.raises(KeyboardInterrupt), pytest.warns(sdre.SdreWarning, match="table-partial"):
        sweep({"model.Q": [1, 99]})
    after = tables(here)
    assert before.items() < after.items()
    rows = json.loads(after["study-partial.json"])["rows"]
    assert [row["cost"] for row in rows] == [exact(weight=1), None]
    sweep()
    assert tables(here) == before


def test_a_comparison_in_which_nothing_finished_replaces_nothing(decay, here):
    sdre.compare(decay, ["dense"], out="out", plots=False)
    before = tables(here)
    with pytest.warns(sdre.SdreWarning, match="keeps its finished table"):
        sdre.compare(decay, ["dense"], overrides={"model.B": 0}, out="out", overwrite=True)
    assert before.items() < tables(here).items()


def flip_a_bit(data):
    place = data.index(b"\n", data.index(b"y.npy")) + 3  # In the first state.
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("trajectory.npz", None),
        ("trajectory.npz", lambda data: data[:300]),
        ("trajectory.npz", flip_a_bit),
        ("summary.json", None),
        ("summary.json", lambda data: b'{"format_version": 1, "complete": true}'),
        ("summary.json", lambda data: data.replace(b'"cost": ', b'"cost": 1')),
        ("summary.json", lambda data: data.replace(b'n": 1', b'n": 2', 1)),
        ("scenario.yaml", None),
    ],
)
def test_a_damaged_case_is_run_again(decay, here, ran, exact, name, damage):
    folder = here / "out" / sweep().rows[1]["folder"]
    if damage:
        (folder / name).write_bytes(damage((folder / name).read_bytes()))
    else:
        (folder / name).unlink()
    assert [row["cost"] for row in sweep().rows] == [exact(), exact(weight=8)]
    assert (ran, sdre.load(folder).cost) == ([3, 8, 8], exact(weight=8))


def test_the_cases_of_another_version_are_run_again(decay, here, ran, monkeypatch):
    sweep()
    shutil.copytree(sdre.__path__[0], here / "other/sdre")
    monkeypatch.setattr("sdre.files.installation.ROOT", here / "other")
    monkeypatch.setattr("sdre.scenario.export.code_digest", code_digest.__wrapped__)
    sweep()
    sweep()
    assert ran == [3, 8] * 2
    with (here / "other/sdre/records.py").open("a") as source:
        source.write("# A later commit.")
    sweep()
    assert ran == [3, 8] * 3
