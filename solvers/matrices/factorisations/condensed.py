"""Shifted solves with a second-order plant, through the quadratic pencil of half its size."""

import numpy as np
import scipy.sparse as sp

from solvers.matrices.factorisations.factor import Factor, require_regular
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.scaling import scaled


class CondensedPencil(Pencil):
    """σE − A for a sparse plant whose `positions` E and A couple to no other position.

    E must not couple them to the other states either. Eliminating them leaves σM + D + K/σ, whose
    factors have as little as a quarter of the entries. The positions are recovered by a division
    by σ, which loses digits near zero, so this suits a preconditioner. No factors are kept.
    """

    def __init__(self, A: sp.csr_array, E: sp.csr_array | None, positions: np.ndarray) -> None:
        super().__init__(A, E, budget=0)
        self._positions = positions
        self._others = others = np.setdiff1d(np.arange(self.size), positions)
        self._condensed = Pencil(
            A[others][:, others], None if E is None else E[others][:, others], 0
        )

    def with_A(self, A: sp.csr_array) -> "CondensedPencil":
        pencil = CondensedPencil(A, self.E, self._positions)
        pencil._condensed = self._condensed.with_A(pencil._condensed.A)
        return pencil

    def factor(self, shift: complex) -> Factor:
        A, E, positions, others = self.A, self.E, self._positions, self._others
        pivots = (shift * (1.0 if E is None else E.diagonal()) - A.diagonal())[positions]
        require_regular(pivots.all())
        forces = scaled(A[others][:, positions], np.ones(len(others)), 1 / pivots)
        rates = A[positions][:, others]
        factor = self._condensed.with_A(self._condensed.A + forces @ rates).factor(shift)
        rates = scaled(rates, 1 / pivots)
        couplings = (forces, rates), (rates.T, forces.T)

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            (down, up), upper = couplings[transpose], block[positions]
            answer = np.empty(block.shape, block.dtype)
            answer[others] = lower = factor.solve(block[others] + down @ upper, transpose)
            answer[positions] = upper / pivots[:, None] + up @ lower
            return answer

        def multiply(block: np.ndarray, transpose: bool) -> np.ndarray:
            weighted = block if E is None else (E.T if transpose else E) @ block
            return shift * weighted - (A.T if transpose else A) @ block

        return Factor(solve, multiply, factor.is_complex, factor.nbytes)
