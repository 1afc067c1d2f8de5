"""Large plants with few inputs and few outputs, against pyMOR's RADI."""

import time
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import sdre
from benchmarks.harness import PLANTS, Bench
from benchmarks.peers import pymor_factor
from benchmarks.problems import heated_flow
from benchmarks.sections import FEW_INPUTS
from benchmarks.tables import Races, Report
from benchmarks.timing import LOADING_SECONDS, best_time
from sdre.simulation.checking import initial_equation

ORDER = 30
# The peer may miss our accuracy by this factor, since its tolerances are tried in steps of 100.
LEEWAY = 10

TEXT = """
These use `auto`. The convection plants have four heaters and three sensors. The error is that of
the gain. pyMOR's RADI runs at its loosest tolerance that comes within ten times our error.

{races}
"""


def report(bench: Bench) -> Report:
    races = Races("Error")
    rail = "rail371" if bench.quick else "rail5177"
    square, cube, looped = bench.size(150), bench.size(18, 3), bench.size(64, 5)
    cases: list[tuple[str, Any]] = [(f"Steel rail, {int(rail[4:]):,} states", rail)]
    cases = cases if bench.has_plant(rail) else []
    cases += [(f"Convection, {square}²", [square, 2]), (f"Convection, {cube}³", [cube, 3])]
    for case, plant in cases:
        ours = bench.measure(solve, plant)
        peer = bench.measure(peer_solve, plant, ours.get("error"))
        races.add(case, ours, {"pyMOR": peer}, 2, headline=plant == rail)
    ours = bench.measure(loop, looped)
    peer = bench.measure(peer_solve, [looped, 2], ours.get("error"))
    races.add(f"Convection, {looped}², mean control of a run", ours, {"pyMOR": peer}, 2)
    return Report(FEW_INPUTS, TEXT.format(races=races), races.headlines, races.targets)


def solve(plant: Any) -> dict[str, Any]:
    matrices = _matrices(plant)
    seconds, solution = best_time(lambda: sdre.solve_care(**matrices))
    error = _error(solution.K, sdre.solve_care(**matrices, tol=1e-12).K)
    return {"seconds": seconds, "solver": solution.solver, "error": error}


def solve_once(plant: Any) -> dict[str, Any]:
    solution = sdre.solve_care(**_matrices(plant))
    return {"seconds": solution.stats["seconds"], "solver": solution.solver}


def peer_solve(plant: Any, goal: float | None) -> dict[str, Any]:
    matrices = _matrices(plant)
    exact = sdre.solve_care(**matrices, tol=1e-12).K
    A, B, C, E, R = (matrices[name] for name in "ABCER")
    # pyMOR's imports are not to be timed.
    pymor_factor(-sp.eye_array(9, format="csc"), np.eye(9, 1), np.eye(1, 9), None, 1e-6)
    for tol in (1e-6, 1e-8, 1e-10, 1e-12):
        job, started = partial(pymor_factor, A, B / R**0.5, C, E, tol), time.perf_counter()
        Z = job()
        seconds = time.perf_counter() - started
        error = _error((B.T @ Z) @ (Z if E is None else E.T @ Z).T / R, exact)
        if goal is None or error <= LEEWAY * goal:
            break
    if seconds < LOADING_SECONDS:
        seconds = min(seconds, best_time(job)[0])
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
