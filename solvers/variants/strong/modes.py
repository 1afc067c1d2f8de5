"""Modes on the imaginary axis that the cost does not see, and the equation that damps them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from solvers.equation.equation import Equation
from solvers.matrices.operator import Matrix, norm
from solvers.transforms.standard_form import difference

# The modes are damped at this fraction of the rate at which the feedback acts.
DAMPING = 0.05
# The largest share of X that hidden modes may carry, and that faint ones may.
HIDDEN_SHARE, FAINT_SHARE = 1e-4, 3e-2


@dataclass(frozen=True)
class HiddenModes:
    """The columns of V span the modes, and its rows `pivots` are those of the identity.

    Attributes
    ----------
    frequencies
        The imaginary parts of their eigenvalues.
    units, rate
        The sizes of the states that balance the equation, and how fast its feedback acts.
    is_faint
        Whether the cost sees them a little, as it does a quaternion's norm just before rest.
    """

    V: np.ndarray
    pivots: np.ndarray
    frequencies: tuple[float, ...]
    units: np.ndarray
    rate: float
    is_faint: bool

    def damped_in(self, equation: Equation) -> Equation:
        """The equation in which these modes decay. Only the columns `pivots` of A change."""
        A, size = equation.A, equation.size
        columns = DAMPING * self.rate * (self.V if equation.E is None else equation.E @ self.V)
        if isinstance(A, np.ndarray):
            A = A.copy()
            A[:, self.pivots] -= columns
            return Equation.of(A, equation.coefficients, equation.products)
        damping = sp.csr_array(columns) @ sp.eye_array(size, format="csr")[self.pivots]
        return equation.with_A(difference(A, damping))

    def are_ignored_by(self, X: Matrix, equation: Equation) -> bool:
        """Whether the cost to go is blind to them, which proves that the damping did not count."""
        modes = self.V / np.linalg.norm(self.V / self.units[:, None], axis=0)
        block = np.c_[modes, self.units * np.cos(np.arange(equation.size) ** 2.0)]
        E = equation.E
        image = self.units[:, None] * (X @ block if E is None else E.T @ (X @ (E @ block)))
        share = FAINT_SHARE if self.is_faint else HIDDEN_SHARE
        return norm(image[:, :-1]) <= share * norm(image[:, -1]) + 1e-12
