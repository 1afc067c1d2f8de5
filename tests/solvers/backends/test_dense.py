import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm

from benchmarks.problems import allen_cahn_test, unstructured_test
from solvers.backends.dense.direct import schur_method
from solvers.backends.dense.refinement import solve_near
from solvers.registry import solve_care
from solvers.support.errors import RiccatiError
from solvers.support.warning import SdreWarning


@given(st.integers(1, 12), st.integers(1, 4), st.integers(0, 2**16))
def test_agrees_with_scipy(n, m, seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(2, n))
    expected = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(m))
    accuracy = 1e-10 * norm(expected) * max(norm(expected), 1)
    assert norm(solve_care(A, B, C.T @ C, solver="dense").X - expected) <= accuracy
    assert norm(schur_method(A, B @ B.T, C.T @ C) - expected) <= accuracy


@pytest.mark.parametrize("number", [1, 2, 3, 6, 7, 9, 12, 17, 19])
def test_carex(number, outside_data):
    data = np.load(outside_data / "carex" / f"carex_{number:02}.npz")
    A, B, Q, R = (data[name] for name in "ABQR")
    X, F = solve_care(A, B, Q, R, solver="dense").X, B @ np.linalg.solve(R, B.T)
    terms = [A.T @ X, X @ A, -X @ F @ X, Q]
    assert norm(sum(terms)) <= 1e-10 * sum(map(norm, terms))
    assert np.linalg.eigvals(A - F @ X).real.max() < 0
    if "X" in data:
        assert norm(X - data["X"]) <= 1e-10 * norm(X)


@pytest.mark.parametrize("number", [11, 14])
def test_carex_on_the_axis_is_refused(number, outside_data):
    data = np.load(outside_data / "carex" / f"carex_{number}.npz")
    with pytest.raises(RiccatiError, match=r"± 1i .*imaginary axis"):
        solve_care(*(data[name] for name in "ABQR"), solver="dense")


@pytest.mark.parametrize(
    ("A", "B", "Q", "X", "method"),
    [
        (1, 1, 3, [[3]], "closed form"),
        ([[-1, 1], [0, -2]], [0, 0], [[2, -1], [-1, 4]], np.eye(2), "doubling"),
        ([[-2, 0], [0, -2]], [1, 0], [[-3, 0], [0, 4]], [[-1, 0], [0, 1]], "doubling"),
        ([[1, 0], [0, -1]], [1, 0], [[0, 0], [0, 2]], [[2, 0], [0, 1]], "schur"),
    ],
    ids=["scalar", "no input", "indefinite Q", "unstable mode unseen"],
)
def test_known_solutions_and_the_method_that_finds_them(A, B, Q, X, method):
    solution = solve_care(A, B, Q, solver="dense")
    assert np.allclose(solution.X, X, atol=1e-12)
    assert solution.stats["method"] == method


def test_a_double_closed_loop_pole_is_not_taken_for_an_uncertain_one():
    X = solve_care([[0, 1], [0, 0]], [0, 1], np.diag([1, 2]), solver="dense").X
    assert np.allclose(X, [[2, 1], [1, 2]])


def test_the_closed_form_keeps_its_digits_on_a_stiff_plant(assert_solves):
    A, f, q = allen_cahn_test(150, 0.03)
    problem = A, f, q * np.diag(np.linspace(1, 2, 150))
    solution = solve_care(A, F=f, Q=problem[2], solver="dense")
    assert solution.stats["method"] == "closed form"
    assert_solves(problem, solution, 1e-10)


@pytest.mark.parametrize("n", [5, 80])
def test_a_warm_start_takes_fewer_steps(n, assert_solves):
    A, F, Q = unstructured_test(n)
    cold = solve_care(A, F=F, Q=Q, solver="dense")
    warm = solve_care(A * 1.00001, F=F, Q=Q, solver="dense", guess=cold)
    assert_solves((A * 1.00001, F, Q), warm, 1e-11)
    assert warm.stats["method"] == "newton"
    assert warm.stats["iterations"] < cold.stats["iterations"]


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize(
    ("A", "B", "Q", "message", "eigenvalue"),
    [
        (np.diag([2, -1, 1]), [0, 1, 1], np.eye(3), "not stabilisable", 2),
        (np.eye(3), [1, 1, 1], np.eye(3), "not stabilisable", 1),
        ([[0, 2, 0], [-2, 0, 0], [0, 0, 1]], [0, 0, 1], np.eye(3), "not stabilisable", 2j),
        ([[0, 2, 0], [-2, 0, 0], [0, 0, 1]], [0, 1, 1], np.diag([0, 0, 1]), "Q does not see", 2j),
        (np.diag([0, -1, 1]), [1, 1, 1], np.diag([0, 1, 1]), "Q does not see", 0),
        (np.diag([0, -1, -1]), [1, 0, 0], np.diag([-4, 1, 1]), "imaginary axis", 2j),
    ],
)
def test_failures_are_told_apart(A, B, Q, message, eigenvalue, rotated):
    W = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] if rotated else np.eye(3)
    with pytest.raises(RiccatiError, match=message) as caught:
        solve_care(W @ A @ W.T, W @ B, W @ Q @ W.T, solver="dense")
    found = caught.value.eigenvalue
    assert complex(found.real, abs(found.imag)) == pytest.approx(eigenvalue, abs=1e-6)


def test_a_warm_start_reaches_the_stabilising_solution_and_no_other():
    A, F, Q = unstructured_test(30)
    B, identity = np.linalg.cholesky(F), np.eye(30)
    X = scipy.linalg.solve_continuous_are(A, B, Q, identity)
    assert norm(solve_near(A, F, Q, 1.001 * X, 1e-10) - X) <= 1e-9 * norm(X)
    other = -scipy.linalg.solve_continuous_are(-A, B, Q, identity)
    assert norm(A.T @ other + other @ A - other @ F @ other + Q) < 1e-10
    assert solve_near(A, F, Q, other, 1e-10) is None


def with_mass_and_cross_term(n, seed, condition):
    rng = np.random.default_rng(seed)
    A, (B, S) = rng.normal(size=(n, n)), rng.normal(size=(2, n, 3))
    U, V = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
    E, R = U * np.geomspace(1, 1 / condition, n) @ V, np.eye(3) + 0.3
    return A, B, np.eye(n) + S @ S.T, R, E, S


@given(st.integers(1, 10), st.integers(0, 2**16), st.sampled_from([1, 1e2, 1e5]))
def test_E_and_S_agree_with_scipy(n, seed, condition):
    A, B, Q, R, E, S = with_mass_and_cross_term(n, seed, condition)
    X = scipy.linalg.solve_continuous_are(A, B, Q, R, E, S, balanced=False)
    K = np.linalg.solve(R, B.T @ X @ E + S.T)
    solution = solve_care(A, B, Q, R, E=E, S=S, solver="dense")
    assert norm(solution.X - X) <= 1e-8 * norm(X)
    assert norm(solution.K - K) <= 1e-8 * norm(K)


def test_an_ill_conditioned_E_costs_the_gain_nothing_and_X_a_warning():
    """Between E's singular vectors the equations are scalar: ex = a + √(a² + 1), and k = ex."""
    U, V = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 6, 6)))[0]
    a, e = np.linspace(-2, 2, 6), np.array([1, 0.8, 0.6, 1e-11, 0.4, 0.2])
    k = a + np.hypot(a, 1)
    with pytest.warns(SdreWarning, match="estimated relative error"):
        solution = solve_care(U * a @ V, U, 1, E=U * e @ V, solver="dense")
    assert norm(solution.K - k[:, None] * V) <= 1e-10
    assert norm(solution.X - U * (k / e) @ U.T) <= solution.stats["error"] * norm(k / e)


def test_the_steel_rail(outside_data):
    data = scipy.io.loadmat(outside_data / "plants" / "rail371.mat", spmatrix=False)
    A, B, C, E = (scipy.sparse.csr_array(data[name]).toarray() for name in "ABCE")
    solution = solve_care(A, B, C=C, E=E, solver="dense")
    half, K = A.T @ solution.X @ E, solution.K
    assert norm(K - B.T @ solution.X @ E) <= 1e-12 * norm(K)
    assert norm(half + half.T - K.T @ K + C.T @ C) <= 1e-12 * norm(C.T @ C)
    assert np.linalg.eigvals(np.linalg.solve(E, A - B @ K)).real.max() < 0
