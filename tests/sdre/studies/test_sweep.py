import json
import os
import shutil
import signal
import socket
import statistics
import subprocess
from pathlib import Path

import pytest

import sdre
from sdre.files.installation import ROOT

# A plant that logs each start, and does what a file named after its case tells it to.
LOGGED = """
    import os, signal, time
    from pathlib import Path
    import threadpoolctl
    from growth import Growth

    def plant(desk: str, weight, rate: int = 0):
        print("chatter")
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        with open(Path(desk, "log"), "a") as log:
            print(rate, os.getpid(), threads, __file__, file=log)
        if (order := Path(desk, f"order-{rate}")).exists():
            command = order.read_text()
            order.unlink()
            exec(command)
        return Growth(rate, weight)
"""


@pytest.fixture
def logged(growth, write, here):
    write("logged.py", LOGGED)
    write("weight.csv", "3\n")
    model = {"name": "logged.py:plant", "desk": str(here), "weight": "weight.csv"}
    growth.write_text(growth.read_text().replace("growth.py:Growth", json.dumps(model)))
    return growth


@pytest.fixture
def starts(here):
    def starts(column=0):
        return [line.split()[column] for line in (here / "log").read_text().splitlines()]

    (here / "log").touch()
    return starts


def costs(study):
    return [row["cost"] for row in study.rows]


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return bool(state) and "Z" not in state


def test_a_grid_gives_the_same_numbers_serially_and_in_processes(
    logged, starts, exact, monkeypatch
):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    grid = {"model.rate": range(2), "simulation.y0": [[1], [3]]}
    serial, parallel = (sdre.sweep(logged, grid, workers=count) for count in (1, 2))
    assert costs(serial) == costs(parallel) == [exact(r, y0=y) for r in (0, 1) for y in (1, 3)]
    assert (len(set(starts(1)[:4])), len(set(starts(1)[4:])), set(starts(2))) == (1, 2, {"1"})
    assert not any(map(is_running, set(starts(1))))


def test_an_ensemble_of_seeds(cli, here):
    line = "sweep cucker_smale --seeds 3 --set model.agents=20 --set solver=dense --workers 1"
    ended = cli(line)
    folder = here / "runs/cucker_smale-sweep-seeds"
    found = [row["cost"] for row in json.loads((folder / "study.json").read_text())["rows"]]
    assert (ended.status, len(set(found))) == (0, 3)
    assert found[0] == pytest.approx(1.84863573, rel=1e-5)
    figures = (folder / "ensemble.csv").read_text().splitlines()[1].split(",")
    expected = [3, 3, statistics.mean(found), statistics.stdev(found), min(found), max(found)]
    assert list(map(float, figures)) == pytest.approx(expected)
    assert (folder / "study.png").is_file()


def test_failures_and_dead_workers_do_not_stop_the_rest(cli, logged, write, starts, exact):
    write("order-0", "os.kill(os.getpid(), signal.SIGKILL)")
    write("order-2", "assert not os.read(0, 1); 1 / 0")  # Its standard input is not our pipe.
    line = "sweep growth --grid model.rate=0,1,2,3 --workers 1 --json --no-plots"
    ended = cli(line)
    rows = json.loads(ended.out)["rows"]
    assert (ended.status, [row["cost"] for row in rows]) == (1, [None, exact(1), None, exact(3)])
    assert "died of signal 9" in rows[0]["note"]
    assert "ZeroDivisionError" in rows[2]["note"]
    assert (cli(line).status, starts()[4:]) == (0, ["0", "2"])


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_sweep_repeats_no_finished_case_and_loses_none(
    cli, logged, write, here, start, starts, wait_until, exact, stop
):
    order = write("order-2", "time.sleep(600)")
    line = "sweep growth --grid model.rate=0,1,2,3 --workers 1 --json --no-plots"
    process = start(
        *("-m", "sdre", *line.split()),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: not order.exists() and len(list(here.glob("runs/*/cases/rate*"))) == 2)
    process.send_signal(stop)
    assert process.wait() == (-stop if stop == signal.SIGKILL else 128 + stop)
    wait_until(lambda: not is_running(starts(1)[0]))
    rows = json.loads(cli(line).out)["rows"]
    assert [row["cost"] for row in rows] == [exact(rate) for rate in range(4)]
    assert starts() == ["0", "1", "2", "2", "3"]


def test_a_case_is_redone_when_its_inputs_change(logged, write, here, starts, exact):
    def sweep(rates, **changes):
        before = len(starts())
        grid = {"model.rate": rates}
        study = sdre.sweep(logged, grid, overrides=changes, workers=1, out="out", plots=False)
        return costs(study), starts()[before:]

    assert sweep([1, 1]) == ([exact(1)] * 2, ["1"])
    os.utime("weight.csv")
    assert sweep([1]) == ([exact(1)], [])
    write("weight.csv", "8\n")
    assert sweep([1]) == ([exact(1, 8)], ["1"])
    helper = here / "growth.py"
    helper.write_text(helper.read_text().replace("[[self.rate]]", "[[-self.rate]]"))
    assert sweep([1]) == ([exact(-1, 8)], ["1"])
    assert sweep([1], **{"simulation.t_final": 2}) == ([exact(-1, 8, t_final=2)], ["1"])
    assert sweep([1]) == ([exact(-1, 8)], [])


def test_a_file_edited_in_mid_sweep_is_not_mixed_in(logged, write, exact):
    write("order-1", "Path(desk, 'weight.csv').write_text('80')")
    first, second = sdre.sweep(logged, {"model.rate": [1, 2]}, workers=1).rows
    assert (first["cost"], second["cost"]) == (exact(1), None)
    assert "changed" in second["note"]


def test_a_folder_with_a_table_of_the_users_own_is_refused(decay, write):
    write("out/table.csv", "mine")
    with pytest.raises(sdre.InputError, match="would be lost"):
        sdre.sweep(decay, {"model.Q": [1]}, out="out")


def test_a_dask_worker_with_other_code_is_refused_by_name(decay, cluster):
    address, away, add_worker = cluster
    for name in ("sdre", "models", "solvers"):
        shutil.copytree(ROOT / name, away / "other" / name)
    with (away / "other/models/linear.py").open("a") as file:
        file.write("# The version number is the same.\n")
    add_worker("--name", "odd-one", PYTHONPATH=str(away / "other"))
    with pytest.raises(sdre.InputError, match=r"worker odd-one at tcp:.* another version of sdre"):
        sdre.sweep(decay, {"model.Q": [1]}, scheduler=address, out="study")
    assert not list(Path("study").glob("cases/*"))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_dask_case_stops_with_its_sweep(logged, write, start, starts, wait_until, cluster, stop):
    address, _, add_worker = cluster
    psutil = pytest.importorskip("psutil")
    worker = add_worker()
    write("order-0", "time.sleep(600)")
    sweep = start("-m", "sdre", "sweep", "growth", "--grid", "model.rate=0", "--scheduler", address)
    wait_until(starts)
    sweep.send_signal(stop)
    wait_until(lambda: not psutil.pid_exists(int(starts(1)[0])))
    assert worker.poll() is None


def test_a_dask_cluster_gives_the_same_numbers_and_survives_a_dead_worker(
    cli, logged, write, here, starts, cluster
):
    address, away, add_worker = cluster
    workers = [add_worker() for _ in range(2)]
    write("order-1", "os.kill(os.getppid(), signal.SIGKILL); time.sleep(600)")
    line = f"sweep growth --grid model.rate=0,1,2 --scheduler {address} --json --no-plots"
    rows = json.loads(cli(line).out)["rows"]
    assert sorted(starts()) == ["0", "1", "1", "2"]
    assert sum(worker.poll() is not None for worker in workers) == 1
    assert all(Path(file).is_relative_to(away) for file in starts(3))
    alone = sdre.sweep(logged, {"model.rate": range(3)}, workers=1)
    assert [row["cost"] for row in rows] == costs(alone)
    again = sdre.run(here / "runs/growth-sweep-rate" / rows[2]["folder"] / "scenario.yaml")
    assert again.cost == rows[2]["cost"]


def test_a_scheduler_that_does_not_answer(decay):
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(sdre.InputError, match=f"no Dask scheduler answers at {address}"):
            sdre.sweep(decay, {"model.Q": [1]}, scheduler=address)
