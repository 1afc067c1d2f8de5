"""References and clocks at the awkward instants, and subclasses with habits of their own."""

import numpy as np
import pytest
from scipy.interpolate import interp1d
from scipy.linalg import solve_continuous_are

from sdre import (
    Controller,
    InputError,
    LinearModel,
    NonlinearModel,
    Observer,
    PlantError,
    VanDerPol,
    simulate,
)

# y′ = u with unit weights, for which u = r′ − (y − r).
INTEGRATOR = LinearModel([[0.0]], 1.0, 1.0)


@pytest.mark.parametrize(
    ("path", "t", "rate"),
    [
        (lambda t: [float(t > 0)], 0.0, 0.0),
        (lambda t: [t * t, 300 + t], 0.0, [0.0, 1.0]),
        (lambda t: [np.sin(max(t - 0.7, 0)) + 0.3 * min(t, 0.7)], 0.7, 1.0),
        (lambda t: [np.sin(t - 1.7e9)], 1.7e9 + 1, np.cos(1)),
        (lambda t: [1e5 + np.sin(1e-3 * t)], 1.0, 1e-3 * np.cos(1e-3)),
        (interp1d([1, 2], [[0, 3.0]]), 1.0, 3.0),
        (interp1d([1, 2], [[0, 3.0]]), 2.0, 3.0),
    ],
    ids=["step", "from rest", "corner", "epoch", "slow", "first", "last"],
)
def test_the_rate_of_a_function(path, t, rate):
    plant = LinearModel(np.zeros((np.size(rate),) * 2), 1.0, 1.0)
    assert Controller(plant, set_point=path)(path(t), t) == pytest.approx(rate, rel=1e-5, abs=1e-10)


def test_a_function_in_single_precision_is_refused():
    with pytest.raises(InputError, match="float64"):
        Controller(INTEGRATOR, set_point=lambda t: np.float32([np.sin(t)]))([0.0], 1.0)


@pytest.mark.parametrize(("period", "count", "time"), [(0.3, 3, 0.9), (0.1, 10, 1.0)])
def test_a_step_on_a_sample_instant_is_acted_on_at_once(period, count, time):
    step = {"times": [0, time], "values": [0, 1], "interpolation": "step"}
    options = {"set_point": step, "sample_period": period}
    control = Controller(INTEGRATOR, **options)
    expected = pytest.approx([0] * count + [1])
    assert [control([0.0])[0] for _ in range(count + 1)] == expected
    run = simulate(INTEGRATOR, [0.0], 2 * time, samples=2 * count + 1, **options)
    assert run.u[0, : count + 1] == expected


def test_the_clock_runs_before_anything_depends_on_it():
    control = Controller(INTEGRATOR, sample_period=0.1)
    for _ in range(10):
        control([0.0])
    control.set_point = lambda t: [t]
    assert control([0.0]) == pytest.approx(2.0)


@pytest.mark.filterwarnings("error")
def test_an_observer_starts_near_a_set_point_with_free_entries():
    plant = NonlinearModel(lambda y: [y[1], np.exp(-1 / y[0]) - y[1]], [0, 1.0], 1.0)
    control = Controller(plant, set_point=[2, None], observer={"C": [[1, 0]]})
    assert control([2.0], 0.0) == pytest.approx(-np.exp(-0.5))


class Clipped(Controller):
    def __init__(self, **options):
        self.limits = (-2, 1)
        super().__init__(INTEGRATOR, **options)
        self._log, self._last = [], 0.0

    def __call__(self, y):
        self._last = np.clip(super().__call__(y), *self.limits)
        return self._last


def test_a_subclass_keeps_its_attributes_and_its_call():
    assert Clipped()([5.0]) == -2
    pytest.importorskip("control")
    assert Clipped().to_iosystem().output(0, [], [5.0]) == -2
    with pytest.raises(InputError, match="__call__"):
        Clipped(integral={"C": [[1]]}).to_iosystem()


def test_a_sample_of_many_sensors_corrects_the_estimate_as_kalman_does():
    identity, y = np.eye(80), np.sin(np.arange(80))
    A = np.eye(80, k=-1) - 2 * identity + np.eye(80, k=1)
    observer = Observer(1.0, V=0.1)
    control = Controller(LinearModel(A, 1.0, 1.0), observer=observer, sample_period=0.1)
    control(y)
    P = solve_continuous_are(A, identity, identity, 0.1 * identity)
    assert control.state_estimate() == pytest.approx(P @ np.linalg.solve(P + identity, y), abs=1e-6)


@pytest.mark.filterwarnings("ignore:overflow")
def test_an_estimate_that_escapes_between_samples_is_refused_at_its_time():
    # y′ = y³ leaves 5 for infinity at t = 1/50.
    model, observer = NonlinearModel(lambda y: y**3, 1.0, 1.0), Observer(1.0, y0=5.0)
    control = Controller(model, limits=0.1, observer=observer, sample_period=1.0)
    control([5.0])
    with pytest.raises(PlantError, match=r"estimate blew up at t = 0\.0200"):
        control([5.0])


@pytest.mark.parametrize("W", [[[1e8, 0.5], [0.5, 1e-12]], [[1, 1 + 2e-11], [1 + 2e-11, 1]]])
def test_an_indefinite_noise_intensity_is_refused_in_any_units(W):
    observer = Observer([1, 0], W=W)
    with pytest.raises(InputError, match="W must be positive semidefinite"):
        Controller(VanDerPol(), observer=observer)([1.0], 0.0)
