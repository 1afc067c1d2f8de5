"""How near `auto` comes to the best named backend. The page gets only a summary."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import sdre
from benchmarks import workloads
from benchmarks.harness import Bench
from benchmarks.sections import SPARSE
from benchmarks.sections._auto_plants import PLANTS
from benchmarks.tables import Record, Report, Target, elapsed, table, times
from benchmarks.timing import LOADING_SECONDS, best_time

ORDER = 60
LIMIT, TARGET = 30, 2
# What a worker needs before it starts to time its job.
STARTING_SECONDS = 3
# The share of the usual time budget, since there are many jobs.
PATIENCE = 0.2

TEXT = """
On {cases} equations of all these kinds, `auto` takes a median of {median} the time of the best
named backend, and at worst {worst}.
"""


def report(bench: Bench) -> Report:
    n, side, size = bench.size(2000), bench.size(50, 3), bench.size(1000, 4)
    # Each has the backends that could win. The others refuse it, or take many times as long.
    equations = {
        f"Allen–Cahn 1D, {n:,}, L = 27": ("allen_cahn", [n, 27], ["matrix_free", "tink"]),
        f"Allen–Cahn 1D, {n:,}, L = 1": ("allen_cahn", [n, 1], ["matrix_free", "projection"]),
        f"Allen–Cahn 2D, {side}²": ("allen_cahn", [side, 1, 2], ["matrix_free", "projection"]),
        f"Banded, {size:,}": ("banded", [size, 1000], ["tink", "hss"]),
        f"Quasiseparable, {size:,}": ("quasiseparable", [1, size], ["hss"]),
        f"Convection, few inputs, {side}²": (
            "convection",
            [side, True],
            ["low_rank", "projection"],
        ),
        f"Convection, inputs everywhere, {side}²": ("convection", [side, False], ["projection"]),
    }
    races = {
        case: _race(partial(bench.measure, solve, problem, arguments), rivals)
        for case, (problem, arguments, rivals) in equations.items()
    }
    for case, plant in PLANTS.items():
        measure = partial(bench.measure, first_control, case, bench.size(plant.states, 4))
        races[case] = _race(measure, plant.rivals)
    rows, ratios = [], {}
    for case, (auto, named) in races.items():
        solved = [record["seconds"] for record in named.values() if "failure" not in record]
        if solved or "failure" in auto:
            ratios[case] = math.inf if "failure" in auto else auto["seconds"] / min(solved)
        ours = auto.get("failure") or f"{elapsed(auto)}, by `{auto['solver']}`"
        others = "; ".join(f"`{name}` {elapsed(record)}" for name, record in named.items())
        rows.append([case, ours, others, times(ratios.get(case, math.nan))])
    case = max(ratios, key=ratios.__getitem__)
    worst = ratios[case]
    measured = f"{times(worst) if worst < math.inf else 'no answer'} ({case})"
    finite = [ratio for ratio in ratios.values() if ratio < math.inf]
    text = TEXT.format(
        cases=len(finite), median=times(statistics.median(finite)), worst=times(max(finite))
    )
    if unsolved := len(ratios) - len(finite):
        text += f"On {unsolved} more it gives no answer within {LIMIT} s."
    target = Target("`auto` over the best backend", measured, f"at most {TARGET}×", worst <= TARGET)
    return Report(
        SPARSE,
        text,
        targets=[target],
        details=table(["Case", "`auto`", "Named backends", "Ratio"], rows),
    )


def solve(problem: str, arguments: list[Any], solver: str) -> dict[str, Any]:
    return workloads.solve(f"{problem}_test", arguments, solver, {}, PATIENCE)


def first_control(case: str, states: int, solver: str) -> dict[str, Any]:
    """One equation from cold, and its gain times a smooth state."""
    matrices = PLANTS[case].make(states)
    y = np.sin(np.linspace(0.3, 3.3, matrices["A"].shape[0]))

    def control() -> sdre.Solution:
        solution = sdre.solve_care(**matrices, solver=solver)
        solution.K @ y
        return solution

    seconds, solution = best_time(control, PATIENCE)
    return {"seconds": seconds, "solver": solution.solver}


def _race(
    measure: Callable[..., Record], rivals: Sequence[str]
) -> tuple[Record, dict[str, Record]]:
    """The records of `auto` and its rivals. A rival is stopped once it cannot be the faster."""
    auto, limit = measure("auto", limit=LIMIT), float(LIMIT)
    if "failure" not in auto:
        # A quick job runs twice, and a margin lets the backend that `auto` chose finish too.
        limit = STARTING_SECONDS + 1.3 * auto["seconds"] + min(2 * auto["seconds"], LOADING_SECONDS)
    return auto, {name: measure(name, limit=limit) for name in rivals}
