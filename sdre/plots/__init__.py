"""Pictures of runs and studies. This package imports matplotlib, so it is imported late."""

from pathlib import Path

from matplotlib.figure import Figure

from sdre.plots.animation import write_animation
from sdre.plots.drawing import WIDTH, save_figure, title_of
from sdre.plots.fonts import add_fallback_fonts
from sdre.plots.histories import draw_cost, draw_solver
from sdre.plots.states import draw_control, draw_state, height_of
from sdre.records import Record
from solvers.support.warning import WarningLog

_ROW_HEIGHT = 3.2
_TITLE_HEIGHT = 0.4
_PANELS = {"state": draw_state, "control": draw_control, "cost": draw_cost, "solver": draw_solver}


def plot_result(result: Record) -> Figure:
    """All the panels in one figure, known to pyplot so that `plt.show()` and notebooks show it."""
    from matplotlib import pyplot

    with WarningLog():  # A missing font is said once.
        heights = [_height(name, result) for name in _PANELS]
        figure = pyplot.figure(figsize=(WIDTH, 0.9 * sum(heights)), layout="constrained")
        figure.suptitle(title_of(result))
        cells = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        for row, draw in enumerate(_PANELS.values()):
            draw(figure.add_subfigure(cells[row]), result)
    add_fallback_fonts(figure)
    return figure


def write_pictures(result: Record, folder: Path, *, plots: bool, animate: bool) -> None:
    """Write a PNG file for each panel, and the GIF. No window or backend is involved."""
    with WarningLog():
        for name, draw in _PANELS.items() if plots else ():
            size = (WIDTH, _TITLE_HEIGHT + _height(name, result))
            figure = Figure(figsize=size, layout="constrained")
            figure.suptitle(title_of(result))
            draw(figure, result)
            save_figure(figure, folder / f"{name}.png")
        if animate:
            write_animation(result, folder / "animation.gif")


def _height(name: str, result: Record) -> float:
    part = {"state": "y", "control": "u"}.get(name)
    return height_of(result, part) if part else _ROW_HEIGHT
