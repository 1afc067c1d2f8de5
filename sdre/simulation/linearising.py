"""`linearise`: the whole loop at its target, as a linear system."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from models.arguments import ModelLike, state_count
from models.model import Model
from sdre.controller.feedback import Feedback
from sdre.controller.gain import THIN
from sdre.controller.iosystem import python_control, signal_names
from sdre.controller.linearisation.loop import LinearisedLoop, model_loop
from sdre.controller.linearisation.margins import (
    NO_MARGINS,
    Crossings,
    Margins,
    find_crossings,
    obstacle,
)
from sdre.controller.linearisation.poles import Poles, all_poles, dominant_poles
from sdre.controller.linearisation.response import InputResponse, LoopResponse
from sdre.controller.linearisation.stability import INFINITE_SPECTRUM, describe_poles
from sdre.controller.reference.output import Output
from sdre.simulation.experiment import Experiment
from sdre.simulation.options import Options
from solvers.matrices.operator import Apply, Matrix
from solvers.support.arguments import as_number, check_choice
from solvers.support.errors import InputError
from solvers.support.warning import WarningLog, warn

if TYPE_CHECKING:
    from control import StateSpace
    from matplotlib.figure import Figure

# Up to this many states, the loop is written out and every pole is found, in a few seconds.
DENSE_LOOP = 1500
# Beyond it, so many of the least stable poles are sought, with their conjugates.
SOUGHT = 4
# Unless it is told which, a plot shows the response at so many inputs.
PLOTTED = 4


def linearise(model: ModelLike, *, t: float = 0.0, **options: object) -> "LinearLoop":
    """Linearise the whole closed loop at its target, exactly as `simulate` would run it.

    The hold, the delay, the observer, the integral action and the true plant are all included.
    The inputs are taken to be within their limits and rate limits, and no reading to drop out.

    Parameters
    ----------
    model : Model or control.StateSpace
        The plant that the controller is designed on.
    t : float, optional
        The time at which a moving set-point, a time-varying plant or a finite horizon is frozen.
    **options : dict, optional
        Those of `simulate`. `y0` is needed only if nothing else gives the number of states.

    Returns
    -------
    LinearLoop
        Its poles, its margins at each input, and its gains.

    Raises
    ------
    InputError
        If an argument is malformed.
    RiccatiError
        If the equation at the target cannot be solved.

    Notes
    -----
    The true plant's further states are taken to be at rest. Above 1,500 states, a Krylov search
    finds only the least stable poles. It can miss a lightly damped mode far from the others.

    Examples
    --------
    >>> import sdre
    >>> mass = sdre.LinearModel([[0, 1], [0, 0]], [0, 1], Q=[[100, 0], [0, 1]], R=1e-4)
    >>> sdre.linearise(mass, sample_period=0.02).is_stable
    False
    >>> sdre.linearise(mass, sample_period=0.02, discrete=True).is_stable
    True
    """
    for name in options:
        check_choice("linearise's option", name, [field.name for field in fields(Options)])
    t = as_number(t, "t")
    with WarningLog(), np.errstate(all="ignore"):
        checked = Options.of(model=model, **{"uncontrolled": False} | options)
        if checked.delay and checked.plant is not None and not checked.sample_period:
            raise InputError(INFINITE_SPECTRUM)
        experiment = Experiment(replace(checked, y0=_first_state(checked)))
        feedback = experiment.feedback
        if feedback.estimator and feedback.estimator.imperfections.dropout.any():
            warn("the observer's dropout is random, so the loop is linearised without it")
        if checked.fixed_gain:
            model_loop(feedback, 0.0, checked.sample_period)  # This fixes the gain.
        loop = model_loop(feedback, t, checked.sample_period)
        if experiment.linearise_plant:
            loop = replace(loop, plant=experiment.linearise_plant(feedback.reference.at(t), t))
        if loop.size <= DENSE_LOOP:
            poles = all_poles(loop)
        else:
            poles = dominant_poles(loop, 1 / checked.time_span, SOUGHT)
        if not len(poles.values):
            warn(f"the search for the poles of the loop's {loop.size} states did not converge")
        elif poles.error:
            error = poles.error * (loop.period or 1.0)
            warn(f"the search for the loop's poles found one only, to within about {error:.0e}")
    return LinearLoop(loop, poles, feedback, experiment.layout.get("input_names"))


class LinearLoop:
    """A closed loop linearised at its target, as `linearise` returns it.

    Its state is the deviation of the true plant's state, then that of the estimate, then the
    integrals. Under `sample_period` it is a discrete-time system, taken just before each sample.
    A delay then adds the inputs on their way. Slow sensors lengthen its period to the time between
    the samples at which all of them read.

    Attributes
    ----------
    poles : ndarray of complex
        The least stable first. Under `sample_period` they are the eigenvalues of one period. A
        loop of more than 1,500 states has only the first few.
    is_stable : bool or None
        Whether every pole decays. None if the search for a large loop's poles did not converge.
    margins : sequence of length m
        For each input, with the other inputs' loops closed: the factors `gain_low` and `gain_high`,
        `phase` in degrees, and `delay`. Each is computed when it is first read. With more than
        1,500 states or with slow sensors, they are NaN, and a warning says so.
    sample_period : float or None
        The period of the discrete-time loop, or None for a continuous one.

    Notes
    -----
    The margins take every crossing into account. Where there is none, they are 0 or ``inf``. A loop
    that is not stable has the gain factors 1, and no phase or delay margin.

    Examples
    --------
    >>> import sdre
    >>> margins = sdre.linearise(sdre.LinearModel([[1.0]], [1.0], 3.0, 1.0)).margins[0]
    >>> print(f"{margins.gain_low:.3f} to {margins.gain_high}, {margins.phase:.1f} degrees")
    0.333 to inf, 70.5 degrees
    """

    def __init__(
        self, loop: LinearisedLoop, poles: Poles, feedback: Feedback, names: list[str] | None
    ) -> None:
        self._loop, self._poles, self._feedback, self._names = loop, poles, feedback, names
        self._margins = _InputMargins(loop, poles, feedback.design.delay or 0.0)
        self.margins: Sequence[Margins] = self._margins
        self.sample_period = period = loop.period
        self.poles = poles.values if period is None else 1 + period * poles.values
        self.is_stable = poles.decays if len(poles.values) else None

    @cached_property
    def K(self) -> Matrix:
        """The gain of u − u* = −K [y − y*; z]. For a large loop with many inputs, an operator."""
        loop = self._loop
        shape = self._feedback.plant.inputs, sum(loop.outputs.shape)
        regulator, solution = self._feedback.regulator, self._feedback.regulator.gain.solution
        if regulator.is_thin and solution is not None:
            return solution.K
        return _as_matrix(lambda deviation: -loop.feedback(deviation), shape)

    @cached_property
    def L(self) -> Matrix | None:
        """The observer's gain: L times the innovation is added to ŷ′, or at a sample to ŷ."""
        observer = self._loop.observer
        return observer and _as_matrix(observer.gain, observer.C.shape[::-1])

    def to_statespace(self) -> "StateSpace":
        """Return the loop as a python-control system.

        Its inputs d[i] are added to the plant's inputs. Its outputs are the true plant's states
        y[i], and then the controller's outputs u[i]. With a singular E, each algebraic state adds a
        stable pole that does not show in the response from the inputs to the outputs.

        Returns
        -------
        control.StateSpace
            The closed loop. Under `sample_period` it is a discrete-time system.

        Raises
        ------
        InputError
            If the loop has more than 1,500 states, or a delay without `sample_period`.
        """
        loop, feedback = self._loop, self._feedback
        if loop.size > DENSE_LOOP:
            raise InputError(
                f"to_statespace needs dense matrices, for up to {DENSE_LOOP} states, and this "
                f"loop has {loop.size}; use a coarser model"
            )
        if feedback.design.delay and loop.period is None:
            raise InputError(
                "to_statespace needs sample_period for a delay, which has no finite state"
            )
        size, inputs = loop.size, feedback.plant.inputs
        identity = np.eye(size + inputs)
        rate, u = loop.respond(identity[:size], identity[size:])
        dynamics = rate if loop.period is None else identity[:size] + loop.period * rate
        acting = identity[size - loop.parts["sent"] :][:inputs] if loop.delay else u
        states = loop.plant.states(identity[: loop.plant.size], acting + identity[size:])
        outputs, y = np.vstack([states, u]), signal_names(loop.plant.size, "y")
        return python_control("to_statespace").ss(
            *(part for rows in (dynamics, outputs) for part in np.hsplit(rows, [size])),
            loop.period or 0,
            states=[each for name, n in loop.parts.items() for each in signal_names(n, name)],
            inputs=signal_names(inputs, "d"),
            outputs=y + signal_names(inputs, "u"),
        )

    def plot(self, inputs: Sequence[int] | None = None) -> "Figure":
        """Draw the poles, and the loop gain with its margins, in a pyplot figure.

        Parameters
        ----------
        inputs : sequence of int, optional
            The inputs at which the loop is opened, one at a time. By default the first four.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show or to save.

        Raises
        ------
        InputError
            If the plant has no such input.
        """
        from sdre.plots.poles import Curve, plot_loop

        margins, count = self._margins, len(self._margins)
        chosen = np.atleast_1d(range(min(count, PLOTTED)) if inputs is None else inputs)
        are_indices = chosen.ndim == 1 and chosen.dtype.kind in "iu"
        if not (are_indices and np.isin(chosen, range(count)).all()):
            raise InputError(f"inputs must be a list of indices from 0 to {count - 1}")
        note, curves = margins.obstacle, []
        if not (note or self._poles.decays or self._poles.grows):
            note = "a pole is on the stability boundary"
        for k in [] if note else chosen.tolist():
            name = self._names[k] if self._names else f"u[{k}]"
            curves.append(Curve(k, name, *margins.analyse(k)))
        if note:
            note = f"No frequency response is drawn, since {note}."
        elif inputs is None and count > PLOTTED:
            note = f"The first {PLOTTED} of {count:,} inputs are drawn."
        return plot_loop(self.poles, self.sample_period, self._verdict(), curves, note)

    def __repr__(self) -> str:
        return f"<LinearLoop of {self._loop.size} states, {self._verdict()}>"

    def _verdict(self) -> str:
        if self.is_stable is None:
            return "with no pole found"
        return f"{self._poles.kind}: {describe_poles(self._poles, self.sample_period)}"


class _InputMargins(Sequence[Margins]):
    """The margins at each input. A plant may have hundreds, so they are found on demand."""

    def __init__(self, loop: LinearisedLoop, poles: Poles, delay: float) -> None:
        self._loop, self._poles, self._delay = loop, poles, delay
        self.obstacle = obstacle(loop, DENSE_LOOP)
        self._found: dict[int, Margins] = {}

    def __len__(self) -> int:
        return self._loop.plant.B.shape[1]

    @overload
    def __getitem__(self, index: int) -> Margins: ...
    @overload
    def __getitem__(self, index: slice) -> list[Margins]: ...
    def __getitem__(self, index: int | slice) -> Margins | list[Margins]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"the loop has no input {index}; its last is {len(self) - 1}")
        if len(self._poles.values) and not self._poles.decays:
            return NO_MARGINS
        if self.obstacle:
            warn(f"the margins were not computed, since {self.obstacle}")
            return Margins(math.nan, math.nan, math.nan, math.nan)
        index = range(len(self))[index]
        if index not in self._found:
            self._found[index] = self.analyse(index)[1].margins
        return self._found[index]

    def __repr__(self) -> str:
        return repr(self[:]) if len(self) <= PLOTTED else f"<margins at {len(self):,} inputs>"

    def analyse(self, index: int) -> tuple[InputResponse, Crossings]:
        with np.errstate(all="ignore"):
            response = InputResponse(self._response, index)
            is_stable = self._poles.decays
            return response, find_crossings(response) if is_stable else Crossings(NO_MARGINS)

    @cached_property
    def _response(self) -> LoopResponse:
        return LoopResponse(self._loop, self._delay)


def _as_matrix(apply: Apply, shape: tuple[int, int]) -> Matrix:
    """An array if that is small or thin, and else an operator."""
    if shape[1] <= THIN or max(shape) <= DENSE_LOOP:
        return apply(np.eye(shape[1]))
    return LinearOperator(shape, lambda vector: apply(vector.ravel()), dtype=float)


def _first_state(options: Options) -> ArrayLike | None:
    """y0 if there is one, and else a state at which the model is defined."""
    if options.y0 is not None or options.model.y0 is not None:
        return options.y0
    is_listed = isinstance(options.set_point, list | tuple)
    entries = np.asarray(options.set_point, object).size if is_listed else None
    if isinstance(options.set_point, Output):
        entries = options.set_point.states
    size = state_count(options.model) or entries
    if size is None and options.observer is None:
        raise InputError("y0 is needed, since the model does not say how many states it has")
    y, true = options.guessed_state(size), options.plant
    true_size = state_count(true) if isinstance(true, Model) else getattr(true, "nstates", None)
    return np.pad(y, (0, max((true_size or 0) - len(y), 0)))
