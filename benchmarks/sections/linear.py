"""Whole runs of two standard linear plants."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sdre
from benchmarks.harness import PLANTS, Bench
from benchmarks.peers import pymor_factor
from benchmarks.plain_loop import Rate, fastest, integrate
from benchmarks.sections import FEW_INPUTS
from benchmarks.tables import Races, Report
from benchmarks.timing import best_time

ORDER = 40

TEXT = """
For whole runs of linear plants, the peer solves once and calls `solve_ivp` at our accuracy in the
cost. {results}
"""


def report(bench: Bench) -> Report:
    races = Races("Error")
    rail = "rail371" if bench.quick else "rail5177"
    for name, case, t_final, peer in (
        (rail, "The rail", 4500, "pyMOR"),
        ("cdplayer", "A CD player of 120 states", 0.01 if bench.quick else 10, "SciPy"),
    ):
        if bench.has_plant(name):
            ours = bench.measure(run, name, t_final)
            other = bench.measure(peer_run, name, t_final, ours.get("exact"), ours.get("error"))
            peers = {peer: other}
            races.add(case, ours, peers, 2, headline=True)
    results = " ".join(f"{case} takes {time}, {speed}." for case, time, speed in races.headlines)
    text = TEXT.format(results=results) if results else ""
    return Report(FEW_INPUTS, text, targets=races.targets)


def run(name: str, t_final: float) -> dict[str, Any]:
    A, B, C, E = plant = _load(name)
    y0 = np.ones(A.shape[0])
    seconds, result = best_time(
        lambda: sdre.simulate(sdre.LinearModel(A, B, C=C, E=E), y0, t_final, uncontrolled=False)
    )
    if E is None:
        X = scipy.linalg.solve_continuous_are(A.toarray(), B, C.T @ C, np.eye(B.shape[1]))
        last = scipy.linalg.expm((A - B @ B.T @ X) * t_final) @ y0
        exact = y0 @ X @ y0 - last @ X @ last
    else:
        rate, methods = _by_hand(*plant, _solver(*plant, tol=1e-12)())
        exact = integrate(rate, y0, t_final, 1e-10, **methods[0])
    record = {"seconds": seconds, "solver": result.summary()["solver"], "exact": exact}
    return record | {"error": float(f"{abs(result.cost / exact - 1):.1e}")}


def peer_run(name: str, t_final: float, exact: float, error: float) -> dict[str, Any]:
    plant = _load(name)
    seconds, K = best_time(_solver(*plant, tol=1e-8))
    rate, methods = _by_hand(*plant, K)
    record = fastest(rate, np.ones(K.shape[1]), t_final, methods, exact, error)
    return record | {"seconds": seconds + record.get("seconds", np.nan)}


def _load(name: str) -> tuple[sp.csc_array, np.ndarray, np.ndarray, sp.csc_array | None]:
    data = scipy.io.loadmat(PLANTS / f"{name}.mat")
    A, B, C = (sp.csc_array(data[key], dtype=float) for key in "ABC")
    return A, B.toarray(), C.toarray(), sp.csc_array(data["E"]) if "E" in data else None


def _solver(A: Any, B: np.ndarray, C: np.ndarray, E: Any, tol: float) -> Callable[[], np.ndarray]:
    """The job that gives the peer's gain."""

    def gain() -> np.ndarray:
        if E is None:
            return B.T @ scipy.linalg.solve_continuous_are(
                A.toarray(), B, C.T @ C, np.eye(B.shape[1])
            )
        Z = pymor_factor(A, B, C, E, tol)
        return (B.T @ Z) @ (E.T @ Z).T

    return gain


def _by_hand(
    A: Any, B: np.ndarray, C: np.ndarray, E: Any, K: np.ndarray
) -> tuple[Rate, list[dict[str, Any]]]:
    """The closed loop, and the integrators that are worth trying on it."""
    if E is None:
        loop, weight = A - B @ K, C.T @ C + K.T @ K
        jacobian = scipy.linalg.block_diag(loop, 0.0)
        # The likely winner comes first, since its time is the limit for the others.
        methods = [
            {"method": name, "jac": lambda *_: jacobian} for name in ("Radau", "LSODA", "BDF")
        ]
        return lambda y: (loop @ y, y @ weight @ y), [*methods, {"method": "DOP853"}]
    mass = splu(E, permc_spec="MMD_AT_PLUS_A")

    def rate(y: np.ndarray) -> tuple[np.ndarray, float]:
        u, output = -K @ y, C @ y
        return mass.solve(A @ y + B @ u), output @ output + u @ u

    # `solve_ivp` takes no E, so its Jacobian is a sparse approximation of E⁻¹A.
    # Two Newton–Schulz steps bring a sparse matrix within 13 % of the inverse of a mass matrix.
    inverse = sp.diags_array(0.8 / E.diagonal())
    for _ in range(2):
        inverse = 2 * inverse - inverse @ E @ inverse
    jacobian = sp.block_diag([inverse @ A, sp.csc_array((1, 1))], format="csc")
    implicit = [{"method": name, "jac": jacobian} for name in ("BDF", "Radau")]
    return rate, [*implicit, {"method": "RK23"}]
