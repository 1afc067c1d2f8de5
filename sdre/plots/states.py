"""The state and the control, drawn as the plant's layout asks."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from sdre.plots.drawing import WIDEST_SCALE, Series, series_of, size_of, target_of
from sdre.plots.fields import KINDS, block_heights, draw_block, field_blocks
from sdre.plots.signals import LIMIT, MAX_AXES, draw_signals, groups_of, signals_height
from sdre.plots.thinning import MAX_CURVES, largest_rows, outline, thinned
from sdre.records import Record

_CURVES_HEIGHT = 3.0
Strip = tuple[float, Callable[[FigureBase], object]]  # A height in inches, and what fills it.


def draw_state(figure: FigureBase, result: Record) -> None:
    """The controlled state, with its target, its estimate and the runs it is compared with."""
    _stack(figure, _strips(result, "y"))


def draw_control(figure: FigureBase, result: Record) -> None:
    """The input: as a field if there is one at every point, and otherwise as curves."""
    _stack(figure, _strips(result, "u"))


def height_of(result: Record, part: str) -> float:
    """The height, in inches, that the state ("y") or the input ("u") needs."""
    return sum(height for height, _ in _strips(result, part))


def _stack(figure: FigureBase, strips: list[Strip]) -> None:
    cells = figure.add_gridspec(len(strips), 1, height_ratios=[height for height, _ in strips])
    for row, (_, draw) in enumerate(strips):
        draw(figure.add_subfigure(cells[row]) if len(strips) > 1 else figure)


def _strips(result: Record, part: str) -> list[Strip]:
    layout, series, size = result.layout, series_of(result, part), size_of(result)
    strips: list[Strip]
    if layout["kind"] in KINDS and (blocks := field_blocks(result, series, part)):
        draws = [partial(draw_block, layout=layout, block=block) for block in blocks]
        strips = list(zip(block_heights(layout, blocks), draws, strict=True))
    elif (part == "u" or layout["kind"] == "states") and (groups := groups_of(result, part)):
        draw = partial(draw_signals, result=result, part=part, groups=groups)
        return [(signals_height(len(groups)), draw)]
    elif part == "u":
        return [_bundle(series, slice(None), "input", result.limits)]
    else:
        halves = {"position": slice(size // 2), "velocity": slice(size // 2, size)}
        parts = halves if layout["kind"] == "agents" else {"state": slice(size)}
        strips = [_bundle(series, rows, label) for label, rows in parts.items()]
        if errors := _errors(result):
            strips.append(_bundle(errors, slice(None), "error"))
    if part == "y" and len(result.y) > size:
        strips.append(_bundle(series, slice(size, None), "the plant's further states"))
    return strips


def _errors(result: Record) -> Series:
    y, errors = result.y[: size_of(result)], {}
    if (target := target_of(result)) is not None and target.any():
        errors["State − target"] = (result.t, y - target)
    if result.estimate is not None:
        errors["Estimate − state"] = (result.t, result.estimate - y)
    return errors


def _bundle(series: Series, rows: slice, label: str, limits: np.ndarray | None = None) -> Strip:
    """Too many curves to name, with the runs side by side."""
    series = {title: (t, values[rows]) for title, (t, values) in series.items()}

    def draw(figure: FigureBase) -> None:
        row = figure.subplots(1, len(series), squeeze=False, sharey=_comparable(series))[0]
        for axes, (title, (t, values)) in zip(row, series.items(), strict=True):
            _curves(axes, t, values, label)
            axes.set(title=title.replace(" (", "\n("), xlabel="t")
            low, high = axes.get_ylim()
            for limit in np.unique([] if limits is None else limits)[:MAX_AXES]:
                if low <= limit <= high:
                    axes.axhline(limit, **LIMIT)

    return _CURVES_HEIGHT, draw


def _comparable(series: Series) -> bool:
    """Whether one vertical scale would show every run."""
    peaks = [
        max(values.max(initial=0.0), -values.min(initial=0.0)) for _, values in series.values()
    ]
    return bool(max(peaks) <= WIDEST_SCALE * min(peaks))


def _curves(axes: Axes, t: np.ndarray, values: np.ndarray, label: str) -> None:
    width, alpha = (0.5, 0.6) if len(values) > 10 else (1.5, 1.0)
    for row in largest_rows(values):
        curve = outline(t, values[row])
        axes.plot(*curve, marker="o" if len(t) == 1 else "", linewidth=width, alpha=alpha)
    axes.set_ylabel(thinned(label, len(values), MAX_CURVES))
    axes.grid(alpha=0.3)
