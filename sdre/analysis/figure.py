"""Draw a structure analysis."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from sdre.analysis.report import Structure

# The horizontal axes run this many times as far as the measured curve, to show the bounds' slope.
_REACH = 4


def draw(report: "Structure") -> Figure:
    """Draw both decays in a figure known to pyplot, so that `plt.show()` and notebooks show it."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle(f"Structure of X at n = {report.size}")
    left, right = figure.subplots(1, 2)

    bounds = {} if report.entry_bound is None else {"polynomial": report.entry_bound}
    # The envelope, since a mesh's X has nearly empty diagonals between its full ones.
    envelope = np.maximum.accumulate(report.entries[::-1])[::-1]
    draw_decay(left, 0, envelope, bounds, report.tol / 1000)
    left.set(
        title=f"Entries: bandwidth {report.bandwidths['X']}",
        xlabel="distance from the diagonal, |i − j|",
        ylabel="largest entry this far out, over max |X|",
    )
    draw_decay(right, 1, report.singular_values, report.singular_value_bounds, report.tol / 1000)
    right.set(
        title=f"Off-diagonal singular values: rank {report.ranks['X']}",
        xlabel="index ℓ",
        ylabel="largest ℓ-th singular value, over ‖X‖",
    )
    for axes in (left, right):
        axes.axhline(report.tol, color="grey", linestyle=":", label=f"tol = {report.tol:g}")
        axes.legend(fontsize="small", title=None if len(axes.lines) > 2 else "no bound applies")
    return figure


def draw_decay(
    axes: Axes, start: int, measured: np.ndarray, bounds: dict[str, np.ndarray], floor: float
) -> None:
    """Draw a curve and its bounds, indexed from `start`, down to where rounding takes over."""
    shown = int(np.flatnonzero(measured > floor).max(initial=-1)) + 1
    count = max(_REACH * shown, 8) if bounds else shown
    curve = measured[: shown + 1]
    marker = "o" if shown < 60 else ""
    axes.plot(start + np.arange(len(curve)), curve, "k", marker=marker, ms=3, label="measured")
    for name, bound in bounds.items():
        label = f"bound: {name.replace('_', ' ')}"
        part = bound[:count]
        axes.plot(start + np.arange(len(part)), part, drawstyle="steps-post", label=label)
    axes.set_xlim(start - 0.5, max(axes.get_xlim()[1], start + 4))
    axes.set_ylim(floor, 3)
    axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
