"""An inverted pendulum on a cart."""

import math

import numpy as np

from models.model import Model
from solvers.support.arguments import as_positive


class CartPole(Model):
    """A point mass on a light pole, balanced by a force on its cart.

    The state is the cart's position, the pole's angle from upright, and their rates. Q = I. It
    starts at rest, tilted by one radian. At ±π/2 the force has no effect on the angle.

    Parameters
    ----------
    cart_mass : float, optional
        In kg.
    pole_mass : float, optional
        In kg, at the tip.
    length : float, optional
        Of the pole, in m.
    gravity : float, optional
        In m/s².
    gamma : float, optional
        The weight R of the force.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    The cart is pushed towards the side to which the pole leans:

    >>> import sdre
    >>> control = sdre.Controller(sdre.CartPole(length=1.0))
    >>> bool(control([0.0, 0.1, 0.0, 0.0])[0] > 0)
    True
    """

    state_size = 4
    state_names = ("position", "angle", "velocity", "angular velocity")
    input_names = ("force",)
    y0 = (0.0, 1.0, 0.0, 0.0)
    Q = 1.0

    def __init__(
        self,
        *,
        cart_mass: float = 1.0,
        pole_mass: float = 0.1,
        length: float = 0.5,
        gravity: float = 9.81,
        gamma: float = 0.1,
    ) -> None:
        self._cart = as_positive(cart_mass, "cart_mass")
        self._pole = as_positive(pole_mass, "pole_mass", or_zero=True)
        self._length = as_positive(length, "length")
        self._gravity = as_positive(gravity, "gravity")
        self.R = as_positive(gamma, "gamma")

    def A(self, y: np.ndarray) -> np.ndarray:
        """Gravity acts through the angle, by sin θ = θ (sin θ / θ), and spin through its rate."""
        angle, spin = float(y[1]), float(y[3])
        sine, cosine, inertia = self._geometry(angle)
        fall = self._gravity * (sine / angle if angle else 1.0) / inertia
        swing = self._pole * spin * sine / inertia
        return np.array(
            [
                [0.0, 0.0, 1.0, 0.0],
                [0.0, 0.0, 0.0, 1.0],
                [0.0, -self._pole * cosine * fall, 0.0, self._length * swing],
                [0.0, (self._cart + self._pole) * fall / self._length, 0.0, -cosine * swing],
            ]
        )

    def B(self, y: np.ndarray) -> np.ndarray:
        """The accelerations that a unit force causes."""
        _, cosine, inertia = self._geometry(float(y[1]))
        return np.array([[0.0], [0.0], [1 / inertia], [-cosine / (self._length * inertia)]])

    def _geometry(self, angle: float) -> tuple[float, float, float]:
        sine = math.sin(angle)
        return sine, math.cos(angle), self._cart + self._pole * sine**2
