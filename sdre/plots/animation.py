"""A GIF of the state in time, the controlled run beside the others."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdre.files.output import replacing
from sdre.plots.drawing import (
    RUN_STYLES,
    WIDTH,
    colour_scale,
    names_of,
    series_of,
    size_of,
    target_of,
    title_of,
    value_range,
)
from sdre.plots.fields import KINDS, Block, Surface, field_blocks
from sdre.plots.fonts import add_fallback_fonts
from sdre.plots.signals import MAX_AXES
from sdre.plots.thinning import MAX_POINTS, pooled, thin, thinned
from sdre.records import Record

_MAX_FRAMES = 51
_FRAMES_PER_SECOND = 10
Track = tuple[Callable[[np.ndarray], object], np.ndarray]  # What shows a frame, and the frames.


def write_animation(result: Record, path: Path) -> None:
    """Write the GIF. A run that stopped early stays at its last state."""
    kind, series = result.layout["kind"], series_of(result, "y")
    blocks = field_blocks(result, series, "y") if kind in KINDS else [Block("state", series)]
    times = result.t[thin(len(result.t), _MAX_FRAMES)]
    # A row for each field, with its errors beside it.
    fields = len(result.layout.get("fields", [""]))
    widths = [0.3 + len(block.series) for block in blocks[: len(blocks) // fields]]
    size = (min(max(7, 3.4 * sum(widths)), 1.4 * WIDTH), 1.2 + 2.9 * fields)
    figure = Figure(figsize=size, layout="constrained")
    set_up = {"grid": _surfaces, "mesh": _surfaces, "agents": _phase_plane}.get(kind, _profiles)
    tracks = []
    strips = figure.subfigures(fields, len(widths), squeeze=False, width_ratios=widths).flat
    for strip, block in zip(strips, blocks, strict=True):
        row = strip.subplots(1, len(block.series), squeeze=False, sharex=True, sharey=True)[0]
        tracks += set_up(row, block, times, result)
        for axes, title in zip(row, block.series, strict=True):
            axes.set_title(title.replace(" (", "\n("))
    figure.suptitle(title_of(result))
    clock = figure.supxlabel("t = 0")
    add_fallback_fonts(figure)
    # The layout is most of the cost of a frame, and would jitter if it were redone.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    writer = PillowWriter(fps=_FRAMES_PER_SECOND)
    with replacing(path) as temporary, writer.saving(figure, temporary, dpi=80):
        for index, time in enumerate(times):
            clock.set_text(f"t = {time:.3g}")
            for paint, film in tracks:
                paint(film[index])
            writer.grab_frame()


def _films(
    block: Block, times: np.ndarray, frame: Callable[[np.ndarray], np.ndarray]
) -> list[np.ndarray]:
    """The frames of each run, one for each of the times."""
    return [np.array([frame(block.at(title, t)[1]) for t in times]) for title in block.series]


def _surfaces(row: Sequence[Axes], block: Block, times: np.ndarray, result: Record) -> list[Track]:
    surface = Surface(result.layout)
    films = _films(block, times, surface.frame)
    scale, extend = colour_scale(films)
    shown = [surface.show(axes, films[0][0], scale) for axes in row]
    row[0].figure.colorbar(shown[0], ax=row, label=block.label, extend=extend, pad=0.02)
    return [(picture.set_array, film) for picture, film in zip(shown, films, strict=True)]


def _phase_plane(
    row: Sequence[Axes], block: Block, times: np.ndarray, result: Record
) -> list[Track]:
    size = size_of(result)
    films = _films(block, times, lambda y: y[:size].reshape(2, -1)[:, thin(size // 2, MAX_POINTS)])
    xlim, ylim = (_padded([film[:, part] for film in films]) for part in (0, 1))
    label = thinned("position", size // 2, MAX_POINTS)
    tracks: list[Track] = []
    for axes, title, film in zip(row, block.series, films, strict=True):
        axes.set(xlim=xlim, ylim=ylim, xlabel=label, ylabel="velocity")
        tracks.append((axes.plot([], [], ".", color=_colour(title))[0].set_data, film))
    return tracks


def _profiles(row: Sequence[Axes], block: Block, times: np.ndarray, result: Record) -> list[Track]:
    films = _films(block, times, lambda y: pooled(y, MAX_POINTS))
    size, is_line = len(next(iter(block.series.values()))[1]), result.layout["kind"] == "line"
    left, right = result.layout.get("extent", [0, size - 1])
    x = np.linspace(left, right, films[0].shape[1])
    is_named = not is_line and size <= MAX_AXES
    tracks: list[Track] = []
    for axes, title, film in zip(row, block.series, films, strict=True):
        axes.axhline(0, color="0.8", linewidth=1)
        (line,) = axes.plot(x, film[0], "-" if is_line else "o", color=_colour(title))
        axes.set(ylim=_padded(films), xlabel=thinned("x" if is_line else "state", size, MAX_POINTS))
        tracks.append((line.set_ydata, film))
        if is_named:
            axes.set_xticks(x, names_of(result, "y"), rotation=45, ha="right")
            axes.set(xlim=(-0.5, size - 0.5), xlabel="")
        if is_named and (target := target_of(result)) is not None:
            (marks,) = axes.plot(x[: len(target)], target[:, 0], "k_", markersize=14)
            tracks.append((marks.set_ydata, target.T[np.searchsorted(result.t, times)]))
    row[0].set_ylabel(block.label)
    return tracks


def _colour(title: str) -> str:
    return RUN_STYLES.get(title.partition(" (")[0], {}).get("color", "C3")


def _padded(groups: list[np.ndarray]) -> tuple[float, float]:
    low, high = value_range(groups)
    return low - 0.05 * (high - low), high + 0.05 * (high - low)
