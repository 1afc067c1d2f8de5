"""A compiled run has the result, the errors and the warnings of a run in Python."""

import math
import re

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

pytest.importorskip("casadi")
import sdre
from sdre.codegen.contents import contents
from sdre.records import FIGURES
from sdre.simulation.compiled import program, state
from sdre.simulation.options import Options
from sdre.simulation.recording.checkpoints import Checkpoints
from sdre.simulation.running import run_experiment
from tests.sdre.codegen.compiling import needs_compiler
from tests.sdre.codegen.test_compiled_controller import pendulum, swing
from tests.sdre.codegen.test_generated_c import Arm

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::sdre.SdreWarning")]

SENSORS = {"C": [[1, 0]], "W": 1, "V": 0.01}
NOISY = SENSORS | {"noise": 0.02, "dropout": 0.2, "seed": 3}
GAIN = np.array([1.0])


def lagging(t, y, u):
    return [y[1], 2.2 * np.sin(y[0]) + y[2], 30 * (u[0] - y[2])]


def gust(t):
    return [0, 2.0 if 1 < t < 1.02 else 0.1 * np.sin(t)]


def both(model, y0, t_final, **options):
    tight = {"rtol": 1e-9, "method": None}
    return (
        sdre.simulate(model, y0, t_final, compiled=True, **options),
        sdre.simulate(model, y0, t_final, **options | tight),
    )


def without_numbers(text):
    return re.sub(r"-?\d[\d.e+-]*", "#", text)


def assert_same(ours, python):
    def assert_close(found, expected):
        assert (found is None) == (expected is None)
        if expected is not None:
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * np.abs(expected).max())

    for name in ("estimate", "reference", "set_point"):
        assert_close(getattr(ours, name), getattr(python, name))
    pairs = [(getattr(ours, name), getattr(python, name)) for name in ("baseline", "uncontrolled")]
    for found, expected in [(ours, python), *(pair for pair in pairs if pair[1])]:
        assert found.cost == pytest.approx(expected.cost, rel=1e-5)
        for name in ("t", "y", "running_cost", "holds", *["u"] * (expected.u.size > 0)):
            assert_close(getattr(found, name), getattr(expected, name))
        figures = [np.array([getattr(run, f) for f in FIGURES], float) for run in (found, expected)]
        np.testing.assert_allclose(*figures, rtol=5e-3)
    assert list(map(without_numbers, ours.warnings)) == list(map(without_numbers, python.warnings))


@pytest.mark.parametrize(
    ("y0", "options"),
    [
        ([2, 0], {"limits": 3, "baseline": True}),
        ([1, 0], {"limits": 0.5, "method": "Radau"}),
        ([1, 0], {"set_point": [0.5, None], "disturbance": [0, 0.3], "optimum": True}),
        ([7, 0, 0], {"plant": lagging, "disturbance": lambda t: [*gust(t), 0], "angles": [0]}),
        ([0.3, 0], {"set_point": swing, "observer": SENSORS, "rate_limits": 9, "limits": 5}),
        (
            [0.3, 0],
            {"sample_period": 0.02, "delay": 0.03, "observer": NOISY, "rate_limits": 30}
            | {"integral": {"C": [[1, 0]]}, "plant": pendulum(E=np.diag([1, 1.2])), "limits": 2}
            | {
                "set_point": {
                    "times": [0, 0.9],
                    "values": [[0, 0], [0.4, 0]],
                    "interpolation": "step",
                }
            },
        ),
    ],
)
def test_a_run_agrees_with_python(y0, options):
    assert_same(*both(pendulum(), y0, 3, **options))


def test_an_arm_with_a_mass_matrix_a_cross_term_and_time():
    assert_same(*both(Arm(), [0.3, -0.2, 0, 0], 1))


@settings(max_examples=3, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 10**6))
def test_random_plants_and_options(seed):
    random = np.random.default_rng(seed)
    n, m = random.integers(2, 4), random.integers(1, 3)
    A, B, bend = random.normal(size=(n, n)), random.normal(size=(n, m)), random.normal(size=n) / 5
    unit = 10.0 ** random.integers(-3, 4, n)
    model = sdre.NonlinearModel(
        lambda y: unit * (A @ (y / unit) + bend * np.sin(y[0] / unit[0]) ** 2),
        unit[:, None] * B,
        np.diag(unit**-2),
        1.0,
    )
    choices = {"limits": 2, "sample_period": 0.05, "disturbance": unit / 10, "baseline": True}
    choices |= {"observer": {"C": np.diag(1 / unit), "W": np.diag(unit**2), "V": 1}}
    options = {name: value for name, value in choices.items() if random.random() < 0.5}
    assert_same(*both(model, unit * random.uniform(-0.3, 0.3, n), 1.5, **options))


def test_the_figures_and_the_history_of_a_closed_form():
    run = sdre.simulate(sdre.LinearModel(1, 1, 3, 1), [1], 5, samples=2, compiled=True)
    found = [run.cost, run.rms_error, run.peak_input, run.settling_time]
    np.testing.assert_allclose(found, [3, 20**-0.5, 3, math.log(50) / 2], rtol=1e-5)
    assert (run.solver, len(run.history["t"])) == ("compiled", 1)
    assert run.seconds_per_control > 0


def test_a_stiff_loop_changes_to_the_implicit_method():
    model = sdre.NonlinearModel(lambda y: [np.sin(y[0]) + y[1], -1e7 * y[1]], [0, 1e7], 1.0, 1.0)
    ours, python = both(model, [1, 0], 10, uncontrolled=False)
    assert ours.cost == pytest.approx(python.cost, rel=1e-5)
    assert len(ours.history["t"]) < 10_000
    with pytest.raises(sdre.SimulationError, match=r"stalled.*the method Radau"):
        sdre.simulate(model, [1, 0], 1e4, method="RK45", compiled=True)


def test_the_tolerances_and_the_longest_step_are_honoured():
    def solves(**options):
        return len(sdre.simulate(pendulum(), [1, 0], compiled=True, **options).history["t"])

    assert max(solves(rtol=1e-4), solves(atol=1e-2)) < solves() < solves(max_step=0.01) / 5


def fading():
    """The input loses its effect at y = 1, to which the disturbance drives the state."""
    return sdre.NonlinearModel(lambda y: y, lambda y: [[max(1 - y[0], 0.0)]], 1.0, 1.0)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (sdre.NonlinearModel(lambda y: y**3, 1, 1, 1), {"limits": 0.01}, "blew up"),
        (fading(), {"limits": 1, "disturbance": 2}, "ceasing to be stabilisable"),
        (fading(), {"limits": 1, "disturbance": 2, "sample_period": 0.1}, "stabilisable"),
        (fading(), {"plant": lambda t, y, u: [-1 - math.sqrt(y[0])]}, "plant.*ValueError"),
        (fading(), {"plant": lambda t, y, u: -np.sign(y)}, "stalled at a jump"),
    ],
)
def test_a_run_stops_where_and_why_it_does_in_python(model, options, words):
    errors = []
    for compiled in (True, False):
        with pytest.raises(sdre.SimulationError, match=words) as caught:
            sdre.simulate(model, [0.5], 5, compiled=compiled, **options)
        errors.append(caught.value)
    ours, python = errors
    assert type(ours) is type(python)
    np.testing.assert_allclose(ours.result.t, python.result.t, rtol=1e-2)


def test_a_gain_is_held_and_counted():
    ours, python = both(fading(), [0.5], 1, limits=1, disturbance=2, hold_gain=True)
    assert ours.held_gains > 0
    assert ours.cost == pytest.approx(python.cost, rel=1e-5)


def test_a_run_goes_on_after_ctrl_c_as_if_it_had_not_stopped(tmp_path, monkeypatch):
    given = {"model": pendulum(), "y0": [1, 0], "sample_period": 0.02, "observer": NOISY}
    options = Options.of(**given, compiled=True)
    whole, draw = run_experiment(options), state.draw_noise

    def interrupt(run, *more):
        if run["now.t"] > 3:
            raise KeyboardInterrupt
        draw(run, *more)

    with monkeypatch.context() as patch, pytest.raises(sdre.Interrupted) as caught:
        patch.setattr(state, "draw_noise", interrupt)
        run_experiment(options, Checkpoints(tmp_path / "run.npz", 60, "same"))
    assert 3 < caught.value.result.t[-1] < 10
    resumed = run_experiment(options, Checkpoints(tmp_path / "run.npz", 60, "same", resume=True))
    for name in ("y", "u", "estimate", "holds", "peaks", *FIGURES):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(whole, name))
    np.testing.assert_array_equal(resumed.history["t"], whole.history["t"])


@pytest.mark.parametrize(
    "option", [{"method": "BDF"}, {"delay": 0.1}, {"terminal_weight": 1}, {"solver": "tink"}]
)
def test_what_is_not_covered_is_refused_by_name(option):
    with pytest.raises(sdre.InputError, match=next(iter(option))):
        sdre.simulate(pendulum(), [1, 0], compiled=True, **option)


def test_a_model_is_traced_again_only_when_what_it_reads_has_changed(monkeypatch):
    builds, build = [], program.build_program
    monkeypatch.setattr(program, "build_program", lambda *e: builds.append(e) or build(*e))
    monkeypatch.setitem(globals(), "GAIN", GAIN.copy())

    def cost(y0):
        model = sdre.NonlinearModel(lambda y: GAIN * y, 1, 1, 1)
        return sdre.simulate(model, [y0], 20, compiled=True, uncontrolled=False).cost / y0**2

    assert [cost(1), cost(2), len(builds)] == pytest.approx([1 + 2**0.5, 1 + 2**0.5, 1])
    GAIN[0] = 2
    assert cost(1) == pytest.approx(2 + 5**0.5)


def test_contents_follow_closures_attributes_and_classes_or_give_no_answer():
    class Plant(sdre.CartPole):
        extra = ([1.0],)

    def closure(factor):
        return lambda: factor

    model = Plant()
    keys = [contents(model), *(contents(closure(factor)) for factor in (1, 1.0, 2))]
    assert contents(Plant()) == keys[0]
    model.R = 3
    keys.append(contents(model))
    Plant.extra[0][0] = 2
    keys.append(contents(model))
    Plant.A = closure(0)
    assert len({*keys, contents(model)} - {None}) == 7
    for opaque in (np.random.default_rng(), lambda: re.I, lambda: globals()["GAIN"]):
        assert contents(opaque) is None
