"""Repeat the experiments of Massei and Saluzzi, and write docs/paper.md."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import norm

import sdre
from benchmarks import decay_example
from benchmarks.harness import Bench, add_options, machine
from benchmarks.problems import line_search_test
from benchmarks.tables import duration, table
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

Ours are from {machine}.
The published times are from MATLAB on 24 cores, so compare trends, not seconds.
One command writes this page:

```text
python -m benchmarks.paper           # about five minutes; --quick and --resume work too
```
"""

ALLEN_CAHN_NOTES = """
- The paper states neither the domain nor the horizon. We use L = 27 and T = 5, since L = 27 brings
  the cost at n = 2000 within 2e-6 of the published one.
- The paper prints one cost for all three sizes. Ours varies in the fifth digit, as a second-order
  discretisation must, and tends to the published value.
- Our bands are wider because every solve reaches a residual of 1e-8. The paper does not give its
  tolerance in the loop.
- The `sqrtm` time is for the first state; it does not depend on the state. Its cost is that of
  `tink`, since both solve the same equation.
"""

FLOCK_NOTES = """
- The paper's n counts states, so it is twice the number of agents. Its random start and horizon are
  not published; we use seed 0 and T = 10, and it prints no cost.
- We agree that sorting lowers the rank and leaves the cost alone. The level of the mean rank
  depends on three settings. It rises with the accuracy (ours is a residual of 1e-8), falls with the
  horizon as the flock contracts, and is a little higher for our leaves of 64 than for the paper's
  250. At n = 1000, `tol` 1e-6 and leaves of 250 put the sorted rank below the published one.
- Above 500 agents the unsorted matrix is compressed from products, which is what slows it down.
"""

PLANAR_NOTES = """
- **The published controlled cost does not follow from the paper's stated weights.** With them the
  initial state has unit L² norm and X is at least about 0.3 on it, so the cost is above 0.3. We did
  not tune towards 0.0961.
- The horizon is not published. T = 2 brings both uncontrolled costs within 0.7 %.
- We dissect to the default depth, not 2. At 100² the time is one `dissection` solve from cold, and
  the costs come from `matrix_free`, which solves the same equations in a fraction of the time.
"""

LINE_SEARCH_NOTES = """
![Residual and bandwidth at each Newton step](pictures/line_search.png)

- The first columns and the plot start, as the paper does, from the multiple of I with the least
  residual. Our own start solves each state's scalar equation. From it the full step is already
  the best, so the line search changes little.
- The paper finds large differences in time (about 400 s for LS), caused by bands that swell in the
  first steps. Ours swell little, because each step solves for the correction inside a band.
- With truncation our steps are fewer, because each inner solve aims at a fraction of the current
  residual, where the paper's stops at λ_min(Q). Our tolerance is relative, in the Frobenius norm.
- Without truncation we still drop diagonals below rounding error, so the price is smaller than the
  paper's factor of ten. It saves us no step, since the inner solves, not the truncation, limit
  our progress.
"""


def allen_cahn(bench: Bench) -> str:
    rows = []
    for n, (seconds, bandwidth, peer_seconds) in list(ALLEN_CAHN.items())[: bench.size(3, 3)]:
        run = bench.loop("allen_cahn_1d", {"n": n, "half_length": 27}, 5, "tink")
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
        run = bench.loop("allen_cahn_2d", {"n": side}, 2, "dissection" if full == 50 else "auto")
        ours = run["seconds_per_control"]
        if run["solver"] != "dissection":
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
        cells = duration(seconds), stats["widest_band"], f"{found.residual:.0e}", own
        rows.append([name, f"{stats['iterations']} ({steps})", *cells])
    residuals.set(xlabel="Newton step", ylabel="relative residual")
    bands.set(xlabel="Newton step", ylabel="bandwidth of X")
    residuals.legend(frameon=False)
    pictures = bench.page.with_name("pictures")
    pictures.mkdir(exist_ok=True)
    figure.savefig(pictures / "line_search.png", dpi=100)
    headings = [
        "Variant",
        "Newton steps",
        "Time",
        "Widest band",
        "Residual",
        "Steps from our start",
    ]
    title = f"## The line search\n\nThe banded equation with n = {n}, at tol 1e-12."
    return f"{title}\n\n{table(headings, rows)}\n{LINE_SEARCH_NOTES}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add_options(parser)
    arguments = parser.parse_args()
    bench = Bench("paper", arguments.quick, arguments.resume)
    bench.write(
        [
            INTRODUCTION.format(machine=machine()),
            allen_cahn(bench),
            flock(bench),
            planar(bench),
            line_search(bench),
            decay_example.report(bench.page.with_name("pictures") / "decay_example.png"),
        ]
    )


if __name__ == "__main__":
    main()
