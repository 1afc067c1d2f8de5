"""The pictures of simulated runs, read back from their axes."""

import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot

import sdre
from sdre.analysis import structure
from sdre.simulation.checking import initial_equation

MASS = sdre.LinearModel([[0, 1], [0, 0]], [0, 1], 1)


def panels(run, **options):
    figure = run.plot(**options)
    pyplot.close(figure)
    return {axes.get_title(): axes for axes in figure.axes}


def test_each_state_has_its_tracking_error_and_the_controlled_curve_is_on_top():
    run = sdre.simulate(MASS, [1, 0], 2, set_point=lambda t: [t, 1], baseline=True, optimum=True)
    shown = panels(run)
    for row, target in enumerate([run.t, 1]):
        ours, *_, best = shown[f"Tracking error: y[{row}]"].lines
        np.testing.assert_allclose(ours.get_ydata(), run.y[row] - target)
        np.testing.assert_allclose(best.get_ydata(), run.optimum.y[row] - target)
    ours, *others = shown["y[0]"].lines
    assert len(others) == 4 and all(line.zorder < ours.zorder for line in others)


@pytest.mark.parametrize("samples", [3, 101])
def test_a_held_input_has_every_step_whatever_the_samples(samples, tmp_path):
    run = sdre.simulate(MASS, [1, 0], 1, sample_period=0.3, samples=samples, uncontrolled=False)
    y, expected = np.array([1.0, 0]), []
    for start in (0, 0.3, 0.6, 0.9):
        u = -y @ [1, 3**0.5]
        expected += [[start, u], [min(start + 0.3, 1), u]]
        y += [0.3 * y[1] + 0.045 * u, 0.3 * u]
    saved = sdre.load(run.save(tmp_path / "run", plots=False))
    np.testing.assert_allclose(panels(saved)["u[0]"].lines[0].get_xydata(), expected)


def test_an_estimates_first_spike_runs_off_its_axis_and_a_lasting_error_does_not():
    observer = sdre.Observer([1, 0], np.diag([1, 1e6]), 1e-2)
    run = sdre.simulate(MASS, [1, 0], 4, observer=observer, limits=0.5, samples=401)
    axes, spike = panels(run)["y[1]"], run.estimate[1].max()
    assert spike > 30 * np.ptp(run.y[1]) > 15 * np.ptp(axes.get_ylim())
    assert axes.get_title("right") == f"estimate reaches {spike:.3g}"
    assert panels(dataclasses.replace(run, estimate=run.y + 50))["y[1]"].get_ylim()[1] > 50


def test_only_panels_with_something_to_show_are_drawn():
    run = sdre.simulate(MASS, [1, 0], 1)
    usual = ["y[0]", "y[1]", "u[0]", "State norm", "Cost so far"]
    assert list(panels(run)) == usual == list(panels(run, solver=True))  # It took one solve.
    many = sdre.simulate(sdre.VanDerPol(), [1, 0], 1)
    assert "Residual" in panels(many, solver=True) and "Residual" not in panels(many)
    failed = dataclasses.replace(run, u=np.nan * run.u, history={})
    assert list(panels(failed, solver=True)) == usual[:2] + usual[3:]


@pytest.mark.parametrize("kind", ["run", "loop", "structure", "study"])
def test_a_figure_that_a_notebook_has_drawn_is_not_left_for_it_to_draw_again(kind, monkeypatch):
    figure = {
        "run": lambda: sdre.simulate(MASS, [1, 0], 1),
        "loop": lambda: sdre.linearise(MASS),
        "structure": lambda: structure(initial_equation(sdre.AllenCahn1D(16))),
        "study": lambda: sdre.compare("linear", ["dense"]),
    }[kind]().plot()
    figure._repr_mimebundle_(include=None, exclude=None)
    assert figure.number in pyplot.get_fignums()
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_(include=None, exclude=None)
    assert figure.number not in pyplot.get_fignums()
