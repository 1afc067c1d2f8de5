"""Fields on a line, a grid or a triangle mesh, one after the other if there are several."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import FigureBase
from matplotlib.tri import Triangulation

from sdre.plots.drawing import Series, colour_scale, literal, size_of, target_of
from sdre.plots.thinning import MAX_POINTS, MAX_SIDE, MAX_TIMES, pooled, thin, thinned
from sdre.records import Record

KINDS = ("line", "grid", "mesh")
# The closed loop settles early, so the snapshots crowd towards the start.
_SNAPSHOTS = (0.0, 0.1, 0.3, 1.0)
# A domain more slender than this is stretched to be seen.
_MOST_SLENDER = 5.0


class Block(NamedTuple):
    """What shares one colour bar: a field in every run, or its difference from something."""

    label: str
    series: Series
    minus: np.ndarray | None = None  # Subtracted when drawn, to save a copy of a large run.

    def at(self, title: str, time: float) -> tuple[float, np.ndarray]:
        """One run's sample nearest to a time, and its values."""
        t, values = self.series[title]
        index = np.abs(t - time).argmin()
        return t[index], values[:, index] - (0 if self.minus is None else self.minus[:, index])


def field_blocks(result: Record, series: Series, part: str) -> list[Block]:
    """The fields of the state ("y") or of the input ("u"); none if the input is not a field."""
    names = [literal(name) for name in result.layout.get("fields") or ["state"]]
    points = size_of(result) // len(names)
    if part == "u":
        labels = {points * len(names): [f"input to {name}" for name in names], points: ["input"]}
        names = labels.get(len(result.u), [])
    target = target_of(result)
    blocks = []
    for index, name in enumerate(names):
        rows = slice(index * points, (index + 1) * points)
        blocks.append(Block(name, {title: (t, y[rows]) for title, (t, y) in series.items()}))
        if part == "y" and target is not None and target.any():
            what = "set-point" if result.reference is None else "reference"
            error = {f"Error from the {what}": (result.t, result.y[rows])}
            blocks.append(Block(f"{name} − {what}", error, target[rows]))
        if part == "y" and result.estimate is not None:
            error = {"Estimate's error": (result.t, result.estimate[rows])}
            blocks.append(Block(f"estimate − {name}", error, result.y[rows]))
    return blocks


class Surface:
    """A grid or a mesh, on which to show the values of one field."""

    def __init__(self, layout: dict[str, Any]) -> None:
        self.layout, self.is_mesh = layout, layout["kind"] == "mesh"
        if self.is_mesh:
            x, y = np.transpose(layout["points"])
            self.mesh = Triangulation(x, y, layout["triangles"])
            width, height = np.ptp(x), np.ptp(y)
        else:
            width, height = np.abs(np.diff(layout["extent"])[::2])
        ratio = float(height / width) if width else math.inf
        self.is_to_scale = 1 / _MOST_SLENDER <= ratio <= _MOST_SLENDER
        self.height = min(max(ratio, 0.4), 1.4)  # Of a panel, over its width.

    def frame(self, values: np.ndarray) -> np.ndarray:
        """A thinned image, or a value at every point of the mesh: 0 at those that are no states."""
        if not self.is_mesh:
            return pooled(values.reshape(self.layout["shape"]), MAX_SIDE, MAX_SIDE)
        frame = np.zeros(len(self.mesh.x))
        frame[self.layout.get("nodes", slice(None))] = values
        return frame

    def show(self, axes: Axes, frame: np.ndarray, scale: dict[str, Any]) -> ScalarMappable:
        """Draw a frame, and return the picture."""
        picture: ScalarMappable
        if self.is_mesh:
            picture = axes.tripcolor(self.mesh, frame, shading="gouraud", rasterized=True, **scale)
            axes.add_collection(LineCollection(self._outline, colors="0.3", linewidths=0.7))
            axes.margins(0.01)
        else:
            picture = axes.imshow(frame, origin="lower", extent=self.layout["extent"], **scale)
        axes.locator_params(nbins=4)
        axes.set_aspect("equal" if self.is_to_scale else "auto")
        return picture

    @cached_property
    def _outline(self) -> list[np.ndarray]:
        """The boundary's edges. Without them, a field near zero is as white as a hole."""
        triangle, side = np.nonzero(self.mesh.neighbors < 0)
        ends = self.mesh.triangles[triangle[:, None], (side[:, None] + np.arange(2)) % 3]
        return list(np.stack([self.mesh.x[ends], self.mesh.y[ends]], axis=-1))


def draw_space_time(extent: list[float], block: Block, figure: FigureBase) -> None:
    """A field on a line, as one image over space and time for each run."""
    row = figure.subplots(1, len(block.series), squeeze=False, sharey=True)[0]
    size = len(next(iter(block.series.values()))[1])
    images = [
        pooled(values if block.minus is None else values - block.minus, MAX_POINTS, MAX_TIMES)
        for _, values in block.series.values()
    ]
    scale, extend = colour_scale(images)
    x = np.linspace(extent[0], extent[1], len(images[0]))
    for axes, (title, (t, _)), image in zip(row, block.series.items(), images, strict=True):
        mesh = axes.pcolormesh(t[thin(len(t), MAX_TIMES)], x, image, rasterized=True, **scale)
        axes.set(title=title.replace(" (", "\n("), xlabel="t")
    row[0].set_ylabel(thinned("x", size, MAX_POINTS))
    figure.colorbar(mesh, ax=row, label=block.label, extend=extend, pad=0.02)


def draw_snapshots(surface: Surface, block: Block, figure: FigureBase) -> None:
    """A field on a grid or a mesh, as a row of snapshots for each run."""
    shape = len(block.series), len(_SNAPSHOTS)
    panels = figure.subplots(*shape, squeeze=False, sharex=True, sharey=True)
    last = next(iter(block.series.values()))[0][-1]
    shots = [[block.at(title, share * last) for share in _SNAPSHOTS] for title in block.series]
    frames = [np.array([surface.frame(values) for _, values in row]) for row in shots]
    scale, extend = colour_scale(frames)
    for row, title, row_shots, row_frames in zip(panels, block.series, shots, frames, strict=True):
        for axes, (time, _), frame in zip(row, row_shots, row_frames, strict=True):
            picture = surface.show(axes, frame, scale)
            axes.set_title(f"t = {time:.3g}", fontsize="medium")
        row[0].set_ylabel(title.replace(" (", "\n(").replace(" the ", " the\n"))
    aspect = 14 * len(panels)
    figure.colorbar(
        picture, ax=panels, label=block.label, extend=extend, shrink=0.85, pad=0.02, aspect=aspect
    )
