"""The jobs that several sections time. They run on the last release too, so they use its names.

Each returns `seconds`, `residual` and whatever else it counted. `patience` scales its time budget.
"""

import itertools
import json
import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import numpy as np

import sdre
from benchmarks import problems
from benchmarks.peers import PEERS
from benchmarks.timing import best_time
from models.registry import MODELS
from sdre import Equation
from solvers.matrices.operator import Matrix
from solvers.registry import SOLVERS

Options = dict[str, Any]

RESIDUAL_PROBES = 32


def solve(
    problem: str, arguments: list[Any], method: str, options: Options, patience: float = 1.0
) -> dict[str, Any]:
    """One equation from cold, and one product of X with a vector."""
    given = getattr(problems, problem)(*arguments)
    given = given if isinstance(given, dict) else dict(zip("AFQ", given, strict=True))
    equation = Equation(**given)
    state = np.random.default_rng(0).standard_normal(equation.size)
    if method in PEERS:
        job = PEERS[method](*equation.toarrays())
    else:
        job = partial(sdre.solve_care, **given, solver=SOLVERS[method](**options))

    def control() -> Any:
        found = job()
        getattr(found, "X", found) @ state
        return found

    seconds, found = best_time(control, patience)
    record = {"solver": method} if method in PEERS else {**found.stats, "solver": found.solver}
    # Where the products are the work, probes would take far longer than the job.
    is_costly = record["solver"] == "projection"
    size = found.residual if is_costly else residual(equation, getattr(found, "X", found))
    return record | {"seconds": seconds, "residual": size}


def control(model: str, parameters: Options, method: str, patience: float = 1.0) -> dict[str, Any]:
    """One control at a new state near the initial one, with the plant's matrix built anew."""
    plant = MODELS[model](**parameters)
    controller = sdre.Controller(plant, method)
    controller(plant.y0)
    scales = itertools.cycle([0.9, 1.0])
    seconds, _ = best_time(lambda: controller(next(scales) * plant.y0), patience)
    solution = controller.solution
    return solution.stats | {
        "seconds": seconds,
        "residual": solution.residual,
        "solver": solution.solver,
    }


def loop(
    model: str,
    parameters: Options,
    t_final: float,
    method: str,
    options: Options,
    patience: float = 1.0,
) -> dict[str, Any]:
    """A whole simulation, the uncontrolled run included."""
    plant, solver = MODELS[model](**parameters), SOLVERS[method](**options)
    seconds, summary = best_time(
        lambda: sdre.simulate(plant, t_final=t_final, solver=solver).summary(), patience
    )
    return summary | {"seconds": seconds, "residual": summary["max_residual"]}


def command(scenario: str, settings: Options) -> dict[str, Any]:
    """A control as `sdre run` reports it. This is the median of three runs of that command."""
    line = [sys.executable, "-m", "sdre", "run", scenario, "--json", "--no-plots"]
    line += [f"--set={key}={value}" for key, value in settings.items()]
    summaries = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            done = subprocess.run(
                [*line, "--out", f"{folder}/run"], stdout=subprocess.PIPE, check=True
            )
        summaries.append(json.loads(done.stdout))
    summary = sorted(summaries, key=lambda summary: summary["seconds_per_control"])[1]
    return summary | {
        "seconds": summary["seconds_per_control"],
        "residual": summary["max_residual"],
    }


def residual(equation: Equation, X: Matrix) -> float:
    """‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F from probes that no solver has seen."""
    A, F, Q = equation.A, equation.F, equation.Q
    P = np.random.default_rng(2024).standard_normal((equation.size, RESIDUAL_PROBES))
    XP = X @ P
    return float(np.linalg.norm(A.T @ XP + X @ (A @ P - F @ XP) + Q @ P) / np.linalg.norm(Q @ P))
