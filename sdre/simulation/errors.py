"""Why a simulation stopped early. Each error carries the trajectory so far."""

from sdre.result import Result
from solvers.support.errors import RiccatiError, SdreError


class SimulationError(SdreError):
    """The closed loop stopped before its final time. The message gives the time and the cause.

    Attributes
    ----------
    result : Result
        The run so far, marked incomplete.

    Examples
    --------
    The limited input cannot stop this plant from blowing up:

    >>> import sdre
    >>> plant = sdre.NonlinearModel(lambda y: y**3, B=1.0, Q=1.0)
    >>> try:
    ...     sdre.simulate(plant, [2.0], 1, limits=1, uncontrolled=False)
    ... except sdre.SimulationError as error:
    ...     print(error.result.complete, f"{error.result.t[-1]:.2f}")
    False 0.13
    """

    result: Result


class UnsolvedStateError(SimulationError, RiccatiError):
    """The closed loop reached a state whose Riccati equation could not be solved."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C was pressed during a simulation.

    It is no `SdreError`, so that ``except Exception`` does not swallow the user's wish to stop.

    Attributes
    ----------
    result : Result
        The run so far, marked incomplete. From `ensemble`, it is the `Ensemble` so far.

    Examples
    --------
    >>> import sdre
    >>> def rate(t, y, u):
    ...     if t > 1:
    ...         raise KeyboardInterrupt  # As Ctrl-C does.
    ...     return y + u
    >>> try:
    ...     sdre.simulate(sdre.LinearModel(1.0, 1.0, 1.0), [1.0], 5, plant=rate)
    ... except sdre.Interrupted as error:
    ...     print(error.result.complete)
    False
    """

    result: Result
