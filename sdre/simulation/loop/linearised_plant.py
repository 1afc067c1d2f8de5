"""The linearisation of a true plant that is not the model, at the controller's target."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator

from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import ROUGH_STEP
from models.faults import PlantError
from sdre.controller.linearisation.dynamics import Dynamics
from sdre.simulation.loop.true_plant import Process
from solvers.matrices.convert import to_entries
from solvers.matrices.errors import SingularError
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import Matrix, norm

# The share of a state's size by which it is moved. It balances curvature against rounding.
STEP = 1e-5
# Up to this many states and inputs, each is moved by itself.
ONE_BY_ONE = 600
# Further states, such as an actuator's, are brought to rest by at most so many Newton steps.
NEWTON_STEPS = 8
# The share of a derivative that the integrator's Jacobian may miss, to be taken for exact.
AGREEMENT = 1e-4


def linearised_plant(
    process: Process, y0: np.ndarray, period: float | None, target: Target, t: float
) -> Dynamics:
    """At the target's state and input, with any further states at rest."""
    seen, u = len(target.y), np.asarray(target.u, float)
    y = np.concatenate([target.y, y0[seen:]])
    sizes = np.maximum(np.abs(y), process.scale_for(np.abs(y0 - y)))
    with suppress(SingularError):  # A further state may have no rest, as a constant bias has not.
        for _ in range(NEWTON_STEPS if process.size > seen else 0):
            J = to_entries(process.slopes(t, y, u, sizes)[0])[seen:, seen:]
            change = factorise(J).solve(process.force(t, y, u)[seen:])
            y = np.concatenate([target.y, y[seen:] - change])
            if (np.abs(change) <= STEP**2 * sizes[seen:]).all():
                break
    input_sizes = np.maximum(np.abs(u), _input_sizes(target, t))

    def by_state(direction: np.ndarray) -> np.ndarray:
        return _derivative(lambda move: process.force(t, y + move, u), direction, sizes)

    def by_input(direction: np.ndarray) -> np.ndarray:
        return _derivative(lambda move: process.force(t, y, u + move), direction, input_sizes)

    if process.is_linear:
        return Dynamics(*process.slopes(t, y, u, sizes), process.mass, period)
    if process.size + len(u) <= ONE_BY_ONE:
        A = np.column_stack([by_state(column) for column in np.eye(len(y))])
        B = np.column_stack([by_input(column) for column in np.eye(len(u))])
        return Dynamics(A, B, process.mass, period)
    A = process.slopes(t, y, u, sizes)[0]
    _require_exact(A, by_state, sizes)
    B = LinearOperator((len(y), len(u)), lambda v: by_input(v.ravel()), dtype=float)
    return Dynamics(A, B, process.mass, period)


def _input_sizes(target: Target, t: float) -> np.ndarray:
    """The inputs that cost as much as a typical deviation does."""
    point = target.plant.at(target.plant.first.y, t)
    cost = (point.coefficients.q * target.scale**2).max() or 1.0
    return np.sqrt(cost / np.abs(to_entries(point.coefficients.R).diagonal()))


def _derivative(
    function: Callable[[np.ndarray], np.ndarray], direction: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """By a central difference, or a one-sided one at the edge of the function's domain."""
    step = STEP / (np.abs(direction / sizes).max() or 1.0)
    fault = None
    for ahead, behind in ((step, -step), (step, 0.0), (0.0, -step)):
        try:
            return (function(ahead * direction) - function(behind * direction)) / (ahead - behind)
        except PlantError as error:
            fault = error
    assert fault is not None
    raise fault


def _require_exact(
    A: Matrix, by_state: Callable[[np.ndarray], np.ndarray], sizes: np.ndarray
) -> None:
    """Compare on a rough direction, and on a smooth one, where stiff terms hide nothing."""
    rough = sizes * np.random.default_rng(0).standard_normal(len(sizes))
    for direction in (rough, sizes):
        derivative = by_state(direction)
        noise = ROUGH_STEP * norm(A @ rough)  # The rounding of one-sided differences.
        if norm(A @ direction - derivative) > AGREEMENT * norm(derivative) + noise:
            raise PlantError(
                f"the true plant's {len(sizes)} states are too many to difference one by one, and "
                "its sparse Jacobian is not exact; give it as a Model with an exact jacobian"
            )
