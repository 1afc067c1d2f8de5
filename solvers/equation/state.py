"""What one solve hands to the next along a trajectory. It saves work, and is never required."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.equation.coefficients import Coefficients
from solvers.equation.constraints import Constraints


class Scaling(NamedTuple):
    """The diagonal scaling y = Dz that was chosen for the coefficients `source`.

    `states` is the diagonal of D, and `rows` holds the factors of the plant's equations. `scaled`
    is None if no scaling was found to help.
    """

    source: Coefficients
    scaled: Coefficients | None
    rows: np.ndarray
    states: np.ndarray


class Elimination(NamedTuple):
    """The `states` that a penalty holds, if any, and the coefficients `reduced` to the others.

    The plant's rates were compared under `scaling`.
    """

    source: Coefficients
    reduced: Coefficients
    states: np.ndarray
    scaling: Scaling | None


class Reordering(NamedTuple):
    """The `order` of the states that gives this `bandwidth`, and the coefficients in that order."""

    source: Coefficients
    reordered: Coefficients
    order: np.ndarray
    bandwidth: int


class Regularisation(NamedTuple):
    """The constraints of a singular E, and the `regular` coefficients that stand for `source`.

    The infinite poles were moved to −`rate`.
    """

    source: Coefficients
    constraints: Constraints
    regular: Coefficients
    depends_on_A: bool
    rate: float


class SecondOrderForm(NamedTuple):
    """The `rows` of A that say T q′ = T v for the `positions`, and those rows over T, the `rates`.

    `divided` holds the coefficients `source` with I in place of T.
    """

    source: Coefficients
    divided: Coefficients
    positions: np.ndarray
    rows: sp.csr_array
    rates: sp.csr_array


class ErrorEstimate(NamedTuple):
    """The relative error of an X with this residual and this `image` of a probe vector.

    `uses` counts the later solves that have relied on it.
    """

    source: Coefficients
    tol: float
    error: float
    residual: float
    image: np.ndarray
    uses: int = 0


class HiddenModes(NamedTuple):
    """Unobservable modes on the imaginary axis, which the strong solution leaves alone.

    Attributes
    ----------
    V, pivots
        The columns of V span the modes, and its rows `pivots` are those of the identity.
    frequencies
        The imaginary parts of their eigenvalues.
    units, rate
        The diagonal scaling that balances the equation, and how fast its feedback acts.
    is_faint
        Whether they are weakly observable, as a quaternion's norm is just before rest.
    """

    V: np.ndarray
    pivots: np.ndarray
    frequencies: tuple[float, ...]
    units: np.ndarray
    rate: float
    is_faint: bool
