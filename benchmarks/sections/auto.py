"""Every backend on the same equations, and how near `auto` comes to the best of them."""

import math
from typing import Any

import numpy as np

import sdre
from benchmarks import workloads
from benchmarks.harness import Bench
from benchmarks.sections._auto_plants import PLANTS
from benchmarks.tables import Record, Report, elapsed, table, times, verdict
from benchmarks.timing import best_time
from solvers.registry import SOLVERS

ORDER = 60
LIMIT, TARGET = 10, 1.5
SPARSE_TARGET = 2
# What a worker needs before it starts to time its job.
STARTING_SECONDS = 2

TEXT = """
One solve from cold and one product Xy, at `tol` 1e-8. The best time is in bold. A shorter domain L
makes Allen–Cahn stiffer, and the band of X wider. A dash is a backend that refuses the equation.

{table}

Two or more backends solve {contested} of these {cases} cases, and only those judge `auto`. At
worst it takes {worst} the best time ({verdict}).

Structures, strings, networks and delays, from cold to the control `K @ y`. A backend is stopped
once it is clearly slower than `auto`.

{sparse_table}

At worst `auto` takes {sparse_worst} the best time ({sparse_verdict}).
"""


def report(bench: Bench) -> Report:
    n, side, size = bench.size(2000), bench.size(50, 3), bench.size(1000, 4)
    cases = {
        **{f"Allen–Cahn 1D, n = {n:,}, L = {L}": ("allen_cahn", [n, L]) for L in (27, 9, 3, 1)},
        f"Allen–Cahn 2D, {side}²": ("allen_cahn", [side, 1, 2]),
        f"Banded test, n = {size:,}, κ(F) = 1000": ("banded", [size, 1000]),
        f"Quasiseparable test 1, n = {size:,}": ("quasiseparable", [1, size]),
        f"Convection, few inputs and outputs, {side}²": ("convection", [side, True]),
        f"Convection, an input on every state, {side}²": ("convection", [side, False]),
    }
    backends, rows, ratios = [name for name in SOLVERS if name != "auto"], [], []
    for case, (problem, arguments) in cases.items():
        *records, auto = (
            bench.measure(workloads.solve, f"{problem}_test", arguments, name, {}, 0.5, limit=LIMIT)
            for name in [*backends, "auto"]
        )
        solved = [record["seconds"] for record in records if "failure" not in record]
        best = min(solved, default=math.nan)
        if len(solved) > 1:
            ratios.append(math.inf if "failure" in auto else auto["seconds"] / best)
        rows.append([case, *(_cell(record, best) for record in records), _by_whom(auto)])
    worst = max(ratios, default=math.nan)
    sparse_rows, sparse_ratios = zip(*(_sparse_case(bench, case) for case in PLANTS), strict=True)
    sparse_worst = max(sparse_ratios)
    text = TEXT.format(
        sparse_table=table(["Case", "States", "Best named", "`auto`", "Ratio"], list(sparse_rows)),
        sparse_worst=times(sparse_worst),
        sparse_verdict=verdict(f"at most {SPARSE_TARGET}×", sparse_worst <= SPARSE_TARGET),
        table=table(["Case", *(f"`{name}`" for name in [*backends, "auto"])], rows),
        contested=len(ratios),
        cases=len(cases),
        worst=times(worst),
        verdict=verdict(f"at most {TARGET}×", worst <= TARGET),
    )
    return Report("Which backend is fastest", text)


def first_control(case: str, states: int, solver: str) -> dict[str, Any]:
    """One equation from cold, and its gain times a smooth state."""
    matrices = PLANTS[case].make(states)
    y = np.sin(np.linspace(0.3, 3.3, matrices["A"].shape[0]))

    def control() -> sdre.Solution:
        solution = sdre.solve_care(**matrices, solver=solver)
        solution.K @ y
        return solution

    seconds, solution = best_time(control, 0.1)
    return {"seconds": seconds, "solver": solution.solver}


def _sparse_case(bench: Bench, case: str) -> tuple[list[str], float]:
    """A row of the table, and the time of `auto` over that of the best named backend."""
    states = bench.size(PLANTS[case].states, 4)
    auto = bench.measure(first_control, case, states, "auto", limit=3 * LIMIT)
    # A quick job runs at least twice.
    limit = LIMIT if "failure" in auto else STARTING_SECONDS + 2 * auto["seconds"]
    named = (
        bench.measure(first_control, case, states, n, limit=limit) for n in PLANTS[case].rivals
    )
    solved = [record for record in named if "failure" not in record]
    best = min(solved, key=lambda record: record["seconds"], default=None)
    ratio = math.inf if "failure" in auto else auto["seconds"] / (best or auto)["seconds"]
    cells = [_by_whom(best) if best else "none in that time", _by_whom(auto)]
    return [case, f"{states:,}", *cells, times(ratio) if best else "–"], ratio


def _by_whom(record: Record) -> str:
    return record.get("failure") or f"{elapsed(record)}, by `{record['solver']}`"


def _cell(record: Record, best: float) -> str:
    if record.get("failure") == "refused":
        return "–"
    return f"**{elapsed(record)}**" if record["seconds"] == best else elapsed(record)
