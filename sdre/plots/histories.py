"""Figures along a run: the norm and the cost, and the solver's work."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator, NullFormatter

from sdre.plots.drawing import MAX_TIMES, RUN_COLOURS, heading, log_scale, runs_of, thin
from sdre.records import Record

_MAX_SOLVES = 5000
_COUNTS = ("bandwidth", "rank", "degree", "iterations")
# Beyond this ratio between the costs, a linear axis would flatten the smallest.
_WIDEST_LINEAR = 50.0


def draw_cost(figure: FigureBase, result: Record) -> None:
    """The distance from the target and the cost so far, for every run."""
    left, right = figure.subplots(1, 2)
    target = 0.0 if result.set_point is None else result.set_point
    runs = runs_of(result)
    for name, run in runs.items():
        times = thin(len(run.t), MAX_TIMES)
        style = {"color": RUN_COLOURS[name], "marker": "o" if len(times) == 1 else ""}
        # Column by column, because a large run has no room for a copy of y.
        norms = [np.linalg.norm(run.y[:, time] - target) for time in times]
        left.plot(run.t[times], norms, label=heading(name, run), **style)
        right.plot(run.t[times], run.running_cost[times], label=f"{name}: {run.cost:.6g}", **style)
    left.set_title("State norm" if result.set_point is None else "Distance from the set-point")
    right.set_title("Cost so far")
    log_scale(left)
    if max(run.cost for run in runs.values()) > _WIDEST_LINEAR * result.cost > 0:
        log_scale(right)
    for axes in (left, right):
        axes.set_xlabel("t")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")


def draw_solver(figure: FigureBase, result: Record) -> None:
    """The size of X, the time and the residual of each Riccati solve."""
    history = result.history
    if not len(history.get("t", ())):
        figure.text(0.5, 0.5, "No Riccati equation was solved.", ha="center")
        return
    solves = thin(len(history["t"]), _MAX_SOLVES)
    reported = [name for name in _COUNTS if np.isfinite(history.get(name, np.nan)).any()]
    counts = [name for name in reported if name != "iterations"] or reported
    titles = {name: name.capitalize() for name in counts}
    titles |= {"seconds": "Seconds per solve", "residual": "Residual"}
    for axes, (name, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
        # Dots, since the integrator's trial steps go back and forth in time.
        axes.plot(history["t"][solves], history[name][solves], ".", markersize=4)
        axes.set(title=title, xlabel="t")
        axes.update_datalim([(result.t[0], 0), (result.t[-1], 0)], updatey=False)
        axes.grid(alpha=0.3)
        if name in _COUNTS:
            axes.set_ylim(-0.5, 1.1 * np.nanmax(history[name]) + 0.5)
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        else:
            log_scale(axes)
            _whole_decades(axes)


def _whole_decades(axes: Axes) -> None:
    """Or a nearly constant figure fills the axis, with ticks that all read the same."""
    if axes.get_yscale() == "log":
        low, high = np.log10(axes.get_ylim())
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.yaxis.set_minor_formatter(NullFormatter())
