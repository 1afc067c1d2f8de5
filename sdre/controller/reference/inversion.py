"""Stable inversion: the bounded solution of E y′ = f(y) + B(y) u that has given outputs.

Integrating the inverse forwards would diverge at a zero in the right half-plane, so this is solved
as a boundary-value problem (Devasia, Chen and Paden, 1996). It is a differential-algebraic one of
unknown index, for which least-squares collocation converges (Hanke and März, 2021). The state
may jump between elements, since a corner of a position is a jump of its velocity.
"""

import numpy as np
import scipy.linalg

from models.evaluation.equilibria.outputs import with_outputs
from models.evaluation.equilibria.trim import linearised
from models.evaluation.least_squares import reciprocal_sizes
from models.evaluation.plant import Plant
from sdre.controller.reference.elements import DERIVATIVE, NODES, TO_SERIES, Element, unresolved
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import norm
from solvers.support.errors import PlantError

# The weights beside that of the plant's equations, in order of priority: the outputs; no jumps; a
# start near the guess; the least uᵀRu; an end near the guess; a short step. Wider gaps would
# separate them better, until the last ones were lost in the error of the polynomials.
OUTPUT, CONTINUITY, START, EFFORT, END, DAMPING = 10.0, 1e-4, 1e-6, 1e-7, 1e-8, 1e-11
# As shares of each state's size: an element is halved above the first error, or beside a jump above
# the second. A jump above the third is a corner that the outputs force.
ACCURACY, SMALL_JUMP, CORNER = 1e-7, 1e-5, 1e-3
# An element resolves a mode of the zero dynamics up to the first value of |zero| times its length.
# Beyond the second, the mode is so fast that a jump stands for it.
RESOLVED, INSTANT = 4.0, 1e3
ITERATIONS, POLISHES, HALVINGS, REFINEMENTS = 25, 3, 8, 8
# Refinement stops at this many times the first elements, which bounds the time of a hopeless case.
MOST_GROWTH = 4
# A step below the first share of the states ends the search for the least effort. Up to the second,
# the Jacobians of the last step still serve.
SETTLED, SAME_JACOBIAN = 1e-5, 1e-3
# Clenshaw–Curtis weights of the nodes, for the mean over an element.
MEANS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(len(NODES))]) @ TO_SERIES


def zeros(plant: Plant, C: np.ndarray, y: np.ndarray, t: float) -> np.ndarray:
    """The modes that remain at y when C y is held at least effort: the zeros, and their mirrors."""
    point, scale = plant.at(y, t), plant.scale
    A = _jacobian(plant, y, plant.least_squares(point.B)(-point.drift), t)
    B = to_dense(point.B) / np.sqrt(to_dense(plant.R(y, t)).diagonal())
    E = np.eye(len(A)) if plant.E is None else to_dense(plant.E)
    A, E, C = A * scale, E * scale, C * scale
    masses, forces = np.abs(E).max(axis=1), np.abs(A).max(axis=1)
    speed = np.median(forces[masses > 0] / masses[masses > 0]) or 1.0
    rows = np.maximum(speed * masses, forces)[:, None]
    A, E, B = A / rows, speed * E / rows, B / rows
    B, C = B / (norm(B) or 1.0), C * reciprocal_sizes(C.T)[:, None]
    n, p = len(A), len(C)
    pencil = scipy.linalg.block_diag(A, -A.T, np.zeros((p, p)))
    pencil[:n, n : 2 * n], pencil[n : 2 * n, 2 * n :], pencil[2 * n :, :n] = -B @ B.T, C.T, C
    values = scipy.linalg.eigvals(pencil, scipy.linalg.block_diag(E, E.T, np.zeros((p, p))))
    return speed * values[np.isfinite(values)]


def invert(
    plant: Plant,
    C: np.ndarray,
    outputs: list[Element],
    guess: np.ndarray,
    is_anchored: bool,
    modes: np.ndarray,
) -> tuple[list[Element], bool]:
    """Elements of the outputs followed by the state, and whether they obey the plant's equations.

    The path starts as near to `guess` as it can if it `is_anchored`. `modes` are the `zeros`.
    """
    elements = []
    for each in outputs:
        y, u = (
            with_outputs(guess, C, each.values, plant.scale),
            np.zeros((len(NODES), plant.inputs)),
        )
        elements.append(each._replace(values=np.hstack([each.values, y, u])))
    ends = elements[0].values[0, len(C) :], elements[-1].values[-1, len(C) :]
    for _ in range(REFINEMENTS):
        problem = Collocation(plant, C, elements, ends, is_anchored)
        elements, is_solved = problem.solve()
        is_coarse = problem.too_long(np.abs(modes))
        if not (is_coarse.any() and is_solved and len(elements) < MOST_GROWTH * len(outputs)):
            break
        parts = (e.halves() if halve else [e] for e, halve in zip(elements, is_coarse, strict=True))
        elements = [half for part in parts for half in part]
    return [each._replace(values=each.values[:, : -plant.inputs]) for each in elements], is_solved


class Collocation:
    """Gauss–Newton on one mesh. The unknown x holds the state and the input at every node."""

    def __init__(
        self,
        plant: Plant,
        C: np.ndarray,
        elements: list[Element],
        ends: tuple[np.ndarray, np.ndarray],
        is_anchored: bool,
    ) -> None:
        self._plant, self._C, self._elements, n = plant, C, elements, plant.size
        self._times = np.array([each.times for each in elements])
        self._lengths = np.array([each.stop - each.start for each in elements])
        self._wanted, self._x = np.split(np.array([e.values for e in elements]), [len(C)], axis=2)
        self._ends = np.array(ends)[:, :n]
        self._end_weights = np.array([[CONTINUITY if is_anchored else START], [END]])
        self._E = np.eye(n) if plant.E is None else to_dense(plant.E)
        y, t = self._x[0, 0, :n], elements[0].start
        self._root = np.linalg.cholesky(to_dense(plant.R(y, t))).T
        self._sizes = plant.scale_for(np.ptp(self._x[..., :n], axis=(0, 1)), plant.at(y, t))
        self._jumps = np.zeros((len(elements) - 1, n))

    def solve(self) -> tuple[list[Element], bool]:
        """First with all the weights, and then without the bias that the weak ones leave."""
        n, moved, polishes = self._plant.size, np.inf, 0
        self._effort = np.zeros_like(self._x[..., n:])
        rates = self._rates(self._x)
        for _ in range(ITERATIONS):
            if moved == np.inf or (moved > SAME_JACOBIAN and not self._plant.is_linear):
                self._linearise()
            self._scale()
            residuals = self._residuals(self._x, rates)
            step, before = self._step(*residuals), _length(residuals)
            moved = np.abs(step[..., :n] / self._sizes).max()
            for share in 0.5 ** np.arange(HALVINGS):
                trial = self._x + share * step
                try:
                    found = self._rates(trial)
                except PlantError:
                    continue
                # The curvature of a step may outweigh all that the weak terms gain by it.
                if _length(self._residuals(trial, found)) < max(before, SAME_JACOBIAN):
                    self._x, rates = trial, found
                    break
            else:
                moved = 0.0
            if polishes == POLISHES or (polishes and moved <= ACCURACY):
                break
            if polishes or moved <= SETTLED or self._plant.is_linear:
                polishes += 1
                self._accept_weak_terms()
        left = np.abs(self._residuals(self._x, rates)[0][..., :n]).max()
        self._x[..., :n] = with_outputs(self._x[..., :n], self._C, self._wanted, self._sizes)
        values = np.concatenate([self._wanted, self._x], axis=2)
        pairs = zip(self._elements, values, strict=True)
        return [each._replace(values=new) for each, new in pairs], bool(left <= SAME_JACOBIAN)

    def too_long(self, speeds: np.ndarray) -> np.ndarray:
        """The elements that do not resolve the state, or the modes that follow a jump."""
        y = self._x[..., : self._plant.size]
        jumps = np.pad(np.abs((y[1:, 0] - y[:-1, -1]) / self._sizes).max(axis=1), 1)
        turns = self._lengths[:, None] * speeds
        hides_mode = ((turns > RESOLVED) & (turns < INSTANT)).any(axis=1)
        hides_mode &= np.maximum(jumps[1:], jumps[:-1]) > SMALL_JUMP
        return hides_mode | (unresolved(y) > ACCURACY * self._sizes).any(axis=1)

    def _accept_weak_terms(self) -> None:
        """Make the present values the aims of the weak terms, unless an aim is nearly met."""
        y, self._effort = np.split(self._x, [self._plant.size], axis=2)
        is_met = np.abs(y[0, 0] - self._ends[0]) <= CORNER * self._sizes
        self._ends = np.array([np.where(is_met, self._ends[0], y[0, 0]), y[-1, -1]])
        jumps = y[1:, 0] - y[:-1, -1]
        self._jumps = jumps * (np.abs(jumps) > CORNER * self._sizes).any(axis=1)[:, None]

    def _nodes(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
        y, u = np.split(x.reshape(-1, x.shape[2]), [self._plant.size], axis=1)
        return list(zip(y, u, self._times.ravel().tolist(), strict=True))

    def _rates(self, x: np.ndarray) -> np.ndarray:
        rates = [self._plant.at(y, t).rhs(u) for y, u, t in self._nodes(x)]
        return np.reshape(rates, (*x.shape[:2], -1))

    def _linearise(self) -> None:
        plant, nodes = self._plant, self._nodes(self._x)
        slopes = [
            np.hstack([_jacobian(plant, y, u, t), to_dense(plant.B(y, t))])
            for y, u, t in (nodes[:1] if plant.is_linear else nodes)
        ]
        shape = slopes[0].shape
        whole = np.broadcast_to(slopes, (len(nodes), *shape))
        self._slopes = whole.reshape(*self._x.shape[:2], *shape)

    def _scale(self) -> None:
        """Weights that make each residual a pure number."""
        n = self._plant.size
        y, u = np.split(self._x, [n], axis=2)
        self._sizes = sizes = np.maximum(self._sizes, np.ptp(y, axis=(0, 1)))
        J, B = np.split(np.abs(self._slopes).max(axis=(0, 1)), [n], axis=1)
        rows = J @ sizes + np.abs(self._E) @ sizes / np.median(self._lengths)
        self._rows = 1 / np.append(rows, np.abs(self._C) @ sizes / OUTPUT)
        effect = (B / rows[:, None] / np.linalg.norm(self._root, axis=0)).max() or 1.0
        self._input_weight = self._root / max(1 / effect, np.abs(u @ self._root.T).max())
        self._shares = EFFORT * np.sqrt(np.outer(self._lengths / self._lengths.max(), MEANS))

    def _residuals(self, x: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those of the nodes, of the jumps and of the two ends."""
        y, u = np.split(x, [self._plant.size], axis=2)
        motion = DERIVATIVE @ (y - y[:, :1]) @ self._E.T * (2 / self._lengths[:, None, None])
        equations = np.concatenate([rates - motion, y @ self._C.T - self._wanted], axis=2)
        effort = self._shares[..., None] * ((u - self._effort) @ self._input_weight.T)
        jumps = CONTINUITY * (y[1:, 0] - y[:-1, -1] - self._jumps) / self._sizes
        ends = self._end_weights * (np.array([y[0, 0], y[-1, -1]]) - self._ends) / self._sizes
        return np.concatenate([equations * self._rows, effort], axis=2), jumps, ends

    def _step(self, nodes: np.ndarray, jumps: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The least-squares step, by a QR factorisation that sweeps over the elements."""
        n, width = self._plant.size, self._x.shape[2]
        count, identity = len(NODES) * width, np.eye(n)
        units = np.append(self._sizes, 1 / np.linalg.norm(self._input_weight, axis=0))
        # What the elements so far say of the next one's first state, with the right-hand side.
        known, factors = np.column_stack([self._end_weights[0] * identity, -ends[0]]), []
        for k, residual in enumerate(nodes):
            block = (self._block(k) * units).reshape(-1, count)
            M = np.zeros((len(block) + 2 * n + count, count + n + 1))
            own, link, before, damping = np.split(M, len(block) + n * np.arange(3))
            own[:, :count], own[:, -1] = block, -residual.ravel()
            before[:, :n], before[:, -1] = known[:, :n], known[:, -1]
            damping[:, :count] = DAMPING * np.eye(count)
            last = link[:, count - width : count - width + n]
            if k < len(jumps):
                last[:], link[:, count:-1] = -CONTINUITY * identity, CONTINUITY * identity
                link[:, -1] = -jumps[k]
            else:
                last[:], link[:, -1] = END * identity, -ends[1]
            R = np.linalg.qr(M, "r")
            factors.append(R[:count])
            known = R[count : count + n, count:]
        steps = [np.zeros(count)]
        for R in reversed(factors):
            right = R[:, -1] - R[:, count:-1] @ steps[-1][:n]
            steps.append(scipy.linalg.solve_triangular(R[:, :count], right))
        return np.reshape(steps[:0:-1], self._x.shape) * units

    def _block(self, k: int) -> np.ndarray:
        """The derivative of an element's residuals, indexed by node, row, node and unknown."""
        n, rows, each = self._plant.size, len(self._rows), np.arange(len(NODES))
        block = np.zeros((len(NODES), rows + self._plant.inputs, len(NODES), self._x.shape[2]))
        block[each, :n, each], block[each, n:rows, each, :n] = self._slopes[k], self._C
        block[:, :n, :, :n] -= 2 / self._lengths[k] * np.einsum("ij,ab->iajb", DERIVATIVE, self._E)
        block[:, :rows] *= self._rows[:, None, None]
        block[each, rows:, each, n:] = self._shares[k][:, None, None] * self._input_weight
        return block


def _jacobian(plant: Plant, y: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
    J = linearised(plant, y, u, t)[0]
    if J is None:
        raise PlantError(f"the Jacobian of {plant.name} is not finite on set_point at t = {t:.6g}")
    return to_dense(J)


def _length(parts: tuple[np.ndarray, ...]) -> float:
    return norm(np.concatenate([part.ravel() for part in parts]))
