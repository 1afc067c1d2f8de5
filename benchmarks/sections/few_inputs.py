"""Large plants with few inputs and few outputs, against pyMOR's RADI."""

import time
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import sdre
from benchmarks.harness import PLANTS, Bench
from benchmarks.peers import pymor_factor
from benchmarks.problems import heated_flow
from benchmarks.tables import Races, Report, elapsed, memory, verdict
from benchmarks.timing import best_time
from sdre.simulation.checking import initial_equation

ORDER = 30
# The peer may miss our accuracy by this factor, since its tolerances are tried in steps of 100.
LEEWAY = 10

TEXT = """
Through `auto`. The flow is `Convection2D` with four heaters and three sensors, or the like on a
cube. The error is that of the gain, beside our solve at `tol` = 1e-12. pyMOR runs at the loosest of
its tolerances that comes within ten times our error. The loop has the cubic reaction, and its mean
time for a control is set beside one solve by pyMOR.

{races}

The flow at {side}² takes {seconds} and {memory} ({verdict}).
"""


def report(bench: Bench) -> Report:
    races = Races("Error")
    rail = "rail371" if bench.quick else "rail5177"
    square, cube, looped = bench.size(200), bench.size(22, 3), bench.size(100)
    cases: list[tuple[str, Any]] = [(f"Steel rail, n = {int(rail[4:]):,}", rail)]
    cases = cases if bench.has_plant(rail) else []
    for case, plant in [*cases, (f"Flow, {square}²", [square, 2]), (f"Flow, {cube}³", [cube, 3])]:
        ours = bench.measure(solve, plant)
        peer = bench.measure(peer_solve, plant, ours.get("error"))
        races.add(case, ours, {"pyMOR": peer}, 2, headline=plant == rail)
    ours = bench.measure(loop, looped)
    peer = bench.measure(peer_solve, [looped, 2], ours.get("error"))
    races.add(f"Flow, {looped}², a control in a loop", ours, {"pyMOR": peer}, 2)
    side = bench.size(500)
    large = bench.measure(solve_once, [side, 2])
    goal = verdict("under 4 GB", large["peak"] < 4e9)
    text = TEXT.format(
        races=races, side=side, seconds=elapsed(large), memory=memory(large), verdict=goal
    )
    return Report("Few inputs and few outputs", text, races.headlines)


def solve(plant: Any) -> dict[str, Any]:
    matrices = _matrices(plant)
    seconds, solution = best_time(lambda: sdre.solve_care(**matrices))
    error = _error(solution.K, sdre.solve_care(**matrices, tol=1e-12).K)
    return {"seconds": seconds, "solver": solution.solver, "error": error}


def solve_once(plant: Any) -> dict[str, Any]:
    stats = sdre.solve_care(**_matrices(plant)).stats
    return {"seconds": stats["seconds"], "factorisations": stats["factorisations"]}


def peer_solve(plant: Any, goal: float | None) -> dict[str, Any]:
    matrices = _matrices(plant)
    exact = sdre.solve_care(**matrices, tol=1e-12).K
    A, B, C, E, R = (matrices[name] for name in "ABCER")
    for tol in (1e-6, 1e-8, 1e-10, 1e-12):
        seconds, Z = best_time(lambda tol=tol: pymor_factor(A, B / R**0.5, C, E, tol))
        error = _error((B.T @ Z) @ (Z if E is None else E.T @ Z).T / R, exact)
        if goal is None or error <= LEEWAY * goal:
            break
    return {"seconds": seconds, "error": error}


def loop(side: int) -> dict[str, Any]:
    """The time of a whole run over its number of controls, and the error of the first gain."""
    model = sdre.Convection2D(side, sensors=True)
    started = time.perf_counter()
    summary = sdre.simulate(model, t_final=3, rtol=1e-4, uncontrolled=False).summary()
    seconds = (time.perf_counter() - started) / summary["riccati_solves"]
    equation = initial_equation(model=model)
    rough, fine = (sdre.LowRankSolver(tol=tol).solve(equation).K for tol in (1e-8, 1e-12))
    return {"seconds": seconds, "solver": summary["solver"], "error": _error(rough, fine)}


def _matrices(plant: Any) -> dict[str, Any]:
    if isinstance(plant, str):
        data = scipy.io.loadmat(PLANTS / f"{plant}.mat", spmatrix=False)
        return {name: data[name] for name in "ABCE"} | {"R": 1.0}
    A, B, C, R = heated_flow(*plant)
    return {"A": sp.csc_array(A), "B": B, "C": C, "E": None, "R": R}


def _error(K: np.ndarray, exact: np.ndarray) -> float:
    return float(f"{np.linalg.norm(K - exact) / np.linalg.norm(exact):.1e}")
