import json
import signal
import subprocess

import numpy as np
import pytest

import sdre

PLOTS = {"state.png", "control.png", "cost.png", "solver.png"}
DATA = {"summary.json", "trajectory.npz", "scenario.yaml"}


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_a_shipped_scenario_by_name(cli, here):
    ended = cli("run allen_cahn")
    result = sdre.load("runs/allen_cahn")
    assert (ended.status, result.solver) == (0, "tink")
    assert result.cost == pytest.approx(10.38680320, rel=1e-5)
    assert result.uncontrolled.cost == pytest.approx(226.07818326, rel=1e-5)
    assert f"Controlled    {result.cost:#.8g}" in ended.out
    assert "100%" in ended.err
    assert names(here / "runs/allen_cahn") == DATA | PLOTS


def test_json_is_alone_on_standard_output(cli, growth, here, exact):
    with (here / "growth.py").open("a") as plant:
        plant.write("print('chatter')")
    ended = cli("run growth --json --no-plots --set model.rate=2e0 --set simulation.y0=[3]")
    summary = json.loads(ended.out)
    assert summary["cost"] == exact(2, y0=3)
    assert summary.keys() >= {"format_version", "uncontrolled_cost", "final_norm", "solver"}
    assert summary.keys() >= {"riccati_solves", "seconds_per_control", "max_residual"}
    assert names(here / summary["folder"]) == DATA | {"inputs"}
    assert "chatter" in ended.err


def test_no_run_is_overwritten_unasked(cli, decay, here, exact):
    for _ in range(2):
        cli("run decay --no-plots")
    assert names(here / "runs") == {"decay", "decay-2"}
    again = "run decay --no-plots --set model.Q=8 --out runs/decay"
    assert (cli(again).status, sdre.load("runs/decay").cost) == (2, exact())
    assert (cli(again, "--overwrite").status, sdre.load("runs/decay").cost) == (0, exact(weight=8))


def test_animate_and_plot(cli, decay, here):
    cli("run decay --no-plots --animate --out out")
    assert names(here / "out") == DATA | {"animation.gif"}
    (here / "out/animation.gif").unlink()
    assert cli("plot out --animate").status == 0
    assert names(here / "out") == DATA | PLOTS | {"animation.gif"}


def test_a_failure_in_mid_run_saves_the_run_so_far(cli, growth, here):
    plant = here / "growth.py"
    plant.write_text(plant.read_text().replace("[[self.rate]]", "[[1 / (float(y[0]) > 1)]]"))
    ended = cli("run growth --json --no-plots --out out")
    saved = sdre.load("out")
    assert (ended.status, json.loads(ended.out)["complete"], saved.complete) == (1, False, False)
    assert "stopped at t = 0.3" in ended.message
    assert "growth.py" in ended.message
    assert saved.t[-1] > 0.25
    np.testing.assert_allclose(saved.y[0], 2 * np.exp(-2 * saved.t), rtol=1e-5)
    with pytest.raises(sdre.SimulationError) as caught:
        sdre.run(growth, out="python", plots=False)
    assert sdre.load("python").cost == caught.value.result.cost == saved.cost


def test_ctrl_c_saves_the_run_so_far(growth, here, start, wait_until):
    plant = here / "growth.py"
    stall = (
        "if y[0] < 1: open('stalled', 'w').close(); __import__('time').sleep(600)\n        return"
    )
    plant.write_text(plant.read_text().replace("return", stall))
    process = start(
        *("-m", "sdre", "run", "growth.yaml"),
        stderr=subprocess.PIPE,
        # A test run that was started in the background has Ctrl-C switched off.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until((here / "stalled").exists)
    process.send_signal(signal.SIGINT)
    assert b"Traceback" not in process.communicate()[1]
    saved = sdre.load("runs/growth")
    assert (process.returncode, saved.complete) == (130, False)
    assert "Ctrl-C" in saved.cause
    assert saved.t[-1] > 0.25


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rnu decay", "did you mean 'run'?"),
        ("run", "SCENARIO"),
        ("run decai", "did you mean 'decay'?"),
        ("run decai.yaml", "did you mean 'decay.yaml'?"),
        ("run decay --no-plot", "did you mean '--no-plots'?"),
        ("run decay --set model.Q", "KEY=VALUE"),
        ("run decay --set model.Q=1 model.R=1", "its own --set"),
        ("run decay --set model.Q=1 --set model.Q=2", "twice"),
        ("run decay --set Q=1", "as model.Q"),
        ("run decay --set model.Q=[1", "not valid YAML"),
        ("run decay --overwrite", "needs --out"),
        ("run allen_cahn_2d --set model.n=1e7", "memory"),
        ("plot .", "not the folder of a saved run"),
        ("list modles", "did you mean 'models'?"),
        ("new random", "would hide"),
        ("new a:b", "letters"),
        ("new decay", "exists"),
        ("new con", "device"),
        ("new NUL.py", "device"),
        ("compare decay --sizes 5", "use sweep"),
        ("compare decay --solvers dense,tnk", "did you mean 'tink'?"),
        ("sweep decay", "nothing varies"),
        ("sweep decay --grid model.q=1,2", "did you mean 'Q'?"),
        ("sweep decay --seeds 2", "model.seed"),
        ("sweep decay --grid model.Q=1 --set model.Q=2", "both varied and set"),
        ("sweep decay --grid model.Q=1 --workers 0", "workers must be"),
        ("sweep cucker_smale --seeds 99999999999", "limit of 10,000"),
    ],
)
def test_bad_usage_gets_one_line_and_leaves_nothing(cli, decay, here, line, message):
    ended = cli(line)
    assert (ended.status, ended.out, ended.err.count("\n")) == (2, "", 1)
    assert message in ended.err
    assert list(here.iterdir()) == [decay]


@pytest.mark.parametrize("name", ["con", "NUL", "Com1.v2"])
def test_no_folder_is_named_like_a_windows_device(cli, decay, here, name):
    cli("run --no-plots", str(decay.rename(f"{name}.yaml")))
    assert names(here / "runs") == {f"_{name}"}


def test_the_final_norm_is_the_distance_from_a_moving_reference(cli, decay):
    ended = cli("run decay --no-plots --set", "simulation.set_point={table: [[0, 1], [2, 3]]}")
    assert f"{np.exp(-2):.3e}" in ended.out
