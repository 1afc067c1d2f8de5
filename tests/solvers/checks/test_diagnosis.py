"""A mode is named only if the plant has it, and each remedy that a refusal gives works."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import sdre
from benchmarks.problems import tridiagonal
from benchmarks.sparse_plants import elastic_rod
from solvers.checks.diagnosis import diagnose
from solvers.checks.hautus import require_solvable
from solvers.transforms.standard_form import standard_form

SIDE = 15
LINE = tridiagonal(SIDE, 1, -2, 1) * (SIDE + 1) ** 2
SQUARE = sp.csr_array(sp.kronsum(LINE, LINE) + 60 * sp.eye_array(SIDE**2))
HEATERS = np.eye(SIDE**2)[:, [4 * SIDE + 8, 2 * SIDE + 3]]


def beam(count, damping):
    """Hinged at both ends, with the energy as its cost, and a force that misses the odd modes."""
    curvature, identity = tridiagonal(count, -1, 2, -1) * (count + 1) ** 2, sp.eye_array(count)
    K = curvature @ curvature
    A = sp.block_array([[None, identity], [-K, -damping * K]], format="csr")
    return {"A": A, "B": np.repeat([0.0, 1.0], count), "Q": sp.block_diag([K, identity], "csr")}


@pytest.mark.parametrize("solver", ["projection", "low_rank"])
def test_one_heater_cannot_control_a_double_eigenvalue_but_two_can(solver):
    rates = np.linalg.eigvalsh(LINE.toarray())
    with pytest.raises(sdre.RiccatiError, match=r"not stabilisable.*add an input") as caught:
        sdre.solve_care(SQUARE, HEATERS[:, 0], C=HEATERS.T, solver=solver)
    assert caught.value.eigenvalue == pytest.approx(60 + rates[-1] + rates[-2])
    K = sdre.solve_care(SQUARE, HEATERS, C=HEATERS.T, solver=solver).K
    assert np.linalg.eigvals(SQUARE - HEATERS @ K).real.max() < 0


@pytest.mark.parametrize("matrices", [elastic_rod(6000), beam(301, 1e-3), beam(5001, 1e-3)])
def test_no_guess_finds_a_fault_in_a_stable_structure(matrices):
    guesses = [0.0, 1e-14, np.pi * 1j, np.pi**2 * 1j, 4 * np.pi**2 * 1j]
    equation = sdre.Equation(**matrices)
    require_solvable(equation, guesses, guesses)
    # The same guesses do find one that is there.
    A = sp.block_diag([equation.A, [[1e4]]], "csr")
    E = None if equation.E is None else sp.block_diag([equation.E, [[1.0]]], "csr")
    with pytest.raises(sdre.RiccatiError, match="eigenvalue 10000"):
        require_solvable(sdre.Equation(A, B=np.r_[equation.B[:, 0], 0], Q=1, E=E), [1e4], [])


def test_the_dense_diagnosis_does_not_blame_a_stiff_stable_beam():
    A, F, Q = sdre.Equation(**beam(61, 1e-2)).toarrays()
    last = sdre.RiccatiError("the method failed")
    assert diagnose(A, F, Q, last) is last


@pytest.mark.parametrize("solver", ["projection", "low_rank"])
def test_an_unobservable_mean_is_named_and_a_weight_mends_it(solver):
    A = sp.csr_array(sp.csgraph.laplacian(tridiagonal(200, -400, 0, -400)))
    ends = np.eye(200)[[0, -1]]
    with pytest.raises(sdre.RiccatiError, match=r"not detectable.*weight in Q") as caught:
        sdre.solve_care(A, ends[0], C=ends[0] - ends[1], solver=solver)
    assert caught.value.eigenvalue == 0
    K = sdre.solve_care(A, ends[0], C=ends, solver=solver).K
    assert np.linalg.eigvals(A - np.outer(ends[0], K)).real.max() < -1e-3


def test_more_iterations_are_advised_only_where_they_ran_out():
    problem = {"A": SQUARE, "B": HEATERS, "C": HEATERS.T}
    with pytest.raises(sdre.RiccatiError, match="raise max_iterations"):
        sdre.solve_care(**problem, solver=sdre.LowRankSolver(max_iterations=3))
    # With a negative weight there is no solution, though every mode is controllable.
    with pytest.raises(sdre.RiccatiError) as caught:
        Q = -1e6 * HEATERS @ HEATERS.T
        sdre.solve_care(SQUARE, HEATERS, Q, solver=sdre.LowRankSolver(max_iterations=5000))
    assert "max_iterations" not in str(caught.value)
    assert "stabilisable" not in str(caught.value)


def test_a_mode_that_turns_unstable_along_a_trajectory_is_found():
    """The state is symmetric, so no product excites the antisymmetric mode."""
    size, solver, solution = 101, sdre.ProjectionSolver(), None
    rod, identity = tridiagonal(size, 1, -2, 1) * (size + 1) ** 2, sp.eye_array(size)
    equation = sdre.Equation(rod, B=30 * np.eye(size)[size // 2], Q=1.0)
    for growth in range(30, 40):
        solution = solver.solve(equation.with_A(rod + growth * identity), solution)
        solution.X @ np.ones(size)
    with pytest.raises(sdre.RiccatiError, match="not stabilisable") as caught:
        solver.solve(equation.with_A(rod + 40 * identity), solution)
    assert caught.value.eigenvalue == pytest.approx(40 - 4 * np.pi**2, abs=0.02)


def test_a_penalty_in_a_stiffness_matrix_is_not_taken_for_a_mode():
    matrices = elastic_rod(100, "I")
    A = matrices["A"].toarray()
    A[50, [0, 50]] = -1e30, -1e28
    A, F, Q = standard_form(sdre.Equation(**matrices | {"A": A})).toarrays()
    assert diagnose(A, F, Q, None).eigenvalue is None


@pytest.mark.parametrize("size", [3, 4, 13])
def test_a_boundary_input_through_a_penalty_is_refused_with_a_remedy_that_works(size):
    A, B = tridiagonal(size, 9.0, -18.0, 9.0).toarray(), 1e30 * np.eye(size, 1)
    A[0, 0] = A[-1, -1] = -1e30
    order, inner = np.random.default_rng(0).permutation(size), slice(1, -1)
    shuffled = np.ix_(order, order)
    with pytest.raises(sdre.RiccatiError, match=r"rows of A differ.* as a constraint") as refusal:
        sdre.solve_care(A[shuffled], B[order], 1.0, solver="dense")
    assert refusal.value.eigenvalue is None

    E = np.diag(1.0 * (A.diagonal() > -1e30))
    K = sdre.solve_care(A[shuffled], B[order], 1.0, E=E[shuffled], solver="dense").K
    # The boundary value is the input, so its weight adds to R.
    X = scipy.linalg.solve_continuous_are(A[inner, inner], A[inner, :1], np.eye(size - 2), 2.0)
    assert K[0, order.argsort()][inner] == pytest.approx(A[inner, 0] @ X / 2)


@pytest.mark.filterwarnings("ignore:K holds position 0 by a penalty")
@pytest.mark.parametrize("damping", [0.1, 20.0])
@pytest.mark.parametrize(("positions", "held"), [(2, 1), (3, 2), (8, 1)])
def test_a_penalty_spring_makes_no_stable_mode_unstabilisable(positions, held, damping):
    K = tridiagonal(positions, -100.0, 200.0, -100.0).toarray()
    K[range(held), range(held)] = 1e30
    model = sdre.SecondOrderModel(1.0, damping, K, np.eye(positions)[-1], 1.0)
    with pytest.raises(sdre.RiccatiError, match="rows of A differ in size"):
        sdre.Controller(model)(np.ones(2 * positions))


def test_a_rigid_body_mode_is_named():
    K, identity = sp.csgraph.laplacian(tridiagonal(100, 1e4, 0, 1e4)), sp.eye_array(100)
    A = sp.block_array([[None, identity], [-K, -0.01 * K]], format="csr")
    forces, energy = np.eye(200)[[110, 160]], sp.block_diag([K, identity], "csr")
    with pytest.raises(sdre.RiccatiError, match=r"not stabilisable.* eigenvalue 0,"):
        sdre.solve_care(A, forces[0] - forces[1], 1.0, solver="projection")
    with pytest.raises(sdre.RiccatiError, match=r"eigenvalue 0 .* not detectable"):
        sdre.solve_care(A, forces[0], energy, solver="projection")
