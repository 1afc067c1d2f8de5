"""Solves with s − Z for a dense Z and many s, in O(n²) operations each."""

import numpy as np
import scipy.linalg

from sdre.controller.linearisation.poles import split_time_scales


class DenseResolvent:
    """The solutions g of gᵀ(s − Z) = cᵀ. `poles` are the eigenvalues of Z."""

    def __init__(self, Z: np.ndarray) -> None:
        self._transposed, self._solver = Z.T.astype(complex), _solver_of(Z)
        self.poles = self._solver.poles

    def __call__(self, shifts: np.ndarray, c: np.ndarray) -> np.ndarray:
        """A column for each shift."""
        rhs = np.outer(c, np.ones(len(shifts), complex))
        g = self._solver(shifts, rhs)
        # One refinement restores what a Schur form loses: slow modes, and exact zeros of Z.
        return g + self._solver(shifts, rhs - shifts * g + self._transposed @ g)


class _Schur:
    def __init__(self, Z: np.ndarray) -> None:
        balanced, (scale, _) = scipy.linalg.matrix_balance(Z.T, permute=False, separate=True)
        triangle, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced))
        self._into, self._back = U.conj().T / scale, scale[:, None] * U
        self._triangle, self.poles = np.ascontiguousarray(triangle), triangle.diagonal().copy()

    def __call__(self, shifts: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        x, size = self._into @ rhs, len(rhs)
        if len(shifts) == 1:
            shifted = -self._triangle
            shifted.flat[:: size + 1] += shifts[0]
            return self._back @ scipy.linalg.solve_triangular(shifted, x, check_finite=False)
        for k in reversed(range(size)):
            x[k] = (x[k] + self._triangle[k, k + 1 :] @ x[k + 1 :]) / (shifts - self.poles[k])
        return self._back @ x


class _TwoScales:
    """Block elimination of the fast states, which rounding would let hide the slow ones."""

    def __init__(self, Z: np.ndarray, fast: np.ndarray, slow: np.ndarray) -> None:
        self._is_fast, self._into, self._out = fast, Z[~fast][:, fast].T, Z[fast][:, ~fast].T
        self._fast, self._slow = _Schur(Z[fast][:, fast]), _solver_of(slow)
        self.poles: np.ndarray = np.concatenate([self._fast.poles, self._slow.poles])

    def __call__(self, shifts: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        fast, x = self._is_fast, np.empty_like(rhs)
        x[~fast] = self._slow(shifts, rhs[~fast] + self._out @ self._fast(shifts, rhs[fast]))
        x[fast] = self._fast(shifts, rhs[fast] + self._into @ x[~fast])
        return x


def _solver_of(Z: np.ndarray) -> _Schur | _TwoScales:
    split = split_time_scales(Z)
    return _Schur(Z) if split is None else _TwoScales(Z, *split)
