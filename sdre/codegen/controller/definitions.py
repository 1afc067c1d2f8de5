"""What differs from one controller to the next: macros, constant arrays and traced functions."""

import textwrap
from collections.abc import Callable
from contextlib import suppress

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from models.evaluation.least_squares import least_squares
from models.evaluation.plant import Plant
from sdre.codegen.tracing.plant import TracedPlant
from sdre.codegen.tracing.segments import jacobian
from sdre.codegen.tracing.traces import CASADI_LOCK, TracedFunction, trace_signal
from sdre.codegen.writing.deviation import add_deviation
from sdre.codegen.writing.source import CSource
from sdre.controller.actuation.delay import spans
from sdre.controller.feedback import Feedback
from sdre.controller.integral import ANTI_WINDUP_MARGIN
from sdre.controller.reference import hold
from sdre.controller.reference.angles import TURN
from sdre.controller.reference.paths import TabulatedPath
from solvers.matrices.convert import to_dense
from solvers.support.errors import SdreError
from solvers.support.warning import muted

# Arrivals that differ by less than this share of the delay are one instant, by precision.
SAME_TIME = {False: 1e-10, True: 1e-5}


class Definitions:
    """Adds to a source all that the files in c/ take for granted. `macros` is for the header."""

    def __init__(self, source: CSource, feedback: Feedback, traced: TracedPlant) -> None:
        self._source, self._feedback, self._traced = source, feedback, traced
        self.macros: dict[str, int | float] = {}
        with CASADI_LOCK:
            self._sizes()
            self._plant()
            self._set_point()
            self._observer()
            self._integral()
            self._actuation()

    def _sizes(self) -> None:
        feedback, design = self._feedback, self._feedback.design
        n, m = feedback.plant.size, feedback.plant.inputs
        is_timed = feedback.has_memory or feedback.is_time_varying
        self.macros |= {
            "STATES": n,
            "INPUTS": m,
            "READINGS": feedback.measurements,
            "ESTIMATES": feedback.estimates,
            "INTEGRALS": feedback.integrals,
            "PERIOD": design.sample_period or 0.0,
            "HAS_STEP": design.sample_period is not None or not is_timed,
            "HAS_MEMORY": feedback.has_memory,
            "IS_DISCRETE": design.discrete,
            # The most that is needed: nine matrices of the chain in c/hold.h, or seven of A.
            "WORK": 9 * (n + 3 * m) ** 2 if design.discrete else 7 * feedback.estimates**2,
        }

    def _plant(self) -> None:
        source, traced, plant = self._source, self._traced, self._feedback.plant
        scale = _typical_scale(self._feedback)
        self._array("scale", scale)
        for name in "fBQRS":
            if (function := getattr(traced, name)) is not None:
                source.add_function(name, function)
        add_deviation(source, "A", traced, scale)
        if self._feedback.estimates or self._feedback.design.delay:
            source.add_function("jacobian", traced.jacobian)
        if traced.E is not None:
            self._array("mass", traced.E)
            self._array("inverse_mass", np.linalg.inv(traced.E))
        B = to_dense(plant.first.B)
        rank = np.trace(np.array([least_squares(B)(column) for column in B.T]))
        self.macros |= {
            "IS_LINEAR": plant.is_linear,
            "IS_TIME_VARYING": plant.is_time_varying,
            "HAS_MASS": traced.E is not None,
            "HAS_CROSS_TERM": traced.S is not None,
            "HAS_REDUNDANT_INPUTS": plant.inputs > max(1, round(rank)),
        }

    def _set_point(self) -> None:
        feedback, design = self._feedback, self._feedback.design
        path, angles, n = feedback.reference.path, feedback.angles, feedback.plant.size
        self.macros |= {"HAS_ANGLES": bool(angles), "HAS_PATH": bool(path), "TABLE_KNOTS": 0}
        if angles:
            self._array("is_angle", np.isin(np.arange(n), angles.indices))
        if isinstance(path, TabulatedPath):
            knots = np.unique(path.times)
            pieces = np.zeros((1, 1, n)) if path.curve is None else path.curve.c
            self.macros |= {"TABLE_KNOTS": len(knots), "TABLE_TERMS": len(pieces)}
            self._array("knots", knots)
            self._array("ends", path.values[[0, -1]])
            self._array("pieces", pieces.swapaxes(0, 1))
        elif callable(design.set_point):
            trace = trace_signal(design.set_point, "set_point", n, design.time_span)
            self._add_with_jacobian("path_value", "path_rate", trace)
            self.macros["SHORT_TIME"] = design.time_span / 1000
        if design.discrete:
            self._array("hold_shares", hold.SHARES)
            self._array("hold_derivatives", hold.TO_DERIVATIVES)
            self.macros |= {"JUMP": hold.JUMP, "JUMP_ROUNDING": hold.ROUNDING}

    def _observer(self) -> None:
        estimator, observer = self._feedback.estimator, self._feedback.design.observer
        if estimator is None or observer is None:
            return
        function: Callable[..., object] | None = observer.function
        self.macros["HAS_NONLINEAR_SENSORS"] = function is not None
        if function is None:
            self._array("sensor_matrix", to_dense(estimator.C))
        else:
            trace = TracedFunction(
                function,
                {"y": self._feedback.plant.first.y},
                label="observer's C",
                scales={"y": self._traced.scale},
                arrange=np.ravel,
            )
            self._add_with_jacobian("sensors", "sensor_jacobian", trace)
        turns, W, E = np.zeros(estimator.sensors), to_dense(estimator.W), self._traced.E
        turns[estimator.angle_rows] = TURN * estimator.angle_gains
        W = W if E is None else np.linalg.solve(E, np.linalg.solve(E, W).T)
        self._array("sensor_turns", turns)
        self._array("W", (W + W.T) / 2)
        self._array("V", to_dense(estimator.V))

    def _integral(self) -> None:
        integral, estimator = self._feedback.integral, self._feedback.estimator
        if integral is None:
            return
        self.macros["ANTI_WINDUP_MARGIN"] = ANTI_WINDUP_MARGIN
        self._array("integrated", integral.C)
        self._array("integral_weight", integral.weight)
        self._array("inverse_integral_weight", np.linalg.inv(integral.weight))
        if estimator and not estimator.nonlinear:
            self._array("sensed_outputs", self._feedback.sensed_outputs)

    def _actuation(self) -> None:
        design, rates = self._feedback.design, self._feedback.rate_limits
        self.macros |= {"HAS_RATE_LIMITS": bool(rates), "QUEUE": 0}
        if rates:
            self._array("fall", rates.low)
            self._array("rise", rates.high)
        if design.delay and design.sample_period:
            count = len(spans(design.delay, design.sample_period))
            self.macros |= {
                "DELAY": design.delay,
                "DELAYED_SAMPLES": count,
                "QUEUE": 2 * count + 2,  # Calls at given times may come twice as often.
                "SAME_TIME": SAME_TIME[self._source.is_single] * design.delay,
            }

    def _array(self, name: str, values: ArrayLike) -> None:
        add_array(self._source, name, values)

    def _add_with_jacobian(self, name: str, jacobian_name: str, trace: TracedFunction) -> None:
        (x,) = trace.function.sx_in()
        slopes = ca.cse(jacobian(trace.function(x), x))
        self._source.add_function(name, trace.function)
        self._source.add_function(jacobian_name, ca.Function("slopes", [x], [slopes]))


def add_array(source: CSource, name: str, values: ArrayLike) -> None:
    """Write ``static const real PREFIX_name[]``, by rows."""
    entries = np.asarray(values, float).ravel()
    text = f"static const real {source.reserve(name)}[{len(entries)}] = {source.literals(entries)};"
    lines = textwrap.wrap(text, 100, subsequent_indent="    ", break_on_hyphens=False)
    source.add_text("\n".join(lines) + "\n")


def _typical_scale(feedback: Feedback) -> np.ndarray:
    """The sizes of the states, from the design alone, so that one build serves any first state."""
    design, plant = feedback.design, feedback.plant
    if design.observer is None:
        with muted(), suppress(SdreError), np.errstate(all="ignore"):
            plant = Plant(design.model, design.guessed_state(plant.size))
    return 2.0 ** np.round(np.log2(np.where(plant.scale > 0, plant.scale, 1.0)))
