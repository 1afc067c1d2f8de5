"""The largest runs, which no peer solves."""

from benchmarks.harness import Bench
from benchmarks.sections.few_inputs import solve_once
from benchmarks.tables import Report, Target, elapsed, memory, table

ORDER = 70
GIGABYTES = 4

TEXT = """
A run is `simulate` at its defaults, and includes the uncontrolled run.

{table}
"""


def report(bench: Bench) -> Report:
    n, side, agents = bench.size(10**6, 200), bench.size(512, 16), bench.size(10**5, 100)
    runs = {
        f"{case}, a run to T = {t_final}": bench.loop(model, parameters, t_final, "auto")
        for case, model, parameters, t_final in (
            (f"Allen–Cahn 1D, {n:,} states", "allen_cahn_1d", {"n": n, "half_length": 27}, 5),
            (f"Allen–Cahn 2D, {side}²", "allen_cahn_2d", {"n": side}, 2),
            (f"Flock, {agents:,} agents", "cucker_smale", {"agents": agents}, 10),
        )
    }
    side = bench.size(500)
    case, flow = f"Convection, {side}², one solve", bench.measure(solve_once, [side, 2])
    rows = [[name, elapsed(run), memory(run)] for name, run in (runs | {case: flow}).items()]
    target = Target(case, memory(flow), f"under {GIGABYTES} GB", flow["peak"] < GIGABYTES * 1e9)
    text = TEXT.format(table=table(["Case", "Time", "Memory"], rows))
    return Report("The largest runs", text, [[*rows[0][:2], "no peer known"]], [target])
