"""Simulate a plant under SDRE feedback, with the runs to compare it with."""

from collections.abc import Mapping

from numpy.typing import ArrayLike
from scipy.integrate import OdeSolver

from models.arguments import ModelLike
from sdre.controller.actuation.limits import LimitsLike
from sdre.controller.estimation.observer import Observer
from sdre.controller.integral import Integral
from sdre.controller.reference.angles import AnglesLike
from sdre.controller.reference.reference import SetPointLike
from sdre.result import Result
from sdre.simulation.options import DisturbanceLike, Options, PlantLike
from sdre.simulation.running import run_experiment
from solvers.base import Solver
from solvers.matrices.operator import MatrixLike
from solvers.support.warning import WarningLog


def simulate(
    model: ModelLike,
    y0: ArrayLike | None = None,
    t_final: float = 10.0,
    solver: str | Solver = "auto",
    *,
    method: str | type[OdeSolver] | None = None,
    rtol: float = 1e-7,
    atol: float | None = None,
    max_step: float | None = None,
    samples: int = 101,
    set_point: SetPointLike | None = None,
    limits: LimitsLike | None = None,
    rate_limits: LimitsLike | None = None,
    delay: float | None = None,
    sample_period: float | None = None,
    disturbance: DisturbanceLike | None = None,
    plant: PlantLike | None = None,
    integral: Integral | Mapping[str, object] | None = None,
    observer: Observer | Mapping[str, object] | None = None,
    discrete: bool = False,
    terminal_weight: MatrixLike | None = None,
    angles: AnglesLike | None = None,
    fixed_gain: bool = False,
    hold_gain: bool = False,
    baseline: bool = False,
    optimum: bool = False,
    uncontrolled: bool = True,
    progress: bool = False,
) -> Result:
    """Integrate the closed loop and its cost, solving the Riccati equation at every evaluation.

    If the loop is unstable at its target, as `linearise` would show, a warning precedes the run.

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
        The method for ``solve_ivp``: BDF (our own), scipy.BDF, Radau, LSODA, RK45, RK23, DOP853,
        or any ``OdeSolver`` class. By default BDF; for a linear plant or under `sample_period`,
        the matrix exponential or Radau where they are quicker.
    rtol
        The integrator's relative tolerance.
    atol
        Its absolute tolerance on the state. By default rtol times the size of each state.
    max_step
        Its longest step. By default unlimited, or the time between samples if anything
        depends on time. It is then at most a hundredth of `t_final`.
    samples
        How many evenly spaced times are kept. Each costs one more Riccati solve.
    set_point
        The state to steer to, with None for free entries, or one number for all; or a function
        of time; or a table, ``{"times": …, "values": …}``; or an `Output`. The cost is then
        charged on the deviations from it and from the input that holds it.
    limits
        A number c for −c ≤ u ≤ c; ``{"low": …, "high": …}`` or a pair (low, high) of numbers,
        vectors or None; or a pair for each input.
    rate_limits
        Limits on u′, in the forms of `limits`. The input starts from the one that holds the target.
    delay
        The time that an input takes to reach the plant. The gain acts on the state predicted for
        then. Until the first input arrives, the one that holds the target acts.
    sample_period
        Compute the control only at multiples of this time, and hold it in between.
    disturbance
        Added to y′: a function of time or a constant, each a vector or one number for all states.
    plant
        What is simulated, if not the model: another `Model`, a python-control system, or a
        function (t, y, u) → y′. States beyond the model's come last, hidden from the controller.
    integral
        An `Integral`, for integral action.
    observer
        An `Observer`. The control then follows its estimate, not the state.
    discrete
        Design the gain for an input that is held over `sample_period`.
    terminal_weight
        The weight of the state at `t_final`, for a finite horizon. The cost includes its term.
    angles
        The states, by index or name, whose error is taken modulo 2π.
    fixed_gain
        Use the LQR gain at the equilibrium in place of SDRE feedback.
    hold_gain
        Where an equation cannot be solved, use the last good gain rather than stop.
    baseline
        Also run the fixed LQR gain, to compare with.
    optimum
        Also find the locally optimal input for the same cost, horizon, limits and hold, with the
        true plant, its state and the disturbance known. The search starts from the cheaper of
        the controlled run and the baseline. It refuses `delay`, `rate_limits` and a singular E.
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
    # One log covers the checks and the run, so that no warning is given twice.
    with WarningLog():
        return run_experiment(Options.from_arguments(locals()))
