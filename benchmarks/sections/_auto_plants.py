"""Plants on which the choice of a backend is hard, each with the backends that could win."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.problems import tridiagonal
from benchmarks.sparse_plants import Matrices, masses, side
from models.builtin.grids import UnitGrid


class Case(NamedTuple):
    make: Callable[[int], Matrices]
    states: int
    rivals: tuple[str, ...] = ("projection", "hss")


def elastic_rod(top: str, states: int) -> Matrices:
    """Linear elements with Kelvin–Voigt damping, as E = diag(T, M) for T = I, M or K."""
    n = states // 2
    M, K = tridiagonal(n, 1, 4, 1) / (6 * n), n * tridiagonal(n, -1, 2, -1)
    T = {"I": sp.eye_array(n), "M": M, "K": K}[top]
    forces = M @ np.exp(-(((np.linspace(0, 1, n)[:, None] - [0.23, 0.61]) / 0.05) ** 2))
    A = sp.block_array([[None, T], [-K, -0.01 * K]], format="csr")
    E, Q = sp.block_diag([T, M], "csr"), sp.block_diag([K, M], "csr")
    return {"A": A, "E": E, "B": np.vstack([0 * forces, forces]), "Q": Q, "R": 0.01}


def platoon(states: int) -> Matrices:
    """Vehicles with a cost on their gaps and speeds."""
    n = states // 2
    Q = sp.block_diag([tridiagonal(n, -1, 2, -1), sp.eye_array(n)], "csr")
    return masses(sp.csr_array((n, n)), np.zeros(n)) | {"Q": Q}


def flame_front(n: int) -> Matrices:
    """Kuramoto–Sivashinsky about a wave, on a ring."""
    shift = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    second = 4 * (shift + shift.T - 2 * sp.eye_array(n))
    wave = sp.diags_array(np.sin(np.arange(n) * np.pi / 10)) @ (shift - shift.T)
    return {"A": sp.csr_array(-second - second @ second - wave), "B": 1.0, "Q": 1.0}


def transport(n: int) -> Matrices:
    """A growing wave in upwind cells, driven at the inflow."""
    return {"A": tridiagonal(n, n, 1 - n, 0), "B": n * np.eye(n, 1), "Q": 1 / n, "R": 0.1}


def delay(n: int) -> Matrices:
    """An unstable state, whose input passes through a chain of lags."""
    chain = n * tridiagonal(n - 1, 0, -1, 1)
    A = sp.block_array([[sp.eye_array(1), sp.eye_array(1, n - 1)], [None, chain]], format="csr")
    return {"A": A, "B": n * np.eye(n, 1, 1 - n), "Q": sp.diags_array(np.r_[n, [1] * (n - 1)] / n)}


def power_grid(states: int) -> Matrices:
    """Swing equations on a lattice, with uneven lines and inertias, and ten inputs."""
    width, rng = side(states / 2, 2), np.random.default_rng(7)
    n, path = width**2, sp.eye_array(width, k=1)
    lines = sp.csr_array(sp.kronsum(path, path))
    lines.data *= 10 ** rng.uniform(0, 1.5, lines.nnz)
    inertias = 10 ** rng.uniform(-1, 0.5, n)
    plant = masses(sp.csgraph.laplacian(lines + lines.T), 2 * inertias)
    B = plant["B"].tocsc()[:, rng.choice(n, 10, replace=False)].toarray()
    return plant | {"B": B, "E": sp.diags_array(np.r_[np.ones(n), inertias])}


def many_heaters(states: int) -> Matrices:
    """A square with some twenty unstable modes, 36 heaters and 36 sensors."""
    grid = UnitGrid(side(states, 2), 2)
    x = grid.spacing * np.arange(1, side(states, 2) + 1)[:, None]
    across, along = (np.exp(-(((x - (np.arange(6) + at) / 6) / 0.05) ** 2)) for at in (0.4, 0.55))
    A = grid.transport(1 / (100 * np.pi), [0, 0]) + sp.eye_array(grid.size)
    B = np.kron(across, along)
    return {"A": A, "B": B, "C": 6 * grid.spacing**2 * B.T, "R": 0.01}


def shuffled_chain(n: int) -> Matrices:
    order = np.random.default_rng(0).permutation(n)
    return {"A": tridiagonal(n, 1.3, -1.5, 0.7)[order][:, order], "B": 1.0, "Q": 1.0, "R": 0.1}


PLANTS = {
    **{f"An elastic rod, T = {T}": Case(partial(elastic_rod, T), 6000) for T in "IMK"},
    "A platoon": Case(platoon, 6000, ("projection",)),
    "A flame front": Case(flame_front, 6000, ("projection", "hss", "dissection")),
    "Transport": Case(transport, 6000),
    "A power grid": Case(power_grid, 6000, ("projection",)),
    "Many heaters": Case(many_heaters, 2500, ("low_rank", "projection")),
    "A delay chain": Case(delay, 400, ("projection", "hss", "dense")),
    "A shuffled chain": Case(shuffled_chain, 6000, ("projection", "dissection")),
}
