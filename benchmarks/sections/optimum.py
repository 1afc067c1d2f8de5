"""What the optimum costs beside the SDRE run that it starts from."""

import time
from typing import Any
from unittest import mock

import sdre
from benchmarks.harness import Bench
from benchmarks.tables import Report, elapsed, table, times, verdict
from sdre.simulation import running

ORDER = 27
TARGET = 3

TEXT = """
`Convection2D` with its four heaters, up to t = 3. The optimum's time is what `optimum=True` adds to
the run: the search, and the simulation of the input that it found.

{table}
"""


def report(bench: Bench) -> Report:
    side = 8 if bench.quick else 100
    run = bench.measure(search, side)
    ratio = run["search"] / run["seconds"]
    cells = [elapsed(run), elapsed({"seconds": run["search"]}), times(ratio), f"{run['gap']:.2f} %"]
    goal = verdict(f"within {TARGET}×", ratio <= TARGET and run["converged"])
    headings = ["n", "SDRE run", "Optimum", "Ratio", "Gap", "Target"]
    rows = [[f"{side**2:,}", *cells, goal]]
    return Report("The optimum", TEXT.format(table=table(headings, rows)))


def search(side: int) -> dict[str, Any]:
    """One simulation, with the search timed apart, so that the slow SDRE run is made only once."""
    find_optimum, spent = running.find_optimum, []

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        found = find_optimum(*arguments)
        spent.append(time.perf_counter() - started)
        return found

    with mock.patch.object(running, "find_optimum", timed):
        run = sdre.simulate(sdre.Convection2D(side), t_final=3, optimum=True, uncontrolled=False)
    summary = run.summary()
    found = {"gap": summary["optimum_gap"], "converged": summary["optimum_converged"]}
    return found | {"seconds": run.seconds - spent[0], "search": spent[0]}
