"""Draw a decay beside its bounds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

# The horizontal axes run this many times as far as the measured curve, to show the bounds' slope.
_OVERHANG = 4


def draw_decay(
    axes: Axes, start: int, measured: np.ndarray, bounds: dict[str, np.ndarray], floor: float
) -> None:
    """Draw a curve and its bounds, indexed from `start`, down to where rounding takes over."""
    shown = int(np.flatnonzero(measured > floor).max(initial=-1)) + 1
    count = max(_OVERHANG * shown, 8) if bounds else shown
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
