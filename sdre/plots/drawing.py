"""What every plot shares: labels, thinning, colour scales and saving."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdre.files.output import replacing
from sdre.files.tables import as_text
from sdre.records import Record, Trajectory

WIDTH = 10.0
MAX_TIMES = 1000
MAX_POINTS = 2000  # Along a line.
MAX_SIDE = 512  # Along each side of a grid.
MAX_CURVES = 250
MAX_NAMED = 10
RUN_COLOURS = {"Controlled": "C0", "Uncontrolled": "C1", "Fixed gain": "C2"}
# A run that grows beyond this multiple of the controlled one would wash it out.
WIDEST_SCALE = 10.0
_LONGEST_LABEL = 40


def runs_of(result: Record) -> dict[str, Trajectory]:
    """The runs that a result holds, by their labels."""
    runs = zip(RUN_COLOURS, (result, result.uncontrolled, result.baseline), strict=True)
    return {name: run for name, run in runs if run is not None}


def title_of(result: Record) -> str:
    """The plant, its size and the backend."""
    size = f"{len(result.y):,} state" + "s" * (len(result.y) != 1)
    title = ", ".join(filter(None, [literal(result.model), size, literal(result.solver)]))
    return title if result.complete else f"{title}: incomplete, stopped at t = {result.t[-1]:.4g}"


def heading(name: str, run: Trajectory) -> str:
    """The label of a run, which says if it stopped early."""
    return name if run.complete else f"{name} (stopped at t = {run.t[-1]:.4g})"


def literal(value: Any) -> str:
    """A user's text, short, and safe from being read as mathematics or hidden from a legend."""
    text = as_text(value)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL // 2] + "…" + text[-_LONGEST_LABEL // 2 :]
    return " " * text.startswith("_") + text.replace("$", r"\$")


def thin(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spread indices, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def thinned(label: str, count: int, most: int) -> str:
    """A label that says so if only some of the data is drawn."""
    return label if count <= most else f"{label} ({most:,} of {count:,} shown)"


def grid_image(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A state as a thinned image."""
    return values.reshape(shape)[np.ix_(*(thin(side, MAX_SIDE) for side in shape))]


def value_range(groups: Sequence[np.ndarray]) -> tuple[float, float]:
    """A range that holds the first group of values, and the others unless they dwarf it."""
    finite = [values[np.isfinite(values)] for values in groups]
    reach = WIDEST_SCALE * float(np.abs(finite[0]).max(initial=0.0)) or np.inf
    low = max(min(float(values.min(initial=0.0)) for values in finite), -reach)
    high = min(max(float(values.max(initial=0.0)) for values in finite), reach)
    return (low, high) if low < high else (-1.0, 1.0)


def colour_scale(groups: Sequence[np.ndarray]) -> tuple[dict[str, Any], str]:
    """One scale, white at zero, for all the groups; and whether its colour bar needs arrows."""
    limit = max(map(abs, value_range(groups)))
    clipped = any((np.abs(values) > limit).any() for values in groups)
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}, "both" if clipped else "neither"


def log_scale(axes: Axes) -> None:
    """Make the vertical axis logarithmic, if there is a positive value to show."""
    if any((np.asarray(line.get_ydata(), float) > 0).any() for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure, whole or not at all."""
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)
