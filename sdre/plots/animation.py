"""A GIF of the state in time, the controlled run beside the others."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdre.files.output import replacing
from sdre.plots.drawing import (
    MAX_POINTS,
    RUN_COLOURS,
    WIDTH,
    colour_scale,
    grid_image,
    heading,
    runs_of,
    thin,
    thinned,
    title_of,
    value_range,
)
from sdre.plots.states import names_of
from sdre.records import Record

_MAX_FRAMES = 51
_FRAMES_PER_SECOND = 10
Painter = Callable[[np.ndarray], object]  # Shows one frame's values.


def write_animation(result: Record, path: Path) -> None:
    """Write the GIF. A run that stopped early stays at its last state."""
    runs = runs_of(result)
    times = result.t[thin(len(result.t), _MAX_FRAMES)]
    films = [
        np.array([_frame(run.y[:, np.abs(run.t - t).argmin()], result) for t in times])
        for run in runs.values()
    ]
    figure = Figure(figsize=(WIDTH, 4), layout="constrained")
    row = figure.subplots(1, len(runs), squeeze=False, sharex=True, sharey=True)[0]
    stage = {"grid": _images, "agents": _phase_plane}.get(result.layout["kind"], _profiles)
    painters = stage(dict(zip(runs, row, strict=True)), films, result)
    for axes, (name, run) in zip(row, runs.items(), strict=True):
        axes.set_title(heading(name, run))
    figure.suptitle(title_of(result))
    clock = figure.text(0.01, 0.98, "", va="top", fontsize="large")
    # The layout is most of the cost of a frame, and would jitter if it were redone.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    writer = PillowWriter(fps=_FRAMES_PER_SECOND)
    with replacing(path) as temporary, writer.saving(figure, temporary, dpi=80):
        for index, time in enumerate(times):
            clock.set_text(f"t = {time:.3g}")
            for paint, film in zip(painters, films, strict=True):
                paint(film[index])
            writer.grab_frame()


def _frame(y: np.ndarray, result: Record) -> np.ndarray:
    if result.layout["kind"] == "grid":
        return grid_image(y, result.layout["shape"])
    if result.layout["kind"] == "agents":
        return y.reshape(2, -1)[:, thin(len(y) // 2, MAX_POINTS)]
    return y[thin(len(y), MAX_POINTS)]


def _images(panels: dict[str, Axes], films: list[np.ndarray], result: Record) -> list[Painter]:
    scale, extend = colour_scale(films)
    images = [
        axes.imshow(films[0][0], origin="lower", extent=result.layout["extent"], **scale)
        for axes in panels.values()
    ]
    images[0].axes.figure.colorbar(images[0], ax=list(panels.values()), extend=extend)
    return [image.set_data for image in images]


def _phase_plane(panels: dict[str, Axes], films: list[np.ndarray], result: Record) -> list[Painter]:
    xlim, ylim = (_padded([film[:, part] for film in films]) for part in (0, 1))
    label = thinned("position", len(result.y) // 2, MAX_POINTS)
    painters: list[Painter] = []
    for name, axes in panels.items():
        axes.set(xlim=xlim, ylim=ylim, xlabel=label, ylabel="velocity")
        painters.append(axes.plot([], [], ".", color=RUN_COLOURS[name])[0].set_data)
    return painters


def _profiles(panels: dict[str, Axes], films: list[np.ndarray], result: Record) -> list[Painter]:
    size, is_line = len(result.y), result.layout["kind"] == "line"
    x = np.interp(thin(size, MAX_POINTS), [0, size - 1], result.layout.get("extent", [0, size - 1]))
    painters: list[Painter] = []
    for name, axes in panels.items():
        axes.axhline(0, color="0.8", linewidth=1)
        (line,) = axes.plot(x, films[0][0], "-" if is_line else "o", color=RUN_COLOURS[name])
        axes.set(ylim=_padded(films), xlabel=thinned("x" if is_line else "state", size, MAX_POINTS))
        if not is_line and (names := names_of(result, "state")):
            axes.set_xticks(x, names, rotation=30, ha="right")
            axes.set(xlim=(-0.5, size - 0.5), xlabel="")
        painters.append(line.set_ydata)
    return painters


def _padded(groups: list[np.ndarray]) -> tuple[float, float]:
    low, high = value_range(groups)
    return low - 0.05 * (high - low), high + 0.05 * (high - low)
