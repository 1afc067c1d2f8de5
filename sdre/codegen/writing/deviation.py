"""C for the matrix of a plant's deviation from its target."""

from dataclasses import replace

import casadi as ca
import numpy as np

from sdre.codegen.tracing.plant import TracedPlant
from sdre.codegen.tracing.traces import CASADI_LOCK
from sdre.codegen.writing.instructions import rounding_bound
from sdre.codegen.writing.mean_jacobian import add_mean_jacobian, template
from sdre.codegen.writing.source import CSource


def add_deviation(source: CSource, name: str, traced: TracedPlant, scale: np.ndarray) -> str:
    """Write ``static int PREFIX_name(y, y_target, u_target, t, A)``, which is `Target.A`.

    It returns 0 if A can be used. `scale` weighs the columns of A in the quadrature's error.
    Returns the function's full name.
    """
    drift, n = replace(traced.drift_deviation, scale=scale), traced.size
    with CASADI_LOCK:
        y, u, t = (drift.inputs[each] for each in ("y", "u_target", "t"))
        push = ca.densify(ca.mtimes(traced.B(y, t), u))
        moved = np.flatnonzero(ca.which_depends(push, y, 1, False))
        if not len(moved):
            return add_mean_jacobian(source, name, drift)
        rounding = rounding_bound(ca.Function("push", [y, u, t], [push]), ca.fabs(y))
        direction = ca.SX.sym("direction", n)
        slope = ca.cse(ca.jtimes(push, y, direction))
        source.add_function(
            f"{name}_push", ca.Function("push", [y, u, t], ca.cse([push, rounding]))
        )
        source.add_function(
            f"{name}_push_slope", ca.Function("slope", [y, u, t, direction], [slope])
        )
    # Python moves the states in the order of their colours.
    order = moved[np.argsort(traced.plant.pattern.colours[moved], kind="stable")]
    full_name = source.reserve(name)
    text = template("secant").substitute(
        name=full_name,
        drift=add_mean_jacobian(source, f"{name}_drift", drift),
        order=", ".join(map(str, order)),
        count=len(order),
        passes=min(len(order), 2),
        states=n,
        inputs=traced.inputs,
        eps=source.literal(float(np.finfo(np.float32 if source.is_single else float).eps)),
        fabs=f"fabs{source.suffix}",
    )
    source.add_text(text)
    return full_name
