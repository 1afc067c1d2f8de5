"""Pictures of runs and studies. This package imports matplotlib, so it is imported late."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from sdre.plots.animation import write_animation
from sdre.plots.drawing import WIDTH, save_figure, title_of
from sdre.plots.fonts import add_fallback_fonts
from sdre.plots.histories import draw_cost, draw_solver
from sdre.plots.states import Strip, draw_strips, strips_of
from sdre.records import Record
from solvers.support.warning import WarningLog

_ROW_HEIGHT = 3.2
_TITLE_HEIGHT = 0.4


def plot_result(result: Record) -> Figure:
    """All the panels in one figure, known to pyplot so that `plt.show()` and notebooks show it."""
    from matplotlib import pyplot

    with WarningLog():  # A missing font is said once.
        strips = [strip for panel in _panels(result).values() for strip in panel]
        size = (WIDTH, 0.9 * sum(height for height, _ in strips))
        figure = pyplot.figure(figsize=size, layout="constrained")
        figure.suptitle(title_of(result))
        draw_strips(figure, strips)
    add_fallback_fonts(figure)
    return figure


def write_pictures(result: Record, folder: Path, *, plots: bool, animate: bool) -> None:
    """Write a PNG file for each panel, and the GIF. No window or backend is involved."""
    with WarningLog():
        for name, strips in _panels(result).items() if plots else ():
            size = (WIDTH, _TITLE_HEIGHT + sum(height for height, _ in strips))
            figure = Figure(figsize=size, layout="constrained")
            figure.suptitle(title_of(result))
            draw_strips(figure, strips)
            save_figure(figure, folder / f"{name}.png")
        if animate:
            write_animation(result, folder / "animation.gif")


def _panels(result: Record) -> dict[str, list[Strip]]:
    """The strips of each panel, by the name of its file."""
    return {
        "state": strips_of(result, "y"),
        "control": strips_of(result, "u"),
        "cost": [(_ROW_HEIGHT, partial(draw_cost, result=result))],
        "solver": [(_ROW_HEIGHT, partial(draw_solver, result=result))],
    }
