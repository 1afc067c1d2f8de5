"""The region of attraction of an ensemble, coloured by cost."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from models.evaluation.plot_layout import as_list
from sdre.files.hints import quote, suggest
from sdre.plots.drawing import WIDTH, literal
from sdre.plots.fonts import add_fallback_fonts
from sdre.studies.ensembles.batches import DIVERGED, FAILED, SKIPPED, STUCK, UNDECIDED
from sdre.studies.ensembles.record import EnsembleRecord
from solvers.support.errors import InputError

# None of these lies on the colour map of the cost.
_COLOURS = {DIVERGED: "0.85", STUCK: "0.55", UNDECIDED: "#f4a582", FAILED: "#b2182b", SKIPPED: "w"}
_MOST_AXES, _ROW_HEIGHT, _MARGIN = 3, 3.4, 1.0
# Costs that span this ratio get a logarithmic scale, of at most _WIDEST.
_LOG_RATIO, _WIDEST = 20.0, 1e4
# An axis is ranked by how much the outcomes differ between this many groups along it.
_GROUPS = 5


def choose_axes(runs: EnsembleRecord, asked: Sequence[str | int] | None) -> dict[str, np.ndarray]:
    """The coordinates to draw against, by name."""
    found = runs.coordinates()
    if asked is None:
        ranked = sorted(found, key=lambda name: _influence(runs, found[name]), reverse=True)
        chosen = {name: values for name, values in found.items() if name in ranked[:_MOST_AXES]}
        return chosen or {"Run": np.arange(len(runs), dtype=float)}
    states = dict(enumerate(runs.state_names))
    names = [states.get(e, str(e)) if isinstance(e, int) else str(e) for e in as_list(asked)]
    for name in names or [""]:
        if name not in found:
            hint = suggest(name, found) if found else "nothing does"
            raise InputError(f"axes must name what varies, not {quote(name)}; {hint}")
    return {name: found[name] for name in names}


def draw_ensemble(figure: Figure, runs: EnsembleRecord, chosen: dict[str, np.ndarray]) -> Figure:
    """A column for each gain, and a row for each pair of the chosen coordinates."""
    gains = runs.by_gain()
    rows = list(combinations(chosen, min(len(chosen), 2)))
    width = WIDTH if len(gains) > 1 else 0.65 * WIDTH
    figure.set(figwidth=width, figheight=_ROW_HEIGHT * len(rows) + _MARGIN)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(len(rows), len(gains), sharex="row", sharey="row", squeeze=False)
    scale = _cost_scale(np.concatenate([each.cost[each.converged] for each in gains.values()]))
    for names, row in zip(rows, panels, strict=True):
        for axes, each in zip(row, gains.values(), strict=True):
            if len(names) == 1:
                _draw_costs(axes, each, chosen[names[0]], scale)
            else:
                _draw_map(axes, each, chosen[names[0]], chosen[names[1]], scale)
            axes.set_xlabel(literal(names[0]))
        row[0].set_ylabel(literal(names[1]) if names[1:] else "Cost")
    for axes, (label, each) in zip(panels[0], gains.items(), strict=True):
        share, low, high = (100 * value for value in each.share())
        text = f"{share:.1f} % converged (95 % CI {low:.1f} to {high:.1f})"
        axes.set_title(f"{label}: {'not run' if np.isnan(share) else text}", fontsize="medium")
    if len(chosen) > 1 and scale is not None:
        lowest = min(each.cost[each.converged].min(initial=np.inf) for each in gains.values())
        bar = figure.colorbar(
            ScalarMappable(scale),
            ax=panels,
            extend="min" if lowest < (scale.vmin or 0.0) else "neither",
            aspect=20 * len(rows),
        )
        bar.set_label(f"Cost up to t = {runs.t_final:g}, if converged")
    if keys := [
        Patch(facecolor=colour, edgecolor="0.3", label=name)
        for name, colour in _COLOURS.items()
        if any(name in each.outcome for each in gains.values())
    ]:
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    varying = len(runs.coordinates())
    hidden = f", against {len(chosen)} of the {varying} that vary" if varying > len(chosen) else ""
    figure.suptitle(f"{literal(runs.model)}, {len(runs):,} run{'s' * (len(runs) > 1)}{hidden}")
    add_fallback_fonts(figure)
    return figure


def _influence(runs: EnsembleRecord, values: np.ndarray) -> tuple[float, float]:
    """How much convergence changes along a coordinate, and failing that the rank of the cost."""
    edges = np.quantile(values, np.arange(1, _GROUPS) / _GROUPS)
    group = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    ranks = np.searchsorted(np.sort(runs.cost), runs.cost)
    first, second = (
        float((np.bincount(group, weights) / np.bincount(group))[group].var())
        for weights in (runs.converged, ranks)
    )
    return first, second


def _cost_scale(costs: np.ndarray) -> Normalize | None:
    if not costs.size:
        return None
    low, high = costs[costs > 0].min(initial=np.inf), costs.max()
    if high > _LOG_RATIO * low and costs.min() >= 0:
        return LogNorm(max(low, high / _WIDEST), high, clip=True)
    return Normalize(costs.min(), high if high > costs.min() else 2 * abs(high) or 1.0)


def _marker_area(count: int) -> float:
    return float(np.clip(12_000 / count, 2, 36))


def _draw_costs(axes: Axes, runs: EnsembleRecord, x: np.ndarray, scale: Normalize | None) -> None:
    """The cost against one coordinate. The other runs are marks along the top."""
    area = _marker_area(len(runs))
    axes.scatter(x[runs.converged], runs.cost[runs.converged], area, linewidths=0)
    if isinstance(scale, LogNorm) and (runs.cost[runs.converged] > 0).any():
        # Linear near 0, which is the cost of a start at the target.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(scale.vmin or 1.0)))
    if scale is None:  # No run has a cost to show.
        axes.set_yticks([])
    axes.margins(y=0.15)
    style: dict[str, Any] = {"linestyle": "", "marker": "s", "mec": "0.3", "mew": 0.3}
    for name, colour in _COLOURS.items():
        places = x[runs.outcome == name]
        top = np.full(len(places), 0.96)
        axes.plot(places, top, color=colour, transform=axes.get_xaxis_transform(), **style)
    axes.grid(alpha=0.3)


def _draw_map(
    axes: Axes, runs: EnsembleRecord, x: np.ndarray, y: np.ndarray, scale: Normalize | None
) -> None:
    """Cells if the runs fill a grid, and else dots."""
    (xs, column), (ys, row) = (np.unique(values, return_inverse=True) for values in (x, y))
    kinds = np.select([runs.outcome == name for name in _COLOURS], range(len(_COLOURS)), np.nan)
    others = {"cmap": ListedColormap(list(_COLOURS.values())), "norm": Normalize(0, len(_COLOURS))}
    layers: list[tuple[np.ndarray, dict[str, Any]]] = [(kinds + 0.5, others)]
    if scale is not None:
        costs = np.where(runs.converged, np.maximum(runs.cost, scale.vmin or 0.0), np.nan)
        layers.append((costs, {"norm": scale}))
    is_grid = len(xs) * len(ys) == len(runs) == len(np.unique(row * len(xs) + column))
    for values, colours in layers:
        if is_grid:
            cells = np.empty((len(ys), len(xs)))
            cells[row, column] = values
            axes.pcolormesh(xs, ys, np.ma.masked_invalid(cells), shading="nearest", **colours)
        else:
            shown, area = np.isfinite(values), _marker_area(len(runs))
            axes.scatter(x[shown], y[shown], area, values[shown], linewidths=0, **colours)
