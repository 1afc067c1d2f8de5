"""Each way of running a loop agrees with the exact one, whichever features are switched on."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import hadamard

import sdre
from tests.sdre.controller.exact_hardware import HARDWARE, HardwareLoop
from tests.sdre.controller.exact_loop import FEATURES, T_FINAL, ExactLoop

pytestmark = pytest.mark.filterwarnings(
    "error::sdre.SdreWarning",
    "ignore:.*(ends the run at its limit|the loop is unstable|pass NaN):sdre.SdreWarning",
)

TIMINGS = {
    "continuous": (None, False),
    "fast": (0.1, False),
    "slow": (0.5, False),
    "fast discrete": (0.1, True),
    "slow discrete": (0.5, True),
}
# An orthogonal array: any two features meet in all four ways, and the first row has all of them.
SUBSETS = [
    [f for f, sign in zip(FEATURES, row[1:], strict=False) if sign > 0] for row in hadamard(16)
]


def exact_loop(seed, features, timing):
    # Over a finite horizon the gain changes at every instant, so the last good one is no constant.
    if "horizon" in features and "fixed_gain" not in features:
        features = [name for name in features if name != "hold_gain"]
    return ExactLoop(seed, features, *TIMINGS[timing])


def assert_simulated(exact):
    times, states, inputs, cost = exact.run()
    options = exact.options() | {"samples": len(times), "uncontrolled": False, "rtol": 1e-8}
    run = sdre.simulate(exact.model(), **options)
    np.testing.assert_allclose(run.y, states, atol=1e-5)
    np.testing.assert_allclose(run.u[:, :-1], inputs, atol=1e-5)
    assert run.cost == pytest.approx(cost, rel=1e-5)
    return times, states, inputs


def assert_linearised(exact):
    loop, poles = sdre.linearise(exact.model(), **exact.options()), exact.poles()
    np.testing.assert_allclose(np.poly(loop.poles), np.poly(poles), rtol=1e-5, atol=1e-6)
    assert loop.is_stable == (abs(poles).max() < 1 if exact.period else poles.real.max() < 0)


def controller(exact):
    end = T_FINAL if "horizon" in exact.on else None
    return sdre.Controller(exact.model(), t_final=end, **exact.control_options())


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("row", range(len(SUBSETS)))
def test_every_pair_of_features_gives_the_exact_loop(row, timing):
    exact = exact_loop(row, SUBSETS[row], timing)
    _, states, inputs = assert_simulated(exact)
    assert_linearised(exact)
    if exact.period:
        control, seen = controller(exact), exact.C @ states if exact.estimates else states
        np.testing.assert_allclose([control(y) for y in seen.T[:-1]], inputs.T, atol=1e-5)


@settings(max_examples=12)
@given(st.integers(0, 99), st.sets(st.sampled_from(FEATURES)), st.sampled_from(list(TIMINGS)))
def test_any_set_of_features_gives_the_exact_loop(seed, features, timing):
    assert_simulated(exact_loop(seed, features, timing))


@pytest.mark.parametrize("timing", ["continuous", "slow", "slow discrete"])
@pytest.mark.parametrize("row", [0, 1, 2, 4, 8])
def test_the_iosystem_gives_the_exact_loop(row, timing):
    control = pytest.importorskip("control")
    # python-control's integrator does not stop at a jump in time.
    features = [name for name in SUBSETS[row] if name not in ("time", "hold_gain")]
    exact = exact_loop(row, features, timing)
    times, states, inputs, _ = exact.run()
    system, C = controller(exact).to_iosystem(inputs=2 if exact.estimates else 3), exact.C
    C = C if exact.estimates else np.eye(3)
    if exact.period:
        response = control.input_output_response(system, times[:-1], C @ states[:, :-1])
        np.testing.assert_allclose(response.outputs, inputs, atol=1e-5)
        return
    plant = control.nlsys(
        lambda t, y, u, _: exact.plant(t, y, u) + exact.push,
        lambda t, y, u, _: C @ y,
        states=3,
        inputs=2,
        outputs=len(C),
    )
    loop = control.interconnect([plant, system], inplist=[], outlist=["y[0]"])
    start, tolerances = [exact.y0, np.zeros(system.nstates)], {"rtol": 1e-7, "atol": 1e-8}
    response = control.input_output_response(loop, times, 0, start, solve_ivp_kwargs=tolerances)
    np.testing.assert_allclose(response.states[:3], states, atol=2e-5)


@pytest.mark.parametrize("timing", ["slow", "fast discrete"])
@pytest.mark.parametrize("calls", [0, 1, 3])
def test_a_controller_goes_on_from_its_pickle(timing, calls):
    features = ["set_point", "integral", "observer", "limits", "angles", "horizon"]
    exact = exact_loop(0, features, timing)
    _, states, inputs, _ = exact.run()
    model = sdre.LinearModel(exact.A0, exact.B, exact.Q0, exact.R)
    control = sdre.Controller(model, t_final=T_FINAL, **exact.control_options())
    for number, y in enumerate(states.T[:4]):
        if number == calls:
            with warnings.catch_warnings(action="error"):
                control = pickle.loads(pickle.dumps(control))
            assert (control.solution is None) == (calls == 0)
        np.testing.assert_allclose(control(exact.C @ y), inputs[:, number], atol=1e-5)


# Every pair among the real sensors and actuators and the features that they could disturb.
WITH_HARDWARE = (*HARDWARE, "set_point", "tracking", "integral", "plant", "disturbance", "limits")
WITH_HARDWARE += ("angles", "mass", "horizon")
HARDWARE_SUBSETS = [
    [f for f, sign in zip(WITH_HARDWARE, row[1:], strict=True) if sign > 0] for row in hadamard(16)
]
# A delay with no observer is in few of those.
HARDWARE_SUBSETS += [["delay", "integral", "tracking"], ["fraction", "rate_limits", "integral"]]


def hardware_loop(row, discrete, without=()):
    features = set(HARDWARE_SUBSETS[row]) - set(without)
    if "nonlinear sensor" in features:  # A function is not known to drop whole turns.
        features -= {"angles"}
    if discrete and "fraction" in features:  # The exact recursion takes whole periods.
        features -= {"horizon"}
    return HardwareLoop(row, features, 0.25, discrete)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("row", range(len(HARDWARE_SUBSETS)))
def test_real_sensors_and_actuators_give_the_exact_loop(row, discrete):
    exact = hardware_loop(row, discrete)
    times, states, _ = assert_simulated(exact)
    arriving = np.flatnonzero(times[:-1] + exact.delay < T_FINAL)
    sent, readings = np.array(exact.sent)[arriving], states.T[arriving]
    if exact.estimates:
        readings = np.array([exact.read(y) for y in readings])
    control = controller(exact)
    for k in arriving:
        y = np.where(exact.is_read(k), readings[k], np.nan) if exact.estimates else readings[k]
        np.testing.assert_allclose(control(y), sent[k], atol=1e-5)
    if row % 2 == discrete:
        respond = pytest.importorskip("control").input_output_response
        system = controller(exact).to_iosystem(inputs=readings.shape[1])
        np.testing.assert_allclose(
            respond(system, times[arriving], readings.T).y, sent.T, atol=1e-5
        )


@pytest.mark.parametrize("row", [0, 1, 2, 3, 4, 8, 16, 17])
def test_real_sensors_and_actuators_give_the_exact_poles(row):
    # These would move the loop off the target, about which the exact poles are differenced.
    exact = hardware_loop(row, row % 2 == 0, ["tracking", "horizon", "dropout", "disturbance"])
    exact.rest *= "plant" not in exact.on
    found, poles = sdre.linearise(exact.model(), **exact.options()).poles, exact.poles()
    found = np.pad(found, (0, len(poles) - len(found)))
    np.testing.assert_allclose(np.poly(found), np.poly(poles), atol=1e-5)


@pytest.mark.parametrize(
    ("row", "timing"), [(0, "continuous"), (0, "slow discrete"), (1, "fast"), (2, "slow discrete")]
)
def test_following_outputs_gives_the_exact_loop(row, timing):
    exact = exact_loop(row, [*SUBSETS[row], "tracking", "output"], timing)
    assert_simulated(exact)
    assert_linearised(exact)


def test_following_outputs_with_real_sensors_and_actuators():
    features = {*HARDWARE_SUBSETS[0], "output"} - {"angles", "horizon"}
    assert_simulated(HardwareLoop(0, features, 0.25, True))
