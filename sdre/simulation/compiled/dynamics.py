"""The true plant with its disturbance, and the cost, as C functions beside the controller's."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import cast

import casadi as ca
import numpy as np

from sdre.codegen.controller.refusals import MOST_STATES, refuse_plant
from sdre.codegen.controller.unit import Unit
from sdre.codegen.tracing.plant import TracedPlant
from sdre.codegen.tracing.traces import CASADI_LOCK, TracedFunction, Values, trace_signal
from sdre.simulation.experiment import Experiment
from sdre.simulation.loop.true_plant import ModelPlant
from solvers.support.errors import InputError

# States at which the true plant is defined, each with values for some keywords of its function.
Probes = Sequence[tuple[np.ndarray, Mapping[str, np.ndarray]]]


def add_true_rate(unit: Unit, experiment: Experiment, probes: Probes) -> bool:
    """Write y′ as ``demo_true_rate(t, y, u, parameters)``. Returns whether the plant reads t."""
    options, true_plant = experiment.options, experiment.loops["controlled"].true_plant
    size = true_plant.size
    with CASADI_LOCK:
        t, y = ca.SX.sym("t"), ca.SX.sym("y", size)
        u = ca.SX.sym("u", unit.traced.inputs)
        values = [ca.SX.sym("p", np.size(value)) for value in probes[0][1].values()]
        if isinstance(true_plant, ModelPlant):
            refuse_plant(true_plant.plant)
            traced = unit.traced if options.plant is None else TracedPlant(true_plant.plant)
            rate = traced.f(y, t) + ca.mtimes(traced.B(y, t), u)
            if traced.E is not None:
                rate = ca.mtimes(ca.sparsify(ca.DM(np.linalg.inv(traced.E))), rate)
        else:
            rate = _traced_function(experiment, probes).function(t, y, u, *values)
        uses_time = bool(ca.depends_on(rate, t))
        if callable(options.disturbance):
            disturbance = trace_signal(options.disturbance, "disturbance", size, options.t_final)
            rate = rate + disturbance.function(t)
        inputs = [t, y, u, ca.vertcat(ca.SX(0, 1), *values)]
        unit.source.add_function("true_rate", ca.Function("rate", inputs, [ca.cse(rate)]))
    return uses_time


def add_cost_rate(unit: Unit) -> None:
    """Write the integrand as ``demo_cost_rate(t, y, y − y*, u − u*)``."""
    traced = unit.traced
    with CASADI_LOCK:
        t, y, error = ca.SX.sym("t"), ca.SX.sym("y", traced.size), ca.SX.sym("e", traced.size)
        effort = ca.SX.sym("v", traced.inputs)
        cost = ca.bilin(traced.Q(y, t), error, error) + ca.bilin(traced.R(y, t), effort, effort)
        if traced.S is not None:
            cost += 2 * ca.dot(error, ca.mtimes(traced.S(y, t), effort))
        unit.source.add_function("cost_rate", ca.Function("cost", [t, y, error, effort], [cost]))


def _traced_function(experiment: Experiment, probes: Probes) -> TracedFunction:
    options, y0 = experiment.options, experiment.y0
    if len(y0) > MOST_STATES:
        raise InputError(
            f"generated C does not cover more than {MOST_STATES} states, and plant has {len(y0)}; "
            "use a smaller plant, or leave compiled out"
        )
    true_plant, u = (
        experiment.loops["controlled"].true_plant,
        experiment.feedback.initial_input(0.0),
    )
    true_plant.rhs(0.0, y0, u)  # It names a fault in the function as a run in Python would.
    function = cast(Callable[..., object], getattr(options.plant, "dynamics", options.plant))
    points: list[Values] = [
        {"t": 0.0, "y": y, "u": u, **{f"parameter_{k}": v for k, v in enumerate(given.values())}}
        for y, given in probes
    ]
    return TracedFunction(
        partial(_with_keywords, function, list(probes[0][1])),
        *points,
        label="plant",
        scales={"t": options.t_final, "y": true_plant.scale_for(np.abs(y0))},
        arrange=np.ravel,
        source=function,
    )


def _with_keywords(function: Callable[..., object], names: list[str], *values: object) -> object:
    return function(*values[:3], **dict(zip(names, values[3:], strict=True)))
