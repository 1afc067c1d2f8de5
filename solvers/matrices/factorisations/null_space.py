"""The null space of a sparse matrix, whatever the units of its rows and columns."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import power_of_two

# Equilibration need only be rough, so it stops here even if it has not converged.
BALANCING_STEPS = 30
# Inverse iteration needs a shift that is above rounding, and far below any regular eigenvalue.
SHIFT, STEPS = 1e-12, 3
# It starts with so many vectors, and takes four times as many while all of them are null.
FIRST_BLOCK, LARGEST_BLOCK = 4, 256


def equilibrate(M: Matrix, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two that bring the sums of all rows and columns near one (Sinkhorn and Knopp)."""
    sizes = abs(M)
    for _ in range(BALANCING_STEPS):
        rows = 1 / ones_for_zeros(sizes @ columns)
        sums = ones_for_zeros(columns * (sizes.T @ rows))
        columns = columns / sums
        if sums.max() < 1.1 * sums.min():
            break
    return power_of_two(rows), power_of_two(columns)


def logarithmic_scaling(M: Matrix) -> np.ndarray:
    """Column scales from a least-squares fit to the entries' logarithms (Curtis and Reid)."""
    logs = abs(sp.csr_array(M))
    logs.eliminate_zeros()
    graph = sp.block_array([[None, logs != 0], [logs.T != 0, None]], format="csr", dtype=float)
    logs.data = np.log(logs.data)
    normal = sp.csr_array(graph + sp.diags_array(graph.sum(axis=0) * (1 + 1e-12)))
    fit = factorise(normal).solve(np.r_[logs.sum(axis=1), logs.sum(axis=0)])
    return np.exp(-fit[M.shape[0] :].clip(-300, 300))


def ones_for_zeros(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def null_spaces(M: Matrix, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal left and right null vectors of a square, equilibrated M, by inverse iteration.

    A vector is null if its image is within `tol`. At most `LARGEST_BLOCK` are found.
    """
    size, count = M.shape[0], FIRST_BLOCK
    factor = factorise(M + SHIFT * sp.eye_array(size, format="csr"))

    def null_vectors(transpose: bool) -> np.ndarray:
        block = np.random.default_rng(0).standard_normal((size, min(count, size)))
        for _ in range(STEPS):
            block = np.linalg.qr(factor.solve(block, transpose))[0]
        _, values, Vt = np.linalg.svd((M.T if transpose else M) @ block, full_matrices=False)
        return block @ Vt[values <= tol].T

    while (right := null_vectors(False)).shape[1] == count < LARGEST_BLOCK:
        count *= 4
    return null_vectors(True) if right.size else right, right


def pivot_rows(basis: np.ndarray) -> np.ndarray:
    """As many rows as the basis has columns, on which it is well conditioned."""
    return scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
