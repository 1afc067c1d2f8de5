"""Closed and full streams, and warnings on their way to every place that shows a run."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sdre

RUN = "run growth --no-plots --out out"
WARY = """
    import warnings
    from growth import Growth
    from solvers.support.warning import warn

    warn("on import")

    class Wary(Growth):
        def __init__(self, rate=1.0):
            super().__init__(rate)
            warn("on making")
        def A(self, y):
            warn(f"at y = {y[0]}", topic="state")
            warnings.warn("from a library")
            return super().A(y)
"""
needs_a_full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="Linux has one")


@pytest.fixture
def shell(growth, here):
    """The command line under a shell's redirections, with a plant that prints all the time."""
    plant = here / "growth.py"
    plant.write_text(plant.read_text().replace("return", "print('chatter', flush=True); return"))

    def shell(line, **streams):
        command = ["sh", "-c", f'exec "$0" -m sdre {line}', sys.executable]
        return subprocess.run(command, text=True, **({"stderr": subprocess.PIPE} | streams))

    return shell


@pytest.mark.parametrize("line", [RUN, "sweep growth --grid model.rate=1 --no-plots --out out"])
def test_a_reader_that_has_gone_stops_nothing(shell, here, exact, line):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        assert shell(line, stdout=pipe, stderr=pipe).returncode == 0
    assert sdre.load(next(here.rglob("summary.json")).parent).cost == exact()


def test_no_streams_at_all(shell, exact):
    assert (shell(f"{RUN} <&- >&- 2>&-").returncode, sdre.load("out").cost) == (0, exact())


@needs_a_full_disk
@pytest.mark.parametrize("line", [RUN, "--help"])
def test_a_full_standard_output_is_one_line_and_status_1(shell, line):
    done = shell(f"{line} >/dev/full")
    last = done.stderr.splitlines()[-1]
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert last.startswith("sdre: error: cannot write to standard output")
    assert last.endswith("saved in out") == (line == RUN)


@needs_a_full_disk
def test_a_full_standard_error_leaves_the_status_alone(shell):
    assert shell("rnu 2>/dev/full").returncode == 2


@pytest.fixture
def wary(growth, write):
    write("wary.py", WARY)
    return write("wary.yaml", growth.read_text().replace("growth.py:Growth", "wary.py:Wary"))


def topics(texts):
    return [text.partition(" = ")[0] for text in texts]


def shown(ended):
    assert "Warning" not in ended.err
    return sorted(topics(re.findall("sdre: warning: (.*)", ended.err)))


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("line", ["run wary --no-plots", "check wary"])
def test_a_command_gives_each_warning_once(cli, wary, line):
    ended = cli(line, "--json")
    assert topics(json.loads(ended.out)["warnings"]) == ["on import", "on making", "at y"]
    assert shown(ended) == ["at y", "from a library", "on import", "on making"]


@pytest.mark.filterwarnings("ignore:from a library")
def test_every_run_keeps_its_warnings(wary, here):
    for out in ("first", "second"):
        with pytest.warns(sdre.SdreWarning) as caught:
            texts = sdre.run(wary, out=out, plots=False).warnings
        assert [str(w.message) for w in caught if w.category is sdre.SdreWarning] == texts
        assert topics(texts) == ["on import", "on making", "at y"]
        saved = json.loads((here / out / "summary.json").read_text())
        assert saved["warnings"] == sdre.load(out).warnings == texts


@pytest.mark.filterwarnings("always", "ignore:from a library")
@pytest.mark.parametrize(
    "line", ["compare wary --solvers dense,auto", "sweep wary --grid model.rate=1,2 --workers 1"]
)
def test_a_study_has_them_in_every_row_and_prints_them_once(cli, wary, here, line):
    ended = cli(line, "--out", "out", "--no-plots")
    assert shown(ended) == ["at y", "on import", "on making"]
    for table in (ended.out, *(path.read_text() for path in here.glob("out/table.*"))):
        assert table.count("warning: on making") == 2
