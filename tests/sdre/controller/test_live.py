"""A controller in a loop of the user's own: options that change, limits and time."""

import copy
import pickle

import numpy as np
import pytest

from sdre import (
    Controller,
    InputError,
    Integral,
    LinearModel,
    Model,
    SdreWarning,
    VanDerPol,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")


def test_an_assigned_option_takes_effect():
    control = Controller(VanDerPol(), set_point=[0.5, 0])
    assert control([0, 0]) == pytest.approx([0.5**0.5])
    control.set_point = [-0.5, 0]
    assert control([0, 0]) == pytest.approx([-(0.5**0.5)])
    control.limits = 0.6
    assert control([0, 0]) == pytest.approx([-0.6])
    control.limits, control.set_point, control.fixed_gain = None, None, True
    assert control([2, 1]) == pytest.approx(Controller(VanDerPol(), fixed_gain=True)([2, 1]))
    control.solver = "hss"
    control([2, 1])
    assert control.solution.solver == "hss"


def test_a_refused_assignment_changes_nothing():
    control = Controller(VanDerPol(), set_point=[0.5, 0], limits=1)
    before = control([0, 0])
    with pytest.raises(InputError, match="too tight"):
        control.set_point = [2, 0]
    with pytest.raises(AttributeError, match="did you mean 'set_point'"):
        control.setpoint = [0, 0]
    with pytest.raises(TypeError):
        control.set_point[0] = 1
    assert control([0, 0]) == pytest.approx(before) and control.set_point == (0.5, 0)


def test_a_subclass_keeps_its_own_attributes():
    class Logging(Controller):
        def __init__(self, model):
            self.model, self.log = model, []
            super().__init__(model)

    assert Logging(VanDerPol())([1, 1]) == Controller(VanDerPol())([1, 1])


def test_a_controller_can_be_copied():
    control = pickle.loads(pickle.dumps(Controller(VanDerPol(), limits={"high": 0.5})))
    assert control([0, -3]) == [0.5] and copy.deepcopy(control)([0, -3]) == [0.5]


def test_the_integral_outlives_a_new_set_point_and_time_runs_forward():
    # X = [[√3, 1], [1, √3]], so u = −√3 e − z.
    control = Controller(LinearModel(0.0, 1.0, 1.0), integral=Integral(1.0))
    assert control([1.0], 0.0) == pytest.approx([-(3**0.5)])
    assert control([1.0], 2.0) == pytest.approx([-(3**0.5) - 2])
    control.set_point = 1.0
    assert control([1.0], 2.0) == pytest.approx([-2])
    with pytest.raises(InputError, match=r"^t went back"):
        control([1.0], 1.0)


def integrators(count):
    return LinearModel(-np.eye(count), 1.0, 1e6)


def bounds(limits, count=2, **options):
    control = Controller(integrators(count), limits=limits, **options)
    return [control(np.full(count, sign * 1e3)).tolist() for sign in (1, -1)]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"low": [-4, 0], "high": [4, 60]}, [[-4, 0], [4, 60]]),
        ({"low": -1, "high": [2, 3]}, [[-1, -1], [2, 3]]),
        ([(-1, 5), (-2, 3)], [[-1, -2], [5, 3]]),
        ([(-4, 4)], [[-4], [4]]),
        (np.array([(-1, 1), (0, 2), (-3, 0)]), [[-1, 0, -3], [1, 2, 0]]),
        ([(-1, -2), (1, 2)], [[-1, -2], [1, 2]]),
    ],
)
def test_limits_that_have_one_reading(limits, expected):
    assert bounds(limits, len(expected[0])) == expected


def test_limits_that_have_two_readings_are_warned_of():
    with pytest.warns(SdreWarning, match=r"read as \(low, high\): u\[0\] in \[-4, 0\]"):
        assert bounds([(-4, 4), (0, 60)], set_point=[-2, 30]) == [[-4, 4], [0, 60]]
    # Read as (low, high), these could not hold the origin.
    with pytest.warns(SdreWarning, match="read as one pair for each input"):
        assert bounds([(-4, 4), (0, 60)]) == [[-4, 0], [4, 60]]


@pytest.mark.parametrize(
    "limits", [{}, {"lo": 1}, {"low": 1, "high": 0}, [(0, 1)] * 3, [(0, "a")] * 2]
)
def test_bad_limits(limits):
    with pytest.raises(InputError, match=r"^limits "):
        bounds(limits)


@pytest.mark.parametrize("period", [None, 0.1])
def test_an_input_that_ends_at_its_limit_is_warned_of(period):
    options = {"y0": [0.0], "limits": 1, "sample_period": period}
    with pytest.warns(SdreWarning, match=r"u\[0\] ends the run at its limit, -1") as caught:
        run = simulate(LinearModel(-1.0, 1.0, 10.0), disturbance=3, **options)
    assert run.summary()["warnings"] == [str(caught[0].message)] and caught[0].filename == __file__
    assert not simulate(LinearModel(-1.0, 1.0, 10.0), disturbance=0.5, **options).warnings


def test_an_uncontrolled_run_outside_the_limits_is_warned_of():
    with pytest.warns(SdreWarning, match="uncontrolled run uses u = 0"):
        simulate(LinearModel(-1.0, 1.0, 1.0), [0.0], set_point=2, limits=(1, 3))


@pytest.mark.parametrize("y0", [None, [1.0]])
def test_the_iosystem_of_a_plant_that_is_undefined_at_zero(y0):
    control = pytest.importorskip("control")

    class Tank(Model):
        B, Q, R = 1.0, 1.0, 1.0

        def A(self, y):
            return -1 / np.sqrt(y)

    Tank.y0 = y0
    tank = control.nlsys(lambda t, y, u, _: u - np.sqrt(y), states=1, inputs=1, outputs=1)
    feedback = Controller(Tank(), set_point=4.0).to_iosystem(inputs=1)
    loop = control.interconnect([tank, feedback], inplist=[], outlist=["y[0]"])
    level = control.input_output_response(loop, np.linspace(0, 10, 5), 0, [1.0]).outputs
    assert level.ravel()[-1] == pytest.approx(4, abs=1e-2)
