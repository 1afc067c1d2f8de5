"""`linearise`: the whole loop at its target, as a linear system."""

from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from models.arguments import ModelLike, state_count
from models.model import Model
from sdre.controller.feedback import Feedback
from sdre.controller.gain import THIN
from sdre.controller.iosystem import python_control, signal_names
from sdre.controller.linearisation.loop import LinearisedLoop, model_loop
from sdre.controller.linearisation.poles import Poles, all_poles, dominant_poles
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


def linearise(model: ModelLike, *, t: float = 0.0, **options: object) -> "LinearLoop":
    """Linearise the whole closed loop at its target, exactly as `simulate` would run it.

    The hold, the delay, the observer, the integral action and the true plant are all included.
    The inputs are taken to be within their limits and rate limits, and no reading to drop out.

    Parameters
    ----------
    model
        The plant that the controller is designed on.
    t
        The time at which a moving set-point, a time-varying plant or a finite horizon is frozen.
    **options
        Those of `simulate`. `y0` is needed only if nothing else gives the number of states.

    Raises
    ------
    InputError
        If an argument is malformed.
    RiccatiError
        If the equation at the target cannot be solved.

    Examples
    --------
    >>> from sdre import LinearModel
    >>> mass = LinearModel([[0, 1], [0, 0]], [0, 1], np.diag([100, 1]), 1e-4)
    >>> linearise(mass, sample_period=0.02).is_stable
    False
    >>> linearise(mass, sample_period=0.02, discrete=True).is_stable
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
    return LinearLoop(loop, poles, feedback)


class LinearLoop:
    """A closed loop linearised at its target, as `linearise` returns it.

    Its state is the deviation of the true plant's state, then that of the estimate, then the
    integrals. Under `sample_period` it is a discrete-time system, taken just before each sample.
    A delay then adds the inputs on their way. Slow sensors lengthen its period to the time between
    the samples at which all of them read.

    Attributes
    ----------
    poles : ndarray
        The least stable first. Under `sample_period` they are the eigenvalues of one period. A
        loop of more than 1,500 states has only the first few.
    is_stable : bool or None
        Whether every pole decays. None if the search for a large loop's poles did not converge.
    sample_period : float or None
    """

    def __init__(self, loop: LinearisedLoop, poles: Poles, feedback: Feedback) -> None:
        self._loop, self._poles, self._feedback = loop, poles, feedback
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
        y[i], and then the controller's outputs u[i].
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

    def plot(self) -> "Figure":
        """Draw the poles and the stability boundary in a pyplot figure."""
        from sdre.plots.poles import plot_poles

        return plot_poles(self.poles, self.sample_period, self._verdict())

    def __repr__(self) -> str:
        return f"<LinearLoop of {self._loop.size} states, {self._verdict()}>"

    def _verdict(self) -> str:
        if self.is_stable is None:
            return "with no pole found"
        return f"{self._poles.kind}: {describe_poles(self._poles, self.sample_period)}"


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
