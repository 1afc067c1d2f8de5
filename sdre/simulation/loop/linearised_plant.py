"""The linearisation of a true plant that is not the model, at the controller's target."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from models.evaluation.derivatives.fixed_steps import ROUGH_STEP, directional_derivative
from models.evaluation.equilibria.targets import Target
from sdre.controller.linearisation.dynamics import Dynamics
from sdre.simulation.loop.true_plant import TruePlant
from solvers.equation.constraints import Constraints
from solvers.equation.mass import Mass
from solvers.matrices.convert import to_entries
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import Apply, Matrix, norm
from solvers.support.errors import PlantError, SingularError

# The share of a state's size by which it is moved. It balances curvature against rounding.
CENTRAL_STEP = 1e-5
# Up to this many states and inputs, each is moved by itself.
ONE_BY_ONE = 600
# Further states, such as an actuator's, are brought to rest by at most so many Newton steps.
NEWTON_STEPS = 8
# The share of a derivative that the integrator's Jacobian may miss, to be taken for exact.
AGREEMENT = 1e-4


def linearised_plant(
    true_plant: TruePlant, y0: np.ndarray, period: float | None, target: Target, t: float
) -> Dynamics:
    """At the target's state and input, with any further states at rest."""
    completion, design = true_plant.completion, target.plant
    mass = true_plant.mass.mass if isinstance(true_plant.mass, Constraints) else true_plant.mass
    dynamics = _linearised(true_plant, y0, period, target, t, mass)
    if completion is None:
        return dynamics
    # A gain ignores what its own model takes for algebraic, but it feeds back the other states.
    is_fed_back = np.pad(np.ones(design.size), (0, true_plant.size - design.size))
    if design.mass is not None and design.mass.is_singular:
        rows = (each.left_null.diagonal() for each in (completion.constraints.mass, design.mass))
        is_alike = np.array_equal(*(each[: design.size] for each in rows))
        is_fed_back *= not is_alike
    if dynamics.passes_through(is_fed_back):
        raise PlantError(
            "the gain feeds back states that an input moves at once in the true plant, and such a "
            "loop is not linearised; give the model the same constraints"
        )
    return dynamics


def _linearised(
    true_plant: TruePlant,
    y0: np.ndarray,
    period: float | None,
    target: Target,
    t: float,
    mass: Mass | None,
) -> Dynamics:
    modelled, u = len(target.y), np.asarray(target.u, float)
    y = np.concatenate([target.y, y0[modelled:]])
    sizes = np.maximum(np.abs(y), true_plant.scale_for(np.abs(y0 - y)))
    with suppress(SingularError):  # A further state, such as a bias, may have no equilibrium.
        for _ in range(NEWTON_STEPS if true_plant.size > modelled else 0):
            J = to_entries(true_plant.jacobians(t, y, u, sizes)[0])[modelled:, modelled:]
            change = factorise(J).solve(true_plant.rhs(t, y, u)[modelled:])
            y = np.concatenate([target.y, y[modelled:] - change])
            if (np.abs(change) <= CENTRAL_STEP**2 * sizes[modelled:]).all():
                break
    input_sizes = np.maximum(np.abs(u), _input_sizes(target, t))
    by_state = partial(_derivative, partial(true_plant.rhs, t, u=u), y, sizes)
    by_input = partial(_derivative, partial(true_plant.rhs, t, y), u, input_sizes)
    if true_plant.is_linear:
        return Dynamics(*true_plant.jacobians(t, y, u, sizes), mass, period)
    if true_plant.size + len(u) <= ONE_BY_ONE:
        A = np.column_stack([by_state(column) for column in np.eye(len(y))])
        B = np.column_stack([by_input(column) for column in np.eye(len(u))])
        return Dynamics(A, B, mass, period)
    A = true_plant.jacobians(t, y, u, sizes)[0]
    _require_exact(A, by_state, sizes)
    B = LinearOperator((len(y), len(u)), lambda v: by_input(v.ravel()), dtype=float)
    return Dynamics(A, B, mass, period)


def _input_sizes(target: Target, t: float) -> np.ndarray:
    """The inputs that cost as much as a typical deviation does."""
    point = target.plant.at(target.plant.first.y, t)
    cost = (point.coefficients.q * target.scale**2).max() or 1.0
    return np.sqrt(cost / np.abs(to_entries(point.coefficients.R).diagonal()))


def _derivative(
    function: Apply, point: np.ndarray, sizes: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    step = CENTRAL_STEP / (np.abs(direction / sizes).max() or 1.0)
    return directional_derivative(function, point, direction, step)


def _require_exact(A: Matrix, by_state: Apply, sizes: np.ndarray) -> None:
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
