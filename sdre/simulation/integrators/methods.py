"""The integration methods by name, and the choice of one for a loop."""

import inspect

import scipy.integrate
from scipy.integrate import OdeSolver

from models.evaluation.plant import DENSE_STATES
from sdre.simulation.integrators.bdf import BDF
from sdre.simulation.loop.closed_loop import ClosedLoop
from solvers.support.arguments import check_choice
from solvers.support.errors import InputError
from solvers.support.memory import require_memory

Method = type[OdeSolver]

SCIPY_METHODS: dict[str, Method] = {
    name: getattr(scipy.integrate, name)
    for name in ("BDF", "Radau", "LSODA", "RK45", "RK23", "DOP853")
}
METHODS: dict[str, Method] = {**SCIPY_METHODS, "BDF": BDF, "scipy.BDF": SCIPY_METHODS["BDF"]}
# Up to here, SciPy's implicit methods get a dense Jacobian where a sparse one would miss too much.
DENSE_FOR_SCIPY = 2000


def _as_method(method: str | Method) -> Method:
    """The `OdeSolver` class itself, or that of a name. The prefix "scipy." names SciPy's own."""
    if isinstance(method, type) and issubclass(method, OdeSolver):
        return method
    if not isinstance(method, str):
        raise InputError(
            f"method must be one of {', '.join(METHODS)}, or a subclass of "
            f"scipy.integrate.OdeSolver, not {method!r}"
        )
    if method.startswith("scipy.") and (name := method.rpartition(".")[2]) in SCIPY_METHODS:
        return SCIPY_METHODS[name]
    check_choice("method", method, METHODS)
    return METHODS[method]


def choose_method(loop: ClosedLoop, asked: str | Method | None) -> Method:
    """The method asked for, if it can run this loop; or else the one that suits it."""
    if asked is None:
        # BDF needs the fewest evaluations, which matters most where each costs a Riccati solve.
        # Radau restarts cheaply, and is not held to short steps by lightly damped modes.
        is_cheap = loop.feedback.plant.is_linear or loop.feedback.design.sample_period is not None
        is_large = loop.true_plant.size > DENSE_STATES
        return METHODS["Radau"] if is_cheap and not (is_large and _is_full(loop)) else BDF
    method = _as_method(asked)
    if issubclass(method, METHODS["LSODA"]):
        require_memory(32 * loop.size**2, "method LSODA, with its dense Jacobian,", "use BDF")
    if takes_jacobian(method) and loop.masses and loop.size > DENSE_FOR_SCIPY:
        name = "scipy.BDF" if method is METHODS["scipy.BDF"] else method.__name__
        raise InputError(
            f"method {name} would need E⁻¹A as an array of {loop.size} rows; use BDF, which "
            "solves with the mass matrix"
        )
    return method


def takes_jacobian(method: Method) -> bool:
    """Whether the method, or a class that it derives from, has the parameter `jac`."""
    solvers = [base for base in method.__mro__ if issubclass(base, OdeSolver)]
    return any("jac" in inspect.signature(base).parameters for base in solvers)


def needs_dense(loop: ClosedLoop, method: Method) -> bool:
    """Whether the method must be given its Jacobian as an array."""
    return issubclass(method, METHODS["LSODA"]) or (_is_full(loop) and loop.size <= DENSE_FOR_SCIPY)


def _is_full(loop: ClosedLoop) -> bool:
    """Whether the Jacobian of x′ is far from sparse."""
    feedback = loop.feedback
    has_thin_part = feedback.regulator.is_thin or feedback.order
    return bool(loop.masses or (loop.is_continuous and has_thin_part))
