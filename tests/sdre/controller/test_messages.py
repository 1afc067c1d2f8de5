"""What a controller warns of or refuses, and what it must not."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import sdre
from sdre import Controller, InputError, Integral, LinearModel, SdreWarning, simulate

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

MASS = LinearModel([[0, 1], [0, 0]], [0, 1], 1.0)
MASKED = np.ma.masked_equal([-999.0, 0.0], -999)


@pytest.mark.parametrize(
    "use",
    [
        lambda: Controller(MASS)(MASKED),
        lambda: Controller(MASS)(list(MASKED)),
        lambda: simulate(MASS, MASKED),
        lambda: simulate(MASS, [1, 0], set_point={"times": [0], "values": MASKED[None]}),
        lambda: sdre.solve_care([MASKED, [0, 1]], [0, 1], 1.0),
    ],
)
def test_a_masked_value_is_never_used(use):
    with pytest.raises(InputError, match="masked entries"):
        use()


def test_a_mask_that_hides_nothing_does_no_harm():
    assert Controller(MASS)(np.ma.array([1.0, 0.0], mask=False)) == pytest.approx(-1)


def test_a_far_worse_case_or_a_new_set_point_is_warned_of_again():
    control = Controller(MASS, set_point=lambda t: [0, 0.01 * t])
    with pytest.warns(SdreWarning, match="mismatch of 0.01 "):
        control([0, 0], 1.0)
    control([0, 0], 2.0)
    with pytest.warns(SdreWarning, match="mismatch of 5 "):
        control([0, 0], 500.0)
    control.set_point = lambda t: [1, 0.5]
    with pytest.warns(SdreWarning, match="mismatch of 0.5 "):
        control([0, 0], 501.0)


def test_a_run_says_once_how_far_its_set_point_leaves_the_limits():
    with pytest.warns(SdreWarning) as caught:
        simulate(MASS, [0, 0], 5, set_point=lambda t: [t**3, 3 * t**2], limits=1.0)
    (text,) = (str(each.message) for each in caught if "to follow" in str(each.message))
    assert "at t = 5 it takes u[0] = 30," in text


class Unicycle(sdre.Model):
    A, Q, R = np.zeros((3, 3)), 1.0, 1.0

    def B(self, y):
        return [[np.cos(y[2]), 0], [np.sin(y[2]), 0], [0, 1]]


def test_a_unicycle_can_follow_an_exact_circle():
    def circle(t):
        return [np.cos(t), np.sin(t), t + np.pi / 2]

    for t in (0.0, np.pi / 2, np.pi):
        u = Controller(Unicycle(), set_point=circle)(circle(t), t)
        np.testing.assert_allclose(u, 1, rtol=1e-6)
    run = simulate(Unicycle(), circle(0), 2 * np.pi, set_point=circle, samples=5)
    assert run.cost < 1e-9
    with pytest.warns(SdreWarning, match="no input can follow"):
        Controller(Unicycle(), set_point=lambda t: np.add(circle(t), [0, 0, 0.01]))(circle(0), 0)


@pytest.mark.parametrize("options", [{}, {"sample_period": 0.1, "discrete": True}])
def test_the_integral_of_a_speed_whose_angle_is_a_state_is_named(options):
    motor = LinearModel([[0, 1], [0, -1]], [0, 1], 1.0)
    with pytest.raises(sdre.RiccatiError, match="stabilisable, but not with the integral"):
        simulate(motor, [1, 0], integral=Integral([0, 1]), **options)
    stuck = LinearModel(np.diag([1, -1]), [0, 1], 1.0)
    with pytest.raises(sdre.RiccatiError, match="the plant is not stabilisable"):
        simulate(stuck, [1, 0], integral=Integral([0, 1]), **options)


@pytest.mark.parametrize("start", [5.0, -3.0, 1e3])
@pytest.mark.parametrize("first", [0.0, 1.0])
def test_a_sampled_iosystem_may_start_at_any_time(start, first):
    control = pytest.importorskip("control")
    options = {"integral": Integral([1, 0]), "sample_period": 0.125}
    y = np.array([[first, first, 1, 2, 3], [0, 0, 1, 1, 1]])
    called = Controller(MASS, **options)
    system = Controller(MASS, **options).to_iosystem()
    response = control.input_output_response(system, start + 0.125 * np.arange(5), y)
    np.testing.assert_allclose(response.outputs.ravel(), np.ravel([*map(called, y.T)]), atol=1e-12)


class Fading(sdre.Model):
    A, Q, R = np.eye(1), 1.0, 1.0

    def B(self, y):
        return [[1.0 * (y[0] < 2)]]


def test_a_pickled_controller_keeps_the_gain_that_it_holds():
    control = Controller(Fading(), hold_gain=True)
    control([1.0]), control([3.0])
    copy = pickle.loads(pickle.dumps(control))
    assert copy([4.0]) == pytest.approx(-4 * (1 + 2**0.5)) and copy.held_gains == 2


def test_a_true_plant_needs_no_Q_from_a_model_that_gives_C(peak_bytes):
    class Watched(sdre.DescriptorModel):
        B, C, R = 1.0, np.array([[3**0.5]]), 1.0

        def A(self, y):
            return [[1.0]]

    assert simulate(Watched(), [1], plant=lambda t, y, u: y + u).cost == pytest.approx(3, rel=1e-5)
    n = 3000
    model = LinearModel(-sp.eye_array(n), np.ones(n) / n, C=np.ones(n))
    assert peak_bytes(lambda: simulate(model, np.ones(n), 1, plant=model, samples=2)) < 2 * n**2


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lambda ct: ct.nlsys(lambda *_: [0, 0], states=2, inputs=1, dt=0.1), "continuous-time"),
        (lambda ct: ct.tf(1, [1, 0, 0]), "with the model's states"),
        (lambda ct: ct.nlsys(lambda *_: [0, 0], states=2, inputs=2), "1 inputs, not 2"),
    ],
)
def test_a_system_that_cannot_be_the_plant_is_refused(system, message):
    with pytest.raises(InputError, match=message):
        simulate(MASS, [1, 0], plant=system(pytest.importorskip("control")))


def test_an_interconnection_finds_no_algebraic_loop_in_the_last_bits_of_a_warm_start():
    control = pytest.importorskip("control")

    class Pendulum(sdre.DescriptorModel):
        B, Q, R, E = (0.0, 1.0), np.diag([10.0, 1.0]), 0.02, np.diag([1.0, 1.05])
        state_size = 2

        def A(self, y):
            return [[0, 1], [2 * np.sinc(y[0] / np.pi), -0.1]]

    model, y0 = Pendulum(), [0.3, 0.0]
    options = {"set_point": [0.05, None], "observer": sdre.Observer([1, 0], 10, 0.01)}
    plant = control.nlsys(
        lambda t, y, u, _: np.linalg.solve(model.E, model.f(y) + np.array([0, u[0]])),
        lambda t, y, u, _: y[:1],
        states=2,
        inputs=1,
        outputs=1,
    )
    system = Controller(model, **options).to_iosystem()
    loop = control.interconnect([plant, system], inplist=[], outlist=["y[0]"])
    run, tolerances = simulate(model, y0, 1, samples=21, **options), {"rtol": 1e-6, "atol": 1e-8}
    theirs = control.input_output_response(
        loop, run.t, 0, [y0, [0, 0]], solve_ivp_kwargs=tolerances
    )
    np.testing.assert_allclose(theirs.outputs.ravel(), run.y[0], atol=2e-5)


def test_an_iosystem_sees_a_change_of_its_model_at_the_same_state():
    pytest.importorskip("control")
    model = LinearModel(0.0, 1.0, 1.0)
    system = Controller(model).to_iosystem()
    assert system.output(0, [], [1.0]) == pytest.approx([-1])
    model.Q = 4.0
    assert system.output(0, [], [1.0]) == pytest.approx([-2])
