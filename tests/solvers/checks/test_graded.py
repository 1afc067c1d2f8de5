import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import sdre
from benchmarks.problems import tridiagonal

N = 96
PLACE = np.linspace(0, 1, N)
HEAT, SOFT = tridiagonal(N, 30, -60.5, 30), tridiagonal(N, 0.3, -2.5, 0.3)
WEIGHTS = {
    "smooth": 10 ** (12 * PLACE - 6),
    "step": np.where(PLACE < 0.5, 1e8, 1.0),
    "spike": np.where(np.arange(N) == 30, 1e10, 1.0),
}
SOLVERS = {
    "hss": sdre.HSSSolver(leaf_size=24),
    "dissection": sdre.DissectionSolver(leaf_size=24),
    "tink": sdre.TinkSolver(),
    "matrix_free": sdre.MatrixFreeSolver(),
    "projection": sdre.ProjectionSolver(),
}


def solved(name, A, q, r=1.0, guess=None):
    """The solution, the worst relative error of an entry of X·1, and the warnings."""
    q, r = q * np.ones(N), r * np.ones(N)
    X = scipy.linalg.solve_continuous_are(A.toarray(), np.eye(N), np.diag(q), np.diag(r))
    equation = sdre.Equation(A, B=1.0, Q=sp.diags_array(q), R=sp.diags_array(r))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = SOLVERS[name].solve(equation, guess)
    error = abs((solution.X @ np.ones(N)) / X.sum(axis=1) - 1).max()
    return solution, error, [str(each.message) for each in caught]


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("name", ["hss", "matrix_free", "projection"])
def test_small_entries_are_right_or_warned_of_with_their_error(name, weights):
    solution, error, said = solved(name, HEAT, WEIGHTS[weights])
    assert error < 1e-6 or any("small entries of Xy" in text for text in said)
    assert error < max(1e-6, 3 * solution.stats["row_error"])


@pytest.mark.parametrize("name", ["dissection", "tink"])
@pytest.mark.parametrize("weights", ["step", "spike"])
def test_the_same_holds_where_the_large_weights_are_ordinary(name, weights):
    q = WEIGHTS[weights] / WEIGHTS[weights].max()
    solution, error, said = solved(name, SOFT if name == "tink" else HEAT, q)
    assert error < 1e-6 or any("small entries of Xy" in text for text in said)
    assert error < max(1e-6, 3 * solution.stats["row_error"])


@pytest.mark.parametrize("name", ["hss", "dissection"])
def test_weights_over_six_decades_are_right_in_silence_even_from_a_guess(name):
    q = 10 ** (-6 * PLACE)
    first, error, said = solved(name, HEAT, q)
    assert error < 1e-7 and not said
    moved = HEAT + sp.diags_array(1e-5 * (PLACE > 0.8))
    _, error, said = solved(name, moved, q, guess=first)
    assert error < 1e-7 and not said


@pytest.mark.parametrize("weights", ["smooth", "step"])
@pytest.mark.parametrize("name", ["hss", "projection"])
def test_a_graded_R_with_an_even_Q_needs_no_check_of_the_rows(name, weights):
    solution, error, said = solved(name, HEAT, 1.0, WEIGHTS[weights])
    assert error < 1e-6 and not said and "row_error" not in solution.stats
