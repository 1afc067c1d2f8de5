"""Every backend, on equations that fool a norm. Each outcome is right, warned of or refused."""

import re
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.problems import tridiagonal
from solvers.backends.dissection.solver import DissectionSolver
from solvers.backends.hss.solver import HSSSolver
from solvers.backends.matrix_free.solver import MatrixFreeSolver
from solvers.backends.tink.solver import TinkSolver
from solvers.base import Solver
from solvers.equation.equation import Equation
from solvers.registry import SOLVERS, get_solver, solve_care
from solvers.support.errors import InputError, RiccatiError
from solvers.support.warning import SdreWarning
from tests.solvers.hard_cases import (
    CASES,
    STABLE,
    UNITS,
    N,
    case,
    diagonal,
    in_units,
    modes,
    plain,
    solved,
    thin,
)

# What "right" means at the default tol: |δX_ij| / √(X_ii X_jj), which no choice of units alters.
RIGHT = 2e-6


class Users(Solver):
    """Trusts SciPy, and knows nothing of penalties, units, E or S."""

    name = "users"

    def _solve(self, equation, guess):
        A, F, Q = equation.toarrays()
        H = np.block([[A, -F], [-Q, -A.T]])
        H, (scale, _) = scipy.linalg.matrix_balance(H, permute=False, separate=True)
        top, bottom = np.vsplit(scale[:, None] * scipy.linalg.schur(H, sort="lhp")[1], 2)
        try:
            X = np.linalg.solve(top[:, : len(A)].T, bottom[:, : len(A)].T)
        except np.linalg.LinAlgError as error:
            raise RiccatiError(str(error)) from None
        return (X + X.T) / 2


SPECIAL = {
    "hss": HSSSolver(leaf_size=24),
    "dissection": DissectionSolver(leaf_size=24),
    "tink": TinkSolver(max_bandwidth=56),
    "users": Users(),
}
every_backend = pytest.mark.parametrize("name", [*SOLVERS, "users"])


def outcome(name, matrices, exact, judged=slice(None)):
    """Solve, and hold the solver to its word. Only the `judged` states count."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SdreWarning)
        try:
            solution = solve_care(**matrices, solver=SPECIAL.get(name) or get_solver(name))
            # A few columns suffice, and each is a solve of its own for some backends.
            states = np.arange(len(exact))[judged]
            columns = states[np.linspace(0, len(states) - 1, 5).astype(int)]
            X = solution.X @ np.eye(len(exact))[:, columns]
        except RiccatiError:
            return "refused"
    roots = np.sqrt(exact.diagonal())
    error = np.abs((X - exact[:, columns])[states] / np.outer(roots[states], roots[columns])).max()
    if caught:
        texts = [re.search(r"estimated relative error of (\S+\d)", str(w.message)) for w in caught]
        assert error <= 30 * max(float(text[1]) for text in texts)
        return "warned"
    assert error <= RIGHT
    return "right"


@pytest.mark.parametrize("title", CASES)
@every_backend
def test_right_warned_of_or_refused(name, title):
    result = outcome(name, *case(title))
    must_solve = name in CASES[title][1] or (
        name == "projection" and re.search("penalt|units", title)
    )
    assert result == "right" or not must_solve


@every_backend
@settings(max_examples=5, phases=[Phase.generate])
@given(
    st.integers(0, 2**16), st.sampled_from([1, 3, 8]), st.sampled_from([1, 12, 36]), st.booleans()
)
def test_rescaled_states_change_nothing(name, seed, decades, run, symmetric):
    rng = np.random.default_rng(seed)
    below, above = rng.uniform(0.2, 1, (2, N - 1))
    A = sp.diags_array(
        [below, rng.uniform(-3, 0, N), below if symmetric else -above], offsets=[-1, 0, 1]
    )
    matrices = plain(A.tocsr()) | {"Q": diagonal(rng.uniform(0.5, 2, N))}
    if name == "low_rank":
        matrices = thin(sp.csr_array(A - diagonal(1.5)))
    d = np.repeat(10.0 ** rng.uniform(-decades, decades, N // run), run)
    result = outcome(name, *in_units(solved(matrices), d))
    assert result == "right" or name == "users" or (name == "matrix_free" and not symmetric)


@pytest.mark.parametrize("name", ["auto", "tink", "dense"])
def test_a_penalised_state_has_its_own_entries_of_X_too(name):
    A = tridiagonal(300, 3, -1, -1).tolil()
    A[0, 0] = A[-1, -1] = -1e30
    solution = solve_care(A, 1, 1, 1, solver=name)
    A, X = A.toarray(), solution.X @ np.eye(300)
    assert np.linalg.norm(A.T @ X + X @ A - X @ X + np.eye(300)) <= 1e-8 * 300**0.5
    assert X[0, 0] == pytest.approx(0.5e-30, rel=1e-12, abs=0)
    assert np.linalg.eigvals((A - X)[1:-1, 1:-1]).real.max() == pytest.approx(-1.18, abs=0.01)
    again = solve_care(sp.csr_array(A), 1, 1, 1, solver=name, guess=solution)
    assert again.stats.get("iterations", 0) == 0


@pytest.mark.parametrize(("n", "is_right"), [(200, True), (8000, False)])
def test_a_fourth_derivative_is_right_or_warned_of_with_its_error(n, is_right):
    ring = sp.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)) * n**2
    w = 16 - (2 * n * np.sin(np.pi * np.arange(n) / n)) ** 4 / 100
    total = np.abs(w) + np.hypot(w, 1)
    y = 1 + np.sin(2 * np.pi * np.arange(n) / n)
    exact = np.fft.ifft(np.where(w > 0, total, 1 / total) * np.fft.fft(y)).real
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve_care(16 * sp.eye_array(n) - ring @ ring / 100, F=1, Q=1)
    error = np.linalg.norm(solution.X @ y - exact) / np.linalg.norm(exact)
    assert [each.category for each in caught] == [SdreWarning] * (not is_right)
    assert error <= (1e-7 if is_right else solution.stats["error"])


def test_a_slow_mode_that_a_small_residual_hides_is_warned_of():
    assert outcome("tink", *case("slow, unseen mode")) == "warned"


def test_a_state_through_which_the_input_acts_is_kept():
    equation = Equation(np.array([[-1e12, 0], [1, 1]]), B=[1e12, 0], Q=1e-30)
    # Without the first state nothing could stabilise the second. Its pole is mirrored to −1.
    K = get_solver("dense").solve(equation).K
    assert K[0, 1] == pytest.approx(2, rel=1e-6)


def test_many_penalised_states_take_no_square_array(peak_bytes):
    n = 6000
    A = tridiagonal(n, 1, -3, 1) - sp.diags_array(1e30 * (np.arange(n) % 2))
    B = C = np.cos(np.arange(n))
    assert peak_bytes(lambda: solve_care(A, B, C=C).X @ B) < 8 * (n / 2) ** 2 / 2


def test_a_sensors_footprint_is_not_taken_for_units():
    weights = np.exp(-(((np.arange(N) - 30) / 4) ** 2))
    equation = Equation(50 * STABLE, 1, diagonal(weights))
    with pytest.raises(RiccatiError, match=r"^tink needs"):  # Not "with the states rescaled, …".
        TinkSolver(max_bandwidth=1).solve(equation.with_A(50 * STABLE + sp.eye_array(N, k=2)))
    with pytest.warns(SdreWarning, match="weights in Q differ"):
        X = SPECIAL["hss"].solve(equation).X @ np.eye(N)
    half = 50 * STABLE.T @ X
    residual = half + half.T - X @ X + np.diag(weights)
    assert np.linalg.norm(residual) <= 1e-8 * np.linalg.norm(weights)


@pytest.mark.parametrize("name", ["hss", "dissection"])
@pytest.mark.parametrize("drift", [0.2, 1.0])
def test_states_at_the_rim_of_a_footprint_have_digits_of_their_own(name, drift):
    footprint = diagonal(np.exp(-(((np.arange(N) - 30) / 10) ** 2)))
    matrices = {"A": tridiagonal(N, 1 + drift, -2.5, 1 - drift), "B": footprint, "Q": footprint}
    assert outcome(name, *in_units(solved(matrices), np.geomspace(1e-2, 1e2, N))) == "right"


def test_an_estimate_of_the_error_is_carried_along_a_trajectory():
    solves = []

    class Counting(MatrixFreeSolver):
        def _solve(self, equation, guess):
            solves.append(equation)
            return super()._solve(equation, guess)

    equation, solution = Equation(**case("too stiff")[0]), None
    with pytest.warns(SdreWarning, match="estimated relative error"):
        for factor in (1, 1.5, 2):
            solution = Counting().solve(equation.with_A(factor * equation.A), solution)
    assert len(solves) == 4


@pytest.mark.parametrize("n", [2, 3, 6])
@pytest.mark.parametrize("q", [1e-12, 1e-24, 1e-60])
@pytest.mark.parametrize("seen", ["first", "all"])
def test_a_nilpotent_A_with_a_tiny_Q(n, q, seen):
    """The poles of a chain of integrators are Butterworth's, on a circle of radius q^(1/2n)."""
    Q = q * (np.eye(n) if seen == "all" else np.diag(np.eye(n)[0]))
    K = solve_care(np.eye(n, k=1), np.eye(n)[-1], Q, solver="dense").K[0]
    radius = q ** (0.5 / n)
    powers = [(-(radius**2)) ** k * Q[k, k] / q for k in range(n)] + [(-1) ** n]
    roots = np.roots(powers[::-1]).astype(complex)
    expected = np.poly(-np.sqrt(roots)).real[:0:-1] * radius ** np.arange(n, 0, -1)
    assert np.allclose(K, expected, rtol=1e-8, atol=0)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_one_huge_weight_hides_no_asymmetry(convert):
    Q = np.array([[1e30, 0, 0], [0, 1, 0.5], [0, 0, 1]])
    with pytest.raises(InputError, match="Q must be symmetric"):
        Equation(-np.eye(3), 1, convert(Q))
    Q[2, 1] = 0.5 + 1e-15
    assert Equation(-np.eye(3), 1, convert(Q)).Q[2, 1] == pytest.approx(0.5)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_a_users_X_that_is_wrong_in_a_small_unit_only_is_not_passed(convert):
    matrices, X = in_units(modes(-1.0, 1, 1), UNITS["one state"])

    class Fixed(Solver):
        def _solve(self, equation, guess):
            return convert(X)

    assert solve_care(**matrices, solver=Fixed()).residual < 1e-12
    X[30, 30] *= 2
    with pytest.raises(RiccatiError):
        solve_care(**matrices, solver=Fixed())
