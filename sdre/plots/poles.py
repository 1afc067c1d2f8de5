"""The poles of a linearised loop."""

import numpy as np
from matplotlib.figure import Figure

from sdre.files.notebook import new_figure
from sdre.plots.drawing import WIDTH

# Poles whose sizes span more than this factor are drawn on logarithmic axes.
WIDE_RANGE = 100.0
BOUNDARY = {"color": "0.4", "linewidth": 1.0, "linestyle": "--", "label": "Stability boundary"}


def plot_poles(poles: np.ndarray, period: float | None, verdict: str) -> Figure:
    """In the s-plane, or with a sample period in the z-plane."""
    figure = new_figure((0.6 * WIDTH, 0.5 * WIDTH))
    axes = figure.subplots()
    sizes = np.abs(poles[poles != 0])
    if period is None:
        axes.axvline(0.0, **BOUNDARY)  # type: ignore[arg-type]
        if sizes.size and sizes.max() > WIDE_RANGE * sizes.min():
            least = max(sizes.min(), 1e-8 * np.median(sizes))
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    else:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        axes.plot(circle.real, circle.imag, **BOUNDARY)  # type: ignore[arg-type]
        axes.set_aspect("equal", adjustable="datalim")
    axes.plot(poles.real, poles.imag, "x", color="C0", markersize=8, label="Poles")
    plane = "s" if period is None else "z"
    axes.set(title=f"The loop is {verdict}", xlabel=f"Re {plane}", ylabel=f"Im {plane}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2)
    return figure
