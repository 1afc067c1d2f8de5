import io
import itertools
import sys

import numpy as np
import pytest

from sdre.simulation.recording.progress import progress


def follow(t_final=3.0):
    with progress("controlled", t_final, True) as report:
        for t in np.linspace(0, t_final, 1000):
            report(t)


@pytest.mark.parametrize(("seconds_a_step", "count"), [(0, 1), (60, 10)])
def test_a_log_gets_a_few_plain_lines(capsys, monkeypatch, seconds_a_step, count):
    monkeypatch.setattr("time.monotonic", itertools.count(0, seconds_a_step).__next__)
    follow()
    log = capsys.readouterr().err
    assert (log.count("\n"), "\r" in log, log.isascii()) == (count, False, True)
    assert "100%  t = 3 of 3" in log.splitlines()[-1]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    follow()
    assert "\rcontrolled   100%|" in sys.stderr.getvalue()


@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
@pytest.mark.parametrize("error", [BrokenPipeError(), OSError(28, "full"), ValueError("closed")])
def test_a_broken_stream_stops_nothing(monkeypatch, kind, error):
    tried = []

    class Broken(kind):
        def write(self, text):
            tried.append(text)
            raise error

    monkeypatch.setattr(sys, "stderr", Broken())
    follow()
    assert "100%" in "".join(tried)


def test_without_standard_error_nothing_goes_to_standard_output(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    follow()
    assert capsys.readouterr().out == ""
