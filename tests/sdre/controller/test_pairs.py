"""Features combine: every pair brings a pendulum to its target, in each way of running it."""

from itertools import combinations

import numpy as np
import pytest

from sdre import Controller, DescriptorModel, Integral, Observer, simulate

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")


class Pendulum(DescriptorModel):
    B, Q, R = (0.0, 1.0), np.diag([10.0, 1.0]), 0.02
    state_size = 2

    def A(self, y):
        return [[0, 1], [2 * np.sinc(y[0] / np.pi), -0.1]]


def true_plant(t, y, u):
    return [y[1], 2 * np.sin(y[0]) - 0.15 * y[1] + 0.95 * u[0]]


def swaying(t):
    return [0.05 * np.sin(t), 0.05 * np.cos(t)]


def with_time(self, y, t):
    return [[0, 1], [2 * np.sinc(y[0] / np.pi), -0.1 - 0.05 * np.sin(t)]]


# Upper-case keys and `members` change the model; the rest are options.
FEATURES = {
    "tracking": {"set_point": swaying},
    "trim": {"set_point": [0.05, None]},
    "plant": {"plant": true_plant},
    "integral": {"integral": Integral([1, 0], 50)},
    "observer": {"observer": Observer([1, 0], 10, 0.01)},
    "sampled": {"sample_period": 0.05},
    "discrete": {"sample_period": 0.05, "discrete": True},
    "horizon": {"terminal_weight": 10.0},
    "angles": {"angles": [0]},
    "limits": {"limits": 3.0},
    "fixed gain": {"fixed_gain": True},
    "held gain": {"hold_gain": True},
    "mass": {"members": {"E": np.diag([1.0, 1.05])}},
    "cross term": {"members": {"S": (0.05, 0.0)}},
    "time": {"members": {"A": with_time}},
}
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair != ("tracking", "trim")]


def combine(*names):
    options = {key: value for name in names for key, value in FEATURES[name].items()}
    members = {
        key: value for name in names for key, value in FEATURES[name].get("members", {}).items()
    }
    options.pop("members", None)
    y0 = np.array([0.3 + 2 * np.pi * ("angles" in names), 0.0])
    return type("Mine", (Pendulum,), members)(), y0, options


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_every_pair_works(pair):
    model, y0, options = combine(*pair)
    run = simulate(model, y0, 3, rtol=1e-4, samples=4, uncontrolled=False, **options)
    assert run.summary()["final_norm"] < 0.02


def test_all_at_once():
    model, y0, options = combine(*(name for name in FEATURES if name != "trim"))
    run = simulate(model, y0, 3, rtol=1e-4, baseline=True, **options)
    assert run.summary()["final_norm"] < 0.02 and run.baseline.cost == run.cost


CALLED = [
    ("sampled", "integral", "limits"),
    ("sampled", "observer", "tracking", "angles", "mass"),
    ("discrete", "observer", "integral", "horizon", "time"),
]


@pytest.mark.parametrize("names", CALLED, ids=" + ".join)
def test_a_controller_gives_what_simulate_applied(names):
    model, y0, options = combine(*names)
    run = simulate(model, y0, 1, samples=21, uncontrolled=False, **options)
    control = Controller(model, t_final=1 if "horizon" in names else None, **options)
    seen = run.y[:1] if "observer" in names else run.y
    inputs = [control(y) for y in seen.T[:-1]]
    np.testing.assert_allclose(np.array(inputs).T, run.u[:, :-1], atol=1e-5)
    if "observer" in names:
        np.testing.assert_allclose(control.state_estimate(), run.estimate[:, -2], atol=1e-6)


@pytest.mark.parametrize(
    "names",
    [
        ("integral", "limits", "tracking"),
        ("observer", "mass", "trim"),
        *CALLED[:1],
        ("discrete", "observer"),
    ],
    ids=" + ".join,
)
def test_the_iosystem_gives_what_simulate_applied(names):
    control = pytest.importorskip("control")
    model, y0, options = combine(*names)
    run = simulate(model, y0, 1, samples=21, uncontrolled=False, **options)
    seen = 1 if "observer" in names else 2
    system = Controller(model, **options).to_iosystem()
    if "sample_period" in options:
        inputs = control.input_output_response(system, run.t[:-1], run.y[:seen, :-1]).outputs
        np.testing.assert_allclose(inputs.ravel(), run.u[0, :-1], atol=1e-5)
        return
    mass = np.eye(2) if model.E is None else model.E
    plant = control.nlsys(
        lambda t, y, u, _: np.linalg.solve(mass, np.dot(model.A(y), y) + np.array([0, u[0]])),
        lambda t, y, u, _: y[:seen],
        states=2,
        inputs=1,
        outputs=seen,
    )
    loop = control.interconnect([plant, system], inplist=[], outlist=["y[0]"])
    theirs = control.input_output_response(
        loop,
        run.t,
        0,
        [y0, np.zeros(system.nstates)],
        solve_ivp_kwargs={"rtol": 1e-6, "atol": 1e-8},
    )
    np.testing.assert_allclose(theirs.outputs.ravel(), run.y[0], atol=2e-5)
