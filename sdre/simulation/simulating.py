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
    compiled: bool = False,
) -> Result:
    """Integrate the closed loop and its cost, solving the Riccati equation at every evaluation.

    If the loop is unstable at its target, as `linearise` would show, a warning precedes the run.

    Parameters
    ----------
    model : Model or control.StateSpace
        The plant: a `Model`, or a ``control.StateSpace``, for which Q = CᵀC and R = I.
    y0 : array_like, shape (n,), optional
        The initial state, by default the model's. One number fills a state of known length.
    t_final : float, optional
        The time to stop at.
    solver : str or Solver, optional
        A backend's name, or a `Solver` object with its options.
    method : str or OdeSolver class, optional
        The method for ``solve_ivp``: BDF (our own), scipy.BDF, Radau, LSODA, RK45, RK23, DOP853,
        or any ``OdeSolver`` class. By default BDF; for a linear plant or under `sample_period`,
        the matrix exponential or Radau where they are quicker.
    rtol : float, optional
        The integrator's relative tolerance.
    atol : float, optional
        Its absolute tolerance on the state. By default rtol times the size of each state.
    max_step : float, optional
        Its longest step. By default unlimited, or the time between samples if anything
        depends on time. It is then at most a hundredth of `t_final`.
    samples : int, optional
        How many evenly spaced times are kept. Each costs one more Riccati solve.
    set_point : array_like of shape (n,), callable, dict or Output, optional
        The state to steer to, with None for free entries, or one number for all; or a function
        of time; or a table, ``{"times": …, "values": …}``; or an `Output`. The cost is then
        charged on the deviations from it and from the input that holds it.
    limits : float, array_like or dict, optional
        A number c for −c ≤ u ≤ c; ``{"low": …, "high": …}`` or a pair (low, high) of numbers,
        vectors or None; or a pair for each input.
    rate_limits : float, array_like or dict, optional
        Limits on u′, in the forms of `limits`. The input starts from the one that holds the target.
    delay : float, optional
        The time that an input takes to reach the plant. The gain acts on the state predicted for
        then. Until the first input arrives, the one that holds the target acts.
    sample_period : float, optional
        Compute the control only at multiples of this time, and hold it in between.
    disturbance : array_like of shape (n,), or callable, optional
        Added to y′: a function of time or a constant, each a vector or one number for all states.
    plant : Model, python-control system or callable, optional
        What is simulated, if not the model: another `Model`, a python-control system, or a
        function (t, y, u) → y′. States beyond the model's come last, hidden from the controller.
    integral : Integral or dict, optional
        An `Integral`, for integral action.
    observer : Observer or dict, optional
        An `Observer`. The control then follows its estimate, not the state.
    discrete : bool, optional
        Design the gain for an input that is held over `sample_period`.
    terminal_weight : matrix, shape (n, n), optional
        The weight of the state at `t_final`, for a finite horizon. The cost includes its term.
    angles : sequence of int or str, optional
        The states, by index or name, whose error is taken modulo 2π.
    fixed_gain : bool, optional
        Use the LQR gain at the equilibrium in place of SDRE feedback.
    hold_gain : bool, optional
        Where an equation cannot be solved, use the last good gain rather than stop.
    baseline : bool, optional
        Also run the fixed LQR gain, to compare with.
    optimum : bool, optional
        Also find the locally optimal input for the same cost, horizon, limits and hold, with the
        true plant, its state and the disturbance known. The search starts from the cheaper of
        the controlled run and the baseline. It refuses `delay`, `rate_limits` and a singular E.
    uncontrolled : bool, optional
        Also run with u = 0, to compare with.
    progress : bool, optional
        Show a progress bar on standard error.
    compiled : bool, optional
        Run the whole loop in generated C, which needs the extra ``codegen`` and a C compiler.

    Returns
    -------
    Result
        The times, states, inputs and cost, with the comparison runs.

    Raises
    ------
    InputError
        If an argument is malformed, or the plant is faulty at y0.
    SimulationError
        If the loop stops early. Its `result` holds the run so far, as does that of the
        ``KeyboardInterrupt`` raised on Ctrl-C.

    Notes
    -----
    The notes of `Controller` cover the options that concern the feedback.

    **Stability check.** A continuous or a discrete design stabilises its own model. Any other loop
    is linearised at the targets of t = 0 and `t_final` before it runs, unless its equation has no
    solution there. Above 300 states, a Krylov search finds only the least stable poles. A warning
    says if it does not converge.

    **Delay.** Without `sample_period`, a delay combines with an observer, a disturbance or another
    plant only for a linear model of up to 200 states.

    **Functions of time.** Before the run, each is sampled at 8,192 times, or 2,048 above 1,000
    states. The integrator stops at the jumps found, and shortens its steps where the function
    changes fast. A pulse between two of those times is missed unless `max_step` is set.

    **Default method.** A linear loop uses the matrix exponential, which is exact: up to 600 states
    if it has no limits or function of time, and up to 150 if it is sampled. Other linear or sampled
    loops use Radau, which restarts cheaply and copes with lightly damped modes, unless they are
    large and have a mass matrix or few inputs. All others use BDF, which needs about one Riccati
    solve a step. Only sdre's own BDF solves with a sparse mass matrix, so the other implicit
    methods refuse one above 2,000 states.

    **Tolerances.** `rtol` is relative to the distance from the first set-point. The default `atol`
    scales it by how far the first state, the couplings and the inputs can drive each state, so
    neither units nor offsets matter. That scale shrinks for a state whose peak was a brief part of
    the run. The cost has its own error control, however many states there are.

    **Jacobian.** Implicit methods get a Jacobian with the gains frozen. For a large plant it is
    A(y), or the model's `jacobian`, corrected by a probe or two. A `plant` function is differenced
    on the model's sparsity pattern. Up to 64 inputs or sensors add an exact low-rank term, and more
    are lumped on the sparse pattern. Under BDF a wrong Jacobian costs steps, not accuracy, since
    the corrector also checks its residual.

    **Compiled runs.** The model, `plant` and the functions of time are traced and compiled once,
    and again only if something that they read has changed. What `export_c` refuses is refused.
    `method` is RK45 or Radau, and by default changes from the first to the second where the loop
    is stiff. The checks before the run, and the search for the `optimum`, stay in Python.

    **Recorded input.** At a sampling instant, `u` holds the new input, except at `t_final`. At the
    last point of a run that stopped early, it holds the input of the last step, or NaN if there was
    none.

    **Stopping.** A trial step may leave the region where the plant is defined although the
    trajectory does not. So a failure is approached again in shorter steps, and reported only if it
    persists. A run also stops in these cases:

    - A state exceeds 10¹² times its expected size (or times 1).

    - 2,000 steps cover less than a millionth of the time.

    - 2,000 steps cover less than a hundredth of the time, and the state slides along a
      discontinuity, or is a thousand times its expected size and growing.

    Examples
    --------
    For y′ = y + u with Q = 3 and R = 1, X is 3. So the cost from y = 1 is 3, and y = exp(−2t):

    >>> import sdre
    >>> run = sdre.simulate(sdre.LinearModel([[1]], 1, Q=3, R=1), y0=[1], t_final=10)
    >>> print(f"{run.cost:.4f}, and y({run.t[10]:g}) = {run.y[0, 10]:.4f}")
    3.0000, and y(1) = 0.1353
    """
    # One log covers the checks and the run, so that no warning is given twice.
    with WarningLog():
        return run_experiment(Options.from_arguments(locals()))
