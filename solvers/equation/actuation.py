"""From B and R to the quadratic term F = B R⁻¹ Bᵀ and the gain R⁻¹ Bᵀ."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import as_matrix, as_symmetric, diagonal_of, to_dense, to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import (
    EPS,
    Apply,
    Matrix,
    MatrixLike,
    SymmetricOperator,
    product,
    symmetric_part,
    times,
)
from solvers.matrices.scaling import multiple_of
from solvers.matrices.spectrum import exceeds
from solvers.support.errors import InputError, RiccatiError

# Up to this size, dense arrays are quicker than any structure.
SMALL = 64


class InputWeightError(InputError, RiccatiError):
    """R is not positive definite, so the equation cannot be posed."""


class Actuation:
    """The input matrix B and its weight R ≻ 0, validated and factorised once. `divide` is R⁻¹."""

    def __init__(self, B: MatrixLike, R: MatrixLike, size: int) -> None:
        self.B = as_matrix(B, "B", size, square=False)
        self.inputs: int = self.B.shape[1]
        self.R = as_symmetric(R, "R", self.inputs)
        weights = diagonal_of(self.R)
        if weights is None:
            self.divide = _inverse(self.R)
        else:
            if weights.min() <= 0:
                raise _not_definite(float(weights.min()))
            first = float(weights[0])
            is_uniform = (weights == first).all()
            self.divide = lambda block: block / first if is_uniform else (block.T / weights).T
        self._transposed = self.B.T

    def with_B(self, B: Matrix) -> "Actuation":
        """With another B of the same shape, which has been validated already."""
        other = object.__new__(Actuation)
        other.B, other.inputs, other.R, other.divide = B, self.inputs, self.R, self.divide
        other._transposed = B.T
        return other

    def gain(self, vector: np.ndarray) -> np.ndarray:
        """R⁻¹ Bᵀ times a vector or a block."""
        return self.divide(times(self._transposed, vector))

    def weighted_product(self, M: Matrix, N: Matrix) -> Matrix:
        """M R⁻¹ Nᵀ: sparse if it has few entries, and else an operator."""
        left, right, diagonal = to_sparse(M), to_sparse(N), diagonal_of(self.R)
        if left is not None and diagonal is None and (c := multiple_of(N, self.R)) is not None:
            return c * left
        if left is not None and right is not None and diagonal is not None:
            entries = left.count_nonzero(axis=0).astype(float) @ right.count_nonzero(axis=0)
            if entries <= SMALL * M.shape[0]:
                return sp.csr_array(left @ sp.diags_array(1 / diagonal) @ right.T)
        return product(M, SymmetricOperator(self.inputs, self.divide), N.T)

    @cached_property
    def F(self) -> Matrix:
        size, weights = self.B.shape[0], diagonal_of(self.R)
        if size > SMALL and weights is not None:
            diagonal = diagonal_of(self.B)
            if diagonal is not None:
                return BandedMatrix.from_diagonal(diagonal**2 / weights)
            if isinstance(self.B, sp.csr_array) and self.B.count_nonzero(axis=0).max() <= SMALL:
                return sp.csr_array(symmetric_part(self.B @ sp.diags_array(1 / weights) @ self.B.T))
        if size > SMALL and 4 * self.inputs <= size and not sp.issparse(self.R):
            B = to_dense(self.B)
            return LowRankMatrix(B, self.divide(B.T).T)
        if size <= SMALL or isinstance(self.B, np.ndarray) or isinstance(self.R, np.ndarray):
            B = to_dense(self.B)
            return symmetric_part(B @ self.divide(B.T))
        return SymmetricOperator(size, lambda block: self.B @ self.gain(block))


def _inverse(R: Matrix) -> Apply:
    if R.shape[0] > SMALL and not isinstance(R, np.ndarray):
        if isinstance(R, BandedMatrix):
            R = R.tocsr()
        if not (sp.issparse(R) or isinstance(R, HSSMatrix)):
            raise InputError("R must be a scalar, an array, a sparse or an HSS matrix")
        if not exceeds(R, 0.0):
            raise _not_definite(None)
        return factorise(R).solve
    R = to_dense(R)
    if R.diagonal().min() > 0:
        # Inputs may have different units, so R is scaled to a unit diagonal first.
        scale = R.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(scale[:, None] * R * scale)
        if values[0] > len(R) * EPS * values[-1]:
            root = scale[:, None] * vectors / np.sqrt(values)
            return lambda block: root @ (root.T @ block)
    least, largest = np.linalg.eigvalsh(R)[[0, -1]]
    raise _not_definite(0.0 if least > -len(R) * EPS * largest else float(least))


def _not_definite(eigenvalue: float | None) -> InputWeightError:
    if eigenvalue is None:
        fault = "singular or indefinite"
    else:
        fault = f"{'singular' if eigenvalue == 0 else 'not definite'} (eigenvalue {eigenvalue:.3g})"
    return InputWeightError(
        f"R is {fault}; it must be positive definite, so give every input a positive weight",
        eigenvalue,
    )
