"""The feedback that keeps a trial near the last iterate, and the Hessian that goes with it.

Under that feedback an unstable plant is as easy as a stable one, and the Hessian is close to block
diagonal. A small plant gets both from a Riccati recursion, which makes the search Gauss–Newton
(iterative LQR). A large one gets the LQR gain of its target, under which the Hessian is near 2hR.

With that fixed gain, a cheap input that stays at its limits for long may keep the search from
converging.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from models.evaluation.plant import MANY_PRODUCTS, Point
from sdre.controller.gain import THIN
from sdre.simulation.optimum.midpoint import Midpoint
from sdre.simulation.optimum.problem import Problem, Step
from solvers.base import solve_with
from solvers.equation.equation import Equation
from solvers.matrices.convert import to_dense
from solvers.matrices.factorisations.factor import dense_factor
from solvers.matrices.operator import Apply, Map, Matrix, norm, probes
from solvers.variants.strong import solve_strong

# The feedback's fastest rate is needed only roughly.
POWER_STEPS = 8


class StageCorrection(NamedTuple):
    """How one value of the input is corrected: by `inverse` times its gradient, and −K δy.

    Both act on the `free` inputs alone. The others are headed for a limit, `to_limit` away.
    """

    K: Matrix
    inverse: Apply
    free: np.ndarray
    to_limit: np.ndarray


def _at_limits(problem: Problem, u: np.ndarray, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which inputs a move leaves within their limits, and how far it takes the others."""
    reached = problem.limits.clip(u + move)
    free = (reached == u + move) & (problem.limits.low < problem.limits.high)
    return free, np.where(free, 0.0, reached - u)


class RiccatiGains:
    """It carries the Hessian of the cost to go, by the state and the held input, back in time."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._size = problem, problem.plant.size
        self._E = np.eye(self._size) if problem.plant.E is None else to_dense(problem.plant.E)
        self._identity = np.eye(self._size + len(problem.input_sizes))
        # The entries of (y, u) that the cost weighs.
        self._charged = np.r_[: problem.modelled, self._size : len(self._identity)]

    def start(self) -> None:
        weight, modelled = self._problem.feedback.regulator.terminal, self._problem.modelled
        self._hessian = np.zeros_like(self._identity)
        if weight is not None:
            self._hessian[:modelled, :modelled] = 2 * to_dense(weight)

    def step_back(
        self, step: Step, point: Point, J: Matrix, B: Matrix, load: np.ndarray
    ) -> np.ndarray:
        """Go back by one step, and return (σE − J)⁻ᵀ load."""
        mass, middle = 2 / step.h * self._E, self._identity.copy()
        factor = dense_factor(mass - to_dense(J))
        middle[: self._size] = factor.solve(np.hstack([mass, to_dense(B)]))
        end, charged = 2 * middle - self._identity, middle[self._charged]
        self._hessian = end.T @ self._hessian @ end
        self._hessian += 2 * step.h * charged.T @ point.coefficients.W @ charged
        return factor.solve(load, transpose=True)

    def stage(
        self, span: float, point: Point, u: np.ndarray, gradient: np.ndarray
    ) -> StageCorrection:
        """Minimise over the input that has been held since the last call."""
        size, hessian = self._size, self._hessian
        H, mixed = hessian[size:, size:], hessian[size:, :size]
        free, to_limit = _at_limits(self._problem, u, -gradient / H.diagonal())
        inverse, block = np.zeros_like(H), np.ix_(free, free)
        inverse[block] = np.linalg.inv(H[block])
        K = inverse @ mixed
        to_go, self._hessian = hessian[:size, :size] - mixed.T @ K, np.zeros_like(hessian)
        self._hessian[:size, :size] = (to_go + to_go.T) / 2
        return StageCorrection(K, inverse.dot, free, to_limit)


class FixedGain:
    """The LQR gain K at the last target, with no n × n array. Further states get no feedback."""

    def __init__(self, problem: Problem, midpoint: Midpoint) -> None:
        self._problem, self._midpoint, feedback = problem, midpoint, problem.feedback
        target = feedback.reference.at(problem.t_final)
        point = feedback.plant.at(target.y, problem.t_final)
        equation = Equation.of(target.A(point), point.coefficients, MANY_PRODUCTS)
        K = solve_strong(partial(solve_with, feedback.design.solver), equation, None).K
        inputs, size, modelled = len(target.u), problem.plant.size, problem.modelled
        self.K: Matrix = Map(
            (inputs, size),
            lambda block: K @ block[:modelled],
            lambda block: np.pad(K.T @ block, ((0, size - modelled), (0, 0))),
        )
        rest = np.concatenate([target.y, problem.y0[modelled:]])
        self._J, self._B = problem.derivatives(problem.t_final, rest, target.u)
        if inputs <= THIN:
            self.K = to_dense(self.K)
        else:
            vector, mass = probes(size, 1)[:, 0], feedback.plant.mass
            for _ in range(POWER_STEPS):
                vector = point.B @ (K @ vector[:modelled]) / (norm(vector[:modelled]) or 1.0)
                vector = vector if mass is None else mass.solve(vector)
            self._fastest = norm(vector)
        self._held = cache(self._held_for)

    def start(self) -> None:
        """Nothing is carried from step to step."""

    def step_back(
        self, step: Step, point: Point, J: Matrix, B: Matrix, load: np.ndarray
    ) -> np.ndarray:
        """(σE − J)⁻ᵀ load."""
        return self._midpoint.adjoint(step, J, load)

    def stage(
        self, span: float, point: Point, u: np.ndarray, gradient: np.ndarray
    ) -> StageCorrection:
        (K, D), divide = self._held(float(f"{span:.6e}")), point.coefficients.divide

        def inverse(vector: np.ndarray) -> np.ndarray:
            return np.dot(D, divide(np.dot(vector, D))) / (2 * span)

        # Without the other inputs, so that the sign of the move is that of its own gradient.
        move = -np.sign(gradient) * np.abs(inverse(gradient))
        return StageCorrection(K, inverse, *_at_limits(self._problem, u, move))

    def _held_for(self, span: float) -> tuple[Matrix, np.ndarray | float]:
        """The gain on a step's first state that acts as K does on its middle, and the factor D.

        From δu = v − K δm and δm = S(σE δy + B δu) comes δu = D(v − KSσE δy), with
        S = (σE − J)⁻¹ and D = (I + KSB)⁻¹. K itself would be unstable over a long step. For many
        inputs, KSB is replaced by a bound on its eigenvalues.
        """
        if not isinstance(self.K, np.ndarray):
            damping = 1 / (1 + self._fastest * span / 2)
            return damping * self.K, damping
        solved = self._midpoint.factorise(self._J, 2 / span).solve(self.K.T, transpose=True)
        D = np.linalg.inv(np.eye(len(self.K)) + (self._B.T @ solved).T)
        return 2 / span * D @ self._problem.times_mass(solved, transpose=True).T, D
