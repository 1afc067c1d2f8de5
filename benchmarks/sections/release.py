"""The first release's headline cases, then and now."""

from benchmarks import workloads
from benchmarks.harness import RELEASE, Bench
from benchmarks.tables import Report, duration, table, times, verdict

ORDER = 80
SLOWEST = 1.1

TEXT = """
Both run one after the other on the same libraries. Commit {release} comes from git, with the one
line changed that SciPy 1.18 needs. No case may take 10 % longer.

{table}
"""


def report(bench: Bench) -> Report:
    n, size, agents, side = (bench.size(full, 4) for full in (2000, 1000, 4000, 50))
    line, solve = ("allen_cahn_1d", {"n": n, "half_length": 27}, 5), workloads.solve
    cases = [
        ("`matrix_free`, Allen–Cahn 1D, per control", workloads.loop, *line, "matrix_free", {}),
        ("`tink`, Allen–Cahn 1D, per control", workloads.loop, *line, "tink", {}),
        ("`tink`, banded test", solve, "banded_test", [n, 1000], "tink", {"tol": 1e-10}),
        ("`hss`, quasiseparable test", solve, "quasiseparable_test", [1, n], "hss", {"tol": 1e-9}),
        ("`hss`, Cucker–Smale", workloads.control, "cucker_smale", {"agents": agents}, "hss"),
        (
            f"`dissection`, Allen–Cahn {side}²",
            solve,
            "allen_cahn_test",
            [side, 1, 2],
            "dissection",
            {},
        ),
        ("`dense`, unstructured", solve, "unstructured_test", [size], "dense", {}),
    ]
    rows = []
    for case, workload, *arguments in cases:
        key = "seconds_per_control" if workload is workloads.loop else "seconds"
        # A longer budget than elsewhere, since the bound is within the noise of a short one.
        then, now = (
            bench.measure(workload, *arguments, 2.0, release=old)[key] for old in (True, False)
        )
        goal = verdict(times(then / now), now <= SLOWEST * then)
        rows.append([case, duration(then), goal])
    text = TEXT.format(release=RELEASE, table=table(["Case", "Then", "Speed-up now"], rows))
    return Report("Beside the first release", text)
