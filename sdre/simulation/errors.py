"""Why a simulation stopped early. Each error carries the trajectory so far."""

from sdre.result import Result
from solvers.support.errors import RiccatiError, SdreError


class SimulationError(SdreError):
    """The closed loop stopped before its final time. The message gives the time and the cause.

    Attributes
    ----------
    result
        The run so far, marked incomplete.
    """

    result: Result


class UnsolvedStateError(SimulationError, RiccatiError):
    """The closed loop reached a state whose Riccati equation could not be solved."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C was pressed during a simulation.

    It is no `SdreError`, so that ``except Exception`` does not swallow the user's wish to stop.

    Attributes
    ----------
    result
        The run so far, marked incomplete.
    """

    result: Result
