"""Convection, diffusion and a cubic reaction on a square, with a choice of actuators."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from models.builtin.grids import ShiftedDiagonal, UnitGrid, count_states
from models.model import Model
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import Matrix
from solvers.support.arguments import as_flag, as_number, as_positive, as_vector, check_choice

ACTUATIONS = ("everywhere", "subdomain", "patches", "boundary")
HEATERS, HEATER_RADIUS = [(0.25, 0.3), (0.25, 0.7), (0.65, 0.3), (0.65, 0.7)], 0.14
SENSORS, SENSOR_RADIUS = [(0.5, 0.5), (0.8, 0.4), (0.2, 0.6)], 0.15
SUBDOMAIN_CENTRE, SUBDOMAIN_HALF_WIDTH = (0.6, 0.5), 0.3


class Convection2D(Model):
    """Convection, diffusion and reaction: y′ = νΔy − w·∇y + ay − y³ + Bu on the unit square.

    The walls hold y = 0. It starts from sin(πx₁) sin(πx₂), and with the defaults the origin is
    unstable. The cost is the integral of y² over space and time, plus γ times that of u².

    Parameters
    ----------
    n : int, optional
        Inner grid points a side, for n² states.
    actuation : {"patches", "everywhere", "subdomain", "boundary"}, optional
        Where u acts. `everywhere`; `subdomain`, each point of [0.3, 0.9] × [0.2, 0.8];
        `patches`, four discs with one input each; or `boundary`, y on the wall x₁ = 0.
    sensors : bool, optional
        Whether the cost weighs the squared means of y over three discs, not the whole field.
    diffusion : float, optional
        ν. Central differences resolve the flow while the spacing 1 / (n + 1) is below 2ν / |w|.
    wind : array_like, shape (2,), optional
        The velocity w, as two numbers.
    growth : float, optional
        The rate a.
    gamma : float, optional
        The weight γ of the control.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    One input for each grid point of a wall:

    >>> import sdre
    >>> plant = sdre.Convection2D(8, actuation="boundary")
    >>> sdre.Controller(plant)(plant.y0).shape
    (8,)
    """

    def __init__(
        self,
        n: int = 32,
        *,
        actuation: str = "patches",
        sensors: bool = False,
        diffusion: float = 0.04,
        wind: Sequence[float] = (0.3, -0.3),
        growth: float = 2.3,
        gamma: float = 0.1,
    ) -> None:
        self.state_size = count_states(n, 2)
        check_choice("actuation", actuation, ACTUATIONS)
        diffusion, velocity = as_positive(diffusion, "diffusion"), as_vector(wind, "wind", 2)
        grid = UnitGrid(n, 2)
        self.plot_layout = grid.layout()
        self.y0 = np.sin(np.pi * grid.points).prod(axis=0)

        self.B, measure = _actuators(grid, actuation, diffusion, velocity[0])
        self.Q, self.R = grid.cell, as_positive(gamma, "gamma") * measure
        if as_flag(sensors, "sensors"):
            discs = np.column_stack([grid.disc(centre, SENSOR_RADIUS) for centre in SENSORS])
            means = discs / discs.sum(axis=0)
            self.Q = LowRankMatrix(means, means)
        self._growth = as_number(growth, "growth")
        self._transport = grid.transport(diffusion, velocity.tolist())
        self._with_reaction = ShiftedDiagonal(self._transport)

    def A(self, y: np.ndarray) -> sp.csr_array:
        """νΔ − w·∇ + diag(a − y²)."""
        return self._with_reaction(self._growth - np.square(y))

    def f(self, y: np.ndarray) -> np.ndarray:
        """νΔy − w·∇y + ay − y³."""
        return self._transport @ y + (self._growth - np.square(y)) * y

    def jacobian(self, y: np.ndarray) -> sp.csr_array:
        """νΔ − w·∇ + diag(a − 3y²)."""
        return self._with_reaction(self._growth - 3 * np.square(y))


def _actuators(
    grid: UnitGrid, kind: str, diffusion: float, inflow: float
) -> tuple[Matrix | float, float]:
    """B, and the area or length that each input stands for in the cost."""
    if kind == "everywhere":
        return 1.0, grid.cell
    if kind == "patches":
        return np.column_stack([grid.disc(centre, HEATER_RADIUS) for centre in HEATERS]) * 1.0, 1.0
    identity = sp.eye_array(grid.size, format="csc")
    if kind == "subdomain":
        inside = np.abs(grid.points.T - SUBDOMAIN_CENTRE).max(axis=1) < SUBDOMAIN_HALF_WIDTH
        return sp.csr_array(identity[:, np.flatnonzero(inside)]), grid.cell
    # The stencil's weight on the wall's value, at the points next to it.
    weight = diffusion / grid.spacing**2 + inflow / (2 * grid.spacing)
    return sp.csr_array(weight * identity[:, :: grid.n]), grid.spacing
