"""Sparse plants with no structure in X. There is no peer, so the unit is one LU factorisation."""

import statistics
import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sdre
from benchmarks.harness import Bench
from benchmarks.problems import laplacian_test
from benchmarks.sections import SPARSE
from benchmarks.sparse_plants import DEMANDING_PLANTS, FLOW, SPARSE_PLANTS, side
from benchmarks.tables import Record, Report, Target, duration, elapsed, figure, table
from benchmarks.timing import best_time

ORDER = 50
# Seconds for a first control, which is several times its target.
FIRST_LIMIT = 45
HARDER = ("Convection in a cube", "A network of generators")
# Each loop's plant for about so many states, and its horizon.
LOOPS = {
    "Four heaters, the whole field": (lambda n: sdre.Convection2D(side(n, 2)), 3.0),
    "Convection on a square": (lambda n: sdre.Convection2D(side(n, 2), **FLOW), 3.0),
    "Two fields on a line": (lambda n: sdre.FitzHughNagumo(n // 2), 10.0),
}

TEXT = """
We know no peer for these plants. `auto` chooses the backend. The first control is one solve from
cold and one product Xy. On {count} discretised PDEs and chains of about {states:,} states, it takes
{least} to {most}. In a nonlinear run a control then takes {least_later} to {most_later}, with the
integrator's work. These plants are harder:

{rows}
"""


def report(bench: Bench) -> Report:
    states, unit, targets = bench.size(100) ** 2, bench.measure(one_lu)["seconds"], []

    def judge(case: str, record: Record, most: int) -> None:
        cost = record["seconds"] / unit
        measured = f"{figure(cost)} LU, {elapsed(record)}, by `{record.get('solver', 'none')}`"
        targets.append(Target(case, measured, f"{most} LU", cost <= most))

    sizes = dict.fromkeys(SPARSE_PLANTS, states) | dict.fromkeys(DEMANDING_PLANTS, states * 3 // 5)
    usual, rows = [], []
    for name, size in sizes.items():
        record = bench.measure(first_control, name, size, limit=FIRST_LIMIT)
        is_hard = name in HARDER or name in DEMANDING_PLANTS
        judge(f"{name}, first control", record, 600 if is_hard else 100)
        if is_hard or "failure" in record:
            rows.append([name, f"{size:,}", elapsed(record)])
        else:
            usual.append(record["seconds"])
    median = statistics.median(usual) / unit
    targets.append(
        Target("Median of the usual plants", f"{figure(median)} LU", "50 LU", median <= 50)
    )
    later = []
    for name in LOOPS:
        record = bench.measure(loop, name, states)
        judge(f"{name}, a control in a run", record, 5)
        solves = record["solves"]
        targets.append(Target(f"{name}, solves in a run", figure(solves), "700", solves <= 700))
        later.append(record["seconds"])
    text = TEXT.format(
        count=len(usual),
        states=states,
        least=duration(min(usual)),
        most=duration(max(usual)),
        least_later=duration(np.min(later)),
        most_later=duration(np.max(later)),
        rows=table(["Plant", "States, about", "First control"], rows),
    )
    details = f"One LU is SciPy's default `splu` of the 100² Laplacian: {duration(unit)}."
    return Report(SPARSE, text, targets=targets, details=details)


def one_lu() -> dict[str, Any]:
    laplacian = sp.csc_array(laplacian_test(100)[0])
    return {"seconds": best_time(lambda: splu(laplacian))[0]}


def first_control(name: str, states: int) -> dict[str, Any]:
    matrices = (SPARSE_PLANTS | DEMANDING_PLANTS)[name](states)
    x = np.linspace(0, 1, matrices["A"].shape[0])
    y = (1 + x) * np.sin(2 * np.pi * x)

    def control() -> str:
        equation = sdre.Equation(**matrices)
        equation.products = 1
        solution = sdre.AutoSolver().solve(equation)
        equation.coefficients.apply_gain(solution.X, y)
        return solution.solver

    seconds, solver = best_time(control)
    return {"seconds": seconds, "solver": solver}


def loop(name: str, states: int) -> dict[str, Any]:
    build, horizon = LOOPS[name]
    model, started = build(states), time.perf_counter()
    summary = sdre.simulate(model, t_final=horizon, uncontrolled=False).summary()
    solves = summary["riccati_solves"]
    seconds = (time.perf_counter() - started) / solves
    return {"seconds": seconds, "solver": summary["solver"], "solves": solves}
