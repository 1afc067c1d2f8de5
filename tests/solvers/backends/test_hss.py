import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks.problems import (
    allen_cahn_test,
    banded_test,
    quasiseparable_test,
    tridiagonal,
    unstructured_test,
)
from solvers.backends.divide_and_conquer.krylov import solve_low_rank
from solvers.backends.divide_and_conquer.parts import invert
from solvers.backends.hss.solver import HSSSolver
from solvers.equation.equation import Equation
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.low_rank import eigen_factors
from solvers.registry import solve_care
from solvers.support.errors import StructureError


@pytest.mark.parametrize(
    ("number", "published_rank"), [(1, 20.8), (2, 29.0), (3, 20.8), (4, 39.0), (5, 25.7)]
)
def test_the_papers_tests_at_its_leaf_size(number, published_rank, assert_solves):
    problem = quasiseparable_test(number, 500)
    solution = HSSSolver(tol=1e-9, leaf_size=250).solve(Equation(*problem))
    assert_solves(problem, solution, 1e-9)
    assert isinstance(solution.X, HSSMatrix)
    assert solution.stats["rank"] <= 1.35 * published_rank


@pytest.mark.parametrize("condition", [1, 1000])
def test_the_banded_test_on_two_threads(condition, assert_solves):
    problem = banded_test(777, condition)
    with threadpool_limits(2):
        solution = HSSSolver(tol=1e-9).solve(Equation(*problem))
    assert_solves(problem, solution, 1e-9)
    assert solution.stats["rank"] <= 18


def test_hss_coefficients_on_any_partition(assert_solves):
    A, F, Q = quasiseparable_test(2, 150)
    uneven = HSSMatrix.block_diag(*(HSSMatrix.from_dense(Q[s, s]) for s in np.s_[:20, 20:]))
    problem = HSSMatrix.from_dense(A + 2.5 * np.eye(150), leaf_size=90), F, uneven
    assert_solves(problem, HSSSolver(leaf_size=20).solve(Equation(*problem)))


def test_few_inputs(assert_solves):
    A, B = tridiagonal(200, 1, -2.5, 1), np.random.default_rng(0).normal(size=(200, 3))
    solution = solve_care(A, B, 1.0, solver=HSSSolver(leaf_size=30))
    assert_solves((A, B @ B.T, 1.0), solution)


@pytest.mark.parametrize("hidden", ["from the inputs", "from Q"])
def test_a_half_with_no_solution_of_its_own(hidden, assert_solves):
    """State 16 is reached, or seen, only through state 15, on the other side of the top split."""
    A = sp.lil_array(-sp.eye_array(32))
    A[16, 16], A[15, 16], A[16, 15] = 0.5 if hidden == "from the inputs" else 0.0, 1.0, 1.0
    first_half = sp.diags_array(1.0 * (np.arange(32) < 16))
    problem = (A, first_half, 1.0) if hidden == "from the inputs" else (A, 1.0, first_half)
    assert_solves(problem, HSSSolver(leaf_size=4).solve(Equation(*problem)))


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_krylov_with_a_singular_closed_loop_and_an_indefinite_right_side(shift):
    n = 120
    K = tridiagonal(n, 1, -3, 0.5).toarray()
    K[:, 0] = K[0] = 0.0
    W = np.linalg.qr(np.random.default_rng(0).normal(size=(n, 2)) + 30 * np.eye(n, 2))[0]
    W, d = W[:, [0, 1, 1]], np.array([2.0, -0.2, -0.1])
    inverse = invert(K - shift * np.eye(n))
    V, y = solve_low_rank(K.__matmul__, inverse.__matmul__, np.eye(n), (W, d), 1e-10, n)
    expected = scipy.linalg.solve_continuous_are(K.T, np.eye(n), (W * d) @ W.T, np.eye(n))
    assert np.allclose((V * y) @ V.T, expected, atol=1e-9, rtol=0)
    assert len(y) < n / 3


def test_krylov_needs_no_solves_where_all_poles_are_alike():
    n = 120
    K = tridiagonal(n, 0.1, -3, 0.05).toarray()
    W, d = np.eye(n)[:, 59:61], np.array([0.2, -0.1])
    V, y = solve_low_rank(K.__matmul__, None, np.eye(n), (W, d), 1e-10, n)
    expected = scipy.linalg.solve_continuous_are(K.T, np.eye(n), (W * d) @ W.T, np.eye(n))
    assert np.allclose((V * y) @ V.T, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("error", [0.0, 1e-6])
def test_a_right_side_is_factored_whatever_its_scales_and_dependent_columns(error):
    rng = np.random.default_rng(0)
    U, V = rng.normal(size=(2, 80, 5)) @ rng.normal(size=(2, 5, 12))
    U, V = U * np.geomspace(1e8, 1e-8, 12), V * np.geomspace(1e-8, 1e-6, 12)
    W, d = eigen_factors(U, V, error)
    assert np.linalg.norm((W * d) @ W.T - (U @ V.T + V @ U.T) / 2) <= error + 1e-12
    assert len(d) <= 10


def test_an_unchanged_solution_is_reused_and_a_changed_one_is_not(assert_solves):
    solver = HSSSolver(leaf_size=40)
    first = solver.solve(Equation(*allen_cahn_test(200, 1, scale=0.0)))
    assert solver.solve(Equation(*allen_cahn_test(200, 1, scale=1e-6)), first).X is first.X
    problem = allen_cahn_test(200, 1, scale=1e-3)
    assert_solves(problem, solver.solve(Equation(*problem), first))


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (unstructured_test(400), "A"),
        ((-sp.eye_array(400), unstructured_test(400)[1], 1.0), "F"),
        ((sp.random_array((400, 400), density=0.02, rng=0), 1.0, 1.0), "A"),
    ],
)
def test_an_unstructured_equation_is_refused(problem, name):
    with pytest.raises(StructureError, match=f"{name} has no such structure"):
        HSSSolver().solve(Equation(*problem))


def test_a_growing_rank_is_given_up():
    with pytest.raises(StructureError, match="Krylov space above 8 columns"):
        HSSSolver(max_rank=1, leaf_size=50).solve(Equation(*allen_cahn_test(200, 1)))
