"""Pictures of runs and studies. This package imports matplotlib, so it is imported late."""

from pathlib import Path

from matplotlib.figure import Figure

from sdre.plots.animation import write_animation
from sdre.plots.drawing import WIDTH, save_figure, title_of
from sdre.plots.histories import draw_cost, draw_solver
from sdre.plots.states import draw_control, draw_state
from sdre.records import Record

_ROW_HEIGHT = 3.2
_PANELS = {"state": draw_state, "control": draw_control, "cost": draw_cost, "solver": draw_solver}


def plot_result(result: Record) -> Figure:
    """All the panels in one figure, known to pyplot so that `plt.show()` and notebooks show it."""
    from matplotlib import pyplot

    heights = [_height(name, result) for name in _PANELS]
    figure = pyplot.figure(figsize=(WIDTH, 0.8 * sum(heights)), layout="constrained")
    figure.suptitle(title_of(result))
    cells = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    for row, draw in enumerate(_PANELS.values()):
        draw(figure.add_subfigure(cells[row]), result)
    return figure


def write_pictures(result: Record, folder: Path, *, plots: bool, animate: bool) -> None:
    """Write a PNG file for each panel, and the GIF. No window or backend is involved."""
    for name, draw in _PANELS.items() if plots else ():
        figure = Figure(figsize=(WIDTH, _height(name, result)), layout="constrained")
        figure.suptitle(title_of(result))
        draw(figure, result)
        save_figure(figure, folder / f"{name}.png")
    if animate:
        write_animation(result, folder / "animation.gif")


def _height(name: str, result: Record) -> float:
    runs = 1 + (result.uncontrolled is not None) + (result.baseline is not None)
    rows = {"agents": 1.8, "grid": 0.2 + 0.75 * runs}.get(result.layout["kind"], 1.15)
    return _ROW_HEIGHT * (rows if name == "state" else 1)
