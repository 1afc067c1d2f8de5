"""The coefficients as thin factors: F = GGᵀ and Q = W diag(signs) Wᵀ."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.equation.coefficients import Coefficients
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.low_rank import SKETCH_COLUMNS, LowRankMatrix, count_kept
from solvers.matrices.operator import EPS, Apply, Matrix, norm, symmetric_part
from solvers.support.errors import StructureError

# With more inputs or outputs than this, X is no longer thin.
MOST_COLUMNS = 128


class SignedFactor(NamedTuple):
    """The symmetric matrix W diag(signs) Wᵀ, with signs of ±1."""

    W: np.ndarray
    signs: np.ndarray

    def norm(self) -> float:
        """Frobenius norm."""
        gram = self.W.T @ self.W
        return float(abs(self.signs @ gram**2 @ self.signs)) ** 0.5

    def operator(self) -> LowRankMatrix:
        return LowRankMatrix(self.W, self.W if (self.signs > 0).all() else self.W * self.signs)


class ThinCoefficients(NamedTuple):
    """The coefficients for the inputs that make R = I: with R⁻¹ = LLᵀ, G = BL and `cross` = SL.

    `constant` is Q − SR⁻¹Sᵀ, the residual of X = 0, and `Q_norm` is ‖Q‖_F.
    """

    G: np.ndarray
    L: np.ndarray | None
    cross: np.ndarray
    constant: SignedFactor
    Q_norm: float
    E: Matrix | None

    @classmethod
    def of(cls, coefficients: Coefficients) -> "ThinCoefficients":
        """The factors, or a `StructureError` that says what they would take."""
        if coefficients.actuation is None:
            F = _factored(coefficients.F)
            if F is None or (F.signs < 0).any():
                raise _refusal(f"a positive semidefinite F of rank at most {MOST_COLUMNS}")
            G, L = F.W, None
        elif coefficients.actuation.inputs > MOST_COLUMNS:
            raise _refusal(f"few inputs, at most {MOST_COLUMNS}")
        else:
            L = np.linalg.cholesky(
                coefficients.actuation.divide(np.eye(coefficients.actuation.inputs))
            )
            G = to_dense(coefficients.B) @ L
        if coefficients.C is not None and coefficients.C.shape[0] <= MOST_COLUMNS:
            Q: SignedFactor | None = SignedFactor(
                to_dense(coefficients.C.T), np.ones(coefficients.C.shape[0])
            )
        else:
            Q = _factored(coefficients.Q)
        if Q is None:
            raise _refusal(f"few outputs, with a Q of rank at most {MOST_COLUMNS}")
        cross = np.zeros(G.shape) if coefficients.S is None else to_dense(coefficients.S) @ L
        W, signs = np.hstack([Q.W, cross]), np.r_[Q.signs, -np.ones(cross.shape[1])]
        constant = SignedFactor(W[:, W.any(axis=0)], signs[W.any(axis=0)])
        E = None if coefficients.E is None else entries_of(coefficients.E)
        return cls(G, L, cross, constant, Q.norm(), E)


def entries_of(M: Matrix) -> Matrix:
    """The matrix as a CSR array, or as an array if it is small or full."""
    sparse = to_dense(M) if M.shape[0] <= MOST_COLUMNS else to_sparse(M)
    if sparse is None and not isinstance(M, np.ndarray):
        raise StructureError(
            "low_rank needs A and E as sparse matrices or arrays; use solver 'hss'"
        )
    return M if sparse is None else sparse


def _refusal(need: str) -> StructureError:
    return StructureError(f"low_rank needs {need}; use solver 'auto' to find one that applies")


def sketched(apply: Apply, scale: np.ndarray, error: float, most: int) -> tuple[SignedFactor, bool]:
    """Factors of a symmetric M from its products, and whether they came within the error.

    With D = diag(scale), the error is that of DMD, relative to its Frobenius norm.
    """
    rng, d = np.random.default_rng(0), scale[:, None]
    images = basis = np.zeros((len(d), 0))
    while True:
        count = max(SKETCH_COLUMNS, images.shape[1] // 2)
        image = d * apply(d * rng.standard_normal((len(d), count)))
        complete = norm(image - basis @ (basis.T @ image)) <= error * norm(image)
        images = np.hstack([images, image])
        basis = np.linalg.qr(images)[0]
        if complete or images.shape[1] > most:
            break
    values, vectors = np.linalg.eigh(symmetric_part(basis.T @ (d * apply(d * basis))))
    order = np.argsort(-np.abs(values))
    kept = order[: count_kept(values[order], error * norm(values))]
    W = basis @ (vectors[:, kept] * np.abs(values[kept]) ** 0.5) / d
    return SignedFactor(W[:, :most], np.sign(values[kept[:most]])), len(kept) <= most


def _factored(M: Matrix) -> SignedFactor | None:
    """Factors of a symmetric matrix of low rank, exact to rounding; None for any other."""
    size, scale = M.shape[0], np.ones(M.shape[0])
    entries = M if isinstance(M, np.ndarray) else to_sparse(M)
    if entries is not None:
        diagonal, counts = entries.diagonal(), (entries != 0).sum(axis=1)
        # A row of k entries adds at least 1/k to the rank, which settles a mass matrix at once.
        if sp.issparse(entries) and (1 / counts[counts > 0]).sum() > MOST_COLUMNS + 1:
            return None
        # With a unit diagonal, an output in small units is not taken for rounding.
        scale[diagonal != 0] = np.abs(diagonal[diagonal != 0]) ** -0.5
        if counts.sum() == np.count_nonzero(diagonal):
            rows = np.flatnonzero(diagonal)
            W = np.zeros((size, len(rows)))
            W[rows, np.arange(len(rows))] = 1 / scale[rows]
            return SignedFactor(W, np.sign(diagonal[rows]))
    factors, complete = sketched(M.__matmul__, scale, 64 * EPS, MOST_COLUMNS)
    return factors if complete else None
