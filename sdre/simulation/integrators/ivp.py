"""Integrate a loop over one stretch of time with `solve_ivp`, and see each step as it is taken."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.integrate
import scipy.sparse as sp
from scipy.integrate import OdeSolver

from sdre.simulation.integrators.bdf import BDF
from sdre.simulation.integrators.jacobian import loop_jacobian
from sdre.simulation.integrators.linear_systems import NewtonSystem
from sdre.simulation.integrators.methods import METHODS, Method, needs_dense, takes_jacobian
from sdre.simulation.integrators.scales import Scales
from sdre.simulation.integrators.stretch import StepCallback, Stretch
from sdre.simulation.loop.closed_loop import ClosedLoop
from solvers.equation.constraints import Constraints
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import row_sizes

# SciPy bounds the root mean square of the errors, in which one cost among a million states would
# count for nothing. So the cost is carried once for every so many states.
STATES_PER_COST = 8
# While an input is held, BDF starts anew at each instant, and the errors of those starts add up.
RESTART_SHARE = 0.1

Rate = Callable[[float, np.ndarray], np.ndarray]


class BDFIntegrator:
    """Our BDF, which takes the mass matrix as it is. Each stretch starts with the last Jacobian."""

    def __init__(self, loop: ClosedLoop, scales: Scales) -> None:
        self._loop, self._system = loop, NewtonSystem(loop, scales)
        self._share = RESTART_SHARE if loop.period else 1.0

    def integrate(self, stretch: Stretch, callback: StepCallback, retry: bool) -> bool:
        """Step to the end of the stretch. Returns False if the step size shrank to nothing."""

        def after_step(solver: BDF) -> bool:
            atol = callback(solver.t, solver.y, solver.interpolate, None)
            if atol is not None:
                solver.atol = self._share * atol
            return True

        stretch = stretch._replace(rtol=self._share * stretch.rtol, atol=self._share * stretch.atol)
        options = {"system": self._system, "origin": stretch.origin}
        return _solve(self._loop.rhs, stretch, BDF, after_step, **options)


class GeneralIntegrator:
    """Any other `OdeSolver`. It gets x′ itself, as a function of the distance from the origin."""

    def __init__(self, loop: ClosedLoop, scales: Scales, method: Method) -> None:
        self._loop, self._scales, self._method = loop, scales, method
        self._copies = loop.size // STATES_PER_COST
        self._takes_jacobian = takes_jacobian(method)
        # A multistep method restarts at first order, so it cannot go on at its last pace.
        self._is_multistep = issubclass(method, (METHODS["LSODA"], METHODS["scipy.BDF"]))
        self._J: Matrix | None = None
        self._longest_step = 0.0

    def integrate(self, stretch: Stretch, callback: StepCallback, retry: bool) -> bool:
        """Step to the end of the stretch, or until the tolerance changes.

        Returns False if the step size shrank to nothing. With `retry`, the first step is the
        longest allowed.
        """
        origin, is_start = stretch.origin, True

        def state_of(distance: np.ndarray) -> np.ndarray:
            return distance[: len(origin)] + origin

        def rate(t: float, distance: np.ndarray) -> np.ndarray:
            return self._extended(self._loop.rate(t, state_of(distance)))

        def jacobian(t: float, distance: np.ndarray) -> Matrix:
            nonlocal is_start
            if self._J is None or not is_start:
                self._J = self._jacobian(t, state_of(distance))
            is_start = False
            return self._J

        def after_step(solver: OdeSolver) -> bool:
            self._longest_step = max(self._longest_step, solver.step_size)
            dense: Callable[[float], np.ndarray] | None = None

            def interpolant(t: float) -> np.ndarray:
                nonlocal dense
                dense = dense or solver.dense_output()
                return state_of(dense(t))

            return callback(solver.t, state_of(solver.y), interpolant, None) is None

        options: dict[str, object] = {"jac": jacobian} if self._takes_jacobian else {}
        longest = min(stretch.max_step, stretch.end - stretch.t)
        if retry:
            options["first_step"] = longest
        elif self._longest_step and not self._is_multistep:
            options["first_step"] = min(2 * self._longest_step, longest)
        self._longest_step = 0.0
        state, atol = self._extended(stretch.state - origin), self._extended(stretch.atol)
        stretch = stretch._replace(state=state, atol=atol)
        return _solve(rate, stretch, self._method, after_step, **options)

    def _extended(self, vector: np.ndarray) -> np.ndarray:
        copies = self._copies
        return np.concatenate([vector, np.full(copies, vector[-1])]) if copies else vector

    def _jacobian(self, t: float, state: np.ndarray) -> Matrix:
        """The cost's rows are left empty: nothing depends on it, and they would fill the LU."""
        loop, costs = self._loop, self._copies + 1
        dense = needs_dense(loop, self._method)
        J = loop_jacobian(loop, t, state, self._scales.sizes, dense).main
        if loop.true_plant.completion is not None:
            J = _with_completion(J, loop.true_plant.completion.constraints)
        if isinstance(J, np.ndarray):
            return np.pad(loop.over_mass(J), (0, costs))
        return sp.block_diag([J, sp.csr_array((costs, costs))], format="csc")


def _with_completion(J: np.ndarray, constraints: Constraints) -> np.ndarray:
    """The derivative by x, from that by the state that is completed from x."""
    size = constraints.E.shape[0]
    rows = constraints.is_algebraic & ~constraints.is_redundant
    units = row_sizes(constraints.A_a)[rows]
    residual = (constraints.null @ J[:size])[rows] / units[:, None]
    moves = constraints.correction(np.eye(size)[:, rows] * units)
    return J - J[:, :size] @ moves @ np.linalg.lstsq(residual[:, :size] @ moves, residual)[0]


def _solve(
    fun: Rate, stretch: Stretch, method: Method, after_step: Callable[..., bool], **options: object
) -> bool:
    """Call `solve_ivp`, which keeps nothing. It stops early if `after_step` returns False."""
    started: list[OdeSolver] = []
    try:
        return scipy.integrate.solve_ivp(
            fun,
            (stretch.t, stretch.end),
            stretch.state,
            method=_with_callback(method),  # type: ignore[arg-type]
            t_eval=(),
            rtol=stretch.rtol,
            atol=stretch.atol,
            max_step=stretch.max_step,
            on_start=started.append,
            after_step=after_step,
            **options,
        ).success
    finally:
        # A solver refers to itself, so its factors would wait for the garbage collector.
        for solver in started:
            vars(solver).clear()


@lru_cache(maxsize=len(METHODS))
def _with_callback(method: Method) -> Method:
    """A subclass that reports every step, since `solve_ivp` has no callback of its own."""

    class WithCallback(method):
        status: str

        def __init__(
            self,
            *arguments: object,
            on_start: Callable[[OdeSolver], None],
            after_step: Callable[[OdeSolver], bool],
            **options: object,
        ) -> None:
            super().__init__(*arguments, **options)
            self.__after_step = after_step
            on_start(self)

        def step(self) -> str | None:
            """Take all the steps, since `solve_ivp` has nothing to do between them."""
            step, message = super().step, None
            while self.status == "running":
                message = step()
                if self.status != "failed" and not self.__after_step(self):
                    self.status = "finished"
            return message

    WithCallback.__name__ = method.__name__
    return WithCallback
