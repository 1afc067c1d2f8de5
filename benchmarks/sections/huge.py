"""The three largest runs, beside the first release. This section takes longer than all the rest."""

from benchmarks import workloads
from benchmarks.harness import RELEASE, Bench
from benchmarks.tables import Report, elapsed, memory, table, times, verdict

ORDER = 70
TARGET = 4

TEXT = """
`simulate` at its defaults, with the uncontrolled run. No library solves these, so the peer is our
first release, commit {release}. The target is {target}× its speed in no more memory.

{table}
"""


def report(bench: Bench) -> Report:
    n, side, agents = bench.size(10**6, 200), bench.size(512, 16), bench.size(10**5, 100)
    rows, headlines = [], []
    for case, *arguments in (
        (f"Allen–Cahn 1D, n = {n:,}, L = 27", "allen_cahn_1d", {"n": n, "half_length": 27}, 5),
        (f"Allen–Cahn 2D, {side}²", "allen_cahn_2d", {"n": side}, 2),
        (f"Cucker–Smale, {agents:,} agents", "cucker_smale", {"agents": agents}, 10),
    ):
        now, then = (
            bench.measure(workloads.loop, *arguments, "auto", {}, release=old)
            for old in (False, True)
        )
        ratio = then["seconds"] / now["seconds"]
        goal = verdict(times(ratio), ratio >= TARGET and now["peak"] <= then["peak"])
        cells = [f"{elapsed(run)}, {memory(run)}" for run in (now, then)]
        rows.append([case, cells[0], f"{now['cost']:.7g}", cells[1], f"{then['cost']:.7g}", goal])
        if not headlines:
            headlines.append(
                [f"{case}, whole run", f"`{now['solver']}`", cells[0], "none solves it"]
            )
    headings = ["Plant", "Time, memory", "Cost", "First release", "Its cost", "Speed-up"]
    text = TEXT.format(release=RELEASE, target=TARGET, table=table(headings, rows))
    return Report("The largest runs", text, headlines)
