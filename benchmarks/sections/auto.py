"""Every backend on the same equations, and how near `auto` comes to the best of them."""

import math

from benchmarks import workloads
from benchmarks.harness import Bench
from benchmarks.tables import Record, Report, elapsed, table, times, verdict
from solvers.registry import SOLVERS

ORDER = 60
LIMIT, TARGET = 10, 1.5

TEXT = """
One solve from cold and one product Xy, at `tol` 1e-8. The best time is in bold. A shorter domain L
makes Allen–Cahn stiffer, and the band of X wider. A dash is a backend that refuses the equation.

{table}

Two or more backends solve {contested} of these {cases} cases, and only those judge `auto`. At
worst it takes {worst} the best time ({verdict}).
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
        choice = auto.get("failure") or f"{elapsed(auto)}, by `{auto['solver']}`"
        rows.append([case, *(_cell(record, best) for record in records), choice])
    worst = max(ratios, default=math.nan)
    text = TEXT.format(
        table=table(["Case", *(f"`{name}`" for name in [*backends, "auto"])], rows),
        contested=len(ratios),
        cases=len(cases),
        worst=times(worst),
        verdict=verdict(f"at most {TARGET}×", worst <= TARGET),
    )
    return Report("Which backend is fastest", text)


def _cell(record: Record, best: float) -> str:
    if record.get("failure") == "refused":
        return "–"
    return f"**{elapsed(record)}**" if record["seconds"] == best else elapsed(record)
