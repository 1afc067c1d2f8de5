"""What the optimum costs beside the SDRE run that it starts from."""

import time
from typing import Any
from unittest import mock

import sdre
from benchmarks.harness import Bench
from benchmarks.sections import STUDIES
from benchmarks.tables import Report, Target, duration, times
from sdre.simulation import running

ORDER = 17
TARGET = 3

TEXT = """
`Convection2D({side})` with four heaters takes {run} to T = 3. `optimum=True` adds {search}, and
shows that SDRE costs {gap:.2f} % more than the optimum.
"""


def report(bench: Bench) -> Report:
    side = 8 if bench.quick else 100
    run = bench.measure(search, side)
    ratio, is_converged = run["search"] / run["seconds"], run.get("converged", False)
    measured = times(ratio) + ("" if is_converged else ", not converged")
    case, goal = "The optimum's time over the SDRE run's", f"at most {TARGET}×"
    target = Target(case, measured, goal, ratio <= TARGET and is_converged)
    text = TEXT.format(
        side=side, run=duration(run["seconds"]), search=duration(run["search"]), gap=run["gap"]
    )
    text += "" if is_converged else "The search did not converge."
    return Report(STUDIES, text, targets=[target])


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
