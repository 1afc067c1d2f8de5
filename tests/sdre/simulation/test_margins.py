"""Margins, against python-control and against loops that are changed until a pole crosses."""

import json
import math

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm

import sdre
from sdre import Integral, LinearModel, Observer, SdreWarning, linearise
from sdre.cli import main

control = pytest.importorskip("control")
pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

A, B = np.array([[0, 1, 0], [2, -0.3, 1], [0, 0, -4.0]]), np.array([[0, 0], [0, 0.5], [4.0, 0]])
PARTS = {"observer": Observer([1, 0, 0], 10, 0.01), "integral": Integral([1, 0, 0], 2.0)}
COMBINATIONS = [{}, {"observer": PARTS["observer"]}, {"integral": PARTS["integral"]}, PARTS]


def plant(A=A, B=B):
    return LinearModel(A, B, 1.0, 1.0)


def peer(loop, index):
    """The four margins by python-control, from all its crossings."""
    system = loop.to_statespace()
    T = system[system.noutputs - system.ninputs + index, index]
    if system.dt:  # The bilinear map keeps gains and phases. Polynomials in z would lose digits.
        inverse = np.linalg.inv(T.A + np.eye(T.nstates))
        A, B, C = np.eye(T.nstates) - 2 * inverse, 2 * inverse @ T.B, T.C @ inverse
        T = control.ss(A, B, C, -C @ T.B)
    T = control.tf(T)
    L = control.tf(-T.num[0][0], np.polyadd(T.den[0][0], T.num[0][0]))
    gains, phases, _, _, frequencies, _ = control.stability_margins(L, returnall=True)
    if system.dt:  # The Nyquist frequency has gone to infinity.
        gains = np.append(gains, -L.den[0][0][0] / L.num[0][0][0])
    gains = gains[(gains > 1e-7) & (gains < 1e7)]
    return (
        gains[gains < 1].max(initial=0),
        gains[gains > 1].min(initial=np.inf),
        np.abs(phases).min(initial=np.inf),
        (np.radians(phases % 360) / frequencies).min(initial=np.inf),
    )


def lagged(A, B, index, delay):
    """The plant with a Padé approximant of the delay before one input."""
    lag = control.ss(control.tf(*control.pade(1.0, 8)))
    top = np.hstack([A, B[:, [index]] @ lag.C])
    inputs = np.vstack([B, np.zeros((8, B.shape[1]))])
    inputs[:, index] = np.append(B[:, index] * lag.D.item(), lag.B / delay)
    return np.vstack([top, np.hstack([np.zeros((8, len(A))), lag.A / delay])]), inputs


def held_radius(A, b, K, period, delay):
    """The pole radius of u = −Ky, which is held and arrives late."""
    n, (whole, share) = len(A), divmod(delay / period, 1)
    flow, late = (
        expm(t * np.pad(np.hstack([A, b]), ((0, 1), (0, 0))))[:n]
        for t in (period, (1 - share) * period)
    )
    step = block_diag(flow[:, :n], np.eye(int(whole) + 1, k=-1))
    sent = np.vstack([np.pad(-K, ((0, 0), (0, int(whole) + 1))), np.eye(len(step))[n:]])
    step[n] = sent[0]
    step[:n] += late[:, n:] * sent[-2] + (flow - late)[:, n:] * sent[-1]
    return np.abs(np.linalg.eigvals(step)).max()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("period", [None, 0.15])
@pytest.mark.parametrize("parts", COMBINATIONS)
def test_margins_match_python_control(parts, period):
    loop = linearise(plant(), sample_period=period, **parts)
    for index, margins in enumerate(loop.margins):
        count = 3 if period else 4
        assert margins[:count] == pytest.approx(peer(loop, index)[:count], rel=1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_random_loops_match_python_control(seed):
    random = np.random.default_rng(seed)
    model = plant(random.standard_normal((3, 3)), random.standard_normal((3, 2)))
    loop = linearise(model, observer=Observer(random.standard_normal((2, 3)), 1.0, 1.0))
    assert loop.margins[1] == pytest.approx(peer(loop, 1), rel=1e-5)


@pytest.mark.parametrize("delay", [None, 0.1, 0.13])
@pytest.mark.parametrize("parts", [{}, PARTS])
def test_a_pole_crosses_at_each_gain_margin(parts, delay):
    options = {"sample_period": 0.05, "delay": delay, **parts}
    margins = linearise(plant(B=B[:, :1]), **options).margins[0]
    for factor, inwards in ((margins.gain_low, 1e-4), (margins.gain_high, -1e-4)):
        for step, is_stable in ((inwards, True), (-inwards, False)):
            true = plant(B=B[:, :1] * factor * (1 + step))
            assert linearise(plant(B=B[:, :1]), plant=true, **options).is_stable == is_stable


@pytest.mark.parametrize("parts", [{}, PARTS])
def test_a_pole_crosses_at_the_delay_margin(parts):
    delay = linearise(plant(), **parts).margins[0].delay
    for factor in (0.999, 1.001):
        true = plant(*lagged(A, B, 0, factor * delay))
        assert linearise(plant(), plant=true, **parts).is_stable == (factor < 1)


@pytest.mark.parametrize("period", [0.002, 0.05, 0.3])
def test_a_pole_crosses_at_a_sampled_loops_delay_margin(period):
    loop = linearise(plant(B=B[:, :1]), sample_period=period)
    delays = loop.margins[0].delay * np.array([0.3, 0.6, 1 - 1e-5, 1 + 1e-5])
    radii = [held_radius(A, B[:, :1], loop.K, period, delay) for delay in delays]
    assert max(radii[:-1]) < 1 < radii[-1]


def test_a_sampled_integrator_crosses_at_the_nyquist_frequency():
    margins = linearise(plant([[0.0]], [1.0]), sample_period=1.5).margins[0]
    assert margins == pytest.approx((0, 4 / 3, math.degrees(math.acos(0.75)), 1.0), rel=1e-6)


@pytest.mark.parametrize("parts", COMBINATIONS)
def test_a_continuous_delay_is_the_limit_of_a_sampled_one(parts):
    model = plant(B=B[:, :1])
    coarse, fine = (
        np.array(linearise(model, delay=0.3, sample_period=period, **parts).margins[0])
        for period in (0.01, 0.005)
    )
    margins = linearise(model, delay=0.3, **parts).margins[0]
    assert margins == pytest.approx(2 * fine - coarse, rel=3e-3)


@pytest.mark.parametrize("delay", [0.05, 3.0])
def test_a_long_delay_with_many_crossings_matches_a_dense_sweep(delay):
    loop = linearise(LinearModel([[0, 1], [0, 0]], [0, 1], np.diag([100, 1]), 1e-2), delay=delay)
    (k1, k2), s = loop.K[0], 1j * np.linspace(1e-6, 1e3, 500_000)
    T = -(k1 + (k2 + k1 * delay) * s) / (s**2 + k2 * s + k1) * np.exp(-s * delay)

    def where_zero(part, values):
        k = np.flatnonzero(np.diff(np.sign(part)))
        return values[k] + np.diff(values)[k] * part[k] / (part[k] - part[k + 1])

    gains = 1 + 1 / where_zero(T.imag, T.real)
    unit, frequencies = (where_zero(T.real + 0.5, each) for each in (T, s.imag))
    lags = np.angle(unit / (1 + unit))
    expected = (
        gains[gains < 1].max(initial=0),
        gains[gains > 1].min(),
        np.degrees(np.abs(lags).min()),
        (lags % (2 * np.pi) / frequencies).min(),
    )
    assert loop.margins[0] == pytest.approx(expected, rel=1e-4)


def test_without_a_crossing_nothing_bounds_the_margins():
    for period in (None, 0.1):
        margins = linearise(plant([[-2.0]], [1.0]), sample_period=period).margins[0]
        assert margins.gain_low == 0 and margins.phase == margins.delay == math.inf
        assert math.isinf(margins.gain_high) == (period is None)


@pytest.mark.parametrize("period", [2.0, 2.5])
def test_a_marginal_or_unstable_loop_has_no_margins(period):
    assert linearise(plant([[0.0]], [1.0]), sample_period=period).margins[0] == (1, 1, 0, 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_narrow_resonance_of_the_true_plant_is_found(sign):
    A = np.array([[0, sign * 1e-4, 0], [0, 0, 37.0], [0, -37, -2e-5]])

    model = plant([[0.0]], [1.0])
    loop = linearise(model, plant=plant(A, [1.0, 0, 3.0]))
    margins = loop.margins[0]
    assert loop.is_stable and margins == pytest.approx(peer(loop, 0), rel=1e-4)
    # The resonance's circle reaches towards −1 or away from it.
    assert (margins.gain_high < 1e3) == (sign > 0)


@pytest.mark.parametrize("period", [None, 0.05])
def test_units_a_mass_matrix_and_a_penalty_row_change_nothing(period):
    def margins(A, B, Q, C, **more):
        model = LinearModel(A, B, Q, 1.0, **more)
        return linearise(model, integral=Integral(C, 2.0), sample_period=period).margins[0]

    C, units = np.array([1.0, 0, 0]), np.array([1e6, 1e-5, 1.0])
    expected = pytest.approx(margins(A, B, 1.0, C), rel=1e-5)
    scaled = units[:, None] * A / units, units[:, None] * B, np.diag(units**-2), C / units
    assert margins(*scaled) == expected
    E = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3.0]])
    assert margins(E @ A, E @ B, 1.0, C, E=E) == expected
    for penalty in (1e8, 1e30):
        pinned = block_diag(-penalty, A)
        pinned[0, 1] = pinned[2, 0] = 1.0
        assert margins(pinned, np.pad(B, ((1, 0), (0, 0))), 1.0, np.append(0, C)) == expected


def test_margins_that_are_not_computed_are_warned_of():
    size = 1600
    A = sp.diags_array(-(np.arange(1.0, size + 1) ** 2))
    large = linearise(LinearModel(A, np.ones(size), C=np.ones((1, size))))
    slow = linearise(plant(), sample_period=0.02, observer=Observer([1, 0, 0], period=0.06))
    for loop, reason in ((large, "1,600 states"), (slow, "slow sensors")):
        with pytest.warns(SdreWarning, match=f"not computed, since .*{reason}"):
            assert np.isnan(loop.margins[0]).all()


def test_the_plot_shows_the_loop_gain_and_marks_the_margins():
    from matplotlib import pyplot

    model = plant([[1.0]], [1.0])
    model.input_names = [r"_$\bad$"]
    loop = linearise(model)
    figure = loop.plot()
    figure.canvas.draw()
    _, gain, angle = figure.axes
    frequencies, decibels = gain.lines[0].get_data()
    L = loop.K.item() / (1j * frequencies - 1)
    assert decibels == pytest.approx(20 * np.log10(abs(L)))
    assert gain.lines[1].get_ydata()[1] == pytest.approx(20 * np.log10(loop.K.item()))
    assert np.ptp(angle.lines[1].get_ydata()) == pytest.approx(loop.margins[0].phase)
    assert r"_\$\bad\$: gain factor" in figure.legends[0].get_texts()[-1].get_text()
    with pytest.raises(sdre.InputError, match="indices from 0 to 0"):
        loop.plot([1])
    pyplot.close("all")


def test_check_prints_the_margins(capsys):
    margins = linearise(sdre.VanDerPol()).margins[0]
    assert main(["check", "van_der_pol"]) == 0
    assert f"force: gain factor {margins.gain_low:.4g} to inf" in capsys.readouterr().out
    main(["check", "van_der_pol", "--json"])
    (row,) = json.loads(capsys.readouterr().out)["margins"]
    assert row["gain_high"] is None and row["delay"] == pytest.approx(margins.delay)
    main(["check", "allen_cahn", "--set", "model.n=20", "--json"])
    findings = json.loads(capsys.readouterr().out)
    assert len(findings["margins"]) == 6 and "6 of 20 inputs" in findings["margins_note"]


def test_the_zero_at_the_nyquist_frequency_does_not_flatten_the_bode_plot():
    mass = sdre.LinearModel([[0, 1], [0, 0]], [0, 1], Q=1.0)
    loop = sdre.linearise(mass, observer=sdre.Observer([1, 0], V=1e-4), sample_period=0.05)
    gain = loop.plot().axes[1]
    bottom, margin = gain.get_ylim()[0], -20 * np.log10(loop.margins[0].gain_high)
    assert gain.dataLim.ymin < -150 and -100 < bottom < margin
