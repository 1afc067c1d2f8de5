import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from benchmarks.problems import tridiagonal
from solvers.equation.actuation import Actuation
from solvers.matrices.hss import HSSMatrix
from solvers.registry import solve_care
from solvers.support.errors import InputError, RiccatiError

A = [[0, 1], [0, 0]]
# The double integrator with Q = I and R = 1.
X = [[np.sqrt(3), 1], [1, np.sqrt(3)]]


@pytest.mark.parametrize(
    "arguments",
    [
        (A, [0, 1], 1, 1),
        (A, [[0], [1]], [[1, 0], [0, 1]]),
        (np.array(A, dtype=np.uint8), np.array([False, True]), np.eye(2, dtype="f4"), [1]),
        (sp.csc_matrix(A), sp.coo_array([0, 2]), sp.eye(2), [[4]]),
        (A, (0, 1), [[1, 1e-16], [-1e-16, 1]], np.array(1)),
    ],
)
def test_accepted_forms(arguments):
    assert_allclose(solve_care(*arguments).X, X, rtol=1e-12)


def test_repeated_sparse_entries_add_up_and_stay_as_they_were():
    repeated = sp.csr_array(([0.5, 0.5], [1, 1], [0, 2, 2]), shape=(2, 2))
    assert_allclose(solve_care(repeated, [0, 1], 1, solver="tink").X.toarray(), X, rtol=1e-8)
    assert repeated.nnz == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2]]}, "A must be a non-empty square"),
        ({"A": np.zeros((0, 0))}, "non-empty"),
        ({"A": [[1, 2], [3]]}, "equal length"),
        ({"A": [["1", "2"], ["3", "4"]]}, "not text"),
        ({"A": 1j * np.eye(2)}, "complex"),
        ({"A": sp.csr_array([[np.inf, 0], [0, 1]])}, "NaN or infinity"),
        ({"B": [1, 2, 3]}, "B must have 2 rows"),
        ({"Q": [1, 2]}, "numpy.diag"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": None}, "Q is missing"),
        ({"R": np.eye(2)}, "R must have 1 rows"),
        ({"F": 1}, "either B and R, or F"),
        ({"solver": "dens"}, "did you mean 'dense'"),
        ({"tol": 0}, "tol must be"),
        ({"guess": np.eye(3)}, "guess must have 2 rows"),
    ],
)
def test_malformed_input(change, message):
    with pytest.raises(InputError, match=message):
        solve_care(**{"A": A, "B": [0, 1], "Q": 1, "R": 1, **change})


@pytest.mark.parametrize(
    ("R", "message"), [(0, "singular"), (np.ones((2, 2)), "singular"), ([[1, 2], [2, 1]], "-1")]
)
def test_R_must_be_definite(R, message):
    with pytest.raises(RiccatiError, match=f"R is .*{message}"):
        solve_care(A, 1, 1, R)


def test_a_size_beyond_memory_is_refused():
    with pytest.raises(InputError, match="GB of memory"):
        solve_care(sp.eye_array(10**6), 1, 1, solver="dense")


N = 90
RANDOM = np.random.default_rng(0).standard_normal((N, N))
MASS = tridiagonal(N, 1, 4, 1)


@pytest.mark.parametrize(
    ("B", "R"),
    [
        (2.0, 0.5),
        (MASS, sp.diags_array(1.0 + np.arange(N))),
        (1.0, MASS),
        (HSSMatrix.from_sparse(MASS, leaf_size=9), HSSMatrix.from_sparse(MASS)),
        (RANDOM[:, :2], [[2, 1], [1, 1e6]]),
        (sp.csr_array(RANDOM[:, :1]), 3.0),
        (RANDOM, MASS.toarray()),
    ],
)
def test_the_quadratic_term_and_the_gain(B, R):
    actuation, identity = Actuation(B, R, N), np.eye(N)
    B = actuation.B @ np.eye(actuation.inputs)
    gain = scipy.linalg.solve(actuation.R @ np.eye(actuation.inputs), B.T)
    assert_allclose(actuation.gain(identity), gain, atol=1e-12)
    assert_allclose(actuation.gain(identity[3]), gain[:, 3], atol=1e-12)
    assert_allclose(actuation.F @ identity, B @ gain, atol=1e-11)
