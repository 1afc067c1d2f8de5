"""Time against n, for every backend and peer."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import Bench
from benchmarks.peers import PEERS

# The largest size for each method: about where one solve takes some seconds.
LINE = {
    "SciPy": 500,
    "SLICOT": 2000,
    "eigh": 4000,
    "dense": 4000,
    "dissection": 16_000,
    "hss": 16_000,
    "tink": 64_000,
    "matrix_free": 256_000,
}
GRID = {"SciPy": 20, "SLICOT": 50, "eigh": 100, "dense": 50, "hss": 50, "dissection": 100}
GRID["matrix_free"] = 400


def plot_scaling(bench: Bench, path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    line, grid = figure.subplots(1, 2, sharey=True)
    for colour, method in enumerate(LINE):
        style = {"color": f"C{colour}", "marker": "o", "markersize": 4, "label": method}
        style["linestyle"] = "--" if method in PEERS else "-"
        sizes = [n for k in range(11) if (n := 250 * 2**k) <= max(bench.size(LINE[method]), 250)]
        # The domain grows with n, so that the stiffness stays the same.
        times = [bench.solve("allen_cahn", [n, 27 * n / 2000], method)["seconds"] for n in sizes]
        line.loglog(sizes, times, **style)
        largest = bench.size(GRID.get(method, 0), 2)
        sides = [n for n in (14, 20, 32, 50, 100, 200, 400) if n <= largest]
        times = [bench.solve("allen_cahn", [n, 1, 2], method)["seconds"] for n in sides]
        grid.loglog([n * n for n in sides], times, **style)
    line.set(title="Allen–Cahn 1D, L = 27n/2000", ylabel="seconds for one control, from cold")
    grid.set(title="Allen–Cahn 2D, L = 1")
    for axes in (line, grid):
        axes.set_xlabel("states")
        axes.grid(alpha=0.3)
    figure.legend(*line.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)
