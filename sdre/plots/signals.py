"""A few states or inputs: one axis for each, or for each group, with all the runs on it."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from sdre.plots.drawing import RUN_STYLES, heading, literal, names_of, runs_of, target_of
from sdre.plots.thinning import outline, with_peaks
from sdre.records import Record, wrapped

MAX_AXES = 24
_MAX_ALIKE = 8
_ROW_HEIGHT = 1.6
# A comparison or a limit further off than so many spans of the signal would flatten it.
_WIDEST_MARGIN = 3.0
_TARGET = {"color": "0.15", "linestyle": "--", "linewidth": 1.0, "zorder": 4}
_ESTIMATE = {"color": "C3", "linestyle": ":", "linewidth": 2.2, "zorder": 4.5}
LIMIT: dict[str, Any] = {"color": "C3", "linestyle": (0, (6, 3)), "linewidth": 1.0}
Groups = list[tuple[str | None, list[int]]]  # The title and the rows of each axis.


class Trace(NamedTuple):
    """One entry of the legend: a row of values for each signal, or for the first few."""

    label: str
    t: np.ndarray
    values: np.ndarray
    style: dict[str, Any]
    sets_scale: bool = True


def groups_of(result: Record, part: str) -> Groups | None:
    """The title and the rows of each axis, or None if there would be too many axes."""
    named = result.layout.get("groups", {}) if part == "y" else {}
    groups: Groups = list(named.items())
    grouped = {row for _, rows in groups for row in rows}
    count = len(getattr(result, part))
    # The unnamed inputs of a field or a flock are all of a kind, and are better seen together.
    are_alike = result.layout["kind"] != "states" and "input_names" not in result.layout
    if len(groups) + count - len(grouped) > (_MAX_ALIKE if are_alike else MAX_AXES):
        return None
    return groups + [(None, [row]) for row in range(count) if row not in grouped]


def signals_height(count: int) -> float:
    """The height, in inches, that so many axes need."""
    return max(3.2, 0.9 + _ROW_HEIGHT * _grid(count)[0])


def draw_signals(figure: FigureBase, result: Record, part: str, groups: Groups) -> None:
    """Draw the states (`part` is "y") or the inputs ("u")."""
    limits = result.limits if part == "u" else None
    _draw_axes(figure, _traces(result, part), names_of(result, part), groups, limits)


def draw_errors(figure: FigureBase, result: Record, groups: Groups) -> None:
    """Draw each state less its target. A group keeps its members' names."""
    target, traces = target_of(result), []
    assert target is not None
    for name, run in runs_of(result).items():
        if run is result.uncontrolled:  # It follows nothing, so it would only cross the axis.
            continue
        if result.reference is None:
            t, y = with_peaks(run, "y")
            error = y[: len(target)] - target[:, :1]
        else:  # A moving target is known at the controlled run's samples alone.
            t, own, shared = np.intersect1d(run.t, result.t, return_indices=True)
            error = run.y[: len(target), own] - target[:, shared]
        for row in result.layout.get("angles", ()):
            error[row] = wrapped(error[row])
        traces.append(Trace(heading(name, run), t, error, RUN_STYLES[name], run is result))
    names = names_of(result, "y")
    _draw_axes(figure, traces, names, groups, None, "Tracking error: ")


def _draw_axes(
    figure: FigureBase,
    traces: list[Trace],
    names: list[str],
    groups: Groups,
    limits: np.ndarray | None,
    prefix: str = "",
) -> None:
    rows, columns = _grid(len(groups))
    first = None
    legend: dict[str, dict[str, Any]] = {}
    for index, (title, members) in enumerate(groups):
        axes = figure.add_subplot(rows, columns, index + 1, sharex=first)
        first = first or axes
        legend |= _draw_group(axes, traces, {row: names[row] for row in members})
        axes.set_title(prefix + (literal(title) if title else names[members[0]]), fontsize="medium")
        if limits is not None:
            legend |= _draw_limits(axes, limits[:, members[0]])
        if index + columns < len(groups):
            axes.tick_params(labelbottom=False)
        else:
            axes.set_xlabel("t")
    if len(legend) > 1:
        if any(len(members) > 1 for _, members in groups):  # There, colours tell the states apart.
            legend = {label: style | {"color": "0.15"} for label, style in legend.items()}
        handles = [Line2D([], [], **style) for style in legend.values()]
        columns = len(legend) if sum(map(len, legend)) < 75 else 3
        figure.legend(handles, legend, loc="outside lower center", ncols=columns, frameon=False)


def _grid(count: int) -> tuple[int, int]:
    columns = 1 if count <= 3 else 2 if count <= 8 else 3
    return math.ceil(count / columns), columns


def _traces(result: Record, part: str) -> list[Trace]:
    traces = [
        Trace(heading(name, run), *with_peaks(run, part), RUN_STYLES[name], run is result)
        for name, run in runs_of(result).items()
    ]
    if part == "y" and (target := target_of(result)) is not None:
        label = "Set-point" if result.reference is None else "Reference"
        traces.append(Trace(label, result.t, _on_the_same_turn(target, result), _TARGET))
    if part == "y" and result.estimate is not None:
        estimate = _on_the_same_turn(result.estimate, result)
        traces.append(Trace("Estimate", result.t, estimate, _ESTIMATE))
    return traces


def _on_the_same_turn(values: np.ndarray, result: Record) -> np.ndarray:
    """Angles moved by whole turns, to end beside the state that has settled on them."""
    values = values.copy()
    for row in result.layout.get("angles", ()):
        values[row] += math.tau * np.round((result.y[row, -1] - values[row, -1]) / math.tau)
    return values


def _draw_group(
    axes: Axes, traces: list[Trace], names: dict[int, str]
) -> dict[str, dict[str, Any]]:
    """Draw some rows of every trace, and return the styles of those that had any."""
    legend, own, estimates = {}, [], []
    lines: dict[bool, list[np.ndarray]] = {True: [], False: []}
    for trace in traces:
        for number, row in enumerate(names):
            if row < len(trace.values):
                style = dict(trace.style, color=f"C{number}") if len(names) > 1 else trace.style
                t, values = outline(trace.t, trace.values[row])
                style = style | {"drawstyle": "steps-post" if _is_held(values) else "default"}
                own += axes.plot(t, values, marker="o" if len(t) == 1 else "", **style)
                if trace.style is _ESTIMATE:
                    estimates.append(values[np.isfinite(values)])
                else:
                    lines[trace.sets_scale].append(values[np.isfinite(values)])
                legend[trace.label] = trace.style
    signal = np.concatenate(lines[True])
    settled = [_after_spike(values, signal) for values in estimates]
    _set_scale(axes, np.concatenate([signal, *settled]), lines[False])
    if any(len(rest) < len(values) for rest, values in zip(settled, estimates, strict=True)):
        farthest = max(np.concatenate(estimates), key=lambda value: abs(value - signal.mean()))
        text = f"estimate reaches {farthest:.3g}".replace("-", "−")
        axes.set_title(text, loc="right", fontsize="small", color=_ESTIMATE["color"])
    axes.grid(alpha=0.3)
    axes.margins(x=0)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))
    if len(names) > 1:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.2 * (high - low) * math.ceil(len(names) / 4))  # For the legend.
        compact: dict[str, Any] = {"fontsize": "small", "handlelength": 1, "columnspacing": 1}
        axes.legend(own[: len(names)], names.values(), loc="upper right", ncols=4, **compact)
    return legend


def _is_held(values: np.ndarray) -> bool:
    """Whether it only jumps between levels, so that a slope would show each jump too early."""
    changes = np.diff(values) != 0
    return len(changes) > 2 and not np.any(changes[1:] & changes[:-1])


def _after_spike(estimate: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """An estimate without the spike that it starts with. An error that lasts is left in."""
    if not (signal.size and np.ptp(signal)):
        return estimate
    spans = np.abs(estimate - estimate.clip(signal.min(), signal.max())) / np.ptp(signal)
    early = spans[: len(spans) // 2]
    if not early.max(initial=0.0) > max(1.0, 2 * spans[len(early) :].max(initial=0.0)):
        return estimate
    return estimate[np.flatnonzero(early)[-1] + 1 :]


def _set_scale(axes: Axes, signal: np.ndarray, others: list[np.ndarray]) -> None:
    """Show the signal, and as many of the others whole as leave it legible."""
    if not signal.size or (span := np.ptp(signal)) <= 1e-12 * np.abs(signal).max():
        return
    low, high = signal.min() - _WIDEST_MARGIN * span, signal.max() + _WIDEST_MARGIN * span
    near = [values for values in others if np.all((low <= values) & (values <= high))]
    shown = np.concatenate([signal, *near])
    axes.set_ylim(shown.min() - 0.06 * np.ptp(shown), shown.max() + 0.06 * np.ptp(shown))


def _draw_limits(axes: Axes, limits: np.ndarray) -> dict[str, dict[str, Any]]:
    finite = limits[np.isfinite(limits)]
    view = np.array(axes.get_ylim())
    for limit in finite:
        axes.axhline(limit, **LIMIT)
    near = finite[np.abs(finite - view.mean()) <= _WIDEST_MARGIN * np.ptp(view)]
    shown = np.concatenate([view, near - 0.06 * np.ptp(view), near + 0.06 * np.ptp(view)])
    axes.set_ylim(shown.min(), shown.max())
    if len(near) < len(finite):
        text = f"limits {limits[0]:.4g}, {limits[1]:.4g}".replace("-", "−")
        axes.set_title(text, loc="right", fontsize="small", color=LIMIT["color"])
    return {"Limits": LIMIT} if finite.size else {}
