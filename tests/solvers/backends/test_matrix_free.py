import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems import allen_cahn_test, tridiagonal
from solvers.backends.dense.solver import DenseSolver
from solvers.backends.matrix_free.solver import MatrixFreeSolver
from solvers.backends.matrix_free.square_root import zolotarev
from solvers.equation.equation import Equation
from solvers.matrices.hss import HSSMatrix
from solvers.registry import solve_care
from solvers.support.errors import StructureError

N = 120


@pytest.mark.parametrize("tol", [1e-5, 1e-8])
@pytest.mark.parametrize(
    ("half_length", "convert", "method"),
    [
        (3, sp.csr_array, "polynomial"),
        (3, aslinearoperator, "polynomial"),
        (3, lambda A: HSSMatrix.from_sparse(A, leaf_size=30), "polynomial"),
        (0.03, sp.csr_array, "rational"),
        (0.05, lambda A: HSSMatrix.from_sparse(A, leaf_size=30), "rational"),
    ],
)
def test_varying_F_and_tridiagonal_Q_agree_with_scipy(half_length, convert, method, tol):
    root = np.sqrt(np.geomspace(1, 20, N))
    A = sp.csr_array(allen_cahn_test(N, half_length)[0] * root[:, None] / root)
    Q = tridiagonal(N, 0.3, 1, 0.3)
    X = scipy.linalg.solve_continuous_are(A.toarray(), np.diag(root), Q.toarray(), np.eye(N))
    solution = MatrixFreeSolver(tol=tol).solve(Equation(convert(A), np.diag(root**2), Q))
    assert solution.stats["method"] == method
    for v in (np.ones(N), (-1.0) ** np.arange(N)):
        assert norm(solution.X @ v - X @ v) <= tol * norm(X @ v)


@pytest.mark.parametrize(
    "problem",
    [
        allen_cahn_test(N, 0.01),
        allen_cahn_test(12, 0.003, 2),
        (tridiagonal(N, 1, 10, 1), 1.0, 1.0),
        (tridiagonal(N, 1, -1e4, 1), 1.0, 1e-6),
        (-1e3 * tridiagonal(N, 1, -2, 1) @ tridiagonal(N, 1, -2, 1), 1.0, 1.0),
        (sp.csr_array((N, N)), 2.0, 3.0),
        (tridiagonal(N, 1, -1, 1), 1.0, sp.diags_array(1.0 * (np.arange(N) % 5 > 0))),
    ],
    ids=["stiff", "stiff 2D", "very unstable", "tiny Q", "fourth order", "A = 0", "singular Q"],
)
def test_the_reported_residual_holds(problem, assert_solves):
    assert_solves(problem, MatrixFreeSolver().solve(Equation(*problem)))


def test_the_degree_does_not_grow_with_stiffness():
    degrees = [
        MatrixFreeSolver().solve(Equation(*allen_cahn_test(n, 1))).stats["degree"]
        for n in (10**3, 10**5)
    ]
    assert degrees[0] == degrees[1] < 30


@pytest.mark.parametrize("octaves", [1, 20, 52])
@pytest.mark.parametrize("error", [1e-4, 1e-10])
def test_zolotarev(octaves, error):
    poles, weights = zolotarev(octaves, error)
    z = np.geomspace(1, 2.0**octaves, 2000)
    assert np.abs(np.sqrt(z) * (weights / (z[:, None] + poles)).sum(axis=1) - 1).max() <= error


LAPLACIAN = tridiagonal(N, 1, -2, 1)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ((LAPLACIAN + sp.coo_array(([1e-7], ([3], [4])), shape=(N, N)), 1, 1), "self-adjoint"),
        ((aslinearoperator(tridiagonal(N, 1, -2, 1.1)), 1, 1), "self-adjoint"),
        ((LAPLACIAN, sp.diags_array(1.0 + np.arange(N)), 1), "self-adjoint"),
        ((LAPLACIAN, tridiagonal(N, 1, 4, 1), 1), "diagonal F"),
        ((LAPLACIAN, sp.diags_array(1.0 * np.arange(N)), 1), "positive entries"),
        ((LAPLACIAN, 1, tridiagonal(N, 1, 1, 1)), "semidefinite Q"),
        ((LAPLACIAN, 1, aslinearoperator(-LAPLACIAN)), "sparse Q"),
        ((aslinearoperator(1e9 * LAPLACIAN), 1, 1), "too long for products"),
    ],
)
def test_a_broken_assumption_is_refused(problem, message):
    with pytest.raises(StructureError, match=message):
        MatrixFreeSolver().solve(Equation(*problem))


def test_a_wrong_spectrum_is_noticed():
    with pytest.raises(StructureError, match="outside the bounds"):
        MatrixFreeSolver().solve(Equation(LAPLACIAN, 1, 1, spectrum=(-2, 0))).X @ np.eye(N)[5]


def elements(n, sigma, grading=1.0):
    """A and the mass matrix of linear elements for σy″ + cos(3x) y, on a graded mesh."""
    h = np.geomspace(1, grading, n - 1)
    h /= h.sum()
    ends = abs(sp.eye_array(n - 1, n, k=1) + sp.eye_array(n - 1, n))
    slopes = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)

    def mass(w):
        return sp.csr_array(ends.T @ sp.diags_array(w / 6) @ ends + sp.diags_array(ends.T @ w / 6))

    stiffness = slopes.T @ sp.diags_array(1 / h) @ slopes
    return sp.csr_array(mass(h * np.cos(3 * h.cumsum())) - sigma * stiffness), mass(h)


@pytest.mark.parametrize(("sigma", "grading"), [(1e-5, 1), (1e-2, 1), (1e-6, 1e4)])
@pytest.mark.parametrize("kind", ["uniform", "cross term", "F alone", "any Q", "singular Q"])
def test_a_mass_matrix_agrees_with_dense(sigma, grading, kind):
    A, M = elements(90, sigma, grading)
    weights = {"B": 2 * M, "Q": 3 * M, "R": M / 10, "E": M}
    seen = sp.diags_array(1.0 * (np.arange(90) % 4 > 0))
    weights |= {
        "uniform": {},
        "cross term": {"S": M / 4},
        "F alone": {"B": None, "R": None, "F": 5 * M},
        "any Q": {"Q": M + sp.diags_array(M.diagonal() * np.linspace(0, 2, 90))},
        "singular Q": {"Q": seen @ M @ seen},
    }[kind]
    expected = DenseSolver().solve(Equation(A, **weights)).X
    X = MatrixFreeSolver().solve(Equation(A, **weights)).X.toarray()
    roots = np.sqrt(expected.diagonal())
    assert np.abs((X - expected) / np.outer(roots, roots)).max() <= 1e-7


def test_finite_elements_take_no_square_array_and_no_higher_degree(peak_bytes):
    def control(n):
        A, M = elements(n, 1e-3)
        solution = solve_care(A, M, M, M / 10, E=M)
        assert solution.solver == "matrix_free"
        assert np.isfinite(solution.K @ np.ones(n)).all()
        return solution.stats["degree"]

    assert control(500) == control(5000) < 30
    assert peak_bytes(lambda: control(5000)) < 8 * 5000**2 / 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": np.ones(N), "R": 1}, "multiple of E"),
        ({"B": 1}, "multiple of E"),
        ({"E": tridiagonal(N, 1, 4, 2)}, "symmetric and positive definite"),
        ({"E": tridiagonal(N, 1, 0.3, 1)}, "symmetric and positive definite"),
        ({"A": tridiagonal(N, 1, -2, 1.1)}, "self-adjoint"),
    ],
)
def test_other_plants_with_a_mass_matrix_are_refused_before_any_solve(change, message):
    A, M = elements(N, 1e-3)
    equation = Equation(**{"A": A, "B": M, "Q": M, "R": M, "E": M, **change})
    with pytest.raises(StructureError, match=message):
        MatrixFreeSolver().estimate(equation)
