"""Angles in tables and in sensors, which may drop whole turns."""

import numpy as np
import pytest

from sdre import Controller, LinearModel, Observer, SdreWarning, simulate

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

HEADING = LinearModel([[0]], 1, 1)
TIMES = np.linspace(0, 20, 101)


def followed(values, times=TIMES, **more):
    table = {"times": times, "values": np.c_[values], **more}
    return simulate(HEADING, values[:1], times[-1], set_point=table, angles=[0], samples=400)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize(("rate", "lowest"), [(0.5, -np.pi), (-0.5, -np.pi), (0.5, 0.0)])
def test_a_heading_that_crosses_the_cut_is_followed_the_short_way(rate, lowest, interpolation):
    run = followed((2 + rate * TIMES - lowest) % (2 * np.pi) + lowest, interpolation=interpolation)
    np.testing.assert_allclose(run.u[0, :-1], rate, atol=1e-6)


@pytest.mark.parametrize("turns", [1, 1.5, -3])
def test_a_ramp_through_whole_turns_is_kept(turns):
    run = followed(np.array([0, 2 * np.pi * turns]), np.array([0, 10.0]))
    assert run.y[0, -1] == pytest.approx(2 * np.pi * turns)


def test_a_doubtful_way_round_is_taken_as_written_with_a_warning():
    with pytest.warns(SdreWarning, match="from 0 to 4 after t = 0.*write -2.283"):
        assert followed(np.array([0, 4.0]), np.array([0, 10.0])).y[0, -1] == pytest.approx(4)


@pytest.mark.parametrize("gain", [180 / np.pi, -4096 / (2 * np.pi), 0.01])
def test_an_angle_sensor_may_drop_turns_whatever_its_gain(gain):
    def estimates(gain, drop):
        observer = Observer([gain, 0], 1.0, 1e-4 * gain**2, y0=[3.0, 0])
        options = {"observer": observer, "angles": [0], "set_point": [np.pi, 0]}
        control = Controller(
            LinearModel(np.eye(2, k=1), [0, 1], 1.0), sample_period=0.02, **options
        )
        for k in range(40):
            angle = np.pi + 0.01 * (-1) ** k
            control([gain * (angle - 2 * np.pi * drop * (angle > np.pi))])
        return control.state_estimate()

    np.testing.assert_allclose(estimates(gain, True), estimates(1.0, False), rtol=1e-6)


def test_a_sensor_of_the_angle_between_two_links_may_drop_turns():
    options = {"observer": Observer([[2, 0], [-2, 2]]), "angles": [0, 1], "sample_period": 0.1}
    model = LinearModel(np.zeros((2, 2)), 1.0, 1.0)
    plain, dropped = (Controller(model, **options)([0.2, 0.3 - drop]) for drop in (0, 4 * np.pi))
    np.testing.assert_allclose(dropped, plain)
