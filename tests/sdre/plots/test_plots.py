import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import sdre
from sdre.plots import write_pictures
from sdre.plots.histories import draw_cost, draw_solver
from sdre.plots.states import draw_strips, strips_of
from sdre.records import Trajectory

# Old matplotlib calls names that pyparsing has since deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*deprecated - use")
pyplot.switch_backend("agg")
LAYOUTS = {
    "states": {"kind": "states"},
    "line": {"kind": "line", "extent": [-1, 1]},
    "grid": {"kind": "grid", "shape": [2, 3], "extent": [0, 3, 0, 2]},
    "agents": {"kind": "agents"},
    "mesh": {
        "kind": "mesh",
        "points": [[0, 0], [1, 0], [0, 1], [1, 1]],
        "triangles": [[0, 1, 2], [1, 3, 2]],
        "nodes": [3, 0, 1],
        "fields": ["v", "w"],
    },
}


def made(layout, size=6, times=3, growth=2.0):
    t = np.linspace(0, 1, times)
    y = np.outer(np.linspace(-1, 1, size), 1 - t)
    free = Trajectory(t=t, y=growth * y, u=y[:0], running_cost=growth * t)
    history = {"t": t, "seconds": t + 1, "residual": 0 * t, "rank": 4 * t}
    fields = {"model": "Plant", "solver": "hss", "history": history, "uncontrolled": free}
    return sdre.Result(t=t, y=y, u=-y, running_cost=t, layout=layout, **fields)


def draw_state(figure, result):
    draw_strips(figure, strips_of(result, "y"))


def drawn(draw, result):
    figure = Figure()
    draw(figure, result)
    return figure.axes


@pytest.mark.parametrize("kind", LAYOUTS)
def test_every_layout_is_animated(tmp_path, kind):
    write_pictures(made(LAYOUTS[kind]), tmp_path, plots=False, animate=True)
    with Image.open(tmp_path / "animation.gif") as film:
        first = np.array(film.convert("RGB"))[40:]  # Below the clock.
        film.seek(2)
        assert film.n_frames == 3
        assert (np.array(film.convert("RGB"))[40:] != first).any()


@pytest.mark.parametrize("kind", LAYOUTS)
def test_a_run_that_failed_at_once_is_drawn(kind):
    result = made(LAYOUTS[kind], times=1)
    result = dataclasses.replace(
        result, u=result.u * np.nan, history={}, uncontrolled=None, cause="stopped"
    )
    figure = result.plot()
    figure.draw_without_rendering()
    assert "incomplete, stopped at t = 0" in figure.get_suptitle()
    pyplot.close(figure)


def test_snapshots_show_the_state_on_one_scale():
    result = made(LAYOUTS["grid"])
    images = [image for axes in drawn(draw_state, result) for image in axes.images]
    assert {image.get_clim() for image in images} == {(-2, 2)}
    assert np.array_equal(images[0].get_array(), result.y[:, 0].reshape(2, 3))
    assert np.array_equal(images[4].get_array(), result.uncontrolled.y[:, 0].reshape(2, 3))


def test_a_run_that_blew_up_does_not_wash_out_the_other():
    mesh = drawn(draw_state, made(LAYOUTS["line"], growth=1e12))[0].collections[0]
    assert mesh.get_clim() == (-10, 10)


def test_a_flock_has_positions_above_velocities():
    result = made(LAYOUTS["agents"])
    panels = drawn(draw_state, result)
    assert np.array_equal([line.get_ydata() for line in panels[0].lines], result.y[:3])
    assert np.array_equal([line.get_ydata() for line in panels[2].lines], result.y[3:])


def test_large_runs_are_thinned_and_say_so():
    line = drawn(draw_state, made(LAYOUTS["line"], size=100_000))[0]
    assert line.collections[0].get_array().shape == (2000, 3)
    assert line.get_ylabel() == "x (2,000 of 100,000 shown)"
    curves = drawn(draw_state, made(LAYOUTS["states"], size=300, times=3000))[0].lines
    assert (len(curves), len(curves[0].get_xdata())) == (250, 1000)
    grid = made(LAYOUTS["grid"] | {"shape": [600, 2]}, size=1200)
    assert drawn(draw_state, grid)[0].images[0].get_array().shape == (512, 2)


def test_the_norm_is_from_the_set_point_and_the_rank_is_shown():
    result = dataclasses.replace(made(LAYOUTS["states"], size=4), set_point=np.ones(4))
    assert drawn(draw_cost, result)[0].lines[0].get_ydata()[-1] == 2
    rank = drawn(draw_solver, result)[0]
    assert (rank.get_title(), list(rank.lines[0].get_ydata())) == ("Rank", [0, 2, 4])


def test_names_are_not_read_as_mathematics():
    layout = {"kind": "states", "state_names": ["$\\bad{$", "_x"], "groups": {"$^": [0, 1]}}
    axes = drawn(draw_state, made(layout, size=2))[0]
    axes.figure.draw_without_rendering()  # Mathematics this bad would raise.
    assert [text.get_text().strip() for text in axes.get_legend().texts] == [r"\$\bad{\$", "_x"]


def test_the_solver_plot_spans_the_run_and_whole_decades():
    history = {"t": np.zeros(2), "seconds": np.ones(2), "residual": np.array([4e-9, 4.00001e-9])}
    residual = drawn(draw_solver, dataclasses.replace(made(LAYOUTS["line"]), history=history))[-1]
    assert residual.get_ylim() == pytest.approx((1e-9, 1e-8), abs=0)
    assert residual.get_xlim()[1] >= 1
