"""`auto` goes on when a product fails, stops when a mode is named, and renumbers the states."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sdre
from benchmarks.problems import tridiagonal
from solvers.backends.dense.solver import DenseSolver
from solvers.backends.projection.solver import ProjectedX, ProjectionSolver
from solvers.base import CostEstimate
from solvers.matrices.convert import bandwidth_of
from solvers.transforms.reordering import find_reordering, reordering_step

N = 80
FLOW = sp.csr_array(tridiagonal(N, 30.0, -40.0, 10.0))
Y = np.sin(np.arange(N) / 9)


def gain(A, B, Q=None):
    A, B = A.toarray(), B.toarray() if sp.issparse(B) else B
    Q = np.eye(len(A)) if Q is None else Q
    return B.T @ scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))


@pytest.fixture
def stalls(monkeypatch):
    """Make `projection` the first choice. Its products raise the error that the list holds."""
    errors, apply = [sdre.RiccatiError("projection stalled; try harder")], ProjectedX._apply

    def failing(self, block):
        if errors:
            raise errors[0]
        return apply(self, block)

    monkeypatch.setattr(ProjectionSolver, "least_seconds", (0.0, 0.0))
    monkeypatch.setattr(ProjectionSolver, "_estimate", lambda *_: CostEstimate(0.0, "it is first"))
    monkeypatch.setattr(ProjectedX, "_apply", failing)
    return errors


@pytest.mark.parametrize("inputs", [2, N])
@pytest.mark.parametrize("use", ["X", "K", "K.T", "loosened", "pickled"])
def test_the_next_backend_takes_over_in_a_product(stalls, use, inputs):
    B = np.eye(N, inputs)
    solution, K = sdre.solve_care(FLOW, sp.csr_array(B), 1.0), gain(FLOW, B)
    if use == "pickled":
        assert inputs < N or solution.K.shape == (N, N)
        solution = pickle.loads(pickle.dumps(solution))
    copy = solution.with_state(solution.state)
    assert solution.solver == "projection"
    if use == "K.T":
        assert solution.K.T @ Y[:inputs] == pytest.approx(K.T @ Y[:inputs])
    else:
        X = solution.X.loosened(0.1) if use == "loosened" else solution.X
        assert (solution.K @ Y if use == "K" else B.T @ (X @ Y)) == pytest.approx(K @ Y)
    for each in (solution, copy):
        assert each.solver == "dense" and each.residual < 1e-10
        assert each.stats["reason"].endswith("after: projection stalled")


@pytest.mark.parametrize("is_pickled", [False, True])
def test_the_next_backend_is_named_with_a_singular_E_too(stalls, is_pickled):
    """The last state is algebraic, and zero."""
    A, E = sp.block_diag([FLOW, [[-1.0]]]), sp.diags_array(np.append(np.ones(N), 0))
    solution = sdre.solve_care(A, np.eye(N + 1, 2), 1.0, E=E)
    solution = pickle.loads(pickle.dumps(solution)) if is_pickled else solution
    assert solution.solver == "projection"
    assert solution.K @ np.append(Y, 0) == pytest.approx(gain(FLOW, np.eye(N, 2)) @ Y)
    assert solution.solver == "dense" and "projection stalled" in solution.stats["reason"]


def test_a_loop_goes_on_and_keeps_the_new_backend(stalls):
    class Plant(sdre.Model):
        B, Q, R = np.eye(N, 2), 1.0, 1.0

        def A(self, y):
            return FLOW - sp.diags_array(y**2)

    control, stall = sdre.Controller(Plant()), stalls.pop()
    for size, solver in ((1.0, "projection"), (0.9, "dense"), (0.8, "dense")):
        y = size * Y
        assert control(y) == pytest.approx(-gain(Plant().A(y), Plant.B) @ y, rel=1e-6)
        assert control.solution.solver == solver
        stalls[:] = [stall] if solver == "projection" else []
    assert control.solution.stats["reason"].count("projection stalled") == 1


def test_a_named_backend_does_not_fall_back(stalls):
    with pytest.raises(sdre.RiccatiError, match="try harder"):
        sdre.solve_care(FLOW, 1.0, 1.0, solver="projection").X @ Y


def test_the_last_refusal_is_raised_by_every_product(stalls, monkeypatch):
    tries = []

    def refuse(*arguments):
        tries.append(arguments)
        raise sdre.RiccatiError("not stabilisable; add an input", 2.0)

    monkeypatch.setattr(DenseSolver, "_solve", refuse)
    solution = sdre.solve_care(FLOW, 1.0, 1.0)
    for _ in range(2):
        with pytest.raises(sdre.RiccatiError, match="add an input") as caught:
            solution.X @ Y
        assert caught.value.eigenvalue == 2 and len(tries) == 1


def test_a_checked_mode_is_not_confirmed_at_length(monkeypatch):
    n = 1500
    x = np.arange(1, n + 1) / (n + 1)
    rod = tridiagonal(n, 1, -2, 1) * (n + 1) ** 2 + 12 * sp.eye_array(n)
    monkeypatch.setattr(DenseSolver, "_solve", lambda *_: pytest.fail("dense was tried"))
    with pytest.raises(sdre.RiccatiError, match="not stabilisable") as caught:
        sdre.solve_care(rod, np.sin(2 * np.pi * x), C=x)
    assert caught.value.eigenvalue == pytest.approx(12 - np.pi**2, rel=1e-4)


def banded_in_disguise(kind, n):
    A = sp.csr_array(tridiagonal(n, 0.6, -0.5, 0.2))
    if kind == "ring":
        return sp.csr_array(A + 0.6 * sp.eye_array(n, k=n - 1) + 0.2 * sp.eye_array(n, k=1 - n))
    if kind == "fields":
        half, eye = A[: n // 2, : n // 2], sp.eye_array(n // 2)
        return sp.block_array([[half, -eye], [0.3 * eye, -0.2 * eye]], format="csr")
    order = np.random.default_rng(0).permutation(n)
    return A[order][:, order]


@pytest.mark.parametrize(
    ("kind", "speed", "backend"),
    [("shuffled", 1, "tink"), ("ring", 1, "tink"), ("fields", 1, "tink"), ("shuffled", 99, "hss")],
)
def test_a_band_is_found_in_another_numbering(kind, speed, backend, assert_solves):
    n = 400
    weights = sp.diags_array(np.linspace(1, 2, n))
    A = speed * banded_in_disguise(kind, n)
    equation = sdre.Equation(A, B=1.0, Q=weights)
    equation.products = 1000
    first = sdre.AutoSolver().solve(equation)
    second = sdre.AutoSolver().solve(equation.with_A(1.001 * A), first)
    for matrix, solution in ((A, first), (1.001 * A, second)):
        assert solution.solver == backend and "renumbered" in solution.stats["reason"]
        assert_solves((matrix, 1.0, weights), solution)
    if backend == "tink":
        assert second.stats["iterations"] < first.stats["iterations"]
    y = np.cos(np.arange(n))
    assert pickle.loads(pickle.dumps(first)).K @ y == pytest.approx(first.X @ y)


def test_a_guess_in_another_numbering_does_no_harm(assert_solves):
    solution = None
    for kind in ("shuffled", "ring", "fields"):
        A = banded_in_disguise(kind, 300)
        solution = sdre.solve_care(A, 1.0, 1.0, guess=solution)
        assert solution.solver == "tink"
        assert_solves((A, 1.0, 1.0), solution)


def test_renumbering_forms_no_square_array():
    n = 6000
    A = banded_in_disguise("shuffled", n)
    tracemalloc.start()
    solution = sdre.solve_care(A, 1.0, 1.0, 0.1)
    solution.K @ np.ones(n)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.solver == "tink" and peak < 8 * n * n / 4


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(30, 60), min_size=1, max_size=3), st.integers(0, 99), st.booleans())
def test_shuffled_chains_get_their_band_back(lengths, seed, has_own_inputs):
    rng, n = np.random.default_rng(seed), sum(lengths)
    order = rng.permutation(n)
    A, E = (
        sp.block_diag([tridiagonal(k, *row) for k in lengths], "csr")[order][:, order]
        for row in ((1, -2, 0), (1, 4, 1))
    )
    B = sp.diags_array(rng.uniform(1, 2, n)) if has_own_inputs else sp.eye_array(n, 3)
    equation = sdre.Equation(A, B=B, C=np.eye(2, n), E=E, S=0.1 * B)
    found = find_reordering(equation, None)
    new = reordering_step(equation, found).equation
    assert bandwidth_of(new.A) == bandwidth_of(new.E) == 1
    X, y = np.diag(rng.uniform(1, 2, n)), rng.standard_normal(n)
    u = new.coefficients.apply_gain(X[found.order][:, found.order], y[found.order])
    assert np.sort(u) == pytest.approx(np.sort(B.T @ (X @ (E @ y) + 0.1 * y)))
