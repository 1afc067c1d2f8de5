"""Simulate a plant under SDRE feedback, with the runs to compare it with."""

import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from models.given import as_model, equilibrium_of, initial_state
from models.model import Model
from sdre.errors import Interrupted, SimulationError, UnsolvedStateError
from sdre.records import Trajectory
from sdre.result import Result
from sdre.simulation.closed_loop import ClosedLoop
from sdre.simulation.experiment import Experiment, prepare
from sdre.simulation.integration import Integration, IntegrationError
from solvers.base import Solver
from solvers.equation import Equation
from solvers.errors import InputError, RiccatiError, SdreError
from solvers.solution import Solution

# A message quotes a state in full up to this length.
QUOTED_STATES = 8


def simulate(
    model: Model,
    y0: ArrayLike | None = None,
    t_final: float = 10.0,
    solver: str | Solver = "auto",
    *,
    method: str | None = None,
    rtol: float = 1e-7,
    atol: float | None = None,
    max_step: float | None = None,
    samples: int = 101,
    set_point: ArrayLike | None = None,
    limits: Any = None,
    sample_period: float | None = None,
    disturbance: Callable[[float], ArrayLike] | ArrayLike | None = None,
    fixed_gain: bool = False,
    hold_gain: bool = False,
    baseline: bool = False,
    uncontrolled: bool = True,
    progress: bool = False,
) -> Result:
    """Integrate the closed loop and its cost, solving the Riccati equation at every evaluation.

    Parameters
    ----------
    model
        The plant: a `Model`, or a ``control.StateSpace``, for which Q = CᵀC and R = I.
    y0
        The initial state, by default the model's. One number fills a state of known length.
    t_final
        The time to stop at.
    solver
        A backend's name, or a `Solver` object with its options.
    method
        BDF, Radau, LSODA, RK45, RK23 or DOP853, as in ``solve_ivp``. By default BDF, or Radau
        for a linear plant and under `sample_period`.
    rtol
        The integrator's relative tolerance.
    atol
        Its absolute tolerance on the state. By default rtol, times max |y0| if that is below 1.
    max_step
        Its longest step. By default unlimited, or under a disturbance the time between samples.
    samples
        How many evenly spaced times are kept. Each costs one more Riccati solve.
    set_point
        The state to steer to, or one number for all its entries. The cost is then charged on
        the deviations from it and from the input that holds it.
    limits
        A number c for −c ≤ u ≤ c, or a pair (low, high) of numbers, vectors or None.
    sample_period
        Compute the control only at multiples of this time, and hold it in between.
    disturbance
        Added to y′: a function of time or a constant, each a vector or one number for all states.
    fixed_gain
        Use the LQR gain at the equilibrium in place of SDRE feedback.
    hold_gain
        Where an equation cannot be solved, use the last good gain rather than stop.
    baseline
        Also run the fixed LQR gain, to compare with.
    uncontrolled
        Also run with u = 0, to compare with.
    progress
        Show a progress bar on standard error.

    Raises
    ------
    InputError
        If an argument is malformed, or the plant is faulty at y0.
    SimulationError
        If the loop stops early. Its `result` holds the run so far, as does that of the
        ``KeyboardInterrupt`` raised on Ctrl-C.
    """
    return _run(prepare(**locals()))


class Checked(NamedTuple):
    """A simulation's sizes, and its first equation with the solution."""

    states: int
    inputs: int
    equation: Equation
    solution: Solution


def check(*arguments: Any, **options: Any) -> Checked:
    """Validate the arguments of `simulate` and solve the first equation, without simulating."""
    bound = inspect.signature(simulate).bind(*arguments, **options)
    bound.apply_defaults()
    experiment = prepare(**bound.arguments)
    loop, y0 = experiment.loop, experiment.y0
    with np.errstate(all="ignore"):
        loop.rate(0.0, y0)
        loop.cost_rate(0.0, y0)
    feedback = loop.feedback
    assert feedback is not None and feedback.problem is not None and feedback.solution is not None
    return Checked(len(y0), loop.inputs, feedback.problem.equation, feedback.solution)


def initial_equation(model: Model, y0: Any = None, set_point: Any = None) -> Equation:
    """The equation that a simulation would solve first."""
    model = as_model(model)
    y0 = initial_state(model, y0)
    equilibrium = equilibrium_of(model, y0, set_point)
    return equilibrium.problem(equilibrium.plant.at(y0)).equation


def _run(experiment: Experiment) -> Result:
    started = time.perf_counter()
    runs: dict[str, Trajectory] = {}
    cause, failure = None, None
    for name, loop in {"controlled": experiment.loop, **experiment.comparisons}.items():
        runs[name], error = _integrate(name, loop, experiment)
        # That a comparison run blows up is a finding, not a failure.
        if error is not None and (name == "controlled" or isinstance(error, KeyboardInterrupt)):
            failure, cause = error, runs[name].cause
            if name != "controlled":
                cause = f"the controlled run is whole, but the {name} run {cause}"
            break
    result = _result(experiment, runs, cause, time.perf_counter() - started)
    if failure is None:
        return result
    if isinstance(failure, InputError) and experiment.loop.t == 0:
        raise type(failure)(f"at t = 0: {failure}") from failure.__cause__
    stop: SimulationError | Interrupted
    if isinstance(failure, KeyboardInterrupt):
        stop = Interrupted(cause)
    elif isinstance(failure, RiccatiError):
        stop = UnsolvedStateError(str(cause), failure.eigenvalue)
    else:
        stop = SimulationError(cause)
    stop.result = result
    raise stop from failure


def _integrate(
    name: str, loop: ClosedLoop, experiment: Experiment
) -> tuple[Trajectory, BaseException | None]:
    """A run as far as it gets, and what stopped it."""
    integration = Integration(loop, experiment.y0, experiment.settings)
    try:
        with _progress(name, experiment) as report:
            integration.run(report)
    except (Exception, KeyboardInterrupt) as error:
        return integration.trajectory(_explain(error, integration)), error
    return integration.trajectory(), None


def _explain(error: BaseException, integration: Integration) -> str:
    if isinstance(error, KeyboardInterrupt):
        return f"stopped at t = {integration.t:.6g}: interrupted by Ctrl-C"
    place = integration if isinstance(error, IntegrationError) else integration.loop
    if len(place.y) <= QUOTED_STATES:
        state = f"y = [{', '.join(f'{value:.6g}' for value in place.y)}]"
    else:
        state = f"max |y| = {np.abs(place.y).max():.6g}"
    kind = "" if isinstance(error, SdreError | IntegrationError) else f"{type(error).__name__}: "
    return f"stopped at t = {place.t:.6g}, {state}: {kind}{error}"


@contextmanager
def _progress(name: str, experiment: Experiment) -> Iterator[Callable[[float], None]]:
    if not experiment.progress:
        yield lambda t: None
        return
    from tqdm import tqdm

    t_final = experiment.settings.t_final
    layout = "{desc:<12} {percentage:3.0f}%|{bar}| t = {n:.3g} of {total:g} [{elapsed}]"
    with tqdm(total=t_final, desc=name, bar_format=layout, miniters=0) as bar:

        def report(t: float) -> None:
            bar.n = t
            bar.update(0)

        yield report


def _result(
    experiment: Experiment, runs: dict[str, Trajectory], cause: str | None, seconds: float
) -> Result:
    loop, main = experiment.loop, runs["controlled"]
    feedback = loop.feedback
    assert feedback is not None
    solution = feedback.solution
    return Result(
        t=main.t,
        y=main.y,
        u=main.u,
        running_cost=main.running_cost,
        cause=cause,
        uncontrolled=runs.get("uncontrolled"),
        baseline=runs.get("baseline"),
        set_point=experiment.set_point,
        model=loop.plant.name,
        layout=experiment.layout,
        solver=solution.solver if solution else feedback.solver.name,
        solver_reason=solution.stats.get("reason") if solution else None,
        history=loop.history(),
        seconds_per_control=loop.control_seconds / max(loop.controls, 1),
        held_gains=feedback.held_gains,
        seconds=seconds,
    )
