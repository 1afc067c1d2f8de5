"""Check the arguments of `simulate`, and assemble the loops that it runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from models.evaluation.calls import call_checked
from models.evaluation.layout import layout_of
from models.evaluation.members import is_function
from models.faults import PlantError
from models.given import as_model, equilibrium_of, initial_state
from sdre.controller.feedback import Feedback
from sdre.simulation.closed_loop import ClosedLoop
from sdre.simulation.integration import METHODS, Settings
from solvers.arguments import (
    as_flag,
    as_positive,
    as_vector,
    check_choice,
    check_count,
    check_tolerance,
)
from solvers.errors import InputError
from solvers.matrices.operator import EPS
from solvers.memory import require_memory
from solvers.registry import get_solver

# SciPy's integrators cannot honour less.
SMALLEST_RTOL = 100 * EPS
# More forced steps or sampling instants than this would take days.
MOST_INTERVALS = 1e8


class Experiment(NamedTuple):
    loop: ClosedLoop
    comparisons: dict[str, ClosedLoop]
    y0: np.ndarray
    set_point: np.ndarray | None
    settings: Settings
    layout: dict[str, Any]
    progress: bool


def prepare(
    *,
    model: Any,
    y0: Any,
    solver: Any,
    set_point: Any,
    limits: Any,
    disturbance: Any,
    fixed_gain: bool,
    hold_gain: bool,
    baseline: bool,
    uncontrolled: bool,
    progress: bool,
    **timing: Any,
) -> Experiment:
    """Take every argument of `simulate` by name."""
    model, solver = as_model(model), get_solver(solver)
    y0 = initial_state(model, y0)
    linear = not any(is_function(getattr(model, name)) for name in "ABQR")
    settings = _settings(y0, linear, disturbance is not None, **timing)
    try:
        with np.errstate(all="ignore"):
            equilibrium = equilibrium_of(model, y0, set_point)
    except PlantError as error:
        raise PlantError(f"at t = 0: {error}") from error.__cause__
    forcing = _as_forcing(disturbance, len(y0))

    def controlled(fixed: bool) -> ClosedLoop:
        feedback = Feedback(equilibrium, solver, limits, fixed, hold_gain)
        return ClosedLoop(equilibrium, feedback, forcing)

    loop, comparisons = controlled(fixed_gain), {}
    if as_flag(baseline, "baseline"):
        comparisons["baseline"] = controlled(True)
    if as_flag(uncontrolled, "uncontrolled"):
        comparisons["uncontrolled"] = ClosedLoop(equilibrium, None, forcing)

    rows = sum(len(y0) + each.inputs + 2 for each in (loop, *comparisons.values()))
    what = f"samples = {settings.samples} of {len(y0)} states"
    require_memory(8 * rows * settings.samples, what, "keep fewer samples")
    if settings.method == "LSODA":
        require_memory(32 * len(y0) ** 2, "method LSODA, with its dense Jacobian,", "use BDF")
    target = None if set_point is None else equilibrium.y
    layout = layout_of(equilibrium.plant)
    return Experiment(
        loop, comparisons, y0, target, settings, layout, as_flag(progress, "progress")
    )


def _settings(
    y0: np.ndarray,
    linear: bool,
    disturbed: bool,
    *,
    t_final: Any,
    method: Any,
    rtol: Any,
    atol: Any,
    max_step: Any,
    samples: Any,
    sample_period: Any,
) -> Settings:
    t_final = as_positive(t_final, "t_final")
    check_count("samples", samples, 2)
    require_memory(8 * int(samples), f"samples = {samples}", "keep fewer")
    check_tolerance("rtol", rtol)
    if rtol < SMALLEST_RTOL:
        raise InputError(
            f"rtol must be at least {SMALLEST_RTOL:.2g}, the limit of double precision"
        )
    if atol is None:
        atol = rtol * (min(np.abs(y0).max(), 1.0) or 1.0)
    if max_step is None:
        # An integrator at rest takes long strides, and would step over a short pulse.
        max_step = t_final / (samples - 1) if disturbed else math.inf
    elif max_step != math.inf:
        max_step = _as_interval(max_step, "max_step", t_final)
    if sample_period is not None:
        sample_period = _as_interval(sample_period, "sample_period", t_final)
    if method is None:
        # BDF needs the fewest evaluations, which matters only where each costs a Riccati solve.
        # Radau restarts cheaply, and is not held to short steps by lightly damped modes.
        method = "Radau" if linear or sample_period is not None else "BDF"
    check_choice("method", method, METHODS)
    return Settings(
        t_final=t_final,
        method=method,
        rtol=float(rtol),
        atol=as_positive(atol, "atol"),
        max_step=max_step,
        samples=int(samples),
        sample_period=sample_period,
    )


def _as_interval(value: Any, name: str, t_final: float) -> float:
    interval = as_positive(value, name)
    if t_final > MOST_INTERVALS * interval:
        raise InputError(f"{name} is too short: t_final holds more than {MOST_INTERVALS:g} of them")
    return interval


def _as_forcing(disturbance: Any, size: int) -> Callable[[float], np.ndarray] | None:
    def as_rate(value: Any) -> np.ndarray:
        return as_vector(value, "disturbance", size, fill=True)

    if disturbance is None:
        return None
    if callable(disturbance):
        return lambda t: call_checked("disturbance", disturbance, t, as_rate)
    constant = as_rate(disturbance)
    return lambda t: constant
