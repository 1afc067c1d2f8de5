"""The linear systems σM − J of an implicit step, with no n × n array for a large plant."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sdre.simulation.closed_loop import ClosedLoop
from sdre.simulation.jacobian import loop_jacobian, placed
from sdre.simulation.scales import Scales
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Apply, Matrix
from solvers.matrices.shifted import Pencil


class NewtonSystem:
    """A closed loop as `BDF` needs it."""

    def __init__(self, loop: ClosedLoop, scales: Scales) -> None:
        self._loop, self._scales = loop, scales
        self.force, self.rate, self.times_mass = loop.force, loop.rate, loop.times_mass
        self._pencil: Pencil | None = None

    def linearise(self, t: float, state: np.ndarray) -> Callable[[float], Apply]:
        J, U, V = loop_jacobian(self._loop, t, state, self._scales.sizes)
        # Each shift is used once, so no factor is kept; the band or the ordering is.
        pencil = self._pencil.with_A(J) if self._pencil else Pencil(J, self._mass(J), budget=0)
        self._pencil = pencil
        return lambda shift: pencil.factor(shift).updated(-U, V).solve

    def _mass(self, J: Matrix) -> Matrix:
        size, masses = self._loop.size, self._loop.masses
        if not masses:
            return None
        ones = np.ones(size)
        for rows, _ in masses:
            ones[rows] = 0.0
        blocks = (placed(mass.E, rows.start, rows.start, size) for rows, mass in masses)
        M = sum(blocks, sp.diags_array(ones, format="csr"))
        return to_dense(M) if isinstance(J, np.ndarray) else M
