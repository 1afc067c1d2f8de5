"""The methods that `projection` goes on to when its basis fails, and second-order plants."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm

import sdre
from benchmarks import sparse_plants as plants
from benchmarks.problems import tridiagonal
from solvers.backends.projection import workspace
from solvers.backends.projection.kleinman import GainIteration
from solvers.backends.projection.sign import SignIteration
from solvers.matrices.convert import to_dense
from solvers.matrices.factorisations.condensed import CondensedPencil
from solvers.matrices.quadrature import sign_quadrature

METHODS = workspace._methods
N = 100
PATCHES = np.stack([abs(np.arange(N) - centre) < 5 for centre in (20, 70)], axis=1) * 1.0
MASS = tridiagonal(N, 1, 4, 1) / 6
SIGNS = sp.diags_array(np.where(np.arange(N) % 3, 1.0, -1.0))
HEATED = {"A": tridiagonal(N, 51, -100, 49), "B": PATCHES, "Q": MASS, "R": 0.1, "E": MASS}
HEATED["A"] += 0.2 * MASS
KINDS = {
    "elements": HEATED,
    "indefinite E": HEATED | {name: SIGNS @ HEATED[name] for name in "AEB"},
    "cross term": HEATED | {"R": [[3.0, 1], [1, 2]], "S": MASS @ PATCHES / 4},
    "few outputs": HEATED | {"Q": None, "C": PATCHES[::-1].T},
    "no cost": HEATED | {"Q": 0.0},
}


def scipys_X(matrices):
    equation = sdre.Equation(**matrices)
    A, B, Q, R = (to_dense(getattr(equation, name)) for name in "ABQR")
    inverse = np.eye(len(A)) if equation.E is None else np.linalg.inv(to_dense(equation.E))
    S = None if equation.S is None else to_dense(equation.S)
    X = scipy.linalg.solve_continuous_are(inverse @ A, inverse @ B, Q, R, s=S)
    return inverse.T @ X @ inverse


def project(matrices, **options):
    return sdre.solve_care(**matrices, solver="projection", **options)


def error(found, exact):
    return np.max(norm(found - exact, axis=0) / norm(exact, axis=0))


def vectors(size):
    return np.c_[np.sin(np.linspace(0, 5, size)), np.random.default_rng(0).standard_normal(size)]


@pytest.fixture
def only(monkeypatch):
    """Leave `projection` with this method alone."""
    return lambda method: monkeypatch.setattr(
        workspace,
        "_methods",
        lambda system, tol: [(method.name, partial(method, system, tol))],
    )


@pytest.mark.parametrize(
    ("method", "matrices"),
    [
        (GainIteration, plants.transport(N)),
        (GainIteration, plants.power_grid(98, inputs=3, damping=0.5)),
        (GainIteration, plants.elastic_rod(N, "M", viscous=0.2, kelvin=0.003)),
        (SignIteration, plants.platoon(N)),
        (SignIteration, plants.flame_front(N)),
    ],
)
def test_the_error_follows_the_tolerance(only, method, matrices):
    only(method)
    y = vectors(matrices["A"].shape[0])
    exact = scipys_X(matrices) @ y
    rough, fine = (error(project(matrices, tol=tol).X @ y, exact) for tol in (1e-3, 1e-8))
    assert fine <= 1e-8
    assert 10 * fine < rough <= 1e-3


@pytest.mark.parametrize("method", [GainIteration, SignIteration])
@pytest.mark.parametrize("kind", KINDS)
def test_each_method_takes_every_kind_of_coefficient(only, method, kind):
    only(method)
    solution, y = project(KINDS[kind]), vectors(N)
    assert solution.stats["method"] == method.name
    assert error(solution.X @ y, scipys_X(KINDS[kind]) @ y) <= 1e-8


@pytest.mark.parametrize("method", [GainIteration, SignIteration])
def test_each_method_follows_a_trajectory_and_keeps_old_solutions_right(only, method):
    only(method)
    first, y, solutions = sdre.Equation(**HEATED), vectors(N), [None]
    plant = [HEATED["A"] + growth * MASS for growth in (0.0, 0.001, 0.2)]
    for A in plant:
        solutions.append(sdre.ProjectionSolver().solve(first.with_A(A), solutions[-1]))
    for A, solution in zip(plant, solutions[1:], strict=True):
        assert error(solution.X @ y, scipys_X(HEATED | {"A": A}) @ y) <= 1e-8


@pytest.mark.parametrize("method", [GainIteration, SignIteration])
def test_no_method_answers_for_a_plant_that_cannot_be_stabilised(only, method):
    only(method)
    A = tridiagonal(101, 1, -2, 1) * 102**2 + 45 * sp.eye_array(101)
    with pytest.raises(sdre.RiccatiError):
        project({"A": A, "B": np.eye(101)[50], "Q": 1.0})


def test_a_long_platoon_has_its_closed_form_and_no_square_array(peak_bytes):
    count, found = 2000, []
    y = vectors(2 * count)[:, 0]
    peak = peak_bytes(lambda: found.append(project(plants.platoon(2 * count)).K @ y))
    root = 2 * np.sin(np.pi * np.arange(1, count + 1) / (2 * count + 2))
    sine = partial(scipy.fft.dst, type=1, norm="ortho")
    exact = sine(root * sine(y[:count]) + np.sqrt(1 + 2 * root) * sine(y[count:]))
    assert error(found[0], exact) <= 1e-7
    # The factors take 56 kB a state, and one square array would add 32 kB.
    assert peak < 75e3 * len(y)


def test_a_long_delay_needs_no_square_array(peak_bytes):
    """The symmetric root locus, from the transfer function to each cell, holds at s = 0."""
    size, found = 4000, []
    peak = peak_bytes(lambda: found.append(project(plants.transport(size))))
    response = (size / (size - 1)) ** np.arange(1, size + 1)
    assert found[0].stats["method"] == GainIteration.name
    assert (1 + found[0].K @ response) ** 2 == pytest.approx(1 + 10 * np.mean(response**2), 1e-7)
    assert peak < 8 * size**2


@pytest.mark.parametrize("top", "IMK")
@pytest.mark.parametrize("numbering", ["given", "velocities first", "interleaved", "shuffled"])
def test_the_forms_of_a_structure_have_one_gain(top, numbering):
    given, rng, states = plants.elastic_rod(N, top), np.random.default_rng(0), np.arange(N)
    order = {
        "given": states,
        "velocities first": np.roll(states, N // 2),
        "interleaved": states.reshape(2, -1).T.ravel(),
        "shuffled": rng.permutation(N),
    }[numbering]
    T = sp.eye_array(N, format="csr")[:, order] * 10 ** rng.uniform(-3, 3, N)
    matrices = given | {name: T.T @ given[name] @ T for name in "AEQ"} | {"B": T.T @ given["B"]}
    solution, X = project(matrices), scipys_X(given)
    assert solution.stats["second_order"] == "guessed"
    assert (
        error((solution.K @ np.linalg.inv(T.toarray())).T, given["E"] @ X @ given["B"] / 0.01)
        < 1e-6
    )
    y = given["E"] @ vectors(N)
    assert error(T @ (pickle.loads(pickle.dumps(solution)).X @ (T.T @ y)), X @ y) <= 1e-6


def test_a_declared_structure_is_not_guessed():
    """With no damping and one spring a mass, velocities look like positions."""
    matrices = plants.masses(sp.diags_array(np.linspace(1, 2, N // 2)), np.zeros(N // 2))
    solution = sdre.ProjectionSolver().solve(sdre.Equation(**matrices, positions=N // 2))
    assert solution.stats["second_order"] == "declared"
    assert error(solution.X @ vectors(N), scipys_X(matrices) @ vectors(N)) <= 1e-8


def test_a_structure_keeps_its_basis_along_a_trajectory():
    matrices, solver = plants.elastic_rod(N), sdre.ProjectionSolver()
    equation, A = (
        sdre.Equation(**matrices),
        matrices["A"] - sp.diags_array(np.repeat([0, 0.01], 50)),
    )
    first = solver.solve(equation)
    later = solver.solve(equation.with_A(A), first)
    workspaces = [each.state.transformed[1].state.backend.workspace for each in (first, later)]
    assert workspaces[0] is workspaces[1]
    assert (
        error(later.K.T, matrices["E"] @ scipys_X(matrices | {"A": A}) @ matrices["B"] * 100) < 1e-7
    )


@pytest.mark.parametrize("shift", [0.3, 2 + 5j])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_condensed_solve_is_a_solve(shift, transpose):
    matrices, block = plants.elastic_rod(2 * N, "I"), vectors(2 * N)
    A, E = matrices["A"] + sp.diags_array(np.linspace(0, 0.1, 2 * N)), 2 * matrices["E"]
    factor = CondensedPencil(matrices["A"], E, np.arange(N)).with_A(A).factor(shift)
    M = (shift * E - A).toarray()
    exact = np.linalg.solve(M.T if transpose else M, block)
    assert error(factor.solve(block, transpose), exact) <= 1e-9
    assert error(factor.multiply(exact, transpose), block) <= 1e-7


def test_the_rule_gives_the_sign_within_its_polygon():
    edge = np.r_[
        -0.1 + 0.1j * np.arange(10), np.geomspace(-0.1 + 1j, -50 + 100j, 30), -50 + 50j, -50
    ]
    nodes, weights = sign_quadrature(edge, 1e-9, 500)
    z = np.array([-0.1, -0.11 + 0.8j, -3 - 2j, -49 + 90j, 0.5, 20 + 20j])[:, None]
    np.testing.assert_allclose(
        2 * z / (z**2 + nodes**2) @ weights, np.sign(z[:, 0].real), atol=1e-8
    )
    assert sign_quadrature(edge, 1e-9, len(nodes) - 1) is None


def test_the_estimate_counts_the_frequencies_that_the_inputs_excite():
    smooth = plants.elastic_rod(2000, viscous=1.0, kelvin=0.0)
    point = smooth | {"B": np.eye(2000, 1, -1300)}
    seconds = [
        sdre.ProjectionSolver().estimate(sdre.Equation(**m)).seconds for m in (smooth, point)
    ]
    assert 100 * seconds[0] < seconds[1]


def test_the_last_resort_warns_that_stability_was_not_shown(monkeypatch):
    matrices = plants.elastic_rod(N, "I")
    matrices["A"] += sp.eye_array(N, k=-N // 2) * 0.4  # The first mode buckles.
    monkeypatch.setattr(workspace, "_methods", lambda *given: METHODS(*given)[-1:])
    with pytest.warns(sdre.SdreWarning, match="not shown that the plant is stabilisable"):
        K = project(matrices).K
    assert error(K.T, matrices["E"] @ scipys_X(matrices) @ matrices["B"] * 100) <= 1e-7


@pytest.mark.parametrize("bystanders", [0, 900])
def test_a_short_platoon_is_solved_though_its_inputs_are_few(bystanders):
    """No Q of rank four observes all its modes at zero, so Newton–Kleinman finds no first gain."""
    given, rest = plants.platoon(2 * 80), sp.eye_array(bystanders)
    A, Q = sp.block_diag([given["A"], -rest], "csr"), sp.block_diag([given["Q"], rest], "csr")
    X = project({"A": A, "B": sp.eye_array(A.shape[0], 80, k=-80), "Q": Q}).X
    y = vectors(A.shape[0])
    assert error((X @ y)[:160], scipys_X(given) @ y[:160]) <= 1e-7
