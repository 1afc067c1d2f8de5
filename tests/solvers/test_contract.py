"""What holds for every backend, and for a user's own."""

import copy
import inspect
from dataclasses import fields

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.problems import allen_cahn_test, banded_test
from solvers.backends.dissection.solver import DissectionSolver
from solvers.backends.hss.solver import HSSSolver
from solvers.base import Solver
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.hss import HSSMatrix
from solvers.registry import SOLVERS, get_solver, solve_care
from solvers.support.errors import InputError, RiccatiError

N = 101
RECURSING = {"hss": HSSSolver(leaf_size=16), "dissection": DissectionSolver(leaf_size=16)}
FORMATS = {
    "array": lambda M: M.toarray(),
    "csr": sp.csr_array,
    "coo_matrix": sp.coo_matrix,
    "banded": BandedMatrix.from_sparse,
    "hss": lambda M: HSSMatrix.from_sparse(M, leaf_size=7),
    "operator": aslinearoperator,
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return RECURSING.get(request.param) or get_solver(request.param)


def solve(problem, solver, **options):
    return solve_care(problem[0], F=problem[1], Q=problem[2], solver=solver, **options)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_scipys_solution_or_a_refusal_by_name(solver, kind):
    A, f, q = allen_cahn_test(N, 3)
    if kind in ("hss", "operator") and solver.name in ("tink", "dissection", "projection"):
        with pytest.raises(RiccatiError, match=f"{solver.name} needs .* 'hss'"):
            solve((FORMATS[kind](A), f, q), solver)
        return
    expected = scipy.linalg.solve_continuous_are(
        A.toarray(), np.eye(N), q * np.eye(N), np.eye(N) / f
    )
    solution = solve((FORMATS[kind](A), f, q), solver)
    assert solver.name in (solution.solver, "auto")
    assert norm(solution.X @ np.eye(N) - expected) <= 1e-8 * norm(expected)
    assert (solution.X @ np.ones(N)).shape == (N,)


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-11])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_tolerance_is_met_at_any_scale(solver, tol, scale, assert_solves):
    A, f, q = allen_cahn_test(N, 1)
    for problem in ((A, f * scale, q / scale), (A * scale, f * scale, q * scale)):
        assert_solves(problem, solve(problem, solver, tol=tol), tol)


def test_a_tolerance_below_rounding_gives_rounding(solver):
    assert solve(allen_cahn_test(N, 3), solver, tol=1e-20).residual < 1e-12


@pytest.mark.parametrize("n", [1, 2, 3])
def test_tiny_equations(solver, n):
    solution = solve((np.eye(n), 1, 3), solver)
    assert np.allclose(solution.X @ np.eye(n), 3 * np.eye(n))


def test_inputs_are_unchanged_and_threads_restored(solver):
    A, f, q = allen_cahn_test(N, 3)
    problem = A, sp.eye_array(N, format="csr") * f, q * np.eye(N)
    before = copy.deepcopy(problem)
    with threadpool_limits(2):
        solve(problem, solver)
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
    assert all(abs(a - b).max() == 0 for a, b in zip(problem, before, strict=True))


@pytest.mark.parametrize("source", SOLVERS)
def test_any_backends_solution_serves_as_a_guess(solver, source, assert_solves):
    guess = solve(allen_cahn_test(N, 3, scale=0.9), source)
    problem = allen_cahn_test(N, 3)
    assert_solves(problem, solve(problem, solver, guess=guess))


def test_a_guess_that_does_not_stabilise_is_survived(solver, assert_solves):
    problem = sp.eye_array(N), 1.0, 3.0
    assert_solves(problem, solve(problem, solver, guess=-np.eye(N)))


@pytest.mark.parametrize("fault", ["no input", "unseen on the axis"])
def test_an_unsolvable_equation_is_refused(solver, fault):
    ones_but_one = sp.diags_array(1.0 * (np.arange(N) != 40))
    A = -ones_but_one + (sp.eye_array(N) / 2 if fault == "no input" else 0 * ones_but_one)
    with pytest.raises(RiccatiError):
        solve((A, ones_but_one, 1.0) if fault == "no input" else (A, 1.0, ones_but_one), solver)


@pytest.mark.parametrize("name", ["tink", "hss", "dissection"])
@settings(max_examples=30)
@given(
    st.integers(5, 60), st.integers(0, 2**16), st.sampled_from([0, 0.3]), st.sampled_from([0, 0.3])
)
def test_a_random_banded_plant_is_solved_rightly_or_refused(name, n, seed, idle, unseen):
    rng = np.random.default_rng(seed)
    A = np.triu(np.tril(rng.standard_normal((n, n)), 1), -2)
    F, Q = (np.diag(rng.uniform(0.1, 3, n) * (rng.random(n) >= p)) for p in (idle, unseen))
    solver = type(RECURSING[name])(leaf_size=8) if name in RECURSING else name
    try:
        X = solve((A, F, Q), solver).X.toarray()
    except RiccatiError:
        assert idle or unseen
        return
    assert np.linalg.eigvals(A - F @ X).real.max() < 0
    assert norm(A.T @ X + X @ A - X @ F @ X + Q) <= 1e-8 * norm(Q) + 1e-13 * norm(X) ** 2


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("tink", lambda: banded_test(8000, 10)),
        ("hss", lambda: banded_test(8000, 10)),
        ("matrix_free", lambda: allen_cahn_test(8000, 1)),
        ("auto", lambda: banded_test(8000, 10)),
        ("auto", lambda: banded_test(8000, 10_000)),
    ],
)
def test_a_structured_backend_forms_no_square_array(name, problem, peak_bytes):
    assert peak_bytes(lambda: solve(problem(), name).X @ np.ones(8000)) < 8 * 8000**2 / 5


def test_the_memory_of_a_wide_band_grows_linearly(peak_bytes):
    """X has 111 diagonals here, and GMRES with the residuals holds about 25 such bands.

    At n = 8000 that is a third of a square array, so the bound of a fifth cannot apply. This one is
    per state, and a square array would also grow 16 times.
    """
    small, large = (
        peak_bytes(lambda n=n: solve(banded_test(n, 1000), "auto")) for n in (2000, 8000)
    )
    assert large < min(4.5 * small, 8 * 8000 * 111 * 28)


@pytest.mark.parametrize("backend", SOLVERS.values())
def test_every_option_is_documented_and_checked(backend):
    for option in fields(backend):
        assert f"\n{option.name} : " in inspect.getdoc(backend)
        with pytest.raises(InputError, match=option.name):
            backend(**{option.name: -1})


class Fixed(Solver):
    name = "fixed"

    def __init__(self, X):
        self.X = X

    def _solve(self, equation, guess):
        return self.X


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("q", [0.0, 3.0])
def test_a_users_solver_is_checked_in_every_format(kind, q):
    """x² − 2x − q = 0 has two roots. One wrong root among a hundred must be found."""
    problem = sp.eye_array(N), 1.0, q
    right = np.full(N, 1 + np.sqrt(1 + q))
    wrong = np.where(np.arange(N) == 57, 1 - np.sqrt(1 + q), right)

    def attempt(values):
        return solve(problem, Fixed(FORMATS[kind](sp.diags_array(values).tocsr())), tol=1e-9)

    assert attempt(right).solver == "fixed"
    with pytest.raises(RiccatiError, match="stabilise"):
        attempt(wrong)
    with pytest.raises(RiccatiError, match="residual"):
        attempt(right + 1e-7)


@pytest.mark.parametrize("X", [None, np.ones(3), np.full((2, 2), np.nan)])
def test_a_users_solver_must_return_a_matrix(X):
    with pytest.raises(RiccatiError, match="no usable result"):
        solve((np.eye(2), 1, 1), Fixed(X))
