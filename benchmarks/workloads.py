"""The jobs that are timed. Each returns `seconds`, `residual` and whatever else it counted."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sdre
from benchmarks import problems
from benchmarks.peers import PEERS
from models.registry import MODELS
from solvers.equation import Equation
from solvers.matrices.operator import Matrix
from solvers.registry import SOLVERS

Record = dict[str, Any]

# A job is repeated until it has run this long, or this often; the best time counts.
BUDGET_SECONDS, MAX_REPEATS = 6.0, 30
# One or two runs are at the mercy of noise, so the budget stretches to let a job have three.
LONG_BUDGET_SECONDS, FEW_REPEATS = 15.0, 3
RESIDUAL_PROBES = 32


def solve(problem: str, arguments: list[Any], method: str, options: dict[str, Any]) -> Record:
    """One equation from cold, and one product of X with a vector."""
    A, F, Q = getattr(problems, problem)(*arguments)
    equation = Equation(A, F, Q)
    state = np.random.default_rng(0).standard_normal(equation.size)
    if method in PEERS:
        job = PEERS[method](*equation.toarrays())
    else:
        job = partial(sdre.solve_care, A, F=F, Q=Q, solver=SOLVERS[method](**options))

    def control() -> Any:
        found = job()
        getattr(found, "X", found) @ state
        return found

    seconds, found = best_time(control)
    record = {"solver": method} if method in PEERS else {**found.stats, "solver": found.solver}
    return record | {"seconds": seconds, "residual": residual(equation, getattr(found, "X", found))}


def control(model: str, parameters: dict[str, Any], method: str) -> Record:
    """One control at a new state near the initial one, with the plant's matrix built anew."""
    plant = MODELS[model](**parameters)
    controller = sdre.Controller(plant, method)
    controller(plant.y0)
    scales = iter(np.resize([0.9, 1.0], MAX_REPEATS))
    seconds, _ = best_time(lambda: controller(next(scales) * plant.y0))
    solution = controller.solution
    return solution.stats | {
        "seconds": seconds,
        "residual": solution.residual,
        "solver": solution.solver,
    }


def loop(
    model: str, parameters: dict[str, Any], t_final: float, method: str, options: dict[str, Any]
) -> Record:
    """A whole simulation, the uncontrolled run included."""
    plant = MODELS[model](**parameters)
    summary = sdre.simulate(plant, t_final=t_final, solver=SOLVERS[method](**options)).summary()
    return summary | {"residual": summary["max_residual"]}


def best_time(job: Callable[[], Any]) -> tuple[float, Any]:
    """The least time of several runs, and the result of that run."""
    best, kept, spent = np.inf, None, 0.0
    for repeats in range(1, MAX_REPEATS + 1):
        started = time.perf_counter()
        result = job()
        seconds = time.perf_counter() - started
        if seconds < best:
            best, kept = seconds, result
        spent += seconds
        if spent > (BUDGET_SECONDS if repeats >= FEW_REPEATS else LONG_BUDGET_SECONDS):
            break
    return best, kept


def residual(equation: Equation, X: Matrix) -> float:
    """‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F from probes that no solver has seen."""
    A, F, Q = equation.A, equation.F, equation.Q
    P = np.random.default_rng(2024).standard_normal((equation.size, RESIDUAL_PROBES))
    XP = X @ P
    return float(np.linalg.norm(A.T @ XP + X @ (A @ P - F @ XP) + Q @ P) / np.linalg.norm(Q @ P))
