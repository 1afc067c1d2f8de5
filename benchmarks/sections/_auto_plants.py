"""Plants on which the choice of a backend is hard, each with the backends that could win."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.problems import tridiagonal
from benchmarks.sparse_plants import DEMANDING_PLANTS, Matrices, side
from models.builtin.grids import UnitGrid

USUAL = ("projection", "hss")


class Case(NamedTuple):
    make: Callable[[int], Matrices]
    states: int
    rivals: tuple[str, ...]


def delay(n: int) -> Matrices:
    """An unstable state, whose input passes through a chain of lags."""
    chain = n * tridiagonal(n - 1, 0, -1, 1)
    A = sp.block_array([[sp.eye_array(1), sp.eye_array(1, n - 1)], [None, chain]], format="csr")
    return {"A": A, "B": n * np.eye(n, 1, 1 - n), "Q": sp.diags_array(np.r_[n, [1] * (n - 1)] / n)}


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


RIVALS = {
    **{name: ("projection",) for name in DEMANDING_PLANTS if "elastic rod" in name},
    "A platoon of vehicles": ("projection",),
    "A flame front": (*USUAL, "dissection"),
    "A power grid, ten inputs": ("projection",),
}
PLANTS = {
    **{name: Case(make, 6000, RIVALS.get(name, USUAL)) for name, make in DEMANDING_PLANTS.items()},
    "Many heaters": Case(many_heaters, 2500, ("low_rank", "projection")),
    "A delay chain": Case(delay, 400, ("projection", "hss", "dense")),
    "A shuffled chain": Case(shuffled_chain, 6000, ("projection", "dissection")),
}
