"""The cost and the time per control across the cases of a study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from sdre.files.tables import is_number
from sdre.plots.drawing import MAX_NAMED, WIDTH, literal
from sdre.plots.fonts import add_fallback_fonts

_HEIGHT = 3.8
_QUANTITIES = {"cost": "Cost", "seconds_per_control": "Seconds per control"}
_MARKERS = "osD^v<>"
_LOG_RATIO = 4.0
_MAX_TICKS = 12


def draw_study(
    figure: Figure, keys: Sequence[str], rows: Sequence[dict[str, Any]], seed_key: str
) -> Figure:
    """Plot against the first key, with a curve for each combination of the others.

    The seeds of an ensemble are dots at the same place, unless nothing else varies.
    """
    figure.set(figwidth=WIDTH, figheight=_HEIGHT, layout_engine="constrained")
    across, *others = [key for key in keys if key != seed_key] or keys
    values = list({literal(row[across]): row[across] for row in rows}.values())
    labels = [literal(value) for value in values]
    numeric = all(is_number(value) and np.isfinite(value) for value in values)
    places = dict(zip(labels, values if numeric else range(len(values)), strict=True))
    curves: dict[str, list[dict[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: places[literal(row[across])]):
        if row["complete"]:
            name = ", ".join(_label(key, row[key]) for key in others)
            curves.setdefault(name, []).append(row)
    panels = figure.subplots(1, len(_QUANTITIES))
    for axes, (quantity, title) in zip(panels, _QUANTITIES.items(), strict=True):
        for index, (name, members) in enumerate(curves.items()):
            axes.plot(
                [places[literal(row[across])] for row in members],
                [row[quantity] for row in members],
                marker=_MARKERS[index % len(_MARKERS)],
                fillstyle="none",  # Backends that agree lie on top of each other.
                linestyle="-" if numeric and seed_key not in keys else "",
                label=name,
            )
        axes.set(title=title, xlabel=literal(across))
        _scale(axes, places, numeric and across != seed_key, numeric)
    if others and 0 < len(curves) <= MAX_NAMED:
        panels[-1].legend(fontsize="small")
    add_fallback_fonts(figure)
    return figure


def _label(key: str, value: object) -> str:
    return literal(value) if key.endswith(".name") else f"{literal(key)} = {literal(value)}"


def _scale(axes: Axes, places: dict[str, float], may_be_log: bool, numeric: bool) -> None:
    axes.grid(alpha=0.3)
    heights = [float(y) for line in axes.lines for y in np.asarray(line.get_ydata(), float)]
    if _is_wide(heights):
        axes.set_yscale("log")
    elif heights:
        axes.ticklabel_format(axis="y", useOffset=False)
        # Costs that agree to the integrator's tolerance should not be drawn far apart.
        middle = float(np.mean(heights))
        if max(heights) - min(heights) < 1e-3 * middle:
            axes.set_ylim(0.999 * middle, 1.001 * middle)
    if may_be_log and _is_wide(list(places.values())):
        axes.set_xscale("log")
    if not numeric:
        axes.set_xticks(list(places.values()), list(places), rotation=20, ha="right")
        axes.set_xlim(-0.5, len(places) - 0.5)
    elif len(places) <= _MAX_TICKS:
        axes.set_xticks(list(places.values()), [f"{value:.7g}" for value in places.values()])
        axes.xaxis.set_minor_formatter(NullFormatter())


def _is_wide(values: Sequence[float]) -> bool:
    return bool(values) and max(values) >= _LOG_RATIO * min(values) > 0
