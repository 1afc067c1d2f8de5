"""What every plot shares: runs, labels, colour scales and saving."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdre.files.output import replacing
from sdre.files.tables import as_text
from sdre.plots.fonts import add_fallback_fonts, can_draw
from sdre.plots.thinning import with_peaks
from sdre.records import Optimum, Record, Trajectory

WIDTH = 10.0
MAX_NAMED = 10
# Legends lie at a zorder of 5, and nothing else lies above the controlled run.
RUN_STYLES: dict[str, dict[str, Any]] = {
    "Controlled": {"color": "C0", "zorder": 4.8},
    "Uncontrolled": {"color": "C1", "linewidth": 0.9, "alpha": 0.8},
    "Fixed gain": {"color": "C2", "linewidth": 1.1, "linestyle": "-.", "zorder": 3.5},
    "Optimum": {"color": "C4", "linewidth": 3.0, "alpha": 0.45, "zorder": 3},
}
# A run that grows beyond this multiple of the controlled one would wash it out.
WIDEST_SCALE = 10.0
_LONGEST_LABEL = 40
_LONGEST_TITLE = 70
Series = dict[str, tuple[np.ndarray, np.ndarray]]  # Times and values, by heading.


def runs_of(result: Record) -> dict[str, Trajectory]:
    """The runs that a result holds, by their labels."""
    runs = result, result.uncontrolled, result.baseline, result.optimum
    return {name: run for name, run in zip(RUN_STYLES, runs, strict=True) if run is not None}


def series_of(result: Record, part: str) -> Series:
    """The state ("y") or the input ("u") of each run that has one."""
    runs = {name: run for name, run in runs_of(result).items() if len(getattr(run, part))}
    return {heading(name, run): with_peaks(run, part) for name, run in runs.items()}


def size_of(result: Record) -> int:
    """The number of the model's states. Another plant may have more, which come last."""
    return result.layout.get("size", len(result.y))


def target_of(result: Record) -> np.ndarray | None:
    """The state steered to at each time, unless that is simply the origin."""
    if result.reference is not None:
        return result.reference
    if result.set_point is None and not result.layout.get("angles"):
        return None
    target = np.zeros(size_of(result)) if result.set_point is None else result.set_point
    return np.broadcast_to(target[:, None], (len(target), len(result.t)))


def names_of(result: Record, part: str) -> list[str]:
    """A label for each state ("y") or input ("u")."""
    names = result.layout.get("state_names" if part == "y" else "input_names") or []
    return [
        literal(names[row], f"{part}[{row}]") if row < len(names) else f"{part}[{row}]"
        for row in range(len(getattr(result, part)))
    ]


def title_of(result: Record) -> str:
    """The plant, its size and the backend."""
    size = f"{len(result.y):,} state" + "s" * (len(result.y) != 1)
    title = ", ".join(filter(None, [literal(result.model), size, literal(result.solver)]))
    if not result.complete:
        title += f": incomplete, stopped at t = {result.t[-1]:.4g}"
    if len(title) > _LONGEST_TITLE:
        title = title.replace(f", {size}", f"\n{size}")
    return title


def heading(name: str, run: Trajectory) -> str:
    """The label of a run, which says if it stopped early, or if its search did not converge."""
    if isinstance(run, Optimum) and not run.converged:
        return f"{name} (not converged)"
    return name if run.complete else f"{name} (stopped at t = {run.t[-1]:.4g})"


def literal(value: object, instead: str = "") -> str:
    """A user's text, short, and safe from being read as mathematics or hidden from a legend.

    Where no font has its characters, `instead` stands for it, or else their code points do.
    """
    text = as_text(value)
    if not can_draw(text):
        text = f"{instead} (no font)" if instead else ascii(text)[1:-1]
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL // 2] + "…" + text[-_LONGEST_LABEL // 2 :]
    return " " * text.startswith("_") + text.replace("$", r"\$")


def value_range(groups: Sequence[np.ndarray]) -> tuple[float, float]:
    """A range that holds the first group of values, and the others unless they dwarf it."""
    finite = [values[np.isfinite(values)] for values in groups]
    limit = WIDEST_SCALE * float(np.abs(finite[0]).max(initial=0.0)) or np.inf
    low = max(min(float(values.min(initial=np.inf)) for values in finite), -limit)
    high = min(max(float(values.max(initial=-np.inf)) for values in finite), limit)
    # Zero belongs in it, unless the values stay far from zero, as temperatures in kelvin do.
    if not 0 < high - low < min(abs(low), abs(high)):
        low, high = min(low, 0.0), max(high, 0.0)
    return (low, high) if low < high else (-1.0, 1.0)


def colour_scale(groups: Sequence[np.ndarray]) -> tuple[dict[str, Any], str]:
    """One scale for all the groups, white at any zero; and whether its bar needs arrows."""
    low, high = value_range(groups)
    colours = "RdBu_r" if low <= 0 <= high else "viridis"
    if low <= 0 <= high:
        low, high = min(low, -high), max(high, -low)
    clipped = any(((values < low) | (values > high)).any() for values in groups)
    return {"cmap": colours, "vmin": low, "vmax": high}, "both" if clipped else "neither"


def log_scale(axes: Axes) -> None:
    """Make the vertical axis logarithmic, if there is a positive value to show."""
    if any((np.asarray(line.get_ydata(), float) > 0).any() for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure, whole or not at all."""
    add_fallback_fonts(figure)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)
