"""The headline cases on the last release and now, one after the other on the same libraries."""

from importlib.util import find_spec

from benchmarks import workloads
from benchmarks.harness import RELEASE, Bench, Unavailable
from benchmarks.tables import Report, Target, duration, speed

SLOWEST = 1.1
# A longer budget than elsewhere, since the bound is within the noise of a short one.
PATIENCE = 4.0


def report(bench: Bench) -> Report:
    if find_spec("numba") is None:
        raise Unavailable(f"commit {RELEASE} needs numba to reach its full speed")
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
    targets = []
    for case, workload, *arguments in cases:
        key = "seconds_per_control" if workload is workloads.loop else "seconds"
        then, now = (
            bench.measure(workload, *arguments, PATIENCE, release=old)[key] for old in (True, False)
        )
        measured = f"{speed(then / now, 3)}, from {duration(then)} to {duration(now)}"
        targets.append(Target(case, measured, f"at most {SLOWEST}× slower", now <= SLOWEST * then))
    return Report(f"Beside commit {RELEASE}", "", targets=targets)
