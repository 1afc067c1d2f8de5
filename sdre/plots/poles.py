"""The poles of a linearised loop, and its frequency response with the margins."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sdre.controller.linearisation.margins import NO_MARGINS, Crossings
from sdre.controller.linearisation.response import NEGLIGIBLE, InputResponse
from sdre.files.notebook import new_figure
from sdre.plots.drawing import WIDTH, literal
from sdre.plots.fonts import add_fallback_fonts

# Poles whose sizes span more than this factor are drawn on logarithmic axes.
WIDE_RANGE = 100.0
BOUNDARY = {"color": "0.4", "linewidth": 1.0, "linestyle": "--", "label": "Stability boundary"}
# The frequency axis reaches this factor beyond the crossings and the slowest pole.
AROUND = 20.0
# The magnitude axis ends this many decibels below every margin and peak. A lower end shows more
# roll-off, but a zero, such as the hold's at the Nyquist frequency, then flattens the margins.
DEPTH = 60.0


class Curve(NamedTuple):
    """The loop opened at one input."""

    number: int
    name: str
    response: InputResponse
    crossings: Crossings


def plot_loop(
    poles: np.ndarray, period: float | None, verdict: str, curves: list[Curve], note: str | None
) -> Figure:
    """The poles, and beside them a Bode plot if there are curves."""
    figure = new_figure((WIDTH if curves else 0.7 * WIDTH, 0.55 * WIDTH + 0.2 * len(curves)))
    grid = figure.add_gridspec(2, 2, width_ratios=[2, 3])
    axes = figure.add_subplot(grid[:, 0] if curves else grid[:, :])
    _draw_poles(axes, poles, period)
    axes.set_title(f"The loop is {verdict}".replace(": ", ":\n"), fontsize="medium")
    if curves:
        _draw_bode(figure.add_subplot(grid[0, 1]), figure.add_subplot(grid[1, 1]), curves)
    if note:
        figure.suptitle(note, fontsize="small", wrap=True)
    figure.legend(loc="outside lower center", ncols=1 if curves else 2)
    add_fallback_fonts(figure)
    return figure


def _draw_bode(gain: Axes, angle: Axes, curves: list[Curve]) -> None:
    """Each margin is a bar from the curve to 0 dB, or to −180°."""
    loop = curves[0].response.loop
    marked = [each.frequency for curve in curves for each in curve.crossings.marked]
    marked = [*filter(None, marked), np.abs(loop.resolvent.poles).min()]
    last = min(AROUND * max(marked), loop.grid[-1])
    first, lowest = min(*marked, last) / AROUND, 0.0
    for k, (number, name, response, (margins, low, high, phase)) in enumerate(curves):
        (frequencies, T), colour = response.between(first, last), f"C{k}"
        with np.errstate(all="ignore"):
            L, lag = -T / (1 + T), loop.delay * frequencies
            decibels = 20 * np.log10(np.abs(L).clip(NEGLIGIBLE, 1 / NEGLIGIBLE))
        # A delay may turn the phase faster than the grid follows, so it is unwrapped without it.
        degrees = np.degrees(np.unwrap(np.angle(L * np.exp(1j * lag))) - lag)
        if phase:
            ends = [-180, -180 + np.degrees(phase.change)]
            offset = np.interp(phase.frequency, frequencies, degrees) - ends[1]
            degrees -= 360 * np.round(offset / 360)
        elif degrees[0] > 90:
            degrees -= 360
        label = literal(name, f"u[{number}]")
        if margins != NO_MARGINS:
            label += f": gain factor {margins.gain_low:.3g} to {margins.gain_high:.3g}, "
            label += f"phase {margins.phase:.3g} degrees, delay {margins.delay:.3g}"
        gain.semilogx(frequencies, decibels, color=colour, label=label)
        angle.semilogx(frequencies, degrees, color=colour)
        lowest = min(lowest, np.nanmax(decibels))
        for crossing in filter(None, (low, high)):
            # A crossing at zero frequency is drawn at the edge.
            where, height = max(crossing.frequency, first), -20 * np.log10(crossing.change)
            lowest = min(lowest, height)
            gain.plot([where] * 2, [0, height], "o:", color=colour, ms=4, clip_on=False)
        if phase:
            angle.plot([phase.frequency] * 2, ends, "o:", color=colour, ms=4)
    gain.axhline(0.0, color="0.4", linewidth=0.8)
    angle.axhline(-180.0, color="0.4", linewidth=0.8)
    gain.set_title("Loop gain, with any other input's loop closed", fontsize="medium")
    gain.set(ylabel="Magnitude (dB)")
    gain.set_ylim(bottom=max(gain.get_ylim()[0], lowest - DEPTH))
    angle.set(xlabel="Frequency (rad per unit of time)", ylabel="Phase (degrees)")
    angle.set_ylim(max(angle.dataLim.ymin, -720) - 15, angle.dataLim.ymax + 15)
    angle.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.8, 3, 4.5, 9, 10]))
    for axes in (gain, angle):
        axes.set_xlim(first, last)
        axes.grid(alpha=0.3)


def _draw_poles(axes: Axes, poles: np.ndarray, period: float | None) -> None:
    """In the s-plane, or with a sample period in the z-plane."""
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
    axes.set(xlabel=f"Re {plane}", ylabel=f"Im {plane}")
    axes.grid(alpha=0.3)
