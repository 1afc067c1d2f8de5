"""What `ensemble` says of runs whose fate is known in closed form."""

import math
import warnings

import numpy as np
import pytest
import scipy.stats
from matplotlib import pyplot

import sdre

GROWTH = sdre.LinearModel(1, 1, 1, 1)  # y′ = y + u, whose gain is 1 + √2.
GAIN = 1 + math.sqrt(2)
UNDECIDED = "undecided, and count as not converged"


def outcomes(model, starts, t_final=10, **options):
    return sdre.ensemble(model, starts, t_final, **{"rtol": 1e-6} | options).outcome.tolist()


@pytest.mark.parametrize(("t_final", "period"), [(3, None), (10, None), (5, 0.1)])
def test_exactly_the_starts_within_the_limit_converge(t_final, period):
    starts = np.array([0, 0.9, -0.99, 1, 1.01])
    runs = sdre.ensemble(GROWTH, starts, t_final, limits=1, sample_period=period)
    assert runs.outcome.tolist() == [*["converged"] * 3, "stuck", "diverged"]
    assert [cause is None for cause in runs.cause] == (abs(starts) < 1).tolist()
    # At y = 1 the input stays at its limit. The time spent on the verdict does not count.
    assert runs.cost[3] == pytest.approx(2 * t_final)
    assert runs.saturated_time[3] == pytest.approx(t_final)


def test_the_numbers_are_those_of_simulate():
    model, options = sdre.VanDerPol(), {"limits": 4, "set_point": [0.5, None]}
    runs = sdre.ensemble(model, [1, 1], 4, baseline=True, **options)
    run = sdre.simulate(model, [1, 1], 4, baseline=True, uncontrolled=False, **options)
    for many, one in ((runs, run), (runs.baseline, run.baseline)):
        np.testing.assert_allclose(many.final_state[0], one.y[:, -1], atol=1e-5)
        for name in ("cost", "rms_error", "peak_input"):
            assert getattr(many, name)[0] == pytest.approx(getattr(one, name), rel=1e-4)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e5)])
def test_units_change_no_verdict(units):
    def bistable(t, y, u):
        """The input does not act on the second state, which is stable at 0 and at ±2."""
        square = (y[1] / units[1]) ** 2
        return [units[0] * u[0], -(square - 1) * (square - 4) * y[1]]

    model = sdre.LinearModel(np.diag([0, -4]), [units[0], 0], np.diag(1 / np.square(units)), 1)
    starts = np.array([[1, 0.9], [0, 1.1], [500, 1.1]]) * units
    assert outcomes(model, starts, 5, plant=bistable) == ["converged", "stuck", "stuck"]


def test_a_whole_turn_is_no_error_of_an_angle():
    pendulum = sdre.NonlinearModel(lambda y: -np.sin(y), 1, 1, 1)
    starts = [math.tau, math.tau + 1]
    assert outcomes(pendulum, starts, limits=0.1, angles=[0]) == ["converged"] * 2
    assert outcomes(pendulum, starts, limits=0.1) == ["stuck"] * 2


def test_a_set_point_is_the_target():
    found = outcomes(GROWTH, [0.3, 0, -0.9, -1.1], limits=1, set_point=0.3)
    assert found == [*["converged"] * 3, "diverged"]


def test_a_limit_cycle_and_a_slow_run_are_undecided():
    with pytest.warns(sdre.SdreWarning, match=f"1 of 1 runs .* {UNDECIDED}"):
        assert outcomes(sdre.VanDerPol(), [2, 0], 5, limits=0.1, rtol=1e-5) == ["undecided"]
    slow = sdre.LinearModel(0, 1e-6, 1, 1)
    for t_final in (10, 2.25e6):  # It has hardly begun, or has all but arrived.
        with pytest.warns(sdre.SdreWarning, match=UNDECIDED):
            assert outcomes(slow, [1], t_final) == ["undecided"]
    assert outcomes(slow, [1], 5e6) == ["converged"]


def test_a_function_of_time_is_not_called_after_the_end():
    times = []
    with pytest.warns(sdre.SdreWarning, match=UNDECIDED):
        outcomes(GROWTH, [1], 1, disturbance=lambda t: times.append(t) or 0.0)
    assert max(times) <= 1


def test_tolerance_admits_an_offset():
    offset = 0.1 / (GAIN - 1)
    assert outcomes(GROWTH, [1], disturbance=0.1, tolerance=1.1 * offset) == ["converged"]
    assert outcomes(GROWTH, [1], disturbance=0.1, tolerance=0.9 * offset) == ["stuck"]


def test_a_diverging_run_ends_at_its_bound():
    runs = sdre.ensemble(GROWTH, [2], 100, limits=1, growth=10)
    # y = 1 + eᵗ reaches 20 at t = ln 19.
    assert math.log(19) < float(runs.cause[0].split("t = ")[1].split(",")[0]) < math.log(25)
    assert np.isnan([runs.cost[0], runs.final_state[0, 0]]).all()


def test_a_gain_that_runs_away_ends_its_run_early():
    calls = []

    class Singular(sdre.Model):  # The input loses its effect on y₁ where y₁ y₂ = −1.
        B, Q, R = (0, 1), 1, 1

        def A(self, y):
            calls.append(y)
            return [[0, 1 + y[0] * y[1]], [0, 0]]

    runs = sdre.ensemble(Singular(), [1, 1], rtol=1e-4)
    assert runs.outcome[0] == "failed" and "ceasing to be stabilisable" in runs.cause[0]
    assert np.prod(calls[-1]) == pytest.approx(-1, abs=1e-3) and len(calls) < 5000


def test_parameters_reach_a_function_or_a_class_and_warn_once():
    rates = np.array([0, 1, 4, 5])
    for plant in (lambda t, y, u, a: a * y + u, lambda a: sdre.LinearModel(a, 1, 1, 1)):
        with pytest.warns(sdre.SdreWarning, match="unstable .* 2 of 4 runs, such as run 2") as seen:
            runs = sdre.ensemble(GROWTH, [1], 20, plant=plant, parameters={"a": rates}, rtol=1e-6)
        assert len(seen) == len(runs.warnings) == 1
        assert runs.converged.tolist() == (rates < GAIN).tolist()
        np.testing.assert_allclose(runs.cost[:2], (1 + GAIN**2) / (2 * (GAIN - rates[:2])), 1e-4)


def test_a_fault_at_one_start_is_a_result_and_at_all_an_error():
    root = sdre.NonlinearModel(lambda y: [math.sqrt(1 + y[0]) - 1], 1, 1, 1)
    runs = sdre.ensemble(root, [-2, 0.5])
    assert runs.outcome.tolist() == ["failed", "converged"] and "ValueError" in runs.cause[0]
    with pytest.raises(sdre.PlantError, match="ValueError"):
        sdre.ensemble(root, [-2, -3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"starts": [[1], [2]]}, r"shape \(k, 2\)"),
        ({"starts": np.ones((2, 3))}, "length 2"),
        ({"starts": [[np.nan, 0]]}, "NaN"),
        ({"limit": 1}, "limits"),
        ({"y0": [1, 0]}, "give starts"),
        ({"uncontrolled": True}, "use simulate"),
        ({"rtol": -1}, "rtol"),
        ({"tolerance": [1, 2, 3]}, "length 2"),
        ({"growth": 1}, "above 1"),
        ({"workers": 0}, "workers"),
        ({"baseline": True, "fixed_gain": True}, "leave one"),
        ({"parameters": {"mu": [1, 2]}}, "give plant"),
        ({"parameters": {"mu": [1, 2, 3]}, "plant": sdre.VanDerPol}, "each of the 2 runs"),
        ({"parameters": {"nu": [1, 2]}, "plant": sdre.VanDerPol}, "nu"),
        ({"parameters": {"nu": [1, 2]}, "plant": lambda t, y, u, mu: y}, "nu"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(sdre.InputError, match=message):
        sdre.ensemble(sdre.VanDerPol(), **{"starts": np.eye(2)} | arguments)


def test_starts_that_differ_in_an_algebraic_state_alone_are_warned_of():
    model = sdre.LinearModel([[-1, 0], [2, -1]], [1, 0], 1, E=np.diag([1, 0]))
    assert not sdre.ensemble(model, [[1, 2], [2, 4], [2, 4]], 5).warnings
    with pytest.warns(sdre.SdreWarning, match="3 different starts amount to only 2"):
        runs = sdre.ensemble(model, [[1, 0], [1, 5], [2, 0]], 5)
    assert runs.cost / runs.cost[0] == pytest.approx([1, 1, 4])


@pytest.mark.parametrize("good", [0, 2, 3])
def test_the_interval_is_scipys(good):
    runs = sdre.ensemble(GROWTH, [0] * good + [1] * (3 - good), limits=1)
    expected = scipy.stats.binomtest(good, 3).proportion_ci(0.9)
    assert runs.share(0.9) == pytest.approx((good / 3, *expected))


def test_workers_change_no_number_and_each_run_has_its_own_noise():
    sensor = {"C": 1, "noise": 0.01, "seed": 5}
    options = {"observer": sensor, "sample_period": 0.1, "tolerance": 0.2}
    with warnings.catch_warnings(action="error"):
        one, two = (sdre.ensemble(GROWTH, [1] * 3, 4, workers=n, **options) for n in (1, 2))
    assert one.cost.tolist() == two.cost.tolist() and len(set(one.cost)) == 3
    last = sdre.simulate(GROWTH, [1], 4, observer=sensor | {"seed": 7}, sample_period=0.1)
    assert one.cost[2] == pytest.approx(last.cost, rel=1e-7)


def test_a_plant_that_workers_cannot_copy_stays_here(write, here, monkeypatch):
    with pytest.warns(sdre.SdreWarning, match="stay in this process.*lambda"):
        assert outcomes(GROWTH, [1], plant=lambda t, y, u: u, workers=2) == ["converged"]
    write("changed_plant.py", "RATE = 1\ndef rate(t, y, u): return RATE * y + u")
    monkeypatch.syspath_prepend(here)
    module = __import__("changed_plant")
    module.RATE = 0
    with pytest.warns(sdre.SdreWarning, match="not the same there"):
        runs = sdre.ensemble(GROWTH, [1], plant=module.rate, workers=2)
    assert runs.cost[0] == pytest.approx((1 + GAIN**2) / (2 * GAIN), rel=1e-5)


def test_a_stopped_ensemble_is_saved_beside_a_finished_one(tmp_path):
    def plant(t, y, u, last):
        if last:
            raise KeyboardInterrupt
        return y + u

    sdre.ensemble(GROWTH, [1]).save(tmp_path / "out", plots=False)
    options = {"plant": plant, "parameters": {"last": [0, 1]}, "out": tmp_path / "out"}
    with pytest.raises(sdre.InputError, match="already holds"):
        sdre.ensemble(GROWTH, [1], **options)
    with pytest.raises(sdre.Interrupted, match=r"after 1 of 2 runs.*out-partial") as stop:
        sdre.ensemble(GROWTH, [1], overwrite=True, **options)
    for runs in (stop.value.result, sdre.Ensemble.load(tmp_path / "out-partial")):
        assert runs.outcome.tolist() == ["converged", "not run"] and runs.share()[0] == 1
    assert sdre.Ensemble.load(tmp_path / "out").complete


def test_saved_runs_come_back_whole_and_names_stay_text(tmp_path):
    model = sdre.LinearModel(1, 1, 1, 1)
    model.state_names = ["=θ;+$x"]
    options = {"plant": lambda t, y, u, cost: y + u, "parameters": {"cost": np.eye(2)}}
    runs = sdre.ensemble(model, [0.5, 2], limits=1, baseline=True, rtol=1e-6, **options)
    again = sdre.Ensemble.load(runs.save(tmp_path / "out", plots=False))
    for old, new in ((runs, again), (runs.baseline, again.baseline)):
        np.testing.assert_equal(vars(new) | {"baseline": 0}, vars(old) | {"baseline": 0})
    heading = (tmp_path / "out/runs.csv").read_text("utf-8-sig").splitlines()[0]
    assert heading.startswith("run,given =θ;'+$x,given cost[0],given cost[1],outcome,cost,")
    (tmp_path / "out/runs.npz").write_bytes(b"PK")
    with pytest.raises(sdre.InputError, match="damaged"):
        sdre.Ensemble.load(tmp_path / "out")


def test_a_map_has_each_cost_in_its_cell_and_leads_with_what_matters():
    model = sdre.LinearModel(-np.eye(4), np.eye(4), np.diag([1e-3, 1, 1, 1]), 1)
    grid = [[0, x, y, 0] for y in (1, 2) for x in (3, 1, 2)]
    figure = sdre.ensemble(model, grid).plot()
    cells = figure.axes[0].collections[-1].get_array()
    np.testing.assert_allclose(cells, (GAIN - 2) * np.add.outer([1, 4], [1, 4, 9]), rtol=1e-5)
    runs = sdre.ensemble(model, np.random.default_rng(0).random((100, 4)), workers=1)
    assert {axes.get_xlabel() for axes in runs.plot().axes[:3]} == {"y[1]", "y[2]"}
    assert runs.plot([3]).axes[0].get_xlabel() == "y[3]"
    with pytest.raises(sdre.InputError, match="axes must name"):
        runs.plot(["mass"])
    pyplot.close("all")
