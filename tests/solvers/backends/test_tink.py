import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.problems import allen_cahn_test, banded_test, line_search_test, tridiagonal
from solvers.backends.tink.newton_kleinman import step_length
from solvers.backends.tink.solver import TinkSolver
from solvers.equation.equation import Equation
from solvers.matrices.banded import BandedMatrix
from solvers.support.errors import RiccatiError, StructureError

N = 200
# A chain of masses and springs with a force on each: F is singular, and cI does not stabilise.
FORCES = sp.kron(sp.eye_array(N // 2), [[0, 0], [0, 1]])
CHAIN = sp.kron(sp.eye_array(N // 2), [[0, 1], [0, 0]]) + sp.kron(
    tridiagonal(N // 2, 1, -2, 1), [[0, 0], [1, 0]]
)


@pytest.mark.parametrize(
    ("problem", "inner_solver"),
    [
        (banded_test(N), "cg"),
        (banded_test(N, 1000), "gmres"),
        (line_search_test(N), "gmres"),
        (allen_cahn_test(N, 3), "cg"),
        ((tridiagonal(N, 3, 2, -1), tridiagonal(N, 0.45, 1, 0.45), 1.0), "gmres"),
        ((CHAIN, FORCES, 1.0), "gmres"),
        ((CHAIN, FORCES, sp.eye_array(N) - FORCES), "gmres"),
    ],
    ids=["F = I", "graded F", "banded F", "unstable", "advection", "chain", "semidefinite Q"],
)
def test_solves(problem, inner_solver, assert_solves):
    solution = TinkSolver(tol=1e-10).solve(Equation(*problem))
    assert_solves(problem, solution, 1e-10)
    assert solution.stats["inner_solver"] == inner_solver
    assert solution.stats["bandwidth"] < N / 2


def test_each_line_search_setting_takes_its_own_path(assert_solves):
    """From a stabilising guess that is far too small, the full Newton step overshoots."""
    problem, steps = line_search_test(N), {}
    for setting in ("never", "first", "every"):
        solution = TinkSolver(line_search=setting).solve(Equation(*problem), guess=0.01)
        assert_solves(problem, solution)
        steps[setting] = solution.stats["iterations"]
    assert steps["every"] <= steps["first"] < steps["never"]


def test_the_step_length_minimises_the_residual():
    R, L, V = np.random.default_rng(0).normal(size=(3, 50)) * [[1], [0.1], [3]]
    lengths = np.linspace(0, 1, 10001)[:, None]
    sizes = np.linalg.norm((1 - lengths) * R + lengths * L - lengths**2 * V, axis=1)
    found = step_length(*map(BandedMatrix.from_diagonal, (R, L, V)))
    assert found == pytest.approx(lengths[sizes.argmin(), 0], abs=1e-4)


def test_truncation_narrows_the_band(assert_solves):
    problem = banded_test(N)
    cut, whole = (TinkSolver(truncate=flag).solve(Equation(*problem)) for flag in (True, False))
    assert_solves(problem, whole)
    assert cut.stats["bandwidth"] < whole.stats["bandwidth"]


def test_a_warm_start_takes_fewer_steps():
    cold = TinkSolver().solve(Equation(*allen_cahn_test(N, 3)))
    warm = TinkSolver().solve(Equation(*allen_cahn_test(N, 3, scale=0.999)), cold)
    assert warm.stats["iterations"] < cold.stats["iterations"]


def test_a_swelling_band_is_given_up_before_it_is_built(peak_bytes):
    def attempt():
        with pytest.raises(StructureError, match=r"max_bandwidth = 256.*'hss'"):
            TinkSolver().solve(Equation(*allen_cahn_test(2000, 1)))

    assert peak_bytes(attempt) < 8 * 2000**2


def test_the_limits_are_the_users():
    equation = Equation(*banded_test(N))
    with pytest.raises(StructureError, match="max_bandwidth = 8"):
        TinkSolver(max_bandwidth=8).solve(equation)
    with pytest.raises(RiccatiError, match="in 2 Newton steps"):
        TinkSolver(max_iterations=2).solve(equation)
