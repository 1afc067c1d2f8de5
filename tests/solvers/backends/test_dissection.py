import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.spatial import Delaunay

from benchmarks.problems import allen_cahn_test, laplacian_test, tridiagonal
from solvers.backends.dissection.separator import separate
from solvers.backends.dissection.solver import DissectionSolver
from solvers.equation.equation import Equation
from solvers.support.errors import StructureError


def grid(rows, columns, wind=0.0):
    lines = tridiagonal(rows, 1 + wind, -2, 1 - wind), tridiagonal(columns, 1, -2, 1)
    return sp.csr_array(sp.kronsum(*lines))


def l_shape(side):
    side = round(side * (4 / 3) ** 0.5)
    kept = np.flatnonzero(np.indices((side, side)).min(axis=0) < side / 2)
    return grid(side, side)[kept][:, kept]


def mesh(side):
    corners = Delaunay(np.random.default_rng(0).random((side**2, 2))).simplices
    edges = sp.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel())))
    edges = sp.csr_array((edges + edges.T) > 0, dtype=float) / 2
    return edges - sp.diags_array(edges.sum(axis=0))


def shuffled(side):
    order = np.random.default_rng(0).permutation(side**2)
    return grid(side, side)[order][:, order]


DOMAINS = {
    "rectangle": lambda side: grid(side // 2, 2 * side),
    "L-shape": l_shape,
    "mesh": mesh,
    "shuffled": shuffled,
    "disconnected": lambda side: sp.block_diag(
        [grid(side, side * 4 // 5), grid(side // 5, side - 1), -sp.eye_array(side // 5)]
    ),
    "advection": lambda side: grid(side, side, wind=0.8),
}


def problem_on(domain, side):
    """Unstable, with weights that vary from point to point."""
    A = DOMAINS[domain](side)
    f, q = np.random.default_rng(1).uniform(2, 6, (2, A.shape[0]))
    return sp.csr_array(A + sp.eye_array(len(f))), sp.diags_array(f), sp.diags_array(q)


@pytest.mark.parametrize("depth", [0, 1, None])
@pytest.mark.parametrize("domain", DOMAINS)
def test_agrees_with_scipy(domain, depth):
    A, F, Q = problem_on(domain, 10)
    expected = scipy.linalg.solve_continuous_are(
        A.toarray(), np.sqrt(F.toarray()), Q.toarray(), np.eye(A.shape[0])
    )
    solution = DissectionSolver(depth=depth, leaf_size=12).solve(Equation(A, F, Q))
    assert norm(solution.X.toarray() - expected) <= 1e-8 * norm(expected)
    if domain != "disconnected":
        assert solution.stats["depth"] >= 2 if depth is None else solution.stats["depth"] == depth


@pytest.mark.parametrize("domain", DOMAINS)
def test_meets_the_tolerance_at_2500_unknowns(domain):
    A, F, Q = problem_on(domain, 50)
    solution = DissectionSolver(tol=1e-7).solve(Equation(A, F, Q))
    X = solution.X.toarray()
    assert norm(A.T @ X + X @ A - X @ (F @ X) + Q) <= 1e-7 * norm(Q.data)
    assert solution.stats["separator"] <= 80


def test_forms_no_square_array(peak_bytes):
    equation = Equation(*laplacian_test(80))
    solver = DissectionSolver(tol=1e-6, leaf_size=200)
    assert peak_bytes(lambda: solver.solve(equation)) < 0.6 * 8 * equation.size**2


def test_a_hub_is_a_separator():
    star = sp.lil_array((50, 50))
    star[7], star[:, 7], star[7, 7] = 1, 1, 0
    assert separate(sp.csr_array(star))[2].tolist() == [7]


def test_weights_that_vanish_in_places(assert_solves):
    A, f, q = allen_cahn_test(14, 0.3, 2)
    stripes = sp.diags_array(1.0 * (np.arange(196) % 3 > 0))
    for problem in ((A, f * stripes, q), (A, f, q * stripes)):
        assert_solves(problem, DissectionSolver(leaf_size=30).solve(Equation(*problem)))


def test_the_ordering_is_reused_until_the_pattern_grows(assert_solves):
    solver, A = DissectionSolver(leaf_size=20), grid(10, 10)
    first = solver.solve(Equation(A, 1, 1))
    assert solver.solve(Equation(sp.tril(2 * A), 1, 1), first).state.backend is first.state.backend
    problem = A + sp.eye_array(100, k=97), 1, 1
    later = solver.solve(Equation(*problem), first)
    assert later.state.backend is not first.state.backend
    assert_solves(problem, later)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ((grid(5, 5), tridiagonal(25, 1, 4, 1), 1), "diagonal F"),
        ((grid(5, 5), 1, tridiagonal(25, 1, 4, 1)), "diagonal Q"),
        ((np.ones((300, 300)), 1, 1), "sparse A"),
        ((sp.random_array((2000, 2000), density=0.004, rng=0), 1, 1), "mesh-like A"),
    ],
)
def test_refusals_name_the_matrix(problem, message):
    with pytest.raises(StructureError, match=message):
        DissectionSolver().solve(Equation(*problem))
