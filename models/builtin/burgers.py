"""The viscous Burgers equation, controlled everywhere."""

import numpy as np
import scipy.sparse as sp

from models.builtin.grids import count_states
from models.model import Model
from solvers.support.arguments import as_positive


class Burgers(Model):
    """The viscous Burgers equation y′ = ν y_xx − y y_x + u on [−1, 1], with y = 0 at the ends.

    It starts from −sin(πx), which left alone steepens into a shock at 0. Its cost is the integral
    of y² + γu² over space and time. A(y) is tridiagonal and not symmetric.

    Parameters
    ----------
    n : int, optional
        Interior grid points.
    viscosity : float, optional
        ν. The shock is resolved while the spacing 2 / (n + 1) is below 2ν.
    gamma : float, optional
        The weight γ of the control.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.Burgers(20, viscosity=0.1), t_final=1)
    >>> run.y.shape[0], run.cost < run.uncontrolled.cost
    (20, True)
    """

    def __init__(self, n: int = 100, *, viscosity: float = 0.01, gamma: float = 0.1) -> None:
        self.state_size = count_states(n, 1)
        self._spacing = 2 / (n + 1)
        self._diffusion = as_positive(viscosity, "viscosity") / self._spacing**2
        self.B, self.Q, self.R = 1.0, self._spacing, as_positive(gamma, "gamma") * self._spacing
        edge = 1 - self._spacing
        self.y0 = -np.sin(np.pi * np.linspace(-edge, edge, n))
        self.plot_layout = {"kind": "line", "extent": [-edge, edge]}

    def A(self, y: np.ndarray) -> sp.csr_array:
        """νΔ plus advection, written as (y y_x + (y²)_x) / 3 so that it is skew-symmetric.

        Advection then conserves energy on the grid, as it does in the equation.
        """
        advection = np.add(y[:-1], y[1:]) / (6 * self._spacing)
        centre = np.full(len(y), -2 * self._diffusion)
        diagonals = [self._diffusion + advection, centre, self._diffusion - advection]
        return sp.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")
