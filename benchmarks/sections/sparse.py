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
from benchmarks.sparse_plants import DEMANDING_PLANTS, FLOW, SPARSE_PLANTS, side
from benchmarks.tables import Report, duration, elapsed, figure, memory, table, times, verdict
from benchmarks.timing import best_time

ORDER = 50
HARDER = ("Convection in a cube", "A network of generators")
# Each loop's plant for about so many states, and its horizon.
LOOPS = {
    "Four heaters, the whole field": (lambda n: sdre.Convection2D(side(n, 2)), 3.0),
    "Convection on a square": (lambda n: sdre.Convection2D(side(n, 2), **FLOW), 3.0),
    "Two fields on a line": (lambda n: sdre.FitzHughNagumo(n // 2), 10.0),
}
SCALED = "Convection on a square"

TEXT = """
Through `auto`, at about {states:,} states, or three fifths of that from the elastic rod to the
power grid. One LU is SciPy's default `splu` of the 100² Laplacian: {unit} in this run. The first
control is a solve and one product from cold, for a smooth y. A loop has the cubic reaction and runs
to T = 3, or 10 for two fields; its time, with the integrator's, is divided by its solves.

{rows}

On the first ten plants the first control takes a median of {median} LU ({typical}). At {large:,}
states, a control in the convection loop takes {growth} as long ({scaling}), and the loop {memory}
({fitting}).
"""


def report(bench: Bench) -> Report:
    states, large = bench.size(100) ** 2, bench.size(316) ** 2
    unit, rows, firsts = bench.measure(one_lu)["seconds"], [], []
    for name in SPARSE_PLANTS:
        record, limit = bench.measure(first_control, name, states), 600 if name in HARDER else 100
        cost = record["seconds"] / unit
        firsts += [] if name in HARDER else [cost]
        goal = verdict(f"{limit} LU", cost <= limit)
        rows.append([name, "first", record.get("solver", "–"), elapsed(record), figure(cost), goal])
    for name in DEMANDING_PLANTS:
        record = bench.measure(first_control, name, states * 3 // 5)
        cost, solver = record["seconds"] / unit, record.get("solver", "–")
        goal = verdict("600 LU", cost <= 600)
        rows.append([name, "first", solver, elapsed(record), figure(cost), goal])
    loops = {name: bench.measure(loop, name, states) for name in LOOPS}
    for name, record in loops.items():
        cost, solves = record["seconds"] / unit, record.get("solves", np.inf)
        goal = verdict("5 LU, 700 solves", cost <= 5 and solves <= 700)
        solver = record.get("solver", "–")
        rows.append([name, f"mean of {solves}", solver, elapsed(record), figure(cost), goal])
    larger = bench.measure(loop, SCALED, large)
    growth, median = larger["seconds"] / loops[SCALED]["seconds"], statistics.median(firsts)
    text = TEXT.format(
        states=states,
        unit=duration(unit),
        rows=table(["Plant", "Control", "Backend", "Time", "LU", "Target"], rows),
        median=figure(median),
        typical=verdict("50 LU", median <= 50),
        large=large,
        growth=times(growth),
        scaling=verdict("15×", growth <= 15),
        memory=memory(larger),
        fitting=verdict("under 4 GB", larger.get("peak", np.inf) < 4e9),
    )
    return Report("Any sparse plant", text, [])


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
