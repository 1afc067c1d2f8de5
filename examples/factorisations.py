"""Two ways to write one plant as A(y) y give two controllers. Which is the better one?"""

import numpy as np
from matplotlib import pyplot
from matplotlib.colors import LogNorm

import sdre


class Plant(sdre.Model):
    """y₁′ = −y₁ + y₁² y₂ and y₂′ = u. A `share` of y₁² y₂ goes in the second column of A."""

    B, Q, R = (0.0, 1.0), 1.0, 1.0

    def __init__(self, share: float) -> None:
        self.share = share

    def A(self, y: np.ndarray) -> list:
        return [[-1 + (1 - self.share) * y[0] * y[1], self.share * y[0] ** 2], [0, 0]]


MODELS = {"A₁₁ = y₁y₂ − 1, A₁₂ = 0": Plant(0), "A₁₁ = −1, A₁₂ = y₁²": Plant(1)}


def assess(model: sdre.Model, axis: np.ndarray) -> tuple[float, sdre.Ensemble]:
    """The gap to the optimum from one start, in per cent, and the runs from a grid of starts."""
    run = sdre.simulate(model, [1.5, 0.6], 10, rtol=1e-5, optimum=True, uncontrolled=False)
    starts = [(first, second) for second in axis for first in axis]
    return run.summary()["optimum_gap"], sdre.ensemble(model, starts, 10, rtol=1e-4)


if __name__ == "__main__":
    axis, scale, lines = np.linspace(-3, 3, 20), LogNorm(0.1, 100), []
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 4.6), sharey=True, layout="constrained")
    for (name, model), axes in zip(MODELS.items(), panels, strict=True):
        gap, runs = assess(model, axis)
        lines.append(f"{gap:.1f} % above the optimum, {100 * runs.converged.mean():.0f} % converge")
        costs = np.where(runs.converged, runs.cost, np.nan).reshape(len(axis), -1)
        cells = axes.pcolormesh(axis, axis, costs, norm=scale)
        axes.plot(1.5, 0.6, "r+", markersize=10)
        axes.set(title=f"{name}\n{lines[-1]}", xlabel="y₁", ylabel="y₂", facecolor="0.85")
    figure.colorbar(cells, ax=panels, label="Cost, if converged", extend="both")
    figure.savefig("factorisations.png")
    print("; ".join(lines))
