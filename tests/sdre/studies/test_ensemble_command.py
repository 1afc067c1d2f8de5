"""`sdre ensemble`: its ranges, its folder, its workers, and how it stops."""

import json
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import sdre

LINE = "ensemble growth --set simulation.t_final=5 --set simulation.rtol=1e-6 --json"
QUICK = f"{LINE} --no-plots --set ensemble.baseline=false"


def saved(ended):
    assert ended.status == 0, ended.err
    return sdre.Ensemble.load(json.loads(ended.out)["folder"])


def test_a_grid_gives_the_region_of_attraction(cli, growth):
    ended = cli(f"{LINE} --grid 0=0.4:0.8:2 --grid rate=0.5:1.5:2 --set simulation.limits=1")
    runs = saved(ended)
    rates = runs.parameters["simulation.plant.rate"]
    assert runs.starts[:, 0].tolist() == [0.4, 0.4, 0.8, 0.8] and rates.tolist() == [0.5, 1.5] * 2
    assert runs.converged.tolist() == runs.baseline.converged.tolist() == [True] * 3 + [False]
    assert json.loads(ended.out)["share"] == 0.75 and "8 of 8 runs" in ended.err
    (picture := Path("runs/growth-ensemble/ensemble.png")).unlink()
    assert cli("plot runs/growth-ensemble").status == 0 and picture.exists()


@pytest.mark.filterwarnings("always")
def test_a_scenarios_optimum_is_not_dropped_in_silence(cli, growth):
    ended = cli(f"{QUICK} --grid 0=0.4:0.8:2 --set simulation.optimum=true")
    assert saved(ended).converged.all() and "does not search for the optimum" in ended.err


def test_random_ranges_are_seeded_and_flags_replace_them(cli, growth, exact):
    with growth.open("a") as file:
        file.write("ensemble: {random: {0: [1, 2], model.rate: [0, 1]}, runs: 3, seed: 4}\n")
    runs = saved(cli(f"{QUICK} --workers 2"))
    y0, rates = runs.starts[:, 0], runs.parameters["model.rate"]
    assert runs.cost.tolist() == [exact(a, y0=y, t_final=5) for a, y in zip(rates, y0, strict=True)]
    assert y0.min() > 1 and y0.max() < 2 and runs.baseline is None
    assert saved(cli(f"{QUICK} --runs 2")).cost.tolist() == runs.cost[:2].tolist()
    assert saved(cli(f"{QUICK} --runs 1 --seed 5")).starts[0, 0] != y0[0]
    assert saved(cli(f"{QUICK} --grid y[0]=1:2:2")).starts.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "nothing varies"),
        ("--grid position=1,2,3", "LOW:HIGH:COUNT"),
        ("--grid position=1:2:1", "whole number from 2"),
        ("--random position=2:1", "low value"),
        ("--random positon=1:2", "did you mean 'position'"),
        ("--random 2=1:2", "from 0 to 1"),
        ("--random 0=1:2 --grid position=1:2:2", "twice"),
        ("--random model.nu=1:2 --runs 2", "model.nu"),
        ("--grid 0=1:2:2 --runs 5", "its own count"),
        ("--grid 0=1:2:2 --seed 5", "there are none"),
        ("--random 0=1:2 --runs 0", "runs"),
        ("--grid 0=1:2:1e7 --grid 1=1:2:1e7", "fewer"),
        ("--random 0=1:2 --set ensemble.run=3", "did you mean 'runs'"),
    ],
)
def test_bad_ranges_are_refused(cli, flags, message):
    ended = cli(f"ensemble van_der_pol {flags}")
    assert ended.status == 2 and message in ended.message and not Path("runs").exists()


def test_a_dead_worker_costs_one_run_and_sigterm_saves_the_rest(growth, write, start, wait_until):
    write(
        "true.py",
        """\
        import os, pathlib, sys, time
        def rate(t, y, u, kind=0):
            if kind == 1 and t > 0:
                os._exit(3)
            if kind >= 4 and t > 0:
                pathlib.Path(f"waiting-{kind:g}").touch()
                time.sleep(600)
            return y + u
        """,
    )
    more = "--set simulation.plant=true.py:rate --grid kind=0:5:6 --workers 2 --out out"
    process = start("-m", "sdre", *f"{QUICK} {more}".split(), stderr=subprocess.DEVNULL)
    wait_until(lambda: len(list(Path().glob("waiting-*"))) == 2 or process.poll() is not None)
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 128 + signal.SIGTERM
    runs = sdre.Ensemble.load("out")
    assert runs.outcome[[0, 1, 4, 5]].tolist() == ["converged", "failed", "not run", "not run"]
    assert "exit status 3" in runs.cause[1] and not runs.complete


def test_dask_takes_a_scenario_or_a_lambda(cli, growth, cluster):
    address, _, add_worker = cluster
    add_worker()
    line = f"{QUICK} --random rate=0:1 --runs 2"
    assert (
        saved(cli(f"{line} --scheduler {address}")).cost.tolist() == saved(cli(line)).cost.tolist()
    )
    model = sdre.LinearModel(0, 1, 1, 1)
    runs = sdre.ensemble(model, [1, 2], plant=lambda t, y, u: 2 * u, scheduler=address)
    np.testing.assert_allclose(runs.cost, [0.5, 2], rtol=1e-5)
