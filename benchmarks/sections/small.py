"""Small plants: one control, its latency, and whole runs."""

import ctypes
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sdre
from benchmarks.harness import Bench
from benchmarks.peers import PEERS
from benchmarks.plain_loop import Rate, fastest, integrate
from benchmarks.tables import Races, Record, Report, Target, duration, table
from benchmarks.timing import best_time
from benchmarks.workloads import residual

ORDER = 10
PLANTS = {"cart_pole": "Cart-pole", "quadrotor": "Quadrotor"}
RUNS = {"cart_pole": "Cart-pole", "van_der_pol": "Van der Pol"}
T_FINAL = 10
# The controller is called as a 1 kHz loop would call it.
PERIOD = 1e-3
# Tracing and compiling 12 states should take at most this many seconds.
BUILD_SECONDS = 3.0
# It is compiled with the controller, so that no call from Python is timed.
LOOP = """
int demo_along(demo_state *s, int count, const real *path, real *inputs)
{
    int status = 0;
    EACH(k, count) status |= demo_step(s, path + k * NY, inputs + k * NU);
    return status;
}
"""

TEXT = """
The cart-pole has 4 states, and the quadrotor has 12 and is given by f alone. One control is a mean
over {calls:,} states, 1 ms apart, and includes the model and every check. The peer only solves the
equation. The error is the residual or, for [generated C](export.md), the distance from Python's
inputs.

{controls}

Tracing and compiling the quadrotor takes {build}. The slowest calls in Python include pauses of the
interpreter and the operating system:

{latency}

Whole runs go to T = {t_final}. The peer is `solve_ivp` around a Riccati solver, with its fastest
settings for our error in the cost, or for 1e-6. A run in C is `simulate(compiled=True)` with its
`Result`, once it has been compiled.

{runs}
"""


def report(bench: Bench) -> Report:
    controls, latencies, calls = Races("Error"), [], bench.size(5000, 25)
    for (plant, case), in_python, in_code in zip(PLANTS.items(), (10, 3), (30, 15), strict=True):
        is_first = plant == "cart_pole"
        ours, compiled = bench.measure(control, plant, calls), bench.measure(in_c, plant, calls)
        peers = {
            peer: _with_error(bench.measure(peer_solve, plant, peer))
            for peer in ("SciPy", "SLICOT")
        }
        controls.add(f"{case}, a control in C", compiled, peers, in_code, headline=is_first)
        if is_first:
            called = Record(compiled | {"seconds": compiled["called"]})
            controls.add(f"{case}, `Controller(compiled=True)`", called, peers, 5)
        python = f"{case}, a control in Python"
        controls.add(
            python, _with_error(ours), peers, in_python, against="SciPy", headline=is_first
        )
        latencies.append([case, *(duration(ours[key]) for key in ("percentile", "worst", "first"))])
    build = compiled["build"]
    built = Target(
        "Tracing and compiling 12 states",
        duration(build),
        f"at most {BUILD_SECONDS:g} s",
        build <= BUILD_SECONDS,
    )
    runs = Races("Error")
    for plant, case in RUNS.items():
        ours = bench.measure(run, plant)
        peers = {
            peer: bench.measure(peer_run, plant, peer, ours.get("exact"), ours.get("error"))
            for peer in ("SciPy", "SLICOT")
        }
        ran = bench.measure(run, plant, True)
        errors = ran.get("exact"), ran.get("error")
        slicot = {"SLICOT": bench.measure(peer_run, plant, "SLICOT", *errors)}
        runs.add(f"{case}, a run in C", ran, slicot, 15, headline=plant == "cart_pole")
        runs.add(f"{case}, a run in Python", ours, peers, 5, against="SciPy")
    text = TEXT.format(
        calls=calls,
        controls=controls,
        build=duration(build),
        latency=table(["Plant", "99th percentile", "Worst", "First call"], latencies),
        t_final=T_FINAL,
        runs=runs,
    )
    targets = [*controls.targets, built, *runs.targets]
    return Report("Small plants and C", text, controls.headlines + runs.headlines, targets)


def _with_error(record: Record) -> Record:
    return Record(record | {"error": record["residual"]})


def quadrotor(y: np.ndarray) -> np.ndarray:
    """Position, velocity, Euler angles and body rates, about a hover."""
    _, _, _, vx, vy, vz, roll, pitch, yaw, p, q, r = y
    sin, cos, gravity = np.sin, np.cos, 9.81
    turn = q * sin(roll) + r * cos(roll)
    lean = cos(roll) * sin(pitch)
    thrust = [
        gravity * (lean * cos(yaw) + sin(roll) * sin(yaw)),
        gravity * (lean * sin(yaw) - sin(roll) * cos(yaw)),
        gravity * (cos(roll) * cos(pitch) - 1),
    ]
    angles = [p + turn * np.tan(pitch), q * cos(roll) - r * sin(roll), turn / cos(pitch)]
    return np.array([vx, vy, vz, *thrust, *angles, -0.8 * q * r, 0.8 * p * r, 0 * p])


def _plant(name: str) -> tuple[Any, np.ndarray]:
    if name == "quadrotor":
        B = np.eye(12)[:, [5, 9, 10, 11]]
        y0 = np.array([1.0, -1, 0.5, 0, 0, 0, 0.3, -0.2, 0.5, 0, 0, 0])
        return sdre.NonlinearModel(quadrotor, B, 1.0, 1.0, vectorized=True), y0
    model = sdre.CartPole() if name == "cart_pole" else sdre.VanDerPol()
    return model, np.array(model.y0)


def control(plant: str, calls: int) -> dict[str, Any]:
    model, y0 = _plant(plant)
    # Taken before anything has been loaded or compiled.
    started = time.perf_counter()
    controller = sdre.Controller(model)
    controller(y0)
    first = time.perf_counter() - started
    path = sdre.simulate(model, y0, calls * PERIOD, samples=calls, uncontrolled=False).y.T.copy()
    seconds, worst = [], 0.0
    for y in path:
        started = time.perf_counter()
        controller(y)
        seconds.append(time.perf_counter() - started)
        worst = max(worst, controller.solution.residual)
    percentile, longest = np.percentile(seconds, [99, 100])
    record = {"seconds": np.mean(seconds), "residual": worst, "solver": controller.solution.solver}
    return record | {"percentile": percentile, "worst": longest, "first": first}


def in_c(plant: str, calls: int) -> dict[str, Any]:
    from models.evaluation.plant import Plant
    from sdre.codegen.controller.options import options_of
    from sdre.codegen.host import Host, hosted_unit, library_of
    from sdre.controller.design import Design
    from sdre.controller.feedback import Feedback

    model, y0 = _plant(plant)
    path = sdre.simulate(model, y0, calls * PERIOD, samples=calls, uncontrolled=False).y.T.copy()
    controller = sdre.Controller(model, compiled=True)
    with tempfile.TemporaryDirectory() as empty:
        os.environ["XDG_CACHE_HOME"] = empty  # A workload has a process of its own.
        started = time.perf_counter()
        controller(y0)
        build = time.perf_counter() - started
        feedback = Feedback(Design(model=model), Plant(model, y0))
        unit = hosted_unit(feedback)
        unit.source.add_text(LOOP)
        along = Host(library_of(unit), options_of(feedback)).function("demo_along")
    inputs, states = np.zeros((calls, feedback.plant.inputs)), list(path)
    arrays = [ctypes.c_void_p(array.ctypes.data) for array in (path, inputs)]
    seconds, status = best_time(lambda: along(calls, *arrays))
    if status:
        raise RuntimeError(f"a control had the status {status}")
    called, returned = best_time(lambda: [controller(y) for y in states])
    python = sdre.Controller(model)
    exact = np.array([python(y) for y in states])
    error = np.abs([inputs - exact, returned - exact]).max() / np.abs(exact).max()
    return {"seconds": seconds / calls, "called": called / calls, "build": build, "error": error}


def peer_solve(plant: str, peer: str) -> dict[str, Any]:
    equation = sdre.simulation.initial_equation(*_plant(plant))
    seconds, X = best_time(PEERS[peer](*equation.toarrays()))
    return {"seconds": seconds, "residual": residual(equation, X)}


def run(plant: str, compiled: bool = False) -> dict[str, Any]:
    model, y0 = _plant(plant)
    simulate = partial(sdre.simulate, model, y0, T_FINAL, uncontrolled=False, compiled=compiled)
    simulate()
    seconds, result = best_time(simulate)
    exact = integrate(by_hand(model, "SLICOT"), y0, T_FINAL, 1e-11, method="DOP853")
    record = {"seconds": seconds, "solver": result.summary()["solver"], "exact": exact}
    return record | {"error": float(f"{abs(result.cost / exact - 1):.1e}")}


def peer_run(plant: str, peer: str, exact: float, error: float) -> dict[str, Any]:
    model, y0 = _plant(plant)
    methods = [{"method": method} for method in ("RK45", "DOP853", "LSODA", "BDF")]
    return fastest(by_hand(model, peer), y0, T_FINAL, methods, exact, error)


def by_hand(model: Any, peer: str) -> Rate:
    """The loop as a user would write it, for one input and Q = I."""
    from scipy.linalg import solve_continuous_are
    from slycot import sb02md

    size, r = len(model.y0), model.R
    Q, R = np.eye(size), np.array([[r]])
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray] = {
        "SciPy": lambda A, B: solve_continuous_are(A, B, Q, R),
        "SLICOT": lambda A, B: sb02md(size, A.copy(), B @ B.T / r, Q.copy(), "C")[0],
    }[peer]

    def rate(y: np.ndarray) -> tuple[np.ndarray, float]:
        A, B = model.A(y), model.B(y) if callable(model.B) else np.array(model.B)[:, None]
        u = B.T @ (solve(A, B) @ y) / -r
        return A @ y + B @ u, y @ y + r * u[0] ** 2

    return rate
