"""Damp unobservable modes in the equation, and confirm that doing so did not change X."""

import numpy as np
import scipy.sparse as sp

from solvers.equation.arithmetic import difference
from solvers.equation.equation import Equation
from solvers.equation.state import HiddenModes
from solvers.matrices.operator import Matrix, norm

# The modes are damped at this fraction of the feedback's rate. Less would leave the equation nearly
# singular, and more would change X where they are weakly observable.
DAMPING = 0.05
# The largest share of X that unobservable modes may carry, and that weakly observable ones may.
HIDDEN_SHARE, WEAK_SHARE = 1e-4, 3e-2


def with_damping(equation: Equation, modes: HiddenModes) -> Equation:
    """The equation in which these modes decay. Only the columns `pivots` of A change."""
    A, size = equation.A, equation.size
    columns = DAMPING * modes.rate * (modes.V if equation.E is None else equation.E @ modes.V)
    if isinstance(A, np.ndarray):
        A = A.copy()
        A[:, modes.pivots] -= columns
        return Equation.of(A, equation.coefficients, equation.products)
    damping = sp.csr_array(columns) @ sp.eye_array(size, format="csr")[modes.pivots]
    return equation.with_A(difference(A, damping))


def costs_nothing(modes: HiddenModes, X: Matrix, equation: Equation) -> bool:
    """Whether EᵀXEV vanishes beside EᵀXE on a generic state. Then the damping had no effect."""
    d, E = modes.units, equation.E
    V = modes.V / np.linalg.norm(modes.V / d[:, None], axis=0)
    block = np.c_[V, d * np.cos(np.arange(equation.size) ** 2.0)]
    image = d[:, None] * (X @ block if E is None else E.T @ (X @ (E @ block)))
    share = WEAK_SHARE if modes.is_faint else HIDDEN_SHARE
    return norm(image[:, :-1]) <= share * norm(image[:, -1]) + 1e-12
