"""The SDRE controller: from a state, or a measurement, to an input."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from models.arguments import ModelLike
from models.evaluation.plant import Plant
from sdre.controller.actuation.limits import LimitsLike
from sdre.controller.design import Design
from sdre.controller.estimation.observer import Observer
from sdre.controller.estimation.sensors import ReadingLike, as_reading
from sdre.controller.feedback import Feedback
from sdre.controller.integral import Integral
from sdre.controller.iosystem import as_iosystem, signal_names
from sdre.controller.linearisation.stability import check_stability
from sdre.controller.live_options import LiveOption
from sdre.controller.reference.angles import AnglesLike
from sdre.controller.reference.completion import CompletedPath
from sdre.controller.reference.reference import SetPointLike
from sdre.controller.sampling import Clock, Sample, Sampler
from sdre.files.hints import suggest
from solvers.base import Solver
from solvers.equation.solution import Solution
from solvers.matrices import native
from solvers.matrices.operator import MatrixLike
from solvers.support.arguments import as_flag, as_vector
from solvers.support.errors import InputError
from solvers.support.warning import WarningLog, muted, warn

if TYPE_CHECKING:
    from control import NonlinearIOSystem

NO_STATE = np.empty(0)
LIVE_OPTIONS = ("set_point", "limits", "solver", "fixed_gain", "hold_gain")


class Controller:
    """The feedback u = −R⁻¹ Bᵀ X(y) y, where X(y) solves the Riccati equation frozen at y.

    Call it with a state to get the input. Each solve starts from the last one, and an equation
    that has not changed is not solved again. The first state fixes the number of states, and
    the plant and the options are checked then. `set_point`, `limits`, `solver`, `fixed_gain` and
    `hold_gain` are attributes too, and may be assigned between calls.

    Parameters
    ----------
    model : Model or control.StateSpace
        The plant: a `Model`, or a ``control.StateSpace``, for which Q = CᵀC and R = I.
    solver : str or Solver, optional
        A backend's name, or a `Solver` object with its options.
    set_point : array_like of shape (n,), callable, dict or Output, optional
        The state to steer to, with None for free entries, or one number for all; or a function
        of time; or a table, ``{"times": …, "values": …}``; or an `Output`. The input that holds
        it is added.
    limits : float, array_like or dict, optional
        A number c for −c ≤ u ≤ c; ``{"low": …, "high": …}`` or a pair (low, high) of numbers,
        vectors or None; or a pair for each input.
    rate_limits : float, array_like or dict, optional
        Limits on u′, in the forms of `limits`. The input starts from the one that holds the target.
    delay : float, optional
        The time that an input takes to reach the plant. The gain acts on the state predicted for
        then. Until the first input arrives, the one that holds the target acts.
    fixed_gain : bool, optional
        Use the LQR gain at the equilibrium for every state.
    hold_gain : bool, optional
        Where an equation cannot be solved, use the last good gain rather than raise.
    integral : Integral or dict, optional
        An `Integral`, for integral action.
    observer : Observer or dict, optional
        An `Observer`. The controller is then called with its measurement, not with the state.
    angles : sequence of int or str, optional
        The states, by index or name, whose error is taken modulo 2π.
    sample_period : float, optional
        The time between calls. The controller then keeps the time itself, from 0, and warns at its
        first call if the sampled loop is unstable at its target.
    discrete : bool, optional
        Design the gain for an input that is held over `sample_period`.
    terminal_weight : matrix, shape (n, n), optional
        The weight of the state at `t_final`, for a finite horizon.
    t_final : float, optional
        The end of that horizon.
    compiled : bool, optional
        Run the C that `export_c` writes, with its restrictions. It needs CasADi and a C compiler,
        and is built at the first call, unless it is in the cache. Assigning an attribute of the
        model builds it again; any other change to what the model reads is not seen. `solution`
        then has its `residual` relative to the equation's terms.

    Raises
    ------
    InputError
        If an option is malformed. One that does not fit the plant is refused at the first call.

    Notes
    -----
    **Set-point.** The equation is that of the deviation y − y*. Its matrix is A(y), plus the mean
    slope of A(y) y* + B(y) u* between y* and y. Unless that term is zero, each control takes about
    ten more evaluations of A and two of B for each state, and a model's `reduce` is not used.

    **Moving set-point.** A function's rate comes from one-sided differences, so steps and corners
    do no harm. The function must compute in double precision. With `discrete`, the feed-forward is
    designed for the hold: it is optimal on a ramp, and nearly so on any reference that the samples
    resolve.

    **Limits.** With two inputs, a pair (low, high) and a pair for each input can look alike. The
    first reading is taken if it can hold the set-point, and a warning says which was taken.

    **Angles.** A sensor that reads only angles may drop whole turns, whatever its gain: C = [180/π,
    0] reads degrees. So may a set-point table, where a heading crosses ±π. A change of over half a
    turn between two rows is taken the short way if that fits the pace of the other rows. Otherwise
    it is taken as written, with a warning if the column stays within one turn.

    **Holding the gain.** Where an unstable mode becomes uncontrollable by degrees, no solve fails,
    but X grows without bound. So `hold_gain` also rejects an X that is a million times the size of
    the first.

    **Warnings.** Each is given once, and again if the fault grows tenfold or the set-point changes.

    Examples
    --------
    >>> import sdre
    >>> sdre.Controller(sdre.VanDerPol(), limits=1.0)([0.0, 2.0])
    array([-1.])
    """

    set_point = LiveOption()
    limits = LiveOption()
    solver = LiveOption()
    fixed_gain = LiveOption()
    hold_gain = LiveOption()
    __is_compiled = False  # The releases stored no such flag.

    def __init__(
        self,
        model: ModelLike,
        solver: str | Solver = "auto",
        *,
        set_point: SetPointLike | None = None,
        limits: LimitsLike | None = None,
        rate_limits: LimitsLike | None = None,
        delay: float | None = None,
        fixed_gain: bool = False,
        hold_gain: bool = False,
        integral: Integral | Mapping[str, object] | None = None,
        observer: Observer | Mapping[str, object] | None = None,
        angles: AnglesLike | None = None,
        sample_period: float | None = None,
        discrete: bool = False,
        terminal_weight: MatrixLike | None = None,
        t_final: float | None = None,
        compiled: bool = False,
    ) -> None:
        if t_final is not None and terminal_weight is None:
            raise InputError("t_final ends a finite horizon, so give terminal_weight too")
        self._design = Design.from_arguments(locals())
        # These names are mangled, since a subclass is likely to use them too.
        self.__is_compiled = as_flag(compiled, "compiled")
        self.__sampler: Sampler | None = None
        self.__last: Sample | None = None
        self.__log, self.__clock, self.__is_checked = WarningLog(), Clock(), False

    def __call__(
        self, y: ReadingLike, t: float | None = None, *, applied: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the input, a vector of length m, for the state or the measurement y at time t.

        Parameters
        ----------
        y : array_like, shape (n,) or (p,)
            The state, or with an observer the p readings. NaN, None or a mask then means no
            reading: of one sensor, or of all.
        t : float, optional
            Needed by a controller that depends on time or has a memory, unless it has a
            `sample_period`. The last input is taken to have been held until t.
        applied : array_like, shape (m,), optional
            What was sent to the plant in place of the last input returned. Under `delay` it arrives
            late too. At the first call, it is the input that acts so far.

        Returns
        -------
        ndarray, shape (m,)
            The input, within the limits.

        Raises
        ------
        InputError
            If an argument is malformed, the plant is faulty at y, or t is missing or goes back.
        RiccatiError
            If the equation at y cannot be solved, and there is no gain to hold.
        """
        if self.__is_compiled and self.__sampler and t is None and applied is None:
            period = self._design.sample_period
            needs_no_check = period is None or self.__is_checked
            if needs_no_check and (u := self.__sampler.quick_input(y)) is not None:
                self.__clock.tick(None, period, False)
                return u
        with self.__log:
            sampler = self.__sampler or self._bind(self._first_state(y))
            feedback = sampler.feedback
            y = as_reading(y, feedback.measurements, bool(feedback.estimates))
            if applied is not None:
                applied = as_vector(applied, "applied", feedback.plant.inputs)
            is_timed = feedback.has_memory or feedback.is_time_varying
            period, last = self._design.sample_period, self.__last
            t = self.__clock.tick(t, period, is_timed)
            if not is_timed:
                u = sampler.input(0.0, y, NO_STATE)
            elif last is None or not feedback.has_memory:
                if feedback.estimator and feedback.estimator.imperfections.has_gaps:
                    warn(
                        "the observer's period and dropout are not applied in a call, which uses "
                        "every reading that it is given; pass NaN where there is none"
                    )
                first = sampler.before_first(t, applied)
                self.__last = sampler.take(t, y, first, 0.0, first.controller_state)
                u = self.__last.u.copy()
            elif t < last.t:
                raise InputError(
                    f"t went back from {last.t:g} to {t:g}, but this controller has a state of its "
                    "own. Call it once for each instant; inside an ODE solver, use to_iosystem or "
                    "simulate"
                )
            else:
                last = last if applied is None else sampler.overridden(last, applied)
                self.__last = sampler.take(t, y, last, t - last.t, sampler.carry(last, t))
                u, period = self.__last.u.copy(), period or self.__clock.regular(t - last.t)
            if period and not self.__is_checked:
                self._check_loop(feedback, t, period)
            return u

    @property
    def solution(self) -> Solution | None:
        """The solution behind the last input, or None before the first."""
        return self.__sampler.solution if self.__sampler else None

    @property
    def held_gains(self) -> int:
        """How many inputs came from the last good gain, under `hold_gain`."""
        return self.__sampler.held_gains if self.__sampler else 0

    def state_estimate(self) -> np.ndarray | None:
        """Return the observer's estimate at the last call.

        Returns
        -------
        ndarray of shape (n,), or None
            A copy of the estimate. None without an observer, or before the first call.
        """
        count = self.__sampler.feedback.estimates if self.__sampler else 0
        return self.__last.controller_state[:count].copy() if self.__last and count else None

    def to_iosystem(
        self,
        *,
        inputs: int | Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        name: str | None = None,
        applied: Sequence[str] | None = None,
    ) -> "NonlinearIOSystem":
        """Return the controller as a python-control system, for ``control.interconnect``.

        It is static, unless it has an observer or integral action. Its states then start from 0.
        With `sample_period` it is a discrete-time system, which `delay` and `rate_limits` need. The
        delay itself belongs in the plant. An interconnection cannot carry NaN, so the system skips
        readings by the observer's `period` and `dropout`, as `simulate` does.

        Parameters
        ----------
        inputs : int or sequence of str, optional
            The names of the signals that carry the state or the measurement, or their number, for
            y[0], y[1], … It is needed only if the model has neither `state_size` nor `y0`.
        outputs : sequence of str, optional
            The names of the plant's inputs. By default u[0], u[1], …
        name : str, optional
            The system's name.
        applied : sequence of str, optional
            The names of further inputs, which carry what is sent to the plant in place of u.

        Returns
        -------
        control.NonlinearIOSystem
            The feedback, with its sign included.

        Raises
        ------
        InputError
            If the names do not fit the plant, or an option needs a `sample_period`.
        """
        model = self._design.model
        size = model.state_size or (None if model.y0 is None else np.size(model.y0))
        with self.__log:
            count = size if inputs is None else len(signal_names(inputs, "y"))
            feedback = (self.__sampler or self._bind(self._design.guessed_state(count))).feedback
            is_custom = type(self).__call__ is not Controller.__call__
            if is_custom and feedback.has_memory:
                raise InputError(
                    f"to_iosystem cannot use {type(self).__name__}.__call__ with an observer or "
                    "integral action, a delay or rate_limits; put what it adds in a system of its "
                    "own"
                )
            if self._design.sample_period and not self.__is_checked:
                self._check_loop(feedback, 0.0, self._design.sample_period)
            names = signal_names(feedback.measurements if inputs is None else inputs, "y")
            custom = self if is_custom else None
            return as_iosystem(self._bound, self.__log, names, outputs, applied, name, custom)

    def __setattr__(self, name: str, value: object) -> None:
        # A subclass may keep attributes of its own.
        if type(self) is Controller and not name.startswith("_") and name not in LIVE_OPTIONS:
            hint = suggest(name, LIVE_OPTIONS)
            raise AttributeError(f"a Controller has no option {name!r} to assign; {hint}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, object]:
        """Factorisations cannot be pickled, so the last equation is solved again on loading."""
        state = vars(self) | {"_Controller__sampler": None}
        if self.__sampler is not None:
            feedback = self.__sampler.feedback
            state["_progress"] = self.__sampler.progress()
            # An undamped state of a completed path could not be found again.
            if isinstance(path := feedback.reference.path, CompletedPath):
                state["_windows"] = path.windows
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_options" in state:  # As version 0.1 stored it.
            names = "solver", "limits", "fixed_gain", "hold_gain"
            options = dict(zip(names, state["_options"], strict=True))
            state |= vars(Controller(state["_model"], set_point=state["_set_point"], **options))
        if isinstance(clock := state["_Controller__clock"], tuple):  # As the releases stored it.
            state |= {"_Controller__clock": Clock(*clock), "_Controller__is_checked": False}
        progress, windows = state.pop("_progress", None), state.pop("_windows", [])
        vars(self).update(state, _Controller__sampler=None)
        if progress is not None:
            first, fixed_at, solved, held_gains = progress
            with muted():  # These warnings were given before the controller was pickled.
                sampler = self._bind(first)
                if isinstance(path := sampler.feedback.reference.path, CompletedPath):
                    path.windows = list(windows)
                if fixed_at is not None:
                    sampler.resume(fixed_at, first, 0)
                if solved is not None:
                    sampler.resume(solved[0], solved[1], held_gains)

    def _check_loop(self, feedback: Feedback, t: float, period: float) -> None:
        self.__is_checked = True
        if not feedback.is_stable_by_design(period):
            check_stability(feedback, period, None, t)

    def _bound(self) -> Sampler:
        assert self.__sampler is not None
        return self.__sampler

    def _first_state(self, y: ReadingLike) -> np.ndarray:
        if self._design.observer is None:
            return as_reading(y, self._design.model.state_size, False)
        reading = as_reading(y, None, True)
        is_blank = len(reading) == 1 and np.isnan(reading[0])  # It stands for any number.
        return self._design.guessed_state(None if is_blank else len(reading))

    def _bind(self, y: np.ndarray) -> Sampler:
        feedback = Feedback(self._design, Plant(self._design.model, y))
        observer = self._design.observer
        has_noise = feedback.estimator is not None and feedback.estimator.noise.any()
        if has_noise and observer and not isinstance(observer.V, str):
            warn("the observer's noise is added only by simulate; this controller adds none")
        if not feedback.plant.is_linear:
            native.compiled()  # Loaded now, so that a loop in real time never pauses for them.
        self.__sampler = self._new_sampler(feedback)
        return self.__sampler

    def _new_sampler(self, feedback: Feedback) -> Sampler:
        if not self.__is_compiled:
            return Sampler(feedback)
        # This is the one import from a higher layer. It is late, since it needs CasADi.
        from sdre.codegen.sampler import CompiledSampler

        earlier = self.__sampler if isinstance(self.__sampler, CompiledSampler) else None
        return CompiledSampler(feedback, self.__log, earlier)

    def _redesign(self, name: str, value: Any) -> None:  # noqa: ANN401
        """Change an option. The state and the gain carry over; on an error, nothing changes."""
        design = replace(self._design, **{name: value})
        if self.__sampler is not None:
            has_new_target = design.set_point is not self._design.set_point
            if has_new_target or design.limits is not self._design.limits:
                self.__log.forget("set_point")
            with self.__log:
                old = self.__sampler.feedback
                feedback = Feedback(design, old.plant)
                feedback.take_over(old)
                self.__sampler = self._new_sampler(feedback)
            # A linear loop has the same poles at every target.
            self.__is_checked &= feedback.plant.is_linear or not has_new_target
        self._design = design


def design_of(control: Controller) -> tuple[Design, np.ndarray | None]:
    """A controller's options, and its first state if there has been one."""
    sampler = vars(control)["_Controller__sampler"]
    return control._design, sampler and sampler.feedback.plant.first.y
