"""E, S and C: what the equation keeps, and what each kind of solver is handed."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems import tridiagonal
from solvers.backends.auto import AutoSolver
from solvers.backends.dense.solver import DenseSolver
from solvers.equation.equation import Equation
from solvers.registry import solve_care
from solvers.support.errors import InputError, StructureError

N = 80
A = tridiagonal(N, 1, -1.8, 1)
LUMPED = sp.diags_array(np.linspace(1, 2, N))


def scipys(A, B, Q, R, E, S):
    A, B, Q, R, E, S = (M.toarray() if sp.issparse(M) else M for M in (A, B, Q, R, E, S))
    X = scipy.linalg.solve_continuous_are(A, B, Q, R, E, S)
    return X, np.linalg.solve(R, B.T @ X @ E + S.T)


def assert_agrees(solution, X, K):
    identity = np.eye(len(X))
    assert norm(solution.X @ identity - X) <= 1e-7 * norm(X)
    assert norm(solution.K @ identity - K) <= 1e-7 * norm(K)
    assert norm(solution.K.T @ np.ones(len(K)) - K.sum(axis=0)) <= 1e-6 * norm(K)


@pytest.mark.parametrize("solver", ["dense", "tink", "hss", "dissection", "matrix_free", "auto"])
def test_a_diagonal_E_and_a_sparse_S_keep_every_structure(solver):
    problem = A, LUMPED, 2 * LUMPED, LUMPED / 2, LUMPED, 0.3 * LUMPED
    first = solve_care(*problem[:4], E=LUMPED, S=problem[5], solver=solver)
    assert_agrees(first, *scipys(*problem))
    for guess in (first, first.X):
        later = solve_care(
            0.9 * A, *problem[1:4], e=LUMPED, s=problem[5], solver=solver, guess=guess
        )
        assert_agrees(later, *scipys(0.9 * A, *problem[1:]))


def test_a_full_E_is_taken_or_refused_by_name():
    E, identity = tridiagonal(N, 0.1, 1, 0.3), np.eye(N)
    expected = scipys(A, identity, identity, identity, E, 0 * identity)
    assert_agrees(solve_care(A, 1, 1, E=E, solver="hss"), *expected)
    assert_allclose(solve_care(A, F=1, Q=1, E=E).X @ identity, expected[0], atol=1e-7)
    with pytest.raises(StructureError, match="with E folded into the plant, tink needs"):
        solve_care(A, 1, 1, E=E, solver="tink")


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("spread", [0, 12])
def test_a_singular_E_is_recognised_whatever_its_scaling(convert, spread):
    rng = np.random.default_rng(1)
    rows, columns = 10.0 ** rng.uniform(-spread, spread, (2, N))
    floating = tridiagonal(N, -1, 2, -1).toarray()
    floating[0, 0] = floating[-1, -1] = 1
    thin = rng.standard_normal((N, N - 1))
    for E in (floating, thin @ thin.T, np.diag(np.arange(N)), np.triu(floating, 1)):
        mass = Equation(A, 1, 1, E=convert(rows[:, None] * E * columns)).coefficients.mass
        null = mass.left_null.toarray() * rows
        assert mass.is_singular and null.any(axis=1).sum() == 1
        assert abs(null @ E).max() <= 1e-11 * abs(null).max() * abs(E).max()
        with pytest.raises(InputError, match="E is singular"):
            mass.solve(rows)
    for E in (np.eye(N), tridiagonal(N, 1, 4, 1).toarray(), floating + 1e-9 * np.eye(N)):
        mass = Equation(A, 1, 1, E=convert(rows[:, None] * E * columns)).coefficients.mass
        assert_allclose(mass.solve(rows * E.sum(axis=1)) * columns, 1, rtol=1e-4)
        assert_allclose(mass.solve(columns * E.sum(axis=0), transpose=True) * rows, 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": np.ones((1, N))}, "either Q, or C"),
        ({"Q": None, "C": np.ones((N, 2))}, f"C must have {N} columns"),
        ({"S": np.ones((N, 2))}, "shape of B"),
        ({"B": None, "F": 1, "S": 1}, "S needs B and R"),
        ({"E": 1, "e": 1}, "once"),
        ({"E": np.eye(2)}, f"E must have {N} rows"),
    ],
)
def test_malformed_weights(change, message):
    with pytest.raises(InputError, match=message):
        solve_care(**{"A": A, "B": np.ones(N), "Q": 1, **change})


def test_there_is_no_gain_without_B():
    with pytest.raises(InputError, match="needs B and R"):
        _ = solve_care(-1, F=1, Q=1).K


def test_thin_factors_stay_thin(peak_bytes):
    n = 5000
    equation = Equation(tridiagonal(n, 1, -2, 1), B=np.ones(n), C=np.ones(n))
    assert equation.B.shape == equation.C.T.shape == (n, 1)
    assert peak_bytes(lambda: equation.F @ (equation.Q @ np.ones(n))) < 100 * 8 * n


def test_one_equation_leaves_no_trace_on_the_next_with_the_same_weights():
    equation = Equation(A, 1, 1)
    assert equation.structure.bandwidth == 1
    assert equation.with_A(A @ A).structure.bandwidth == 2
    solver, identity = AutoSolver(), np.eye(N)
    solver.solve(equation.with_A(A - sp.diags_array(1e30 * identity[0])))
    X, _ = scipys(A, identity, identity, identity, identity, 0 * identity)
    assert_allclose(solver.solve(equation).X @ identity, X, atol=1e-7)


def test_pickles_of_today_and_of_the_release():
    equation = pickle.loads(pickle.dumps(Equation(-1, B=1, Q=1, E=10)))
    solution = pickle.loads(pickle.dumps(DenseSolver().solve(equation)))
    assert_allclose(solution.K, np.sqrt(2) - 1)
    released = Equation.__new__(Equation)
    one = np.ones((1, 1))
    released.__setstate__(
        {"A": -one, "F": one, "Q": one, "size": 1, "spectrum": None, "_derived": {}}
    )
    assert_allclose(DenseSolver().solve(released).X, np.sqrt(2) - 1)


@pytest.mark.parametrize("solver", ["dense", "hss", "projection"])
def test_F_beside_a_mass_matrix_and_an_R_with_products_only(solver):
    identity, E = np.eye(N), tridiagonal(N, 1, 4, 1)
    X, _ = scipys(A, identity, identity, identity, E, 0 * identity)
    assert_allclose(solve_care(A, F=1, Q=1, E=E, solver=solver).X @ X[0], X @ X[0], atol=1e-7)
    B, R = np.cos(np.arange(3 * N)).reshape(N, 3), np.diag([1.0, 2, 3]) + 0.1
    stable = tridiagonal(N, 1, -2.1, 1)
    solution = solve_care(stable, B, 1, aslinearoperator(R), solver=solver)
    assert_agrees(solution, *scipys(stable, B, identity, R, identity, 0 * B))


@pytest.mark.parametrize("solver", ["dense", "low_rank", "projection"])
def test_a_mass_matrix_with_nothing_on_its_diagonal(solver):
    n = 140
    E, B = sp.csr_array(np.eye(n)[::-1]), np.linspace(1, 2, n)[:, None]
    plant = E @ tridiagonal(n, 1, -2.1, 1)
    solution = solve_care(plant, B, C=B.T, E=E, solver=solver)
    assert_agrees(solution, *scipys(plant, B, B @ B.T, np.eye(1), E, 0 * B))
