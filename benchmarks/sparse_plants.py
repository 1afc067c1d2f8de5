"""Sparse plants that are neither self-adjoint with an input everywhere, nor thin on both sides."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.problems import heated_flow, tridiagonal
from models.convection import Convection2D
from models.fitzhugh_nagumo import FitzHughNagumo
from models.model import Model
from models.stencils import UnitGrid

Matrices = dict[str, Any]
FLOW = {"actuation": "everywhere", "diffusion": 0.012, "wind": (0.3, -0.5), "growth": 1.0}


def side(states: float, dimensions: int) -> int:
    return round(states ** (1 / dimensions))


def at_rest(model: Model) -> Matrices:
    A = model.A(np.zeros_like(model.y0))
    return {"A": A, "B": model.B, "Q": model.Q, "R": model.R}


def flow(states: int, dimensions: int) -> Matrices:
    grid = UnitGrid(side(states, dimensions), dimensions)
    A = grid.transport(0.012, [0.3, -0.5, 0.2][:dimensions]) + sp.eye_array(grid.size)
    return {"A": A, "B": 1.0, "Q": 1.0, "R": 0.1}


def sensed_flow(states: int) -> Matrices:
    return dict(zip("ABCR", heated_flow(side(states, 2)), strict=True))


def rod(states: int) -> Matrices:
    """An unstable rod, whose temperature at one end is the input."""
    grid = UnitGrid(states, 1)
    A = grid.transport(0.5, [0.0]) + 6 * sp.eye_array(states)
    return {"A": A, "B": 0.5 / grid.spacing**2 * np.eye(states, 1), "Q": 1 / states, "R": 0.5}


def masses(stiffness: Any, damping: np.ndarray) -> Matrices:
    """Unit masses with a force on each. Positions come before velocities."""
    count = len(damping)
    A = sp.block_array([[None, sp.eye_array(count)], [-stiffness, sp.diags_array(-damping)]])
    return {"A": A.tocsr(), "B": sp.eye_array(2 * count, count, k=-count), "Q": 1.0, "R": 1.0}


def chain(states: int) -> Matrices:
    return masses(tridiagonal(states // 2, -1, 2, -1), np.full(states // 2, 0.02))


def network(states: int) -> Matrices:
    """Generators on a ring, with a shortcut for every second one."""
    count, rng = states // 2, np.random.default_rng(9)
    ring = np.stack([np.arange(count), np.roll(np.arange(count), -1)])
    ends = np.hstack([ring, rng.integers(count, size=(2, count // 2))])
    lines = sp.coo_array((rng.uniform(0.5, 1.5, ends.shape[1]), tuple(ends)), shape=(count, count))
    laplacian = sp.csgraph.laplacian(sp.csr_array(lines + lines.T))
    return masses(laplacian, rng.uniform(0.1, 0.5, count))


def elastic_rod(
    states: int, top: str = "K", viscous: float = 0.0, kelvin: float = 0.01
) -> Matrices:
    """A damped rod of linear elements, with E = diag(T, M). T = I, M and K are the same plant."""
    count = states // 2
    h = 1 / (count + 1)
    M, K = tridiagonal(count, 1, 4, 1) * h / 6, tridiagonal(count, -1, 2, -1) / h
    T = {"I": sp.eye_array(count), "M": M, "K": K}[top]
    forces = M @ np.exp(-(((h * np.arange(1, count + 1)[:, None] - [0.23, 0.61]) / 0.05) ** 2))
    A = sp.block_array([[None, T], [-K, -viscous * M - kelvin * K]], format="csr")
    E, Q = sp.block_diag([T, M], "csr"), sp.block_diag([K, M], "csr")
    return {"A": A, "E": E, "B": np.r_[0 * forces, forces], "Q": Q, "R": 0.01}


def platoon(states: int) -> Matrices:
    """Vehicles with a force on each, and a cost on their gaps and speeds."""
    count = states // 2
    Q = sp.block_diag([tridiagonal(count, -1, 2, -1), sp.eye_array(count)], "csr")
    A = sp.eye_array(2 * count, k=count, format="csr")
    return {"A": A, "B": sp.eye_array(2 * count, count, k=-count), "Q": Q, "R": 1.0}


def flame_front(states: int) -> Matrices:
    """Kuramoto–Sivashinsky about a wave, on a ring, with an input on every state."""
    shift = sp.eye_array(states, k=1) + sp.eye_array(states, k=1 - states)
    first, second = shift - shift.T, 4 * (shift + shift.T - 2 * sp.eye_array(states))
    wave = sp.diags_array(np.sin(np.arange(states) * np.pi / 10))
    return {"A": sp.csr_array(-second - second @ second - wave @ first), "B": 1, "Q": 1, "R": 1}


def transport(states: int) -> Matrices:
    """yₜ + yₓ = y by upwind cells, driven at the inflow."""
    A = tridiagonal(states, states, 1 - states, 0)
    return {"A": A, "B": states * np.eye(states, 1), "Q": 1 / states, "R": 0.1}


def power_grid(states: int, inputs: int = 10, damping: float = 2.0) -> Matrices:
    """Swing equations on a lattice, with uneven lines and inertias, and a mode at zero."""
    rng, row = np.random.default_rng(7), tridiagonal(side(states / 2, 2), 1, 0, 1)
    lines = sp.triu(sp.kronsum(row, row), 1, "csr")
    lines.eliminate_zeros()
    lines.data, count = 10 ** rng.uniform(0, 1.5, lines.nnz), lines.shape[0]
    M, identity = sp.diags_array(10 ** rng.uniform(-1, 0.5, count)), sp.eye_array(count)
    torques = identity.tocsr()[:, rng.choice(count, inputs, replace=False)].toarray()
    K = sp.csgraph.laplacian(sp.csr_array(lines + lines.T))
    A = sp.block_array([[None, identity], [-K, -damping * M]], format="csr")
    E = sp.block_diag([identity, M], "csr")
    return {"A": A, "E": E, "B": np.r_[0 * torques, torques], "Q": 1.0, "R": 1.0}


def _square(**options: Any) -> Callable[[int], Matrices]:
    return lambda states: at_rest(Convection2D(side(states, 2), **options))


# The matrices of each plant, for about so many states.
SPARSE_PLANTS: dict[str, Callable[[int], Matrices]] = {
    "Four heaters, three sensors": sensed_flow,
    "Four heaters, the whole field": _square(),
    "A rod, driven at one end": rod,
    "A square, driven at one wall": _square(actuation="boundary"),
    "Convection on a line": lambda states: flow(states, 1),
    "Convection on a square": _square(**FLOW),
    "A controlled subdomain": _square(
        actuation="subdomain", diffusion=0.05, wind=(0, 0), growth=1.3
    ),
    "Two fields on a line": lambda states: at_rest(FitzHughNagumo(states // 2)),
    "Two fields on a square": lambda n: at_rest(FitzHughNagumo(side(n / 2, 2), dimensions=2)),
    "A chain of masses": chain,
    "Convection in a cube": lambda states: flow(states, 3),
    "A network of generators": network,
}
# Plants that oscillate or carry signals far, or whose closed loop is very unlike their A.
DEMANDING_PLANTS: dict[str, Callable[[int], Matrices]] = {
    **{f"An elastic rod, E = diag({top}, M)": partial(elastic_rod, top=top) for top in "IMK"},
    "A platoon of vehicles": platoon,
    "A flame front": flame_front,
    "Pure transport": transport,
    "A power grid, ten inputs": power_grid,
}
