"""An ensemble in C has the verdicts and the numbers of one in Python, on any number of threads."""

import math
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("casadi")
import sdre
from sdre.studies.ensembles.batches import NUMBERS
from tests.sdre.codegen.compiling import needs_compiler
from tests.sdre.codegen.test_compiled_controller import pendulum
from tests.sdre.codegen.test_compiled_run import NOISY, fading, without_numbers

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::sdre.SdreWarning")]


def tank(t, y, u, leak, mix):
    return [mix[0] * y[0] + mix[1] * u[0] - math.sqrt(leak + y[0]) + math.sqrt(leak)]


@pytest.mark.parametrize(
    ("model", "starts", "options", "outcomes"),
    [
        (sdre.LinearModel(1, 1, 1, 1), [[0], [0.99], [1], [1.01]], {"limits": 1}, "ccsd"),
        (sdre.VanDerPol(), [[1, 3], [0.001, 0]], {"limits": 0.05, "baseline": True}, "uc"),
        (fading(), [[-0.2], [0.5], [2]], {"limits": 1, "disturbance": 0.2}, "sff"),
        (
            sdre.LinearModel(1, 1, 1, 1),
            [[-0.9]],
            {"plant": tank, "parameters": {"leak": [1, 1, 0.5], "mix": [[1, 1], [5, 1], [1, 1]]}},
            "cff",
        ),
        (
            pendulum(),
            [[0.3, 0], [0.3, 0]],
            {"observer": NOISY, "sample_period": 0.02, "tolerance": 0.2},
            "cc",
        ),
    ],
)
def test_the_engines_agree(model, starts, options, outcomes):
    ours, threaded, python = (
        sdre.ensemble(model, starts, 4, compiled=compiled, workers=workers, **options)
        for compiled, workers in ((True, 1), (True, 3), (False, 1))
    )
    assert (ours.engine, python.engine) == ("C", "Python")
    assert "".join(outcome[0] for outcome in ours.outcome) == outcomes
    gains = (each.by_gain().values() for each in (ours, threaded, python))
    for found, again, expected in zip(*gains, strict=True):
        assert found.outcome.tolist() == expected.outcome.tolist()
        words = [[without_numbers(str(c)) for c in each.cause] for each in (found, expected)]
        assert words[0] == words[1]
        np.testing.assert_allclose(found.cost, expected.cost, rtol=1e-5)
        np.testing.assert_allclose(found.final_state, expected.final_state, atol=1e-4)
        for name in NUMBERS:
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=5e-3)
            np.testing.assert_array_equal(getattr(found, name), getattr(again, name))
    if "parameters" not in options:  # With them, the C engine checks no linearised loop.
        assert ours.warnings == python.warnings


def test_a_pole_that_falls_through_the_horizontal_has_that_cause():
    starts = np.random.default_rng(0).uniform([-1, 1.7, -1, -1], [1, 2, 1, 1], (8, 4))
    runs = sdre.ensemble(sdre.CartPole(), starts, compiled=True)
    assert all("ceasing to be stabilisable" in cause for cause in runs.cause)


def test_many_runs_take_the_c_and_exactly_those_within_reach_converge(tmp_path):
    starts = np.linspace(-2, 2, 1000)
    runs = sdre.ensemble(sdre.LinearModel(1, 1, 1, 1), starts, limits=1, out=tmp_path / "runs")
    np.testing.assert_array_equal(runs.converged, abs(starts) < 1)
    assert repr(sdre.Ensemble.load(tmp_path / "runs")).endswith("Run in C")


def test_a_loop_that_the_c_does_not_cover_runs_in_python_and_says_why():
    arguments = sdre.LinearModel(-1, 1, 1, 1), np.ones(17), 8
    runs = sdre.ensemble(*arguments, method="LSODA", workers=1)
    assert runs.converged.all()
    assert "Run in Python: a compiled run has no method LSODA" in repr(runs)
    with pytest.raises(sdre.InputError, match="LSODA"):
        sdre.ensemble(*arguments, method="LSODA", compiled=True)


def test_without_casadi_the_runs_are_made_in_python():
    code = "import sys; sys.modules['casadi'] = None; import sdre\n"
    code += "print(sdre.ensemble(sdre.LinearModel(-1, 1, 1, 1), [0] * 17, workers=1))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Run in Python: generating C needs CasADi" in done.stdout, done.stderr
