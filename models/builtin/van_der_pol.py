"""The forced Van der Pol oscillator."""

import numpy as np

from models.model import Model
from solvers.support.arguments import as_number, as_positive


class VanDerPol(Model):
    """The Van der Pol oscillator x″ = μ (1 − x²) x′ − x + u, taken off its limit cycle.

    The state is x and x′, and Q = I. It starts at x = 1, x′ = 3.

    Parameters
    ----------
    mu : float, optional
        The nonlinear damping μ.
    gamma : float, optional
        The weight R of the force.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.VanDerPol(mu=1.0), t_final=15, uncontrolled=False)
    >>> bool(abs(run.y[:, -1]).max() < 1e-3)
    True
    """

    state_size = 2
    state_names = ("position", "velocity")
    input_names = ("force",)
    y0 = (1.0, 3.0)
    B = (0.0, 1.0)
    Q = 1.0

    def __init__(self, *, mu: float = 2.0, gamma: float = 1.0) -> None:
        self._mu = as_number(mu, "mu")
        self.R = as_positive(gamma, "gamma")

    def A(self, y: np.ndarray) -> np.ndarray:
        """[[0, 1], [−1, μ (1 − x²)]]."""
        return np.array([[0.0, 1.0], [-1.0, self._mu * (1 - y[0] ** 2)]])
