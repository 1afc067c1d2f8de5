"""The methods that move a closed loop through time, behind one interface."""

from typing import Any

import numpy as np
import scipy.integrate
import scipy.sparse as sp

from models.evaluation.plant import DENSE_STATES
from sdre.simulation.bdf import BDF
from sdre.simulation.closed_loop import ClosedLoop
from sdre.simulation.exact import ExactFlow, is_affine
from sdre.simulation.jacobian import loop_jacobian
from sdre.simulation.newton import NewtonSystem
from sdre.simulation.options import Options
from sdre.simulation.scales import Scales
from sdre.simulation.stretch import Stepper, Stretch
from solvers.errors import InputError
from solvers.matrices.operator import Matrix
from solvers.memory import require_memory

# SciPy bounds the root mean square of the errors, in which one cost among a million states would
# count for nothing. So the cost is carried once for every so many states.
STATES_PER_COST = 8
# Up to here, SciPy's implicit methods get a dense Jacobian where a sparse one would miss too much.
DENSE_FOR_SCIPY = 2000
# While an input is held, BDF starts anew at each instant, and the errors of those starts add up.
RESTART_SHARE = 0.1


def choose_method(loop: ClosedLoop, options: Options) -> str:
    """The method asked for, if it can run this loop; or else the one that suits it."""
    is_large = loop.process.size > DENSE_STATES
    if options.method is None:
        if is_affine(loop, options):
            return "exact"
        # BDF needs the fewest evaluations, which matters most where each costs a Riccati solve.
        # Radau restarts cheaply, and is not held to short steps by lightly damped modes.
        is_cheap = loop.feedback.plant.is_linear or options.sample_period is not None
        return "Radau" if is_cheap and not (is_large and _needs_array(loop)) else "BDF"
    if options.method == "LSODA":
        require_memory(32 * loop.size**2, "method LSODA, with its dense Jacobian,", "use BDF")
    if options.method in ("Radau", "LSODA") and loop.masses and loop.size > DENSE_FOR_SCIPY:
        raise InputError(
            f"method {options.method} would need E⁻¹A as an array of {loop.size} rows; use BDF, "
            "which solves with the mass matrix"
        )
    return options.method


def _needs_array(loop: ClosedLoop) -> bool:
    """Whether the Jacobian of x′ is far from sparse."""
    feedback = loop.feedback
    has_thin_part = feedback.regulator.is_thin or feedback.memory_size
    return bool(loop.masses or (loop.is_continuous and has_thin_part))


class Steppers:
    """Starts steppers of one method, and hands what the last one learnt to the next."""

    def __init__(
        self, loop: ClosedLoop, options: Options, times: np.ndarray, scales: Scales
    ) -> None:
        self._loop, self._times, self._scales = loop, times, scales
        self.method = choose_method(loop, options)
        self._system = NewtonSystem(loop, scales)
        self._J: Matrix = None
        self._last: Any = None

    def start(self, stretch: Stretch, retry: bool) -> Stepper:
        """A stepper for one stretch. With `retry`, its first step is its longest."""
        loop, last = self._loop, self._last
        self.close()
        if self.method == "exact":
            self._last = ExactFlow(loop, stretch, self._times, self._scales.sizes)
        elif self.method == "BDF":
            share = RESTART_SHARE if loop.period else 1.0
            stretch = stretch._replace(rtol=share * stretch.rtol, atol=share * stretch.atol)
            self._last = BDF(self._system, stretch, last)
        else:
            first = min(stretch.max_step, stretch.end - stretch.t) if retry else None
            if not retry and last is not None and last.longest_step and self.method != "LSODA":
                # A one-step method can go on at the pace it had before the input jumped.
                first = min(2 * last.longest_step, stretch.end - stretch.t, stretch.max_step)
            self._last = SciPyStepper(self.method, loop, self._jacobian, stretch, first)
        return self._last

    def close(self) -> None:
        if isinstance(self._last, SciPyStepper):
            self._last.close()

    def _jacobian(self, t: float, state: np.ndarray, is_start: bool) -> Matrix:
        """The Jacobian of x′. A new stretch starts with that of the last."""
        loop = self._loop
        if self._J is None or not is_start:
            dense = self.method == "LSODA" or (_needs_array(loop) and loop.size <= DENSE_FOR_SCIPY)
            J = loop_jacobian(loop, t, state, self._scales.sizes, dense).main
            self._J = loop.over_mass(J) if isinstance(J, np.ndarray) else J
        return self._J


class SciPyStepper(Stepper):
    """One of the methods of `solve_ivp`. It works on the distance from `origin`."""

    def __init__(
        self, method: str, loop: ClosedLoop, jacobian: Any, stretch: Stretch, first: float | None
    ) -> None:
        super().__init__(stretch)
        self.longest_step, copies = 0.0, loop.size // STATES_PER_COST
        self._solver: Any = None

        def extended(vector: np.ndarray) -> np.ndarray:
            return np.concatenate([vector, np.full(copies, vector[-1])]) if copies else vector

        def padded(t: float, state: np.ndarray) -> Matrix:
            """The cost's rows are left empty: nothing depends on it, and they would fill the LU."""
            J = jacobian(t, self._whole(state), self._solver is None)
            if isinstance(J, np.ndarray):
                return np.pad(J, (0, copies + 1))
            return sp.block_diag([J, sp.csr_array((copies + 1, copies + 1))], format="csc")

        options = {"jac": padded} if method in ("Radau", "LSODA") else {}
        self._solver = getattr(scipy.integrate, method)(
            lambda t, state: extended(loop.rate(t, self._whole(state))),
            self.t,
            extended(self.state - self.origin),
            self.end,
            rtol=self.rtol,
            atol=extended(self.atol),
            max_step=self.max_step,
            first_step=first,
            **options,
        )

    def step(self) -> bool:
        solver, self._interpolant = self._solver, None
        solver.step()
        if solver.status == "failed":
            return False
        self.t, self.state = solver.t, self._whole(solver.y)
        self.finished = solver.status == "finished"
        self.longest_step = max(self.longest_step, solver.step_size)
        return True

    def at(self, t: float) -> np.ndarray:
        self._interpolant = self._interpolant or self._solver.dense_output()
        return self._whole(self._interpolant(t))

    def close(self) -> None:
        """A solver refers to itself, so its factors would wait for the garbage collector."""
        vars(self._solver).clear()

    def _whole(self, distance: np.ndarray) -> np.ndarray:
        return distance[: len(self.origin)] + self.origin
