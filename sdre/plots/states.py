"""The state and the control, drawn as the plant's layout asks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

from sdre.plots.drawing import WIDEST_SCALE, Series, series_of, size_of, target_of
from sdre.plots.fields import KINDS, Block, Surface, draw_snapshots, draw_space_time, field_blocks
from sdre.plots.signals import LIMIT, MAX_AXES, draw_errors, draw_signals, groups_of, signals_height
from sdre.plots.thinning import MAX_CURVES, largest_rows, outline, thinned
from sdre.records import Record

_CURVES_HEIGHT = 3.0
Strip = tuple[float, Callable[[FigureBase], object]]  # A height in inches, and what fills it.


def draw_strips(figure: FigureBase, strips: list[Strip]) -> None:
    """Fill a figure with the strips, from top to bottom."""
    cells = figure.add_gridspec(len(strips), 1, height_ratios=[height for height, _ in strips])
    for row, (_, draw) in enumerate(strips):
        draw(figure.add_subfigure(cells[row]) if len(strips) > 1 else figure)


def strips_of(result: Record, part: str) -> list[Strip]:
    """The state ("y") or the input ("u"): as fields, as named signals, or else as many curves."""
    layout, series, size = result.layout, series_of(result, part), size_of(result)
    if layout["kind"] in KINDS and (blocks := field_blocks(result, series, part)):
        strips = [_field(layout, block, is_alone=len(blocks) == 1) for block in blocks]
    elif (part == "u" or layout["kind"] == "states") and (groups := groups_of(result, part)):
        draw = partial(draw_signals, result=result, part=part, groups=groups)
        return [(signals_height(len(groups)), draw)]
    elif part == "u":
        return [_curves(series, slice(None), "input", result.limits)]
    else:
        halves = {"position": slice(size // 2), "velocity": slice(size // 2, size)}
        parts = halves if layout["kind"] == "agents" else {"state": slice(size)}
        strips = [_curves(series, rows, label) for label, rows in parts.items()]
        errors = {}
        if (target := target_of(result)) is not None and target.any():
            errors["State − target"] = (result.t, result.y[:size] - target)
        if result.estimate is not None:
            errors["Estimate − state"] = (result.t, result.estimate - result.y[:size])
        if errors:
            strips.append(_curves(errors, slice(None), "error"))
    if part == "y" and len(result.y) > size:
        strips.append(_curves(series, slice(size, None), "the plant's further states"))
    return strips


def error_strips(result: Record) -> list[Strip]:
    """The tracking error of named signals. Fields and many curves have theirs in `strips_of`."""
    target, groups = target_of(result), groups_of(result, "y")
    if result.layout["kind"] != "states" or not groups or target is None or not target.any():
        return []
    # The states that a true plant has beyond the model's have no target.
    groups = [(title, [row for row in rows if row < len(target)]) for title, rows in groups]
    groups = [(title, rows) for title, rows in groups if rows]
    return [(signals_height(len(groups)), partial(draw_errors, result=result, groups=groups))]


def _field(layout: dict[str, Any], block: Block, is_alone: bool) -> Strip:
    """Over space and time on a line, and otherwise as snapshots."""
    if layout["kind"] == "line":
        return 3.3 if is_alone else 2.5, partial(draw_space_time, layout["extent"], block)
    surface = Surface(layout)
    height = 0.3 + (0.35 + 1.9 * surface.height) * len(block.series)
    return height, partial(draw_snapshots, surface, block)


def _curves(series: Series, rows: slice, label: str, limits: np.ndarray | None = None) -> Strip:
    """Too many curves to name, with the runs side by side."""
    series = {title: (t, values[rows]) for title, (t, values) in series.items()}

    def draw(figure: FigureBase) -> None:
        peaks = [max(y.max(initial=0.0), -y.min(initial=0.0)) for _, y in series.values()]
        fit_one_scale = bool(max(peaks) <= WIDEST_SCALE * min(peaks))
        row = figure.subplots(1, len(series), squeeze=False, sharey=fit_one_scale)[0]
        for axes, (title, (t, values)) in zip(row, series.items(), strict=True):
            width, alpha = (0.5, 0.6) if len(values) > 10 else (1.5, 1.0)
            for index in largest_rows(values):
                curve = outline(t, values[index])
                axes.plot(*curve, marker="o" if len(t) == 1 else "", linewidth=width, alpha=alpha)
            axes.set_ylabel(thinned(label, len(values), MAX_CURVES))
            axes.grid(alpha=0.3)
            axes.set(title=title.replace(" (", "\n("), xlabel="t")
            low, high = axes.get_ylim()
            for limit in np.unique([] if limits is None else limits)[:MAX_AXES]:
                if low <= limit <= high:
                    axes.axhline(limit, **LIMIT)

    return _CURVES_HEIGHT, draw
