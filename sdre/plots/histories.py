"""Quantities along a run: the norm, the cost and the solver's work."""

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator, NullFormatter

from sdre.plots.drawing import RUN_STYLES, heading, log_scale, runs_of, size_of, target_of
from sdre.plots.thinning import outline, with_peaks
from sdre.records import Record, wrapped

_MAX_SOLVES = 5000
_BLOCK_ENTRIES = 10**6
_COUNTS = ("bandwidth", "rank", "degree", "iterations")
# Beyond this ratio between the costs, a linear axis would flatten the smallest.
_WIDEST_LINEAR = 50.0


def draw_cost(figure: FigureBase, result: Record) -> None:
    """The distance from the target and the cost so far, for every run."""
    left, right = figure.subplots(1, 2)
    runs, target = runs_of(result), target_of(result)
    for name, run in runs.items():
        style = RUN_STYLES[name] | {"marker": "o" if len(run.t) == 1 else ""}
        # A moving target is known at the samples alone.
        t, y = with_peaks(run, "y") if result.reference is None else (run.t, run.y)
        left.plot(*_distance(result, t, y, target), label=heading(name, run), **style)
        total = f"{name}: {run.cost:.6g}" + f" by t = {run.t[-1]:.4g}" * (not run.complete)
        right.plot(*outline(run.t, run.running_cost), label=total, **style)
    if result.estimate is not None:
        error = _distance(result, result.t, result.y, result.estimate)
        left.plot(*error, "C3:", label="Estimate's error")
    goal = "set-point" if result.reference is None else "reference"
    left.set_title("State norm" if target is None else f"Distance from the {goal}")
    right.set_title("Cost so far")
    log_scale(left)
    if max(run.cost for run in runs.values()) > _WIDEST_LINEAR * result.cost > 0:
        log_scale(right)
    for axes in (left, right):
        axes.set_xlabel("t")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")


def _distance(
    result: Record, t: np.ndarray, y: np.ndarray, target: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The norm of y less a target that is given at the result's times."""
    size, angles = size_of(result), result.layout.get("angles", [])
    samples = np.searchsorted(result.t, t).clip(max=len(result.t) - 1)
    norms = np.empty(len(t))
    # A few columns at a time, because a large run has no room for a copy of y.
    for times in np.array_split(np.arange(len(t)), 1 + y.size // _BLOCK_ENTRIES):
        error = y[:size, times] - (0.0 if target is None else target[:, samples[times]])
        error[angles] = wrapped(error[angles])
        norms[times] = np.hypot.reduce(error, axis=0, initial=0.0)
    if result.reference is not None:
        norms[t > result.t[-1]] = np.nan  # The run stopped early, and its reference with it.
    return outline(t, norms)


def draw_solver(figure: FigureBase, result: Record) -> None:
    """The size of X, the time and the residual of each Riccati solve."""
    history = result.history
    if len(history["t"]) == 1:  # Axes with one dot each would say no more.
        work = f"{1e3 * history['seconds'][0]:.3g} ms, residual {history['residual'][0]:.1e}"
        figure.text(0.5, 0.3, f"One Riccati solve: {work}", ha="center")
        return
    reported = [name for name in _COUNTS if np.any(history.get(name, 0) > 0)]
    counts = [name for name in reported if name != "iterations"] or reported
    titles = {name: name.capitalize() for name in counts}
    titles["seconds"] = "Seconds per solve"
    if np.isfinite(history["residual"]).any():
        titles["residual"] = "Residual"
    for axes, (name, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
        # Dots, since the integrator's trial steps go back and forth in time.
        axes.plot(*outline(history["t"], history[name], _MAX_SOLVES), ".", markersize=4)
        axes.set(title=title, xlabel="t")
        axes.update_datalim([(result.t[0], 0), (result.t[-1], 0)], updatey=False)
        axes.grid(alpha=0.3)
        if name in _COUNTS:
            axes.set_ylim(-0.5, 1.1 * np.nanmax(history[name]) + 0.5)
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        else:
            log_scale(axes)
        if axes.get_yscale() == "log":
            # Whole decades, or a nearly constant value would get ticks that all read the same.
            low, high = np.log10(axes.get_ylim())
            axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
            axes.yaxis.set_minor_formatter(NullFormatter())
