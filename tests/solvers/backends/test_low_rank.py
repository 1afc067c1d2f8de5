"""RADI against SciPy, on plants with few inputs and outputs."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm

from benchmarks.problems import heated_flow, tridiagonal
from solvers.backends.low_rank.solver import LowRankSolver
from solvers.equation.equation import Equation
from solvers.registry import solve_care
from solvers.support.errors import RiccatiError, StructureError

SIDE, N = 12, 144
A, B, C, R = heated_flow(SIDE)
MASS = sp.kron(tridiagonal(SIDE, 1, 4, 1), tridiagonal(SIDE, 1.5, 4, 0.5)) / 36
FEEDTHROUGH = np.random.default_rng(0).standard_normal((3, 4))


def scipys_gain(A, B, C, R=R, E=None, S=None):
    E = np.eye(len(B)) if E is None else E.toarray()
    A, B = np.linalg.solve(E, A.toarray()), np.linalg.solve(E, B)
    R = R * np.eye(B.shape[1]) if np.isscalar(R) else R
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, s=S)
    return np.linalg.solve(R, B.T @ X + (0 if S is None else S.T))


def solve(A, B, C, R=R, **options):
    return solve_care(A, B, C=C, R=R, solver="low_rank", **options)


def assert_close(K, expected):
    assert norm(K - expected) <= 1e-7 * norm(expected)


@pytest.fixture(scope="module")
def gain():
    return scipys_gain(A, B, C)


@pytest.mark.parametrize(
    "change",
    [
        {"E": MASS},
        {"E": MASS, "S": C.T @ FEEDTHROUGH, "R": np.eye(4) / 9 + FEEDTHROUGH.T @ FEEDTHROUGH},
        {"S": 1e-3 * np.random.default_rng(1).standard_normal((N, 4))},
        {"A": A + 6 * sp.eye_array(N)},
        {"R": 1e-6},
        {"C": 0 * C},
    ],
)
def test_the_gain_is_scipys_and_follows_from_X(change):
    problem = {"A": A, "B": B, "C": C, "R": R, **change}
    solution = solve(**problem)
    assert_close(solution.K, scipys_gain(**problem))
    assert_close(Equation(**problem).coefficients.apply_gain(solution.X, np.eye(N)), solution.K)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_Q_and_F_are_factored(convert, assert_solves):
    problem = A, convert(B @ B.T / R), convert(C.T @ C)
    assert_solves(problem, LowRankSolver().solve(Equation(*problem)))


def test_a_lightly_damped_chain():
    i = sp.eye_array(20)
    chain = sp.block_array([[None, i], [tridiagonal(20, 1, -2, 1), -0.02 * i]])
    force, sensor = np.eye(40)[:, 20:21], np.eye(40)[19:20]
    assert_close(solve(chain, force, sensor).K, scipys_gain(chain, force, sensor))


def test_an_input_too_far_from_the_sensor_to_matter_at_first():
    line, ends = tridiagonal(300, 1, -3, 1), np.eye(300)[[0, -1]]
    X = solve(line, ends[0], ends[1]).X.toarray()
    assert_close(X, scipy.linalg.solve_continuous_lyapunov(line.toarray(), -np.diag(ends[1])))


def test_auto_takes_the_word_of_a_backend_that_names_a_mode():
    A, B, C, R = heated_flow(60)
    with pytest.raises(RiccatiError, match=r"^the plant is not stabilisable") as caught:
        solve_care(A, 0 * B, C=C, R=R)
    assert caught.value.eigenvalue.real > 0


@pytest.mark.parametrize("kind", ["rough", "fields", "rows too"])
def test_units_and_numbering_do_not_matter(kind, gain):
    rng = np.random.default_rng(2)
    units, rows = 10 ** rng.uniform(-6, 6, (2, N))
    units = np.where(np.arange(N) < 70, 1e6, 1e-6) if kind == "fields" else units
    order = rng.permutation(N)
    right = sp.diags_array(units, format="csr")[:, order]
    left = sp.diags_array(rows if kind == "rows too" else 1 / units, format="csr")[order]
    E = left @ right if kind == "rows too" else None
    K = solve(left @ A @ right, left @ B, C @ right, E=E).K
    assert_close(K / units[order], gain[:, order])


@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_a_penalty_row_is_a_dirichlet_condition(penalty):
    held = A - sp.diags_array(penalty * (np.arange(N) < SIDE) * np.linspace(1, 500, N))
    sensors = np.vstack([C, np.full(N, 1 / N)])
    expected = scipys_gain(A[SIDE:, SIDE:], B[SIDE:], sensors[:, SIDE:])
    assert_close(solve(held, B, sensors).K[:, SIDE:], expected)


def test_an_input_through_a_penalty_row_is_a_boundary_control():
    on_wall = np.arange(N) < SIDE
    held, inputs = A - sp.diags_array(1e30 * on_wall), np.c_[B, 1e30 * on_wall]
    inputs[on_wall, :-1] = 0
    through_wall = np.c_[B[SIDE:], A[SIDE:, :SIDE] @ np.ones(SIDE)]
    sensors = C * ~on_wall
    expected = scipys_gain(A[SIDE:, SIDE:], through_wall, sensors[:, SIDE:])
    assert_close(solve(held, inputs, sensors).K[:, SIDE:], expected)


def with_modes(block, controllable=True, observable=False):
    rng, count = np.random.default_rng(3), len(block)
    return (
        sp.block_diag([A, np.array(block, dtype=float)], "csr"),
        np.vstack([B, controllable * rng.standard_normal((count, 4))]),
        np.hstack([C, observable * rng.standard_normal((3, count))]),
    )


@pytest.mark.parametrize(
    "block", [[[1e-4]], [[1e4]], [[0.01, 30], [-30, 0.01]], [[1, 1], [0, 1]], np.eye(3)]
)
def test_an_unstable_unobservable_mode_is_stabilised(block):
    problem = with_modes(block)
    assert_close(solve(*problem).K, scipys_gain(*problem))


@pytest.mark.parametrize("observable", [False, True])
@pytest.mark.parametrize(
    ("block", "pole"), [([[0.5]], 0.5), ([[0.0]], 0), ([[0.01, 30], [-30, 0.01]], 0.01 + 30j)]
)
def test_an_uncontrollable_mode_is_named(block, pole, observable):
    with pytest.raises(RiccatiError, match="not stabilisable") as caught:
        solve(*with_modes(block, controllable=False, observable=observable))
    found = caught.value.eigenvalue
    assert complex(found.real, abs(found.imag)) == pytest.approx(pole)


@pytest.mark.parametrize("block", [[[0]], [[0, 3], [-3, 0]], [[0, 1], [0, 0]]])
def test_an_unobservable_mode_on_the_axis_is_refused(block):
    with pytest.raises(RiccatiError, match="imaginary axis"):
        solve(*with_modes(block))


@pytest.mark.parametrize("rate", [-1e-2, 1e-3])
def test_a_plant_that_loses_energy_needs_no_probes_unless_one_mode_gains(rate):
    plant, inputs, sensors = with_modes([[rate]])
    plant, sensors[0, -1] = (
        plant - 3 * sp.diags_array(1.0 * (np.arange(N + 1) < N)),
        1e-4 * (rate < 0),
    )
    solution = solve(plant, inputs, sensors)
    assert (solution.stats["stability_steps"] == 0) == (rate < 0)
    assert_close(solution.K, scipys_gain(plant, inputs, sensors))


def test_a_trajectory_reuses_what_it_can():
    solver, equation = LowRankSolver(), Equation(A, B=B, C=C, R=R)
    first = solver.solve(equation)
    reaction = sp.diags_array(np.linspace(0, 1, N))
    assert solver.solve(equation.with_A(A - 1e-12 * reaction), first).stats["iterations"] == 0
    near, far = (solver.solve(equation.with_A(A - c * reaction), first) for c in (1e-6, 0.1))
    assert near.stats["factorisations"] == 0 < near.stats["iterations"] < first.stats["iterations"]
    assert_close(near.K, scipys_gain(A - 1e-6 * reaction, B, C))
    assert_close(far.K, scipys_gain(A - 0.1 * reaction, B, C))
    assert far.state.backend.history.steps[:10] == first.state.backend.history.steps[:10]
    assert_close(pickle.loads(pickle.dumps(far)).K, far.K)


def test_an_unobservable_mode_that_turns_unstable_on_the_way_is_found():
    before, after = with_modes([[-1e-4]]), with_modes([[1e-4]])
    equation = Equation(before[0], B=before[1], C=before[2], R=R)
    later = LowRankSolver().solve(equation.with_A(after[0]), LowRankSolver().solve(equation))
    assert_close(later.K, scipys_gain(*after))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": 1.0}, "few inputs"),
        ({"C": 1.0}, "few outputs"),
        ({"solver": LowRankSolver(max_iterations=3)}, "after 3 steps"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(StructureError, match=message):
        solve_care(**{"A": A, "B": B, "C": C, "solver": "low_rank", **change})


def test_auto_takes_a_large_plant_with_no_square_array(peak_bytes):
    A, B, C, R = heated_flow(70)
    found = []
    assert peak_bytes(lambda: found.append(solve_care(A, B, C=C, R=R))) < 8 * 4900**2 / 5
    X, K, y = found[0].X, found[0].K, np.ones(4900)
    assert (found[0].solver, "after" in found[0].stats["reason"]) == ("low_rank", False)
    residual = A.T @ (X @ y) + X @ (A @ y) - R * K.T @ (K @ y) + C.T @ (C @ y)
    assert norm(residual) <= 1e-8 * norm(C @ C.T) * norm(y)


def test_the_rail(outside_data):
    rail = scipy.io.loadmat(outside_data / "plants" / "rail5177.mat", spmatrix=False)
    solution = solve_care(rail["A"], rail["B"], C=rail["C"], E=rail["E"])
    weighted = rail["E"] @ np.ones(5177)
    assert (solution.solver, solution.stats["factorisations"] < 24) == ("low_rank", True)
    assert weighted @ (solution.X @ weighted) == pytest.approx(38327.30345, rel=1e-8)
