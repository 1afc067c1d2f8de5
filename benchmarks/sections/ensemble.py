"""Many runs of the cart-pole, with tracing and compiling counted."""

import os
import tempfile
import time
from typing import Any

import numpy as np

import sdre
from benchmarks.harness import Bench
from benchmarks.plain_loop import GOOD_ENOUGH, TOLERANCES, integrate
from benchmarks.sections import STUDIES
from benchmarks.sections.small import T_FINAL, by_hand
from benchmarks.tables import Races, Report
from solvers.support.threads import available_cores

ORDER = 18
TARGET = 50
# The starts are drawn evenly within these distances from the upright position.
BOX = np.array([1.0, 0.8, 1.0, 1.0])

TEXT = """
`ensemble` runs the cart-pole from {count:,} random starts to T = {t_final}, on {cores} cores, with
`rtol=1e-6` and with tracing and compiling counted. The peer is `solve_ivp` around SLICOT
on one core, with its fastest settings for our error, or for 1e-6. It runs {sample} of the starts,
and its time is scaled up. The error is the largest in the costs of those.

{races}
"""


def report(bench: Bench) -> Report:
    count, sample, races = bench.size(10_000, 100), bench.size(16, 2), Races("Error")
    ours = bench.measure(in_c, count, sample)
    peer = bench.measure(peer_runs, count, ours.get("exact"), ours.get("error"))
    races.add(f"Cart-pole, {count:,} runs", ours, {"SLICOT": peer}, TARGET, headline=True)
    sizes = {"count": count, "sample": sample, "cores": available_cores()}
    text = TEXT.format(t_final=T_FINAL, races=races, **sizes)
    return Report(STUDIES, text, races.headlines, races.targets)


def _starts(count: int) -> np.ndarray:
    return BOX * np.random.default_rng(0).uniform(-1, 1, (count, len(BOX)))


def in_c(count: int, sample: int) -> dict[str, Any]:
    model, starts, ensemble = sdre.CartPole(), _starts(count), sdre.ensemble
    with tempfile.TemporaryDirectory() as empty:
        os.environ["XDG_CACHE_HOME"] = empty  # A workload has a process of its own.
        started = time.perf_counter()
        runs = ensemble(model, starts, T_FINAL, rtol=GOOD_ENOUGH, compiled=True)
        seconds = time.perf_counter() - started
    if not runs.converged.all():
        return {"failure": "not every run converged"}
    rate = by_hand(model, "SLICOT")
    exact = [integrate(rate, y0, T_FINAL, 1e-11, method="DOP853") for y0 in starts[:sample]]
    error = float(f"{np.abs(runs.cost[:sample] / exact - 1).max():.1e}")
    return {"seconds": seconds, "exact": exact, "error": error}


def peer_runs(count: int, exact: list[float] | None, error: float | None) -> dict[str, Any]:
    """The quickest method, each at the loosest tolerance that reaches `error` on every start."""
    if exact is None or error is None:
        return {"failure": "not run"}
    rate, starts, records = by_hand(sdre.CartPole(), "SLICOT"), _starts(count)[: len(exact)], []
    for method in ("RK45", "DOP853", "LSODA"):
        for rtol in TOLERANCES:
            started, worst = time.perf_counter(), 0.0
            for y0, cost in zip(starts, exact, strict=True):
                miss = abs(integrate(rate, y0, T_FINAL, rtol, method=method) / cost - 1)
                if not miss <= max(GOOD_ENOUGH, error):
                    break
                worst = max(worst, miss)
            else:
                seconds = (time.perf_counter() - started) * count / len(starts)
                records.append({"seconds": seconds, "error": worst, "method": method})
                break
    return min(records, key=lambda each: each["seconds"], default={"failure": "too inaccurate"})
