"""The Allen–Cahn equation, controlled everywhere, in one and two dimensions."""

from functools import reduce
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from models.builtin.grids import count_states
from models.evaluation.members import copied
from models.model import Model
from solvers.support.arguments import as_positive
from solvers.support.errors import InputError


class AllenCahn(Model):
    """y′ = σΔy + y − y³ + u on [−L, L]ᵈ with Neumann walls, from a product of sin(πx)."""

    dimensions: ClassVar[int]

    def __init__(self, n: int, half_length: float, sigma: float, gamma: float) -> None:
        self.state_size = count_states(n, self.dimensions)
        half_length, gamma = as_positive(half_length, "half_length"), as_positive(gamma, "gamma")
        sigma = as_positive(sigma, "sigma", or_zero=True)
        spacing = 2 * half_length / (n - 1)
        if not 1e-100 < spacing < 1e100:
            raise InputError(f"half_length is out of range: it gives a grid spacing of {spacing:g}")

        self.B, self.Q = 1.0, spacing**self.dimensions
        self.R = gamma * self.Q
        wave = np.sin(np.pi * np.linspace(-half_length, half_length, n))
        self.y0 = reduce(np.kron, [wave] * self.dimensions)
        extent = [-half_length, half_length] * self.dimensions
        self.plot_layout = {"kind": "line", "extent": extent}
        if self.dimensions == 2:
            self.plot_layout = {"kind": "grid", "shape": [int(n), int(n)], "extent": extent}

        self._gradient = _gradient(n, self.dimensions)
        self._divergence = sp.csr_array(self._gradient.T * (-sigma / spacing**2))
        self._diffusion = sp.csr_array(self._gradient.T @ self._gradient)
        self._diffusion.sum_duplicates()
        self._diagonal = np.flatnonzero(self._diffusion.data > 0)
        self._diffusion.data *= -sigma / spacing**2

    def A(self, y: np.ndarray) -> sp.csr_array:
        """σΔ + I − diag(y²)."""
        A = copied(self._diffusion)
        A.data[self._diagonal] += 1 - np.square(y)
        return A

    def f(self, y: np.ndarray) -> np.ndarray:
        """σΔy + y − y³."""
        # On a fine grid, σΔ's own large entries would bury the result in rounding.
        return self._divergence @ (self._gradient @ y) + (1 - np.square(y)) * y


class AllenCahn1D(AllenCahn):
    """The Allen–Cahn equation y′ = σ y_xx + y − y³ + u on [−L, L], with Neumann ends.

    It starts from sin(πx), and its cost is the integral of y² + γu² over space and time.

    Parameters
    ----------
    n : int, optional
        Grid points.
    half_length : float, optional
        L. The equation is stiff where σ n² / L² is large.
    sigma : float, optional
        The diffusion σ.
    gamma : float, optional
        The weight γ of the control.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.AllenCahn1D(20, half_length=1.0), t_final=1)
    >>> run.y.shape[0], run.cost < run.uncontrolled.cost
    (20, True)
    """

    dimensions = 1

    def __init__(
        self, n: int = 500, *, half_length: float = 27.0, sigma: float = 1e-3, gamma: float = 0.1
    ) -> None:
        super().__init__(n, half_length, sigma, gamma)


class AllenCahn2D(AllenCahn):
    """The Allen–Cahn equation y′ = σΔy + y − y³ + u on [−L, L]², with Neumann walls.

    It starts from sin(πx₁) sin(πx₂), and its cost is the integral of y² + γu² over space and time.

    Parameters
    ----------
    n : int, optional
        Grid points a side, for n² states.
    half_length : float, optional
        L.
    sigma : float, optional
        The diffusion σ.
    gamma : float, optional
        The weight γ of the control.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.AllenCahn2D(6), t_final=1)
    >>> run.y.shape[0], run.cost < run.uncontrolled.cost
    (36, True)
    """

    dimensions = 2

    def __init__(
        self, n: int = 32, *, half_length: float = 1.0, sigma: float = 1e-3, gamma: float = 0.1
    ) -> None:
        super().__init__(n, half_length, sigma, gamma)


def _gradient(n: int, dimensions: int) -> sp.csr_array:
    """The differences G across all inner edges; −GᵀG is the symmetric Neumann Laplacian."""
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    directions = [
        reduce(sp.kron, [difference if k == axis else sp.eye_array(n) for k in range(dimensions)])
        for axis in range(dimensions)
    ]
    gradient = sp.vstack(directions, format="csr")
    gradient.eliminate_zeros()
    return gradient
