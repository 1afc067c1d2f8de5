"""The state and the control, drawn as the plant's layout asks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from sdre.plots.drawing import (
    MAX_CURVES,
    MAX_NAMED,
    MAX_POINTS,
    MAX_TIMES,
    WIDEST_SCALE,
    colour_scale,
    grid_image,
    heading,
    literal,
    runs_of,
    thin,
    thinned,
)
from sdre.records import Record

# The closed loop settles early, so the snapshots crowd towards the start.
_SNAPSHOTS = (0.0, 0.1, 0.3, 1.0)
Series = dict[str, tuple[np.ndarray, np.ndarray]]  # Times and values, by heading.


def draw_state(figure: FigureBase, result: Record) -> None:
    """The controlled state beside the runs that it is compared with."""
    series = {heading(name, run): (run.t, run.y) for name, run in runs_of(result).items()}
    kind = result.layout["kind"]
    if kind in _FIELDS:
        _FIELDS[kind](figure, series, result.layout, "state")
    elif kind == "agents":
        _flock(figure, series)
    else:
        _side_by_side(figure, series, "state", names_of(result, "state"), result.set_point)


def draw_control(figure: FigureBase, result: Record) -> None:
    """The input: as a field if there is one at every point, and otherwise as curves."""
    runs = {"Control": result, "Control by the fixed gain": result.baseline}
    series = {heading(name, run): (run.t, run.u) for name, run in runs.items() if run is not None}
    kind = result.layout["kind"]
    if kind in _FIELDS and len(result.u) == len(result.y):
        _FIELDS[kind](figure, series, result.layout, "input")
    else:
        _side_by_side(figure, series, "input", names_of(result, "input"))


def names_of(result: Record, what: str) -> list[str] | None:
    """Labels for the states or the inputs, or None if there are too many for a legend."""
    symbol, count = ("y", len(result.y)) if what == "state" else ("u", len(result.u))
    if count > MAX_NAMED:
        return None
    names = result.layout.get(f"{what}_names") or [f"{symbol}[{i}]" for i in range(count)]
    return [literal(name) for name in names]


def _side_by_side(
    figure: FigureBase,
    series: Series,
    label: str,
    names: Sequence[str] | None,
    targets: np.ndarray | None = None,
) -> None:
    sharey = _comparable(series)
    row = figure.subplots(1, len(series), squeeze=False, sharey=sharey)[0]
    for axes, (title, (t, values)) in zip(row, series.items(), strict=True):
        _curves(axes, t, values, label)
        axes.set(title=title, xlabel="t")
    if names:
        lines = list(row[0].lines)
        row[0].legend(lines, names, fontsize="small")
        for line, target in zip(lines, [] if targets is None else targets, strict=False):
            row[0].axhline(target, color=line.get_color(), linestyle=":", linewidth=1)


def _comparable(series: Series) -> bool:
    """Whether one vertical scale would show every run."""
    peaks = [
        max(values.max(initial=0.0), -values.min(initial=0.0)) for _, values in series.values()
    ]
    return bool(max(peaks) <= WIDEST_SCALE * min(peaks))


def _curves(axes: Axes, t: np.ndarray, values: np.ndarray, label: str) -> None:
    times = thin(len(t), MAX_TIMES)
    shown = values[np.ix_(thin(len(values), MAX_CURVES), times)]
    style: dict[str, Any] = {"linewidth": 0.5, "alpha": 0.6} if len(values) > MAX_NAMED else {}
    axes.plot(t[times], shown.T, marker="o" if len(t) == 1 else "", **style)
    axes.set_ylabel(thinned(label, len(values), MAX_CURVES))
    axes.grid(alpha=0.3)


def _flock(figure: FigureBase, series: Series) -> None:
    panels = figure.subplots(
        2, len(series), squeeze=False, sharex=True, sharey="row" if _comparable(series) else "none"
    )
    for (upper, lower), (title, (t, y)) in zip(panels.T, series.items(), strict=True):
        _curves(upper, t, y[: len(y) // 2], "position")
        _curves(lower, t, y[len(y) // 2 :], "velocity")
        upper.set_title(title)
        lower.set_xlabel("t")


def _space_time(figure: FigureBase, series: Series, layout: dict[str, Any], label: str) -> None:
    row = figure.subplots(1, len(series), squeeze=False, sharey=True)[0]
    size = len(next(iter(series.values()))[1])
    points = thin(size, MAX_POINTS)
    images = [values[np.ix_(points, thin(len(t), MAX_TIMES))] for t, values in series.values()]
    scale, extend = colour_scale(images)
    x = np.interp(points, [0, size - 1], layout["extent"])
    for axes, (title, (t, _)), image in zip(row, series.items(), images, strict=True):
        mesh = axes.pcolormesh(t[thin(len(t), MAX_TIMES)], x, image, rasterized=True, **scale)
        axes.set(title=title, xlabel="t")
    row[0].set_ylabel(thinned("x", size, MAX_POINTS))
    figure.colorbar(mesh, ax=row, label=label, extend=extend)


def _snapshots(figure: FigureBase, series: Series, layout: dict[str, Any], label: str) -> None:
    panels = figure.subplots(len(series), len(_SNAPSHOTS), squeeze=False, sharex=True, sharey=True)
    last = next(iter(series.values()))[0][-1]
    shots = [
        [
            (t[index], grid_image(values[:, index], layout["shape"]))
            for index in (np.abs(t - share * last).argmin() for share in _SNAPSHOTS)
        ]
        for t, values in series.values()
    ]
    scale, extend = colour_scale([np.array([image for _, image in row]) for row in shots])
    for row, title, row_shots in zip(panels, series, shots, strict=True):
        for axes, (time, image) in zip(row, row_shots, strict=True):
            drawn = axes.imshow(image, origin="lower", extent=layout["extent"], **scale)
            axes.set_title(f"t = {time:.3g}", fontsize="medium")
        row[0].set_ylabel(title.replace(" (", "\n("))
    figure.colorbar(drawn, ax=panels, label=label, extend=extend, shrink=0.85)


_FIELDS = {"line": _space_time, "grid": _snapshots}
