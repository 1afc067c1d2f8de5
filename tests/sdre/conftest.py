import math
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from sdre.cli import main

ROOT = Path(__file__).resolve().parents[2]
DECAY = """\
model:
  name: linear
  A: [[1]]
  B: 1
  Q: 3
solver: dense
simulation:
  y0: [2]
  t_final: 1
  samples: 5
"""
PLANT = """\
import sdre

class Growth(sdre.Model):
    B = R = 1.0
    def __init__(self, rate: float = 1.0, weight=3):
        self.rate, self.Q = rate, weight
    def A(self, y):
        return [[self.rate]]
"""


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def message(self):
        return self.err.splitlines()[-1]


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory, and a search path that loading a plant cannot spoil."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return tmp_path


@pytest.fixture
def write(here):
    def write(name, text):
        path = here / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    return write


@pytest.fixture
def cli(here, capsys):
    """The command line, in this process."""

    def cli(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return Ended(status, *capsys.readouterr())

    return cli


@pytest.fixture
def python(here):
    """Python in a process of its own."""

    def python(*arguments):
        done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
        return Ended(done.returncode, done.stdout, done.stderr)

    return python


@pytest.fixture
def start(here):
    """Python in the background, until the test ends."""
    processes = []

    def start(*arguments, **options):
        processes.append(subprocess.Popen([sys.executable, *arguments], **options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def wait_until():
    def wait_until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.02)

    return wait_until


@pytest.fixture
def decay(write):
    """decay.yaml: y′ = y + u from y = 2, with Q = 3 and R = 1, for one unit of time."""
    return write("decay.yaml", DECAY)


@pytest.fixture
def growth(write):
    """The same problem as growth.yaml, with the plant in growth.py."""
    write("growth.py", PLANT)
    return write("growth.yaml", "model: growth.py:Growth\n" + DECAY[DECAY.index("solver") :])


@pytest.fixture
def exact():
    """The cost of that problem in closed form, to compare with."""

    def exact(rate=1.0, weight=3.0, y0=2.0, t_final=1.0):
        pole = math.sqrt(rate**2 + weight)
        return pytest.approx((rate + pole) * y0**2 * -math.expm1(-2 * pole * t_final), rel=1e-5)

    return exact
