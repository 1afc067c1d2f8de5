"""A bound plant as CasADi functions."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import casadi as ca
import numpy as np

from models.evaluation.mechanical_drift import MechanicalDrift
from models.evaluation.members import ModelBase, is_function
from models.evaluation.plant import Plant
from sdre.codegen.tracing.comparison import probes
from sdre.codegen.tracing.own_models import in_shape, member_value
from sdre.codegen.tracing.segments import SegmentMatrix, jacobian, varies
from sdre.codegen.tracing.traces import CASADI_LOCK, TracedFunction, Values
from solvers.matrices.convert import as_symmetric, to_dense
from solvers.support.arguments import as_vector


class TracedPlant:
    """The plant E y′ = f(y, t) + B(y, t) u and its cost, each member compared with the model's.

    Parameters
    ----------
    plant
        The traces are compared at its first state, and around it.
    states, times
        More places to compare at, such as set-points and samples of a run. The shorter of the two
        is repeated.

    Attributes
    ----------
    f, B, Q, R : casadi.Function
        Of (y, t). Q is CᵀC for a model that gives C.
    A, C, S : casadi.Function or None
        Of (y, t); None unless the model gives them.
    E : ndarray or None
    """

    def __init__(
        self, plant: Plant, states: Sequence[np.ndarray] = (), times: Sequence[float] = ()
    ) -> None:
        self.plant, self.size, self.inputs = plant, plant.size, plant.inputs
        self.E = None if plant.E is None else np.array(to_dense(plant.E))
        self._points = self._paired(states, times)
        self.scale = np.max([plant.scale, *(np.abs(point["y"]) for point in self._points)], axis=0)
        self._traces: dict[str, TracedFunction] = {}
        with CASADI_LOCK:
            self._y, self._t = ca.SX.sym("y", self.size), ca.SX.sym("t")
            if isinstance(plant.drift, MechanicalDrift):
                self._check_mechanics(plant.drift)
            A = self._matrix("A") if plant.has_A else None
            f = self._member("f", (self.size,)) if plant.has_f else ca.mtimes(A, self._y)
            B, C, Q, R, S = map(self._matrix, "BCQRS")
            assert R is not None
            Q = ca.mtimes(C.T, C) if C is not None else _symmetric(Q)
            self.f, self.B = self._function("f", f), self._function("B", B)
            self.Q, self.R = self._function("Q", Q), self._function("R", _symmetric(R))
            self.A, self.C, self.S = (
                None if value is None else self._function(name, value)
                for name, value in (("A", A), ("C", C), ("S", S))
            )

    def check(self, states: Sequence[np.ndarray], times: Sequence[float] = ()) -> None:
        """Compare the traces with the model's functions again, at these places and around them."""
        for trace in self._traces.values():
            trace.check(*self._paired(states, times))

    @cached_property
    def jacobian(self) -> ca.Function:
        """The Jacobian of f + B u, as a function of (y, t, u). At a kink it is one-sided."""
        with CASADI_LOCK:
            y, t, u = self._y, self._t, ca.SX.sym("u", self.inputs)
            J = jacobian(self.f(y, t) + ca.mtimes(self.B(y, t), u), y)
            return ca.Function("plant_jacobian", [y, t, u], [ca.cse(J)], ["y", "t", "u"], ["J"])

    @cached_property
    def drift_deviation(self) -> SegmentMatrix:
        """The matrix of the deviation from a target, as `Target.A` defines it, without B(y) u*.

        Its inputs are (y, y_target, u_target, t).
        """
        with CASADI_LOCK:
            y, t, n = self._y, self._t, self.size
            y_target, u_target = ca.SX.sym("y_target", n), ca.SX.sym("u_target", self.inputs)
            inputs = {"y": y, "y_target": y_target, "u_target": u_target, "t": t}
            offset, rest, names = self._factorised_drift()
            used = [self._traces.get(name) for name in names]
            switches = ca.vertcat(ca.SX(0, 1), *(each.switches(y, t) for each in used if each))
            columns = np.flatnonzero(np.reshape(varies(ca.vec(offset), y), (-1, n)).any(axis=1))
            field = sum((offset[:, k] * y_target[k] for k in columns.tolist()), ca.SX(n, 1))
            if self.A is None:
                return SegmentMatrix(inputs, offset, field + rest, switches, self.scale)
            factors = ca.vertcat(ca.SX(0, 1), *(y_target[k] for k in columns.tolist()))
            return SegmentMatrix(inputs, offset, field, switches, self.scale, factors)

    def _paired(self, states: Sequence[np.ndarray], times: Sequence[float]) -> list[Values]:
        ys = [self.plant.first.y, *(as_vector(y, "a state", self.size) for y in states)]
        ts = [self.plant.first.t, *times]
        return [{"y": ys[k % len(ys)], "t": ts[k % len(ts)]} for k in range(max(len(ys), len(ts)))]

    def _function(self, name: str, value: ca.SX) -> ca.Function:
        value = ca.cse(ca.sparsify(value))
        return ca.Function(name, [self._y, self._t], [value], ["y", "t"], [name])

    def _matrix(self, name: str) -> ca.SX | None:
        member, first = getattr(self.plant, name), self.plant.first
        if (value := member(first.y, first.t)) is None:
            return None
        if member.is_constant:
            return ca.SX(ca.sparsify(ca.DM(to_dense(value))))
        matrix = self._member(name, value.shape)
        if name in ("Q", "R"):
            self._require_symmetry(self._traces[name])
        return matrix

    def _require_symmetry(self, weight: TracedFunction) -> None:
        """The Python controller tests this at every state, and the first may not show a fault."""
        first = self.plant.first
        for y, t in probes([[first.y, np.array(first.t)]], [self.scale, np.array(1.0)]):
            if np.isfinite(value := weight(y, t)).all():
                as_symmetric(value, weight.label, len(value))

    def _member(self, name: str, shape: tuple[int, ...]) -> ca.SX:
        model = self.plant.model
        python: Callable[..., object] = partial(member_value, model, name)
        if name == "f" and self.plant.drift.is_vectorized:
            python = partial(_value_for_column, model)
        return self._traced(name, python, shape, getattr(model, name))

    def _traced(
        self, name: str, python: Callable[..., object], shape: tuple[int, ...], source: object
    ) -> ca.SX:
        trace = self._traces[name] = TracedFunction(
            python,
            *self._points,
            label=f"{self.plant.name}.{name}",
            scales={"y": self.scale},
            arrange=partial(in_shape, shape),
            source=source,
        )
        return trace.function(self._y, self._t)

    def _check_mechanics(self, drift: MechanicalDrift) -> None:
        """Trace the user's own M, D, K, B and f first, so that a refusal points to them."""
        mechanics, first = drift.mechanics, self.plant.first
        for name, given in mechanics.given.items():
            if is_function(given):
                shape = mechanics.value(name, first.y, first.t).shape
                self._traced(name, partial(member_value, mechanics, name), shape, given)

    def _factorised_drift(self) -> tuple[ca.SX, ca.SX, list[str]]:
        """A₀ and r in f(y) = A₀(y) y + r(y), with the names of the traces that they come from."""
        y, t, n, drift = self._y, self._t, self.size, self.plant.drift
        if self.A is not None:
            return self.A(y, t), ca.SX(n, 1), ["A"]
        if not isinstance(drift, MechanicalDrift):
            return ca.SX(n, n), self.f(y, t), ["f"]
        linear, rest = drift.mechanics.state_matrix, partial(drift.mechanics.remainder, np.zeros(n))
        A = self._traced("A", linear, (n, n), linear)
        return A, self._traced("remainder", rest, (n,), rest), ["A", "remainder"]


def _value_for_column(model: ModelBase, y: np.ndarray, t: float) -> object:
    return member_value(model, "f", y[:, None], t)


def _symmetric(matrix: ca.SX) -> ca.SX:
    """The lower triangle, mirrored. More asymmetry than rounding has been refused."""
    return ca.tril2symm(ca.tril(matrix))
