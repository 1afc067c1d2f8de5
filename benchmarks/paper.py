"""Repeat the experiments of Massei and Saluzzi, and write docs/paper.md."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import norm

import sdre
from benchmarks import decay_example
from benchmarks.harness import Bench, Unavailable, add_options
from benchmarks.problems import line_search_test
from benchmarks.tables import Record, duration, table
from benchmarks.timing import best_time

# Published: seconds per control with tink, its mean bandwidth, seconds with sqrtm.
ALLEN_CAHN = {500: (0.0108, 3, 0.0261), 1000: (0.0234, 3, 0.1855), 2000: (0.0807, 8, 1.3373)}
ALLEN_CAHN_COST = 10.386514
# Published, by agents: seconds per control and mean rank, sorted and then unsorted.
FLOCK = {
    250: ((0.1678, 2.54), (0.1704, 3.94)),
    500: ((0.4172, 2.55), (0.4587, 3.96)),
    1000: ((0.7440, 2.53), (0.9812, 3.95)),
}
# Published, by points a side: seconds per control, controlled cost, uncontrolled cost.
PLANAR = {50: (6.0, 0.0961, 3.8732), 100: (75.7, 0.0961, 3.8846)}
# The paper's name for each variant, our options, and its published Newton steps.
VARIANTS = {
    "No-LS": ({"line_search": "never"}, 10),
    "1-LS": ({"line_search": "first"}, 9),
    "LS": ({"line_search": "every"}, 8),
    "1-LS no trunc": ({"line_search": "first", "truncate": False}, 6),
}

INTRODUCTION = """
# Reproducing the paper

S. Massei and L. Saluzzi, *On the data-sparsity of the solution of Riccati equations with
applications to feedback control*. Each cell gives our figure, then the published one in brackets.

Ours are from {machine}. The published times are from MATLAB on 24 cores, so compare trends, not
seconds. `python -m benchmarks.paper` writes this page in about three minutes.
"""

ALLEN_CAHN_NOTES = """
- The paper states neither the domain nor the horizon. We use L = 27 and T = 5, which bring the cost
  at n = 2000 within 2e-6 of the published one.
- The paper prints one cost for all three sizes. Ours converges to it as the mesh is refined.
- Our bands are wider because every solve reaches a residual of 1e-8. The paper does not give its
  tolerance.
- The `tink` time is the one that `sdre run allen_cahn --set model.n=2000` reports, and likewise for
  the other sizes.
"""

FLOCK_NOTES = """
- n counts states, two for each agent. The paper gives neither its random start nor its horizon. We
  use seed 0 and T = 10.
- Sorting the agents lowers the rank and leaves the cost unchanged, as in the paper.
- The mean rank rises with the accuracy and falls with the horizon. It is a little higher for our
  leaves of 64 than for the paper's 250.
- Above 500 agents the unsorted matrix is compressed from products, which is slower.
"""

PLANAR_NOTES = """
- **The published controlled cost does not follow from the paper's stated weights.** With those
  weights the initial state has unit L² norm, and X is at least about 0.3 on that state. The cost is
  therefore above 0.3.
- The horizon is not published. T = 2 brings both uncontrolled costs within 0.7 %.
- Our time is one solve from cold, at the default depth instead of 2. The costs come from
  `matrix_free`, which solves the same equations faster.
"""

LINE_SEARCH_NOTES = """
![Residual and bandwidth at each Newton step](pictures/line_search.png)

- LS searches at every step, and 1-LS at the first only. The iteration starts, as in the paper, from
  the multiple of I with the least residual.
- The last column counts the steps from sdre's default start, which solves each state's scalar
  equation. From there the line search changes little.
- In the paper, bands swell in the first steps, and LS takes about 400 s. Ours swell little, because
  each step solves for the correction inside a band.
- We need fewer steps with truncation, because each inner solve aims at a fraction of the current
  residual. The paper's inner solves stop at λ_min(Q).
- Without truncation we still drop diagonals below rounding error.
"""


def _tink_control(bench: Bench, n: int) -> Record:
    """The performance page's record if it has one, so that the two pages give one figure."""
    performance = Bench("performance", bench.quick, resume=True)
    performance.measuring = False
    try:
        return performance.allen_cahn(n, "tink")
    except Unavailable:
        return bench.allen_cahn(n, "tink")


def allen_cahn(bench: Bench) -> str:
    rows = []
    for n, (seconds, bandwidth, peer_seconds) in list(ALLEN_CAHN.items())[: bench.size(3, 3)]:
        run = _tink_control(bench, n)
        peer = bench.solve("allen_cahn", [n, 27], "sqrtm")
        rows.append(
            [
                n,
                f"{duration(run['seconds_per_control'])} ({duration(seconds)})",
                f"{run['cost']:.6f} ({ALLEN_CAHN_COST})",
                f"{run['mean_bandwidth']:.1f} ({bandwidth})",
                f"{duration(peer['seconds'])} ({duration(peer_seconds)})",
            ]
        )
    headings = ["n", "`tink` per control", "Total cost", "Mean bandwidth", "`sqrtm` per control"]
    return f"## Allen–Cahn in one dimension\n\n{table(headings, rows)}\n{ALLEN_CAHN_NOTES}"


def flock(bench: Bench) -> str:
    rows = []
    for agents, published in list(FLOCK.items())[: bench.size(3, 3)]:
        for sort, (seconds, rank) in zip((True, False), published, strict=True):
            plant = {"agents": agents, "sort": sort}
            run = bench.loop("cucker_smale", plant, 10, "hss", leaf_size=64)
            rows.append(
                [
                    2 * agents,
                    "yes" if sort else "no",
                    f"{duration(run['seconds_per_control'])} ({duration(seconds)})",
                    f"{run['mean_rank']:.2f} ({rank})",
                    f"{run['cost']:.6f}",
                ]
            )
    headings = ["n", "Sorted", "`hss` per control", "Mean HSS rank", "Total cost"]
    return f"## Cucker–Smale\n\n{table(headings, rows)}\n{FLOCK_NOTES}"


def planar(bench: Bench) -> str:
    rows = []
    for full, (seconds, cost, uncontrolled) in PLANAR.items():
        side = bench.size(full, 3)
        run = bench.loop("allen_cahn_2d", {"n": side}, 2, "auto")
        ours = bench.solve("allen_cahn", [side, 1, 2], "dissection")["seconds"]
        rows.append(
            [
                side**2,
                f"{duration(ours)} ({duration(seconds)})",
                f"{run['cost']:.6f} ({cost})",
                f"{run['uncontrolled_cost']:.6f} ({uncontrolled})",
            ]
        )
    headings = ["N", "`dissection` per control", "Controlled cost", "Uncontrolled cost"]
    return f"## Allen–Cahn in two dimensions\n\n{table(headings, rows)}\n{PLANAR_NOTES}"


def line_search(bench: Bench) -> str:
    n = bench.size(2000)
    A, F, Q = line_search_test(n)
    start = minimize_scalar(lambda c: norm(2 * c * A - c * c * F + Q), bounds=(0, 1)).x
    equation, rows = sdre.Equation(A, F, Q), []
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    residuals, bands = figure.subplots(1, 2)
    for marker, (name, (options, steps)) in zip("os^x", VARIANTS.items(), strict=True):
        solver = sdre.TinkSolver(tol=1e-12, **options)
        seconds, found = best_time(lambda solver=solver: solver.solve(equation, start))
        history = np.array(found.stats["history"])
        residuals.semilogy(history[:, 0], marker=marker, fillstyle="none", label=name)
        bands.plot(history[:, 1], marker=marker, fillstyle="none")
        stats, own = found.stats, solver.solve(equation).stats["iterations"]
        cells = duration(seconds), stats["widest_band"], own
        rows.append([name, f"{stats['iterations']} ({steps})", *cells])
    residuals.set(xlabel="Newton step", ylabel="relative residual")
    bands.set(xlabel="Newton step", ylabel="bandwidth of X")
    residuals.legend(frameon=False)
    pictures = bench.page.with_name("pictures")
    pictures.mkdir(exist_ok=True)
    figure.savefig(pictures / "line_search.png", dpi=100)
    headings = ["Variant", "Newton steps", "Time", "Widest band", "Default start"]
    title = f"## The line search\n\nThe banded equation with n = {n}, to a residual of 1e-12."
    return f"{title}\n\n{table(headings, rows)}\n{LINE_SEARCH_NOTES}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add_options(parser)
    arguments = parser.parse_args()
    bench = Bench("paper", arguments.quick, arguments.resume)
    bench.start(["paper"])
    parts = [section(bench) for section in (allen_cahn, flock, planar, line_search)]
    parts.append(decay_example.report(bench.page.with_name("pictures") / "decay_example.png"))
    bench.write([INTRODUCTION.format(machine=bench.machines()), *parts])
    bench.drop_stale()


if __name__ == "__main__":
    main()
