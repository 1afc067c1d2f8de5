import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import sdre

# y′ = y − y³ + u, on which SDRE is optimal. It notes each state, and obeys an order at y = 0.5.
CUBIC = """
    import os, signal, time
    from pathlib import Path
    import sdre

    class Cubic(sdre.Model):
        B, Q, R = 1.0, 0.5, 0.5
        def A(self, y):
            with open("seen", "a") as seen:
                print(y[0], file=seen)
            if 0.1 < y[0] < 0.5 and (order := Path("order")).exists():
                command = order.read_text()
                order.unlink()
                exec(compile(command, "order", "exec"))
            return [[1 - y[0] ** 2]]
"""
COST = pytest.approx(1.040242008879, rel=1e-5)
RUN = "run cubic --no-plots"
CTRL_C = "raise KeyboardInterrupt"


@pytest.fixture
def cubic(write):
    write("cubic.py", CUBIC)
    simulation = "{y0: [1.25], t_final: 12, samples: 25, uncontrolled: false}"
    return write("cubic.yaml", f"model: cubic.py:Cubic\nsolver: dense\nsimulation: {simulation}")


def names(folder):
    return {path.name.partition("-")[0] for path in Path(folder).iterdir()}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def early_states():
    """How many states of the run's first part the plant has seen since this was last asked."""
    seen = np.loadtxt("seen")
    Path("seen").unlink()
    return len(set(seen[(seen > 0.8) & (seen < 1.2)]))


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM, signal.SIGHUP])
def test_a_run_stopped_halfway_goes_on_from_there(cli, cubic, write, start, stop):
    write("order", f"os.kill(os.getpid(), {stop:d}); time.sleep(600)")
    process = start(
        *("-m", "sdre", *RUN.split(), "--checkpoint", "1e-6" if stop == signal.SIGKILL else "60"),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    said = process.communicate()[1]
    if stop == signal.SIGKILL:
        assert (process.returncode, names("runs/cubic")) == (-stop, {"checkpoint"})
    else:
        assert (process.returncode, "--resume" in said) == (128 + stop, True)
        assert stop.name in sdre.load("runs/cubic").cause
    assert early_states() > 10
    assert cli(RUN, "--resume").status == 0
    assert early_states() == 0
    resumed, whole = sdre.load("runs/cubic"), sdre.run(cubic)
    assert (resumed.cost, resumed.cost) == (COST, pytest.approx(whole.cost, rel=1e-5))
    np.testing.assert_allclose(resumed.y, whole.y, atol=1e-5)
    assert (names("runs"), "checkpoint" in names("runs/cubic")) == ({"cubic"}, False)


def test_a_signal_that_is_ignored_stays_ignored(cli, cubic, write):
    write("order", "signal.raise_signal(signal.SIGHUP)")
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)  # As under nohup.
    try:
        assert cli(RUN).status == 0
    finally:
        signal.signal(signal.SIGHUP, previous)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_python_resumes_too_and_a_second_signal_does_no_harm(cubic, write):
    term = "signal.raise_signal(signal.SIGTERM)"
    write("order", f"try: {term}\nfinally: {term}")
    with pytest.raises(sdre.Interrupted, match="SIGTERM") as caught:
        sdre.run(cubic, out="out")
    assert caught.value.__cause__.__context__ is None
    assert sdre.run(cubic, out="out", resume=True, plots=False).cost == COST
    for option in ({"resume": True}, {"checkpoint": 5}):
        with pytest.raises(sdre.InputError, match="give out as well"):
            sdre.run(cubic, **option)


@pytest.mark.parametrize("order", [CTRL_C, "order.write_text(command); 1 / 0"])
def test_a_finished_run_is_replaced_only_by_a_finished_one(cli, cubic, write, here, order):
    cli(RUN, "--out", "out", "--set", "simulation.t_final=0.1")
    before, again = contents("out"), f"{RUN} --out out --overwrite"
    write("order", order)
    ended = cli(again)
    assert (ended.status, contents("out")) == (130 if order == CTRL_C else 1, before)
    (here / "order").unlink(missing_ok=True)
    assert "in out-partial" in ended.out
    assert not sdre.load("out-partial").complete
    assert "--overwrite" in cli(f"{RUN} --out out --resume").message
    assert (cli(again, "--resume").status, sdre.load("out").cost) == (0, COST)
    assert not (here / "out-partial").exists()


def test_without_a_folder_the_run_of_the_same_scenario_is_found(cli, cubic, write):
    cli(RUN, "--set", "simulation.t_final=0.1")
    for changes in ([], ["--set", "simulation.t_final=11"]):
        write("order", CTRL_C)
        cli(RUN, *changes)
    assert "Saved in runs/cubic-2" in cli(RUN, "--resume").out
    assert [sdre.load(f"runs/cubic{n}").t[-1] < 1 for n in ("", "-2", "-3")] == [True, False, True]


def test_what_cannot_be_resumed_is_refused_and_left_as_it_is(cli, cubic, write, here):
    def refusal(*flags):
        before = contents("out")
        ended = cli(f"{RUN} --out out", *flags)
        assert (ended.status, contents("out")) == (2, before)
        return ended.message

    assert "no checkpoint" in refusal("--resume")
    assert "checkpoint must be" in refusal("--checkpoint=-1")
    write("order", CTRL_C)
    cli(f"{RUN} --out out")
    assert "--resume" in refusal()
    assert "has changed" in refusal("--resume", "--set", "simulation.rtol=1e-6")
    write("cubic.py", CUBIC.replace("0.5, 0.5", "0.5, 0.6"))
    assert "has changed" in refusal("--resume")
    write("cubic.py", CUBIC)
    checkpoint = next(here.glob("out/checkpoint*"))
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    assert "damaged" in refusal("--resume")
    assert cli(f"{RUN} --out out --overwrite").status == 0
    assert "is finished" in refusal("--resume")


def test_zero_seconds_mean_no_checkpoint(cli, cubic, write):
    write("order", CTRL_C)
    ended = cli(f"{RUN} --out out --checkpoint 0")
    assert (ended.status, "--resume" in ended.err, "checkpoint" in names("out")) == (
        130,
        False,
        False,
    )


def test_a_signal_while_saving_waits_and_names_the_folder(cli, decay, monkeypatch, exact):
    def savez(*arguments, save=np.savez, **arrays):
        signal.raise_signal(signal.SIGTERM)
        save(*arguments, **arrays)

    monkeypatch.setattr(np, "savez", savez)
    ended = cli("run decay --out out")
    assert (ended.status, sdre.load("out").cost) == (143, exact())
    assert ended.message.endswith("the run is in out")
