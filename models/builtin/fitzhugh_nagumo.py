"""The FitzHugh–Nagumo equations: two coupled fields, of which one is controlled."""

import numpy as np
import scipy.sparse as sp

from models.builtin.grids import ShiftedDiagonal, UnitGrid, count_states
from models.model import Model
from solvers.support.arguments import as_number, as_positive, check_count
from solvers.support.errors import InputError


class FitzHughNagumo(Model):
    """The FitzHugh–Nagumo equations v′ = σΔv + av − v³ − w + u and w′ = ε(v − bw).

    They hold on the unit interval or square, with v = 0 on the walls. The state is all of v, then
    all of w. It starts from a bump in v, and with the defaults it oscillates if left alone. The
    cost is the integral of v² + w² + γu² over space and time.

    Parameters
    ----------
    n : int, optional
        Inner grid points a side, for 2n or 2n² states.
    dimensions : {1, 2}, optional
        1 or 2.
    sigma : float, optional
        The diffusion σ.
    growth : float, optional
        The rate a.
    epsilon : float, optional
        The rate ε of the recovery w.
    decay : float, optional
        The decay b of the recovery.
    gamma : float, optional
        The weight γ of the control.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.FitzHughNagumo(10), t_final=1)
    >>> run.y.shape[0], run.cost < run.uncontrolled.cost
    (20, True)
    """

    def __init__(
        self,
        n: int = 500,
        *,
        dimensions: int = 1,
        sigma: float = 0.003,
        growth: float = 0.5,
        epsilon: float = 0.1,
        decay: float = 0.5,
        gamma: float = 0.1,
    ) -> None:
        check_count("dimensions", dimensions)
        if dimensions > 2:
            raise InputError(f"dimensions must be 1 or 2, not {dimensions}")
        self.state_size = count_states(n, dimensions, fields=2)
        sigma, epsilon = as_positive(sigma, "sigma", or_zero=True), as_positive(epsilon, "epsilon")
        growth, decay = as_number(growth, "growth"), as_positive(decay, "decay", or_zero=True)
        grid = UnitGrid(n, dimensions)
        self.plot_layout = {**grid.layout(), "fields": ["v", "w"]}
        bump = (np.sin(np.pi * grid.points) * np.exp(-20 * (grid.points - 0.4) ** 2)).prod(axis=0)
        self.y0 = np.concatenate([bump, np.zeros(grid.size)])

        self.B = sp.eye_array(self.state_size, grid.size, format="csr")
        self.Q, self.R = grid.cell, as_positive(gamma, "gamma") * grid.cell
        identity = sp.eye_array(grid.size)
        spread = grid.transport(sigma, [0.0] * dimensions) + growth * identity
        blocks = [[spread, -identity], [epsilon * identity, -epsilon * decay * identity]]
        self._linear = sp.block_array(blocks, format="csr")
        self._with_reaction = ShiftedDiagonal(self._linear)
        self._points = grid.size

    def A(self, y: np.ndarray) -> sp.csr_array:
        """The linear terms, less diag(v²) on v."""
        return self._with_reaction(-np.square(y[: self._points]))

    def f(self, y: np.ndarray) -> np.ndarray:
        """The rates of v and w at u = 0."""
        rate, v = self._linear @ y, np.asarray(y[: self._points])
        rate[: self._points] -= v * v * v
        return rate

    def jacobian(self, y: np.ndarray) -> sp.csr_array:
        """The linear terms, less 3 diag(v²) on v."""
        return self._with_reaction(-3 * np.square(y[: self._points]))
