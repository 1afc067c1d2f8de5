import json
import os
import re
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest

import sdre
from sdre.result.folder import run_destination, save_result


@pytest.fixture
def result(decay):
    return sdre.run(decay, {"simulation.baseline": True, "simulation.set_point": 0.5})


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def same(first, second):
    if hasattr(first, "running_cost"):
        return type(first) is type(second) and same(vars(first), vars(second))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    return np.array_equal(first, second)


def test_a_run_reads_back_whole(result):
    folder = result.save("deep/er", plots=False)
    assert same(sdre.load(folder), result)
    assert json.loads((folder / "summary.json").read_text()) == result.summary()
    with np.load(folder / "trajectory.npz", allow_pickle=False) as arrays:
        assert np.array_equal(arrays["uncontrolled_y"], result.uncontrolled.y)


def test_run_writes_nothing_without_a_folder(result, here):
    assert [path.name for path in here.iterdir()] == ["decay.yaml"]


def test_overwriting_must_be_asked_for_and_spares_other_files(result, write):
    result.save("out", plots=False)
    notes, stale = write("out/notes.txt", "mine"), write("out/state.png", "")
    before = contents("out")
    with pytest.raises(sdre.InputError, match="--overwrite"):
        result.save("out")
    assert contents("out") == before
    result.model = "Second"
    result.save("out", overwrite=True, plots=False)
    assert (sdre.load("out").model, notes.read_text(), stale.exists()) == ("Second", "mine", False)


@pytest.mark.parametrize("name", ["scenario.yaml", "summary.json", "inputs/data.csv"])
def test_a_users_file_with_one_of_our_names_is_never_replaced(result, write, name):
    mine = write(name, "mine")
    with pytest.raises(sdre.InputError, match="would be lost"):
        result.save(".", overwrite=True)
    assert mine.read_text() == "mine"


@pytest.mark.parametrize("out", ["decay.yaml", "decay.yaml/sub", "new/" + "x" * 300])
def test_an_unwritable_folder_is_found_before_the_run(decay, here, monkeypatch, out):
    monkeypatch.setattr("sdre.scenario.running.execute", lambda *_: pytest.fail("it ran"))
    with pytest.raises(sdre.InputError, match="cannot write to"):
        sdre.run(decay, out=out)
    assert list(here.iterdir()) == [decay]


def test_a_failure_in_mid_swap_restores_the_old_run_and_keeps_the_new(result, here, monkeypatch):
    result.save("out", plots=False)
    before, rename, failed = contents("out"), Path.rename, []

    def fail_once(source, target):
        if target == Path("out/summary.json") and not failed:
            failed.append(source)
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_once)
    monkeypatch.setattr(tempfile, "tempdir", str(here))
    result.model = "Second"
    with pytest.raises(sdre.InputError, match="No space left") as caught:
        result.save("out", overwrite=True)
    assert contents("out") == before
    assert sdre.load(re.search("The run is in (.*)", str(caught.value))[1]).model == "Second"


def test_ctrl_c_while_saving_waits_for_the_save(result, monkeypatch, request):
    # A shell's background job starts with Ctrl-C ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    savez = np.savez

    def interrupted(*arguments, **arrays):
        signal.raise_signal(signal.SIGINT)
        savez(*arguments, **arrays)

    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        result.save("out")
    assert sdre.load("out").cost == result.cost


def test_a_folder_taken_during_the_run_is_left_to_its_owner(result):
    destination = run_destination("out", overwrite=False)
    result.save("out", plots=False)
    before = contents("out")
    assert save_result(result, destination) == Path("out-2")
    assert contents("out") == before


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", lambda data: data.replace(b'n": 1', b'n": 2', 1), "format 2.*upgrade"),
        ("summary.json", lambda data: b"[]", "damaged"),
        ("trajectory.npz", lambda data: data[:200], "damaged"),
        ("trajectory.npz", lambda data: b"", "damaged"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(result, name, damage, message):
    path = result.save("out", plots=False) / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(sdre.InputError, match=message):
        sdre.load("out")
    shutil.rmtree("out")
    with pytest.raises(sdre.InputError, match="not the folder of a saved run"):
        sdre.load("out")


@pytest.mark.parametrize("out", ["out", "."])
def test_an_unfinished_run_goes_beside_a_finished_one(result, here, monkeypatch, out):
    (here / "home").mkdir()
    monkeypatch.chdir("home")
    result.save(out, plots=False)
    before = contents(out)
    result.cause = "stopped"
    with pytest.warns(sdre.SdreWarning, match="keeps its finished run"):
        beside = result.save(out, overwrite=True, plots=False)
    assert (beside.name, contents(out)) == (f"{Path(out).resolve().name}-partial", before)
    assert result.save(beside, overwrite=True, plots=False) == beside


def test_overwriting_deletes_only_its_own_unchanged_copies(growth, decay, write, here, exact):
    def inputs():
        files = (path for path in (here / "out/inputs").rglob("*") if path.is_file())
        return {
            path.relative_to(here / "out/inputs").as_posix(): path.read_text() for path in files
        }

    def run(scenario, changes=None):
        sdre.run(scenario, changes, out="out", overwrite=True, plots=False)

    write("data/Q.csv", "3")
    write("R.csv", "1")
    run(growth, {"model.weight": "data/Q.csv"})
    mine = {"notes.txt": "mine", "deep/er.txt": "too", "growth.py": "edited", "R.csv": "7"}
    for name, text in mine.items():
        write(f"out/inputs/{name}", text)
    run(decay, {"model.R": "R.csv"})
    assert inputs() == mine | {"R.csv": "1", "R-kept.csv": "7"}
    assert not (here / "out/inputs/data").exists()
    sdre.run("out/scenario.yaml").save("out", overwrite=True, plots=False)
    assert sdre.run("out/scenario.yaml").cost == exact()


@pytest.mark.parametrize("is_absolute", [True, False])
def test_a_damaged_list_of_copies_removes_nothing_outside_inputs(result, write, here, is_absolute):
    path = result.save("out", plots=False) / "trajectory.npz"
    write("out/inputs/notes.txt", "mine")
    (here / "empty").mkdir()
    name = str(here / "empty/data.csv") if is_absolute else "inputs/../../../empty/data.csv"
    with np.load(path) as npz:
        arrays = dict(npz) | {"copies": json.dumps({name: ""})}
    np.savez(path, **arrays)
    result.save("out", overwrite=True, plots=False)
    assert (here / "empty").is_dir()


def test_a_handler_that_was_set_outside_python_is_left_alone(result, monkeypatch):
    monkeypatch.setattr(signal, "getsignal", lambda number: None)
    monkeypatch.setattr(signal, "signal", lambda *_: pytest.fail("it could not be put back"))
    assert sdre.load(result.save("out", plots=False)).cost == result.cost


def test_the_fields_of_tracking_and_observers_read_back(result):
    result.reference, result.estimate = 2 * result.y, 3 * result.y
    result.limits, result.warnings = np.array([[-np.inf], [4.0]]), ["Δ is large"]
    result.peaks = result.baseline.peaks = np.arange(6.0).reshape(3, 2)
    assert same(sdre.load(result.save("out", plots=False)), result)


def test_a_mesh_is_saved_as_arrays(result):
    mesh = {"points": [[0.0, 0.0], [1.0, 0.0], [0.0, 0.5]], "triangles": [[0, 1, 2]], "nodes": [1]}
    result.layout = {"kind": "mesh"} | mesh
    assert sdre.load(result.save("out", plots=False)).layout == {"kind": "mesh"} | mesh
    with np.load("out/trajectory.npz") as arrays:
        assert (arrays["layout_points"].shape, "points" in str(arrays["fields"])) == ((3, 2), False)
    assert "points" not in Path("out/summary.json").read_text()


def test_a_users_file_that_cannot_be_carried_over_costs_neither_run(
    result, write, here, monkeypatch
):
    result.save("out", plots=False)
    os.mkfifo(write("out/inputs/notes.txt", "mine").with_name("pipe"))
    before = contents("out")
    monkeypatch.setattr(tempfile, "tempdir", str(here))
    with pytest.raises(sdre.InputError, match="The run is in") as caught:
        result.save("out", overwrite=True)
    assert contents("out") == before
    assert sdre.load(re.search("The run is in (.*)", str(caught.value))[1]).cost == result.cost
