"""A compiled controller gives the Python controller's inputs, errors and warnings."""

import copy
import ctypes
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("casadi")
import sdre
from models.evaluation.plant import Plant
from sdre.codegen import building
from sdre.codegen.controller.options import Status, options_of
from sdre.codegen.host import Host, hosted_unit, library_of
from sdre.controller.design import Design
from sdre.controller.feedback import Feedback
from tests.sdre.codegen.compiling import needs_compiler
from tests.sdre.codegen.test_generated_c import Arm, bound, second_order

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::sdre.SdreWarning")]


def pendulum(**more):
    return sdre.NonlinearModel(lambda y: [y[1], 2 * np.sin(y[0])], [0, 1], 1.0, 0.5, **more)


def tank():
    """A heater and two coolers, which repeat each other."""
    return sdre.NonlinearModel(lambda y: -y - y**3, [[1, -1, -2]], 1.0, np.diag([1.0, 2, 3]))


def swing(t):
    return [0.5 * np.sin(2 * t), np.cos(2 * t)]


def pair(model, **options):
    return [sdre.Controller(model, compiled=compiled, **options) for compiled in (False, True)]


def assert_same(controllers, readings, times=None, applied=()):
    inputs = [
        [
            control(y, None if times is None else times[k], applied=dict(applied).get(k))
            for k, y in enumerate(readings)
        ]
        for control in controllers
    ]
    np.testing.assert_allclose(inputs[1], inputs[0], rtol=0, atol=1e-6 * np.abs(inputs[0]).max())


def wander(start, count=12, seed=0):
    steps = np.random.default_rng(seed).normal(size=(count, len(start)))
    return np.array(start) * (1 + 0.02 * steps.cumsum(axis=0)) + 0.01 * steps


def loaded(model, y0, **options):
    return lambda: (model(), wander(y0), options)


SENSED = {"observer": sdre.Observer([1, 0], V=0.01), "integral": sdre.Integral([1, 0], 9)}
CASES = {
    "cart_pole": loaded(sdre.CartPole, [0.2, 6.9, 0, 0], angles=1, set_point=[1, 0, 0, 0]),
    "output": loaded(pendulum, [1, 1], set_point=sdre.Output([1, 0], 0.4), fixed_gain=True),
    "arm": loaded(Arm, [1, -1, 0.5, 2], set_point=[0.3, 0.2, 0, 0], sample_period=0.01),
    "mechanical": loaded(lambda: second_order(Arm().mass), [1, -1, 0.5, 2], sample_period=0.01),
    "redundant": loaded(
        tank,
        [0.3],
        set_point=lambda t: 0.8 * np.sin(3 * t),
        limits={"low": 0, "high": [2.5, 0.5, 1]},
        sample_period=0.15,
        discrete=True,
    ),
    "everything": loaded(
        lambda: pendulum(E=[[1, 0], [0.3, 2]], S=[0.1, 0.2]),
        [0.5],
        **SENSED,
        set_point=swing,
        angles=0,
        limits=3,
        rate_limits=40,
        delay=0.12,
        sample_period=0.05,
        discrete=True,
    ),
    "nonlinear_sensor": loaded(
        pendulum,
        [0.5, 0.2],
        observer=sdre.Observer(lambda y: [np.sin(y[0]), y[1] + y[0] ** 2]),
        integral=sdre.Integral([1, 0]),
        set_point={"times": [0, 0.1, 0.3], "values": [[0, 0], [0.1, 1], [0.2, 0]]},
        sample_period=0.04,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_inputs_are_pythons(name):
    model, readings, options = CASES[name]()
    if "observer" in options:
        readings[[3, 4, 7], 0] = np.nan
    python, compiled = controllers = pair(model, **options)
    assert_same(controllers, readings, applied={6: 0.1} if "integral" in options else ())
    assert compiled.solution.solver == "compiled"
    for member in "XK":
        found, expected = (getattr(each.solution, member) for each in (compiled, python))
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
    if "observer" in options:
        np.testing.assert_allclose(compiled.state_estimate(), python.state_estimate(), atol=1e-6)
    # A deep copy takes the way of a pickle, and takes lambdas too.
    twin = pickle.loads(pickle.dumps(compiled)) if name == "arm" else copy.deepcopy(compiled)
    assert_same([python, twin], readings[:4])


@pytest.mark.parametrize("name", ["cucker_smale", "fitzhugh_nagumo", "spacecraft"])
def test_built_in_plants_and_examples(name):
    plant = bound(name)
    assert_same(pair(plant.model), wander(plant.first.y, 3))


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_random_plants_and_options(seed):
    random = np.random.default_rng(seed)
    n, m = random.integers(2, 5), random.integers(1, 3)
    units, (A, N) = 10.0 ** random.integers(-3, 4, n), random.normal(size=(2, n, n))
    B, C = units[:, None] * random.normal(size=(n, m)), random.normal(size=(2, n)) / units
    model = sdre.NonlinearModel(
        lambda y: units * (A @ (y / units) + 0.2 * N @ np.sin(y / units) ** 2),
        B,
        np.diag(units**-2),
    )
    choices = {
        "limits": 1.0,
        "rate_limits": 30.0,
        "delay": 0.03,
        "discrete": True,
        "fixed_gain": True,
        "integral": sdre.Integral(C[0]),
        "observer": sdre.Observer(C, W=np.diag(units**2)),
        "set_point": lambda t: 0.1 * units * np.sin(t),
    }
    options = {name: value for name, value in choices.items() if random.random() < 0.5}
    states = units * wander(0.2 * random.normal(size=n), 8, seed)
    readings = states @ C.T if "observer" in options else states
    assert_same(pair(model, sample_period=0.02, **options), readings)


def test_calls_at_irregular_times_and_a_continuous_iosystem():
    controllers = pair(pendulum(), **SENSED, limits=0.5)
    assert_same(controllers, wander([0.5], 5), [0, 0.1, 0.1, 0.35, 0.4])
    pytest.importorskip("control")
    python, compiled = (each.to_iosystem() for each in controllers)
    for method in ("dynamics", "output"):
        found, expected = (getattr(s, method)(0, [0.1, 0, 0.02], [0.3]) for s in (compiled, python))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-15)


def test_live_options_and_the_models_attributes_take_effect():
    model = sdre.VanDerPol()
    controllers, readings = pair(model, sample_period=0.1), wander([1, 2], 3)
    changes = {"limits": 4, "set_point": [0.5, None], "fixed_gain": True}
    for name, value in [*changes.items(), ("set_point", swing), ("fixed_gain", False)]:
        assert_same(controllers, readings)
        for control in controllers:
            setattr(control, name, value)
    model.mu = 0.3
    assert_same(controllers, readings)
    with pytest.raises(sdre.InputError, match="does not cover the solver 'tink'"):
        controllers[1].solver = "tink"


def test_errors_are_pythons_and_a_gain_is_held():
    model = sdre.NonlinearModel(lambda y: y * np.sqrt(y + 3), lambda y: [y[0] - 1], 1.0)
    controllers = pair(model)
    for y in ([1.0], [-4.0], [np.nan], [1.0, 2.0]):
        assert_same(controllers, np.array([[0.2]]))
        errors = []
        for control in controllers:
            with pytest.raises(sdre.SdreError) as caught, np.errstate(all="ignore"):
                control(np.array(y))
            errors.append((caught.type, str(caught.value)))
        assert errors[0] == errors[1]
    for control in controllers:
        control.hold_gain = True
    assert_same(controllers, np.array([[0.2], [1.0], [0.3]]))
    assert [control.held_gains for control in controllers] == [1, 1]


def test_the_c_recovers_from_wild_readings_within_its_rate_limits():
    design = Design(model=sdre.VanDerPol(), **SENSED, rate_limits=2, sample_period=0.05, delay=0.05)
    feedback = Feedback(design, Plant(design.model, np.zeros(2)))
    host = Host(library_of(hosted_unit(feedback)), options_of(feedback))
    step, u, inputs, statuses = host.function("demo_step"), ctypes.c_double(), [0.0], []
    for y in [0.1, np.inf, np.inf, 0.1, 1e300, 0.1, 0.1, 0.1, 0.1]:
        statuses.append(step(ctypes.byref(ctypes.c_double(y)), ctypes.byref(u)))
        inputs.append(u.value)
    assert statuses[:4] == [0, Status.BAD_READING, Status.BAD_READING, 0]
    assert statuses[4] & Status.FAILED and statuses[-2:] == [0, 0]
    assert np.abs(np.diff(inputs)).max() <= 0.1 + 1e-15


def test_warnings_are_pythons():
    model = sdre.LinearModel([[0, 1], [0, -1]], [0, 1], np.diag([0.0, 1]))
    said = []
    for control in pair(model, set_point=lambda t: [t, 0]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            control([1, 1], 0.0)
        said.append({str(each.message) for each in caught})
    assert said[0] == said[1] and len(said[0]) == 2


def test_without_a_compiler_the_message_says_how_to_get_one(monkeypatch):
    monkeypatch.setenv("CC", "absent-compiler")
    with pytest.raises(sdre.InputError, match="apt install gcc"):
        sdre.Controller(pendulum(), compiled=True)([1, 0])


def test_the_cache_is_used_mended_or_done_without(tmp_path, monkeypatch):
    builds, run = [], building.run_compiler
    monkeypatch.setattr(building, "run_compiler", lambda *given: builds.append(run(*given)))

    def builds_after_loading(home):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        building._loaded.cache_clear()
        assert building.load_library("int seven(void) { return 7; }\n").seven() == 7
        return len(builds)

    assert [builds_after_loading(tmp_path), builds_after_loading(tmp_path)] == [1, 1]
    (library,) = building.cache_folder().iterdir()
    library.unlink()
    library.write_bytes(b"damaged")
    assert builds_after_loading(tmp_path) == 2
    assert builds_after_loading(library) == 3  # No folder can be made in a file.
