"""Each way of writing a solver that a release allowed keeps its guarantees."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import sdre
from solvers import base

RNG = np.random.default_rng(0)
A, B, S = (RNG.standard_normal((4, m)) for m in (4, 2, 2))
E, S = np.eye(4) + RNG.standard_normal((4, 4)) / 5, S / 9
X = scipy.linalg.solve_continuous_are(A, B, np.eye(4), np.eye(2), E, S, balanced=False)
K = B.T @ X @ E + S.T
# The same plant, with a fifth state that a penalty holds.
PENALISED = {
    "A": scipy.linalg.block_diag(A, -1e30),
    "B": np.pad(B, ((0, 1), (0, 0))),
    "Q": 1.0,
    "E": scipy.linalg.block_diag(E, 1.0),
    "S": np.pad(S, ((0, 1), (0, 0))),
}


def by_scipy(equation):
    assert (equation.size, equation.E, equation.S) == (4, None, None)
    A, _, Q = equation.toarrays()
    return scipy.linalg.solve_continuous_are(A, equation.B, Q, np.eye(2))


class OwnHook:
    def _solve(self, equation, guess):
        return by_scipy(equation)


class OwnSolve:
    def solve(self, equation, guess=None):
        return sdre.Solution(by_scipy(equation), 0.0, "mine", {})


class WrapsSolve:
    def solve(self, equation, guess=None):
        by_scipy(equation)
        return super().solve(equation, guess)


KINDS = [
    *((OwnHook, parent) for parent in (sdre.Solver, sdre.DenseSolver, sdre.ProjectionSolver)),
    *((OwnSolve, parent) for parent in (sdre.Solver, sdre.AutoSolver, sdre.LowRankSolver)),
    *((WrapsSolve, parent) for parent in (sdre.AutoSolver, sdre.DenseSolver, sdre.LowRankSolver)),
]


@pytest.mark.parametrize("parents", KINDS, ids=lambda pair: "-".join(c.__name__ for c in pair))
def test_a_solver_is_spared_E_S_and_penalties(parents):
    solver, y = type("Mine", parents, {})(), np.array([1.0, 2, 3, 4, 0])
    first = sdre.solve_care(**PENALISED, solver=solver)
    for solution in (first, sdre.solve_care(**PENALISED, solver=solver, guess=first)):
        assert_allclose(solution.K @ y, K @ y[:4], rtol=1e-6)
    control = sdre.Controller(sdre.LinearModel(**PENALISED), solver)
    assert_allclose(control(y), -K @ y[:4], rtol=1e-6)


def test_an_observer_is_designed_without_E_too():
    class Mine(sdre.Solver):
        def solve(self, equation, guess=None):
            return sdre.solve_care(equation.A, equation.B, equation.Q, equation.R)

    model, y = sdre.LinearModel(A, B, 1.0, E=E), np.ones(4)
    options = {"observer": sdre.Observer(B.T, 1, 1), "samples": 3, "uncontrolled": False}
    mine, ours = (sdre.simulate(model, y, 0.1, s, **options) for s in (Mine(), "dense"))
    assert_allclose(mine.estimate, ours.estimate, atol=1e-6)


def test_a_solver_that_says_so_is_given_E_and_S():
    class Mine(sdre.DenseSolver):
        takes_E = takes_S = True

        def _solve(self, equation, guess):
            assert equation.E is E and equation.S is S
            return X

    assert_allclose(sdre.solve_care(A, B, 1.0, E=E, S=S, solver=Mine()).K, K)


def test_an_estimate_is_of_the_equation_that_would_be_solved():
    class Mine(OwnHook, sdre.Solver):
        def _estimate(self, equation):
            return base.Estimate(equation.size, "standard" if equation.E is None else "descriptor")

    assert Mine().estimate(sdre.Equation(**PENALISED)) == (4, "standard")


@pytest.mark.parametrize("method", ["solve", "_solve"])
def test_a_solver_gets_its_own_memo_back(method):
    def solve(self, equation, guess=None):
        count = 1 if guess is None else guess.memo + 1
        if method == "solve":
            return sdre.Solution(by_scipy(equation), 0.0, "mine", {"count": count}, count)
        return base.Checked(by_scipy(equation), 0.0, {"count": count}, count)

    solver, solution = type("Mine", (sdre.Solver,), {method: solve})(), None
    for _ in range(3):
        solution = sdre.solve_care(**PENALISED, solver=solver, guess=solution)
    assert solution.stats["count"] == 3


@pytest.mark.parametrize("name", ["dense", "tink", "hss", "matrix_free", "low_rank", "projection"])
def test_a_state_is_not_applied_to_other_weights(name):
    A, identity = np.eye(6, k=1) - 3 * np.eye(6) + np.eye(6, k=-1), np.eye(6)
    first = sdre.solve_care(A, 1.0, 1.0, E=2.0, solver=name)
    solution = sdre.solve_care(A, 2.0, 3.0, E=4.0, solver=name, guess=first)
    X = scipy.linalg.solve_continuous_are(A, 2 * identity, 3 * identity, identity, 4 * identity)
    assert_allclose(solution.X @ identity, X, atol=1e-8)


def test_a_pickled_solution_serves_as_a_guess():
    stored = pickle.loads(pickle.dumps(sdre.solve_care(A, B, 1.0, E=E, S=S)))
    assert_allclose(stored.K, K, rtol=1e-7)
    assert_allclose(sdre.solve_care(A, B, 1.0, E=E, S=S, guess=stored).K, K, rtol=1e-7)
