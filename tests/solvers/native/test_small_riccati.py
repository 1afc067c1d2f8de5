"""The Riccati solver in C, through a compiled harness, against SciPy and closed forms."""

import functools
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from solvers.matrices.native.build import BuildError, find_compiler
from solvers.matrices.native.embedding import riccati_source

OK, INACCURATE, MARGINAL, FAILED, BAD_INPUT = range(5)
STRICT = "-std=c99 -Wall -Wextra -pedantic -Werror -Wdouble-promotion -Wshadow"
# CI sets this to the sanitizers for one more run.
FLAGS = os.environ.get("SDRE_TEST_CFLAGS", "-O0")
DISCRETE = -1
CHAIN, LAST = np.eye(2, k=1), np.array([[0], [1.0]])
both_precisions = pytest.mark.parametrize("single", [False, True])


class Answer(NamedTuple):
    status: int
    error: float
    cold_starts: int
    factorisations: int
    K: np.ndarray
    X: np.ndarray


@pytest.fixture(scope="module")
def cc(tmp_path_factory):
    try:
        compiler = find_compiler()
    except BuildError as error:
        pytest.skip(str(error))

    def cc(text, flags):
        source = tmp_path_factory.mktemp("c") / "program.c"
        source.write_text(text)
        program = source.with_suffix("")
        subprocess.run([*compiler, source, *f"{STRICT} {flags}".split(), "-o", program], check=True)
        return program

    return cc


@pytest.fixture(scope="module")
def solve(cc):
    """Solve equations (A, B, Q, R, S) in turn, with one solver."""

    @functools.cache
    def harness(single, sizes, flags):
        text = "".join(riccati_source("riccati", *(sizes or (1, 1)), single))
        if sizes is None:
            text = re.sub(r"#define RICCATI_(STATES|INPUTS) 1", "", text)
        return cc(text + Path(__file__).with_name("harness.c").read_text(), f"{FLAGS} {flags} -lm")

    def solve(*equations, single=False, period=0, integrals=0, fixed=False, flags=""):
        (n, m), kind, numbers = np.shape(equations[0][1]), np.float32 if single else float, []
        for each in equations:
            rest = [np.eye(m), np.zeros((n, m))][len(each) - 3 :]
            numbers += map(np.ravel, [[period, integrals], *each, *rest])
        program = harness(single, (n, m) if fixed else None, flags)
        command = [program, *map(str, (n, m, len(equations)))]
        data = np.concatenate(numbers).astype(kind).tobytes()
        out = subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout
        rows = np.frombuffer(out, kind).astype(float).reshape(len(equations), -1)
        return [Answer(*row[:4], *np.split(row[4:].reshape(-1, n), [m])) for row in rows]

    return solve


def held(A, B, Q, R, S, period):
    """The plant's change and its cost over a period, by Van Loan's block exponential."""
    n, m = B.shape
    Z, W = np.block([[A, B], [np.zeros((m, n + m))]]), np.block([[Q, S], [S.T, R]])
    E = scipy.linalg.expm(period * np.block([[-Z.T, W], [0 * Z, Z]]))
    flow = E[n + m :, n + m :]
    W = flow.T @ E[: n + m, n + m :]
    W = (W + W.T) / 2
    return flow[:n, :n] - np.eye(n), flow[:n, n:], W[:n, :n], W[n:, n:], W[:n, n:]


def reference(A, B, Q, R=None, S=None, period=0):
    A, B, Q = (np.array(M, float) for M in (A, B, Q))
    R, S = np.eye(B.shape[1]) if R is None else R, 0 * B if S is None else S
    if period == 0:
        X = scipy.linalg.solve_continuous_are(A, B, Q, R, s=S)
        return np.linalg.solve(R, B.T @ X + S.T), X
    if period > 0:
        A, B, Q, R, S = held(A, B, Q, R, S, period)
    A = A + np.eye(len(A))
    X = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    return np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + S.T), X


def random_equation(n, seed, is_definite=True):
    rng, m = np.random.default_rng(seed), n // 2 + 1
    A, B = rng.standard_normal((n, n)) / n**0.5, rng.standard_normal((n, m))
    C = np.eye(n) if is_definite else rng.standard_normal((m, n))
    D = rng.standard_normal((len(C), m)) * (seed % 2) / 3
    return A, B, C.T @ C, np.eye(m) + D.T @ D, C.T @ D


def error_in(X, exact):
    root = np.sqrt(np.diag(exact))
    return abs((X - exact) / np.outer(root, root)).max()


@both_precisions
@pytest.mark.parametrize("period", [0, DISCRETE, 0.1])
@given(st.integers(1, 13), st.booleans(), st.sampled_from([0, 5]), st.integers(0, 999))
def test_cold_and_warm_starts_match_scipy_in_any_units(
    solve, single, period, n, is_definite, decades, seed
):
    A, B, Q, R, S = random_equation(n, seed, is_definite)
    d, e = (10 ** np.random.default_rng(seed).uniform(-decades, decades, k) for k in B.shape)
    plants = [A, 1.001 * A, 1.05 * A]
    weights = B * e / d[:, None], Q * np.outer(d, d), R * np.outer(e, e), S * np.outer(d, e)
    scaled = [(M * d / d[:, None], *weights) for M in plants]
    answers = solve(*scaled, single=single, period=period)
    for M, answer in zip(plants, answers, strict=True):
        K, X = reference(M, B, Q, R, S, period)
        assert answer.status == OK or (single and answer.status == INACCURATE)
        # The data were rounded, and SciPy has an error too.
        assert error_in(answer.X / np.outer(d, d), X) <= answer.error + (2e-5 if single else 1e-10)
        accuracy = 1e-3 if single else 1e-7
        assert_allclose(answer.K * e[:, None] / d, K, atol=accuracy * abs(K).max())
    assert answers[0].cold_starts and not answers[1].cold_starts


@pytest.mark.parametrize(
    ("n", "single", "flags"), [(4, False, "-O2"), (5, True, "-DRICCATI_PADDING=1")]
)
def test_a_solver_of_fixed_size_reuses_its_factors(solve, n, single, flags):
    A, *rest = random_equation(n, 3)
    path = [(A * (1 + k / 2000), *rest) for k in range(20)]
    for period in (0, 0.05):
        answers = solve(*path, single=single, period=period, fixed=True, flags=flags)
        assert {answer.status for answer in answers} == {OK}
        assert sum(answer.factorisations + answer.cold_starts for answer in answers[1:]) <= 2
        K = reference(*path[-1], period)[0]
        assert_allclose(answers[-1].K, K, atol=(1e-4 if single else 1e-7) * abs(K).max())


HARD = {
    "unstable and unobservable": (np.diag([1.0, -2]), np.ones((2, 1)), np.diag([0, 1.0])),
    "no weight at all": (np.array([[1, 1], [0, 2.0]]), LAST, np.zeros((2, 2))),
    "stable and unobservable": (np.array([[-1, 5], [0, 1.0]]), np.ones((2, 1)), np.diag([0, 1.0])),
    "stable and uncontrollable": (np.array([[-1, 0], [3, 1.0]]), LAST, np.eye(2)),
    "chain": (np.eye(5, k=1), np.eye(5)[:, -1:], np.diag([1.0, 0, 0, 0, 0])),
    "oscillator": (np.array([[0, 1], [-100, 0.0]]), LAST, np.diag([1.0, 0])),
    "stiff actuator": (np.array([[1, 1], [0, -1e4]]), 1e4 * LAST, np.diag([1.0, 0])),
    "cheap input": (CHAIN, 1e4 * LAST, np.eye(2)),
    "dear input": (CHAIN, 1e-6 * LAST, np.eye(2)),
    "indefinite weight": (np.array([[-2, 1], [0, -3.0]]), LAST, np.diag([1, -0.5])),
}


@both_precisions
@pytest.mark.parametrize("name", HARD)
def test_hard_equations(solve, name, single):
    K = reference(*HARD[name])[0]
    for answer in solve(HARD[name], HARD[name], single=single):
        # The error bound grows with the spread of the poles, which is 1e4 here.
        assert answer.status == (INACCURATE if single and name == "stiff actuator" else OK)
        assert_allclose(answer.K, K, rtol=1e-3 if single else 1e-7, atol=1e-7 * abs(K).max())


@both_precisions
def test_a_stable_plant_with_no_weight_gets_no_gain(solve, single):
    (answer,) = solve((-np.eye(2) + CHAIN, LAST, np.zeros((2, 2))), single=single)
    assert answer.status == OK and not answer.K.any()


@pytest.mark.parametrize("rate", [1e3, 1e9, 1e13])
def test_a_penalty_row_hides_nothing(solve, rate):
    a = np.array([1, -rate])
    (answer,) = solve((np.diag(a), np.eye(2), np.eye(2)))
    assert answer.status == OK
    assert_allclose(np.diag(answer.X), [1 + 2**0.5, 1 / (rate + np.hypot(rate, 1))], rtol=1e-7)


@both_precisions
@pytest.mark.parametrize("period", [0, 0.1])
@pytest.mark.parametrize("hidden", [[[0.0]], [[0, 2], [-2, 0.0]]])
@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_mode_on_the_axis_that_costs_nothing_is_named(solve, single, period, hidden, is_rotated):
    A, n = scipy.linalg.block_diag(hidden, 1.0), len(hidden) + 1
    A[0, -1], last = 1, np.eye(n)[-1:]
    T = np.linalg.qr(random_equation(n, 0)[0])[0] if is_rotated else np.eye(n)
    near, exact = (
        (T.T @ M @ T, T.T @ np.ones((n, 1)), T.T @ last.T @ last @ T)
        for M in (A - np.eye(n) / 9, A)
    )
    answers = solve(exact, near, exact, single=single, period=period)
    assert [answer.status for answer in answers] == [MARGINAL, OK, MARGINAL]
    K = reference([[1]], [[1]], [[1]], period=period)[0] * last @ T
    assert_allclose(answers[2].K, K, atol=1e-3 if single else 1e-7)


@both_precisions
@pytest.mark.parametrize("period", [0, 0.1])
@pytest.mark.parametrize(
    ("bad", "status"),
    [
        ((np.eye(2), LAST, np.eye(2)), FAILED),  # Not stabilisable.
        ((np.diag([1.0, -1]), LAST, np.diag([0, 1.0])), FAILED),  # Nor does the cost see that.
        ((np.diag([0.0, -1]), LAST, np.eye(2)), FAILED),  # A constant disturbance.
        ((CHAIN, 0 * LAST, np.eye(2)), FAILED),
        ((-np.eye(2), LAST, np.diag([1, -9.0])), FAILED),  # No real solution.
        ((CHAIN * np.nan, LAST, np.eye(2)), BAD_INPUT),
        ((CHAIN, [[0], [np.inf]], np.eye(2)), BAD_INPUT),
        ((CHAIN, LAST, np.eye(2), [[-1.0]]), BAD_INPUT),
    ],
)
def test_a_failure_keeps_the_gain_and_the_next_equation_recovers(
    solve, single, period, bad, status
):
    good = CHAIN, LAST, np.eye(2)
    before, failed, after = solve(good, bad, good, single=single, period=period)
    assert (before.status, failed.status, after.status) == (OK, status, OK)
    assert np.array_equal(failed.K, before.K) and np.array_equal(after.K, before.K)


def test_a_warm_start_does_not_settle_on_an_unstable_solution(solve):
    # X = 0 solves both, and stabilises only the first.
    _, answer = solve(([[-1.0]], [[1.0]], [[0.0]]), ([[1.0]], [[1.0]], [[0.0]]))
    assert answer.status == OK and answer.K.item() == pytest.approx(2)


def test_single_precision_says_when_it_is_not_enough(solve):
    equation = np.diag([1, 1.1]), np.ones((2, 1)), np.eye(2)
    assert [solve(equation, single=single)[0].status for single in (0, 1)] == [OK, INACCURATE]


def test_integrals_follow_the_trapezoidal_rule(solve):
    equation = np.array([[-1, 0], [1, 0.0]]), np.array([[1], [0.0]]), np.eye(2)
    change, B, *cost = held(*equation, np.eye(1), np.zeros((2, 1)), 0.5)
    change[1, 0], B[1] = 0.25 * (2 + change[0, 0]), 0.25 * B[0]
    (answer,) = solve(equation, period=0.5, integrals=1)
    assert_allclose(answer.K, reference(change, B, *cost, DISCRETE)[0], rtol=1e-7)


def test_a_period_that_hides_an_oscillation_fails(solve):
    equation = np.array([[0, 1], [-1, 0.0]]), LAST, np.eye(2)
    assert solve(equation, period=2 * np.pi)[0].status == FAILED


@pytest.mark.skipif(not shutil.which("nm"), reason="nm lists the symbols")
def test_two_solvers_share_a_file_and_call_no_double_routine(cc):
    text = "".join(
        "".join(riccati_source(name, n, 1, single=True))
        + f"int {name}({name}_solver *s, float *M) "
        + f"{{ return {name}_held(s, M, M, M, M, M, 1, 0, M, M); }}\n"
        for name, n in (("first", 2), ("second", 3))
    )
    listing = subprocess.check_output(["nm", cc(text, "-c -fno-stack-protector")], text=True)
    symbols = {(kind, name.lstrip("_")) for kind, name in re.findall(r" (\w) (\S+)", listing)}
    assert {name for kind, name in symbols if kind not in "trU"} == {"first", "second"}
    called = {name for kind, name in symbols if kind == "U"} - {"memcpy", "memset"}
    assert called <= {"expf", "logf", "sqrtf", "frexpf", "ldexpf", "fabsf"}
