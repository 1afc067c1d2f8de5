"""What the pictures hold, read back from their axes."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import sdre
from sdre.plots import fonts, write_pictures
from sdre.plots.drawing import WIDTH, save_figure, title_of
from sdre.plots.histories import draw_cost
from sdre.plots.states import draw_strips, strips_of

# Old matplotlib calls names that pyparsing has since deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*deprecated - use")
T = np.linspace(0, 1, 5)
MESH = {"points": [[0, 0], [1, 0], [0, 1], [1, 1]], "triangles": [[0, 1, 2], [1, 3, 2]]}


def made(y, kind="states", u=None, t=T, layout=(), model="Plant", **fields):
    u = y[:1] if u is None else u
    layout = {"kind": kind, **dict(layout)}
    return sdre.Result(
        t=t, y=y, u=u, running_cost=t, layout=layout, model=model, solver="dense", **fields
    )


def ramps(count):
    return np.outer(np.arange(1.0, count + 1), 2 - T)


def draw_state(figure, result):
    draw_strips(figure, strips_of(result, "y"))


def draw_control(figure, result):
    draw_strips(figure, strips_of(result, "u"))


def drawn(draw, result):
    draw(figure := Figure(layout="constrained"), result)
    return figure


def curves(axes):
    return [list(line.get_ydata()) for line in axes.lines]


def test_twelve_states_have_an_axis_each_and_the_further_state_has_no_reference():
    y, names = ramps(13), list("abcdefghijkl")
    layout = {"state_names": names, "size": 12}
    result = made(y, layout=layout, reference=y[:12] + 1, estimate=y[:12] - 1)
    figure = drawn(draw_state, result)
    assert [axes.get_title() for axes in figure.axes] == [*names, "y[12]"]
    assert curves(figure.axes[4]) == [list(y[4]), list(y[4] + 1), list(y[4] - 1)]
    assert curves(figure.axes[12]) == [list(y[12])]
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["Controlled", "Reference", "Estimate"]


def test_a_group_shares_an_axis():
    figure = drawn(draw_state, made(ramps(3), layout={"groups": {"rates": [2, 0]}}))
    assert [axes.get_title() for axes in figure.axes] == ["rates", "y[1]"]
    assert curves(figure.axes[0]) == ramps(3)[[2, 0]].tolist()


def test_limits_are_drawn_or_named():
    limits = np.array([[0, -500], [np.inf, 500]])
    near, far = drawn(draw_control, made(ramps(2), u=ramps(2), limits=limits)).axes
    assert curves(near)[1:] == [[0, 0]] and near.get_ylim()[0] < 0
    assert far.get_ylim()[1] < 5 and far.get_title("right") == "limits −500, 500"


def test_a_run_that_blew_up_does_not_flatten_the_signal():
    result = made(ramps(1), uncontrolled=made(1e6 * ramps(1)), set_point=np.array([0.5]))
    assert drawn(draw_state, result).axes[0].get_ylim() == pytest.approx((0.5, 2), abs=0.1)


def test_peaks_between_the_samples_are_drawn_in_their_place():
    result = made(ramps(2), peaks=np.array([[0.1], [9], [8], [-7]]))
    line = drawn(draw_state, result).axes[1].lines[0]
    assert line.get_xydata()[:3].tolist() == [[0, 4], [0.1, 8], [0.25, 3.5]]
    assert drawn(draw_control, result).axes[0].get_ylim()[0] < -7


@pytest.mark.parametrize(("kind", "size"), [("states", 1), ("states", 300), ("line", 2100)])
@pytest.mark.parametrize("level", [0, 300])
def test_thinning_keeps_the_extremes(kind, size, level):
    y = np.zeros((size, 2001))
    y[size // 3, 1001], y[size // 3, 1503] = 5, -3
    result = made(level + y, kind, t=np.arange(2001.0), layout={"extent": [0, 1]})
    axes = drawn(draw_state, result).axes[0]
    shown = axes.collections[0].get_array() if kind == "line" else np.array(curves(axes))
    assert (shown.min(), shown.max(), shown.shape[1]) == (level - 3, level + 5, 1000)


def test_a_held_input_is_drawn_as_steps():
    figure = drawn(draw_control, made(ramps(1), u=np.array([[1.0, 1, 3, 3, 2], [1, 2, 3, 3, 3]])))
    assert [axes.lines[0].get_drawstyle() for axes in figure.axes] == ["steps-post", "default"]


def test_an_angle_that_settles_a_turn_away_has_arrived():
    result = made(math.tau - 0.1 * (1 - T[None]), layout={"angles": [0]})
    assert curves(drawn(draw_state, result).axes[0])[1] == [math.tau] * 5
    assert curves(drawn(draw_cost, result).axes[0])[0] == pytest.approx(0.1 * (1 - T))


def test_a_mesh_has_zero_at_its_dirichlet_nodes_and_a_row_for_each_field_and_error():
    layout = MESH | {"nodes": [3, 1], "fields": ["v", "w"], "size": 4}
    figure = drawn(draw_state, made(ramps(5), "mesh", layout=layout, estimate=1.5 * ramps(4)))
    starts = [axes for axes in figure.axes if axes.get_title() == "t = 0" and axes.get_ylabel()]
    shown = [list(axes.collections[0].get_array()) for axes in starts]
    assert shown == [[0, 4, 0, 2], [0, 2, 0, 1], [0, 8, 0, 6], [0, 4, 0, 3]]
    bars = [axes.get_ylabel() for axes in figure.axes if axes.get_label() == "<colorbar>"]
    assert bars == ["v", "estimate − v", "w", "estimate − w"]
    assert curves(figure.axes[-1]) == [list(ramps(5)[4])]


def test_fields_on_a_line_have_scales_of_their_own_and_the_input_is_one_field():
    y = np.vstack([ramps(3), 300 + ramps(3)])
    result = made(y, "line", u=ramps(3), layout={"extent": [0, 1], "fields": ["c", "T"]})
    panels = [axes for axes in drawn(draw_state, result).axes if axes.get_xlabel() == "t"]
    assert [axes.collections[0].get_clim() for axes in panels] == [(-6, 6), (301, 306)]
    assert np.array_equal(drawn(draw_control, result).axes[0].collections[0].get_array(), ramps(3))


def test_the_longest_title_fits():
    figure = Figure(figsize=(WIDTH, 2))
    title = figure.suptitle(title_of(made(ramps(12), model="W" * 80, cause="stopped")))
    figure.draw_without_rendering()
    assert title.get_window_extent().width < figure.bbox.width


def test_a_name_is_drawn_in_whichever_font_has_it(tmp_path):
    # matplotlib ships this letter, but not in its usual font. It would warn of a missing glyph.
    figure = drawn(draw_state, made(ramps(1), layout={"state_names": ["Δ𝒜"]}))
    save_figure(figure, tmp_path / "state.png")
    assert figure.axes[0].get_title() == "Δ𝒜"


def test_a_name_that_no_font_has_is_said_once(tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_fonts", list)
    monkeypatch.setattr(fonts, "_family_for", fonts._family_for.__wrapped__)
    result = made(ramps(2), layout={"state_names": ["速度", "位置"]})
    with pytest.warns(sdre.SdreWarning, match="no font.*速度.*Noto") as caught:
        write_pictures(result, tmp_path, plots=True, animate=False)
    assert [warning.category for warning in caught].count(sdre.SdreWarning) == 1
