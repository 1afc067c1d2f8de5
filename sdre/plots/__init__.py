"""Pictures of runs and studies. This package imports matplotlib, so it is imported late."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sdre.plots.animation import write_animation
from sdre.plots.drawing import WIDTH, save_figure, title_of
from sdre.plots.fonts import add_fallback_fonts
from sdre.plots.histories import draw_cost, draw_solver
from sdre.plots.states import Strip, draw_strips, error_strips, strips_of
from sdre.records import Record
from solvers.support.warning import WarningLog

_ROW_HEIGHT = 3.2
_TITLE_HEIGHT = 0.4


def plot_result(result: Record, solver: bool) -> Figure:
    """The panels in one pyplot figure, with the solver's only if it is asked for."""
    from sdre.files.notebook import new_figure

    with WarningLog():  # A missing font is said once.
        panels = [panel for name, panel in _panels(result).items() if solver or name != "solver"]
        strips = [strip for panel in panels for strip in panel]
        figure = new_figure((WIDTH, 0.9 * sum(height for height, _ in strips)))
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
    """The strips of each panel that has something to show, by the name of its file."""
    panels = {"state": strips_of(result, "y") + error_strips(result)}
    if np.isfinite(result.u[:, 0]).any():
        panels["control"] = strips_of(result, "u")
    panels["cost"] = [(_ROW_HEIGHT, partial(draw_cost, result=result))]
    if solves := len(result.history.get("t", ())):
        height = _ROW_HEIGHT if solves > 1 else _TITLE_HEIGHT
        panels["solver"] = [(height, partial(draw_solver, result=result))]
    return panels
