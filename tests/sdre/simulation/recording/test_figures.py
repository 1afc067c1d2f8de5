"""RMS error, peak input, time in saturation and settling time, against closed forms and SciPy."""

import csv
import math

import numpy as np
import pytest
import scipy
from scipy.integrate import solve_ivp

import sdre
from sdre.records import FIGURES
from sdre.simulation.recording import figures


def figures_of(run):
    return [run.summary()[name] for name in FIGURES]


def from_fine_samples(t, error, u):
    norms = np.linalg.norm(error, axis=0)
    rms = math.sqrt(scipy.integrate.simpson(norms**2, x=t) / t[-1])
    return [rms, np.abs(u).max(), 0.0, t[norms > 0.02 * norms.max()][-1]]


@pytest.mark.parametrize(("samples", "unit"), [(2, 1), (37, 1e-6)])
@pytest.mark.parametrize("method", [None, "BDF", "Radau", "DOP853", "LSODA"])
def test_a_lightly_damped_loop(samples, method, unit):
    A, B, y0 = np.array([[0, 1], [-9, 0.0]]), np.array([[0], [1.0]]), np.array([unit, 0])
    K = B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1)
    t, (poles, modes) = np.linspace(0, 10, 50_001), np.linalg.eig(A - B @ K)
    y = (modes * np.linalg.solve(modes, y0) @ np.exp(np.outer(poles, t))).real
    options = {"samples": samples, "method": method, "uncontrolled": False}
    run = sdre.simulate(sdre.LinearModel(A, B, 1), y0, 10, **options)
    tolerance = 1e-2 if method == "DOP853" else 3e-4
    assert figures_of(run) == pytest.approx(from_fine_samples(t, y, K @ y), rel=tolerance, abs=0)


@pytest.mark.parametrize("samples", [2, 101])
@pytest.mark.parametrize("size", [3, 80])
def test_a_stiff_loop_that_settles_long_before_the_first_sample(size, samples):
    rates = np.geomspace(1e2, 1e4, size)
    model, poles = sdre.LinearModel(np.diag(-rates), 1, 1), np.hypot(rates, 1)
    run = sdre.simulate(model, 1, 50, samples=samples, uncontrolled=False)
    settled = scipy.optimize.brentq(lambda t: np.exp(-2 * poles * t).mean() - 0.02**2, 0, 1)
    expected = [math.sqrt(np.sum(0.5 / poles) / 50), (poles - rates).max(), 0, settled]
    assert figures_of(run) == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize(("damping", "most"), [(1.0, 5_000), (1e-6, 150_000)])
def test_few_samples_take_no_more_points_than_the_modes_need(damping, most, monkeypatch):
    """A slow mode beside a fast pair, which dies out at once or rings to the end."""
    counts, add = [], figures.Figures.path
    monkeypatch.setattr(
        figures.Figures, "path", lambda *given: counts.append(len(given[1])) or add(*given)
    )
    A = scipy.linalg.block_diag(-1, 1e5 * np.array([[-damping, 1], [-1, -damping]]))
    model = sdre.LinearModel(A, [1, 0, 0], np.diag([3.0, 0, 0]))
    run = sdre.simulate(model, [1, 1, 0], 10, samples=2, uncontrolled=False)
    square = 0.25 - math.expm1(-2e6 * damping) / (2e5 * damping)
    assert run.rms_error == pytest.approx(math.sqrt(square / 10), rel=1e-6)
    assert 0 < sum(counts) < most


@pytest.mark.parametrize("method", [None, "BDF"])
def test_a_saturated_integrator_with_a_set_point(method, monkeypatch):
    """The error falls from 3 at the rate 1 for two units of time, and then as exp(−t)."""
    monkeypatch.setattr(figures, "MOST_PENDING", 100)
    options = {"limits": 1, "set_point": 5, "samples": 2, "method": method}
    run = sdre.simulate(sdre.LinearModel(0, 1, 1), [2], 20, **options)
    expected = [math.sqrt((26 / 3 + 0.5) / 20), 1, 2, 2 - math.log(0.06)]
    assert figures_of(run) == pytest.approx(expected, rel=3e-4)
    assert run.peak_input == 1 and run.uncontrolled.rms_error is None


@pytest.mark.parametrize("samples", [2, 50])
@pytest.mark.parametrize("method", [None, "Radau", "BDF"])
def test_a_held_input_with_limits(method, samples):
    model, period = sdre.LinearModel([[0, 1], [0, 0]], [0, 1], 1), 0.5
    y, within, errors, held = np.array([4.0, 0]), np.linspace(0, period, 5001)[1:], [[[4], [0]]], []
    for _ in range(24):
        held.append(u := np.clip(-y @ [1, 3**0.5], -1, 1))
        errors.append([y[0] + y[1] * within + u * within**2 / 2, y[1] + u * within])
        y = np.array(errors[-1])[:, -1]
    expected = from_fine_samples(np.linspace(0, 12, 120_001), np.hstack(errors), held)
    expected[2] = period * np.sum(np.abs(held) == 1)
    options = {"limits": 1, "sample_period": period, "samples": samples, "method": method}
    assert figures_of(sdre.simulate(model, [4, 0], 12, **options)) == pytest.approx(expected, 3e-4)


def test_a_reference_that_moves_and_jumps():
    """The error is exp(−t), and jumps by 2 at t = 5."""
    model = sdre.LinearModel(0, 1, 1)
    run = sdre.simulate(model, [1], 12, set_point=lambda t: [t + 2 * (t >= 5)], samples=2)
    jumped = 2 - math.exp(-5)
    rms = math.sqrt((-math.expm1(-10) - jumped**2 * math.expm1(-14)) / 24)
    assert figures_of(run) == pytest.approx([rms, 1 + jumped, 0, 5 + math.log(50)], rel=3e-4)


def test_an_angle_counts_from_the_nearest_turn():
    model = sdre.NonlinearModel(lambda y: np.array([y[1], np.sin(y[0])]), [0, 1], 1)
    control, t = sdre.Controller(model), np.linspace(0, 8, 40_001)
    rate = lambda t, y: [y[1], np.sin(y[0]) + control(y)[0]]  # noqa: E731
    y = solve_ivp(rate, (0, 8), [1, 0], t_eval=t, rtol=1e-8, atol=1e-10).y
    run = sdre.simulate(model, [1 + 2 * math.tau, 0], 8, angles=[0], uncontrolled=False)
    assert figures_of(run) == pytest.approx(from_fine_samples(t, y, control([1, 0])), rel=3e-4)


def test_a_run_at_rest_has_settled_and_a_short_one_has_not():
    model = sdre.LinearModel(0, 1, 1)
    assert figures_of(sdre.simulate(model, [0], 1)) == [0, 0, 0, 0]
    assert sdre.simulate(model, [1], 3.9).settling_time is None
    assert sdre.simulate(model, [1], 4).settling_time == pytest.approx(math.log(50), rel=1e-4)


def test_the_figures_are_printed_saved_and_tabulated(cli, decay):
    """The state is 2 exp(−2t), and u = −3y."""
    rms = math.sqrt(-math.expm1(-4))
    printed = cli("run decay.yaml --out run --no-plots").out
    assert f"{rms:#.4g}       6.000               0" in printed and "not settled" in printed
    assert figures_of(sdre.load("run")) == [pytest.approx(rms, rel=1e-4), pytest.approx(6), 0, None]
    sdre.sweep(decay, {"simulation.t_final": [1, 3]}, out="sweep", workers=1, plots=False)
    with open("sweep/table.csv") as file:
        short, long = csv.DictReader(file)
    assert float(short["final_norm"]) == pytest.approx(2 * math.exp(-2), rel=1e-5)
    assert float(short["rms_error"]) == pytest.approx(rms, rel=1e-4)
    assert short["settling_time"] == ""
    assert float(long["settling_time"]) == pytest.approx(math.log(50) / 2, rel=1e-4)
