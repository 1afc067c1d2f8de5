"""Diagonal scaling, for states of such different sizes that a norm ignores the small ones.

Where Q is about a multiple of I, a small residual bounds the error of every state. So we look for
a scaling y = Dz that makes it so. A weight that really is graded, such as a sensor's footprint,
must stay as it is: making it uniform would unbalance A instead.
"""

import numpy as np
import scipy.sparse as sp

from solvers.equation.coefficients import UNIFORM_SPREAD
from solvers.equation.equation import Equation
from solvers.equation.state import Scaling
from solvers.matrices.convert import to_sparse
from solvers.matrices.scaling import field_maxima, multiple_of, power_of_two, scaled
from solvers.transforms.chain import TransformStep
from solvers.transforms.couplings import GROWTH, Couplings

# The largest ratio of two states' scales.
WIDEST = 1e40
# With fewer fields than this, each may get a scale of its own even if A's couplings grow.
MAX_FIELDS = 16


def choose_scaling(equation: Equation, earlier: Scaling | None) -> Scaling | None:
    """The diagonal scaling, or None if Q is uniform. It is chosen once along a trajectory."""
    old = equation.coefficients
    if old.has_uniform_Q:
        return None
    if earlier is not None and earlier.source is old:
        return earlier
    d = _state_scaling(equation)
    if d is None:
        return Scaling(old, None, np.ones(old.size), np.ones(old.size))
    # A mass matrix is a quadratic form, and stays symmetric if its rows are scaled like Q's.
    rows = 1 / d if old.E is None else d
    # Inputs that live on the states' mesh are scaled like the states, so B stays a multiple of R.
    are_nodal = old.E is not None and old.B is not None and multiple_of(old.B, old.R) is not None
    return Scaling(old, old.changed(scaled, rows, d, d if are_nodal else None), rows, d)


def scaling_step(equation: Equation, scaling: Scaling | None) -> TransformStep | None:
    """The step to the scaled equation, if the scaling changes anything."""
    if scaling is None or scaling.scaled is None:
        return None
    rows = scaling.rows
    A, inverse = scaled(equation.A, rows, scaling.states), 1 / rows
    return TransformStep(
        Equation.of(A, scaling.scaled, equation.products, equation.spectrum),
        lambda X: scaled(X, inverse, inverse),
        lambda X: scaled(X, rows, rows),
        "the states rescaled",
    )


def _state_scaling(equation: Equation) -> np.ndarray | None:
    q, mass = equation.coefficients.q, np.abs(equation.coefficients.masses)
    if not mass.all():
        return None
    q, f = np.where(q > q.max() / WIDEST**2, q, 0.0), equation.coefficients.f / mass**2
    A = to_sparse(equation.A)
    if A is None and isinstance(equation.A, np.ndarray) and _spread(q[q > 0]) > UNIFORM_SPREAD**2:
        A = sp.csr_array(equation.A)
    if A is None:
        d = q**-0.5 if q.all() and _are_opposed(f, q) else None
    else:
        d = _scaling_that_A_allows(
            Couplings(scaled(abs(A), np.ones(len(q)) / mass), np.sqrt(f * q)), f, q
        )
    if d is None or _spread(d) < UNIFORM_SPREAD**0.5 / 2:
        return None
    return power_of_two(d / np.sqrt(d.min() * d.max()))


def _scaling_that_A_allows(couplings: Couplings, f: np.ndarray, q: np.ndarray) -> np.ndarray | None:
    """A scaling that makes the weights q uniform, state by state or else field by field."""
    has_weight = q > 0
    if _spread(q[has_weight]) <= UNIFORM_SPREAD and not couplings.are_oversized:
        return None
    d = _from_logs(couplings.interpolated(-np.log(np.where(has_weight, q, 1.0)) / 2, has_weight))
    if d is not None and (
        couplings.shrink_under(d)
        or couplings.stay_below_feedback_under(d)
        or (_are_opposed(f, q) and couplings.stay_moderate_under(d))
    ):
        return d
    fields, logs = couplings.symmetrising()
    if (d := _from_logs(logs)) is not None:
        d = _normalised(d, q, fields)
        balances_A = GROWTH * couplings.sizes(d).max(initial=0.0) < couplings.largest
        if (
            balances_A or _makes_uniform(q, d**2) or _makes_uniform(f, d**-2.0)
        ) and couplings.stay_moderate_under(d):
            return d
    d = _normalised(np.ones(len(q)), q, fields)
    return (
        d
        if couplings.shrink_under(d)
        or (fields.max() < MAX_FIELDS and couplings.stay_moderate_under(d))
        else None
    )


def _are_opposed(f: np.ndarray, q: np.ndarray) -> bool:
    """Whether F is large where Q is small and their product uniform, as mixed units make it."""
    both = f * q > 0
    return bool(both.any()) and _spread((f * q)[both]) < _spread(q[both]) ** 0.5


def _makes_uniform(weights: np.ndarray, factors: np.ndarray) -> bool:
    before, after = weights[weights > 0], (weights * factors)[weights > 0]
    return len(before) > 0 and _spread(after) <= UNIFORM_SPREAD < _spread(before)


def _from_logs(logs: np.ndarray) -> np.ndarray | None:
    return np.exp(logs - logs.mean()) if np.ptp(logs) <= np.log(WIDEST) else None


def _normalised(d: np.ndarray, q: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The scaling d, with each field's largest weight brought to 1."""
    largest = field_maxima(q * d * d, fields)
    return d / np.sqrt(np.where(largest > 0, largest, largest.max()))


def _spread(sizes: np.ndarray) -> float:
    least = float(sizes.min())
    return float(sizes.max()) / least if least > 0 else np.inf
