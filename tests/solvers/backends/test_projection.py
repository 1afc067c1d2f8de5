"""The projection backend, against the dense solver, Fourier's answer and closed forms."""

import pickle
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm

import sdre
from benchmarks.problems import banded_test, tridiagonal
from benchmarks.sparse_plants import FLOW, SPARSE_PLANTS, masses
from solvers.backends.projection.correction import Expansion
from solvers.backends.projection.iteration import Iteration

N = 256
PATCHES = np.stack([abs(np.arange(N) - centre) < 12 for centre in (50, 190)], axis=1) * 1.0


def elements(n):
    """The mass and stiffness matrices of a graded mesh."""
    h = np.diff(np.linspace(0, 1, n + 2) ** 1.3)
    bands = [h[1:-1] / 6, (h[1:] + h[:-1]) / 3], [-1 / h[1:-1], 1 / h[1:] + 1 / h[:-1]]
    return [sp.diags_array([off, on, off], offsets=[-1, 0, 1]).tocsr() for off, on in bands]


def heated(E=None, **others):
    M, K = elements(N)
    A = 2 * M - 0.05 * K + tridiagonal(N, 0.25, 0, -0.25)
    return {"A": A, "E": M if E is None else E(M), "B": M @ PATCHES, "Q": M, "R": 0.1} | others


def beam():
    M, K = elements(N // 2)
    A = sp.block_array([[None, sp.eye_array(N // 2)], [-K, -0.02 * K]])
    E, B = sp.block_diag([sp.eye_array(N // 2), M]), np.r_[0 * PATCHES[::2], M @ PATCHES[::2]]
    return {"A": A, "E": E, "B": B, "Q": sp.block_diag([K, M]), "R": 0.1}


def changed(name, shift=0.0, **others):
    matrices = SPARSE_PLANTS[name](N)
    return matrices | {"A": matrices["A"] + shift * sp.eye_array(N)} | others


HEATERS = "Four heaters, the whole field"
PLANTS = {name: lambda build=build: build(N) for name, build in SPARSE_PLANTS.items()} | {
    "elements": heated,
    "cross term": lambda: heated(R=[[0.3, 0.1], [0.1, 0.2]], S=elements(N)[0] @ PATCHES / 2),
    "sparse cross term": lambda: changed("Convection on a square", Q=5.0, R=1.0, S=2.0),
    "lumped mass": lambda: heated(lambda M: sp.diags_array(M.sum(axis=1))),
    "unsymmetric mass": lambda: heated(lambda M: M + tridiagonal(N, 0.2, 0, -0.2) * M.diagonal()),
    "beam": beam,
    "upwind": lambda: {"A": tridiagonal(N, 40, -39.8, 0), "B": PATCHES, "Q": 1.0, "R": 1.0},
    "no cost": lambda: changed(HEATERS, Q=0.0),
    "many unstable modes": lambda: changed(HEATERS, 5.7, B=1.0, Q=1e-3, R=1.0),
    "slow recovery": lambda: (
        changed("Two fields on a line")
        | {"A": sdre.FitzHughNagumo(N // 2, epsilon=1e-3).A(np.zeros(N))}
    ),
}


@cache
def solved(name):
    matrices = PLANTS[name]()
    return matrices, sdre.solve_care(**matrices, solver="dense", tol=1e-11)


def project(matrices, **options):
    return sdre.solve_care(**matrices, solver="projection", **options)


def vector(kind, size):
    x = np.linspace(0, 1, size)
    rough = np.random.default_rng(0).standard_normal(size)
    return rough if kind == "rough" else (1 + x) * np.sin(2 * np.pi * x)


def error(found, exact):
    return np.max(norm(found - exact, axis=0) / norm(exact, axis=0))


@pytest.mark.parametrize("name", PLANTS)
def test_the_estimate_does_not_flatter(name):
    matrices, exact = solved(name)
    X = project(matrices).X
    for kind, tolerances in (("rough", [1e-3, 1e-6]), ("smooth", [1e-4, 1e-8])):
        y = vector(kind, X.shape[0])
        for tol in tolerances:
            assert error(X.loosened(tol) @ y, exact.X @ y) <= tol


def test_uneven_inputs_with_a_banded_state_weight():
    A, F, Q = banded_test(1000, 1000)
    matrices, y = {"A": A, "F": F, "Q": Q}, vector("rough", 1000)
    exact = sdre.solve_care(**matrices, solver="tink", tol=1e-11)
    assert error(project(matrices).X @ y, exact.X @ y) <= 1e-8


@pytest.mark.parametrize("name", [HEATERS, "Two fields on a line", "A chain of masses", "elements"])
def test_units_and_numbering_change_nothing(name):
    (matrices, exact), rng = solved(name), np.random.default_rng(1)
    given, shuffle = sdre.Equation(**matrices), sp.eye_array(N, format="csr")[rng.permutation(N)]
    units, rows = 10 ** rng.uniform(-5, 5, (2, N))
    right = shuffle * units
    left = (shuffle * (1 / units if given.E is None else rows)).T
    Q = matrices["Q"] * sp.eye_array(N) if np.isscalar(matrices["Q"]) else matrices["Q"]
    others = {"A": left @ given.A @ right, "B": left @ given.B, "Q": right.T @ Q @ right}
    others |= {} if given.E is None else {"E": left @ given.E @ right}
    X, y = project(matrices | others).X, vector("smooth", N)
    assert error(left.T @ (X @ (left @ y)), exact.X @ y) <= 2e-8


@pytest.mark.parametrize("name", [HEATERS, "cross term", "A rod, driven at one end"])
def test_few_inputs_give_the_whole_gain(name):
    matrices, exact = solved(name)
    assert error(project(matrices).K.T, exact.K.T) <= 1e-8


def test_each_column_of_a_block_has_its_own_accuracy():
    matrices, exact = solved("Convection on a line")
    smooth, rough = vector("smooth", N), vector("rough", N)
    block = np.c_[1e-200 * smooth, 1e200 * rough, smooth, np.zeros(N)]
    found = project(matrices).X @ block
    assert error(found[:, :3] / [1e-200, 1e200, 1], exact.X @ np.c_[smooth, rough, smooth]) <= 1e-8
    assert not found[:, 3].any()


def test_a_tiny_velocity_beside_a_position_is_not_lost():
    matrices, exact = solved("A chain of masses")
    y = np.r_[vector("smooth", N // 2), 1e-7 * vector("rough", N // 2)]
    assert error(project(matrices).X @ y, exact.X @ y) <= 1e-8


def test_a_large_periodic_flow_has_fouriers_answer_and_no_square_array(peak_bytes):
    n, found = 10_000, []
    stencil = np.zeros(n)
    stencil[[-1, 0, 1]] = 1e-3 * n**2 * np.array([1, -2, 1]) + [-n / 4, 1, n / 4]
    A = sp.diags_array(stencil[[-1, 1, 0, -1, 1]], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
    y = np.exp(-100 * (np.linspace(0, 1, n) - 0.4) ** 2) + 1e-3 * vector("rough", n)
    peak = peak_bytes(lambda: found.append(project({"A": A, "B": 1, "Q": 1, "R": 0.1}).X @ y))
    growth = 1 - 4e-3 * n**2 * np.sin(np.pi * np.arange(n) / n) ** 2
    exact = np.fft.ifft(np.fft.fft(y) / (np.sqrt(growth**2 + 10) - growth)).real
    assert error(found[0], exact) <= 1e-8
    assert peak < 8 * n**2 / 5


def test_a_kept_solution_stays_right_while_later_ones_reuse_its_basis():
    model, solver, solutions = sdre.Convection2D(14), sdre.ProjectionSolver(), [None]
    first = sdre.Equation(model.A(model.y0), B=model.B, Q=model.Q, R=model.R)
    equations = [first.with_A(model.A(scale * model.y0)) for scale in (1, 1.01, 0.1, 5)]
    equations.append(sdre.Equation(first.A.T, B=2 * model.B, Q=1.0))
    exact = [sdre.DenseSolver().solve(equation).X @ model.y0 for equation in equations]
    for equation in equations:
        solutions.append(solver.solve(equation, solutions[-1]))
        solutions[-1].X @ model.y0
    assert solutions[3].stats["factorisations"] == solutions[2].stats["factorisations"]
    assert len({id(solution.state.backend.workspace) for solution in solutions[1:]}) == 1
    for solution, expected in zip(solutions[1:], exact, strict=True):
        assert error(solution.X @ model.y0, expected) <= 1e-8
    assert error(pickle.loads(pickle.dumps(solutions[1])).X @ model.y0, exact[0]) <= 1e-8


def test_an_interrupted_product_leaves_the_solution_usable(monkeypatch):
    matrices, exact = solved("Convection on a line")
    X, y = project(matrices).X, vector("smooth", N)

    def interrupt(iteration, *_):
        iteration.basis.a *= 2
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Iteration, "_tune", interrupt)
        X @ y
    assert error(X @ y, exact.X @ y) <= 1e-8


@pytest.mark.parametrize(
    "model",
    [sdre.Convection2D(9), sdre.Convection2D(9, **FLOW), sdre.FitzHughNagumo(40)],
    ids=["heaters", "everywhere", "two fields"],
)
def test_a_loop_has_the_cost_and_the_steps_of_dense(model):
    ours, dense = (
        sdre.simulate(model, t_final=0.5, solver=name, uncontrolled=False)
        for name in ("projection", "dense")
    )
    assert ours.cost == pytest.approx(dense.cost, rel=1e-6)
    assert ours.summary()["riccati_solves"] <= 1.15 * dense.summary()["riccati_solves"]


def test_an_unstable_uncontrollable_mode_is_named():
    A = tridiagonal(401, 1, -2, 1) * 402**2 + 45 * sp.eye_array(401)
    with pytest.raises(sdre.RiccatiError, match="no input reaches") as caught:
        project({"A": A, "B": np.eye(401)[200], "Q": 1.0})
    assert caught.value.eigenvalue == pytest.approx(45 - 4 * np.pi**2, rel=1e-3)


def test_a_stall_raises_with_its_cause_and_auto_avoids_it(monkeypatch):
    string = masses(1e5 * tridiagonal(300, -1, 2, -1), np.zeros(300)) | {"Q": 1e-5}
    equation = sdre.Equation(**string)
    equation.products = 1
    assert sdre.DenseSolver().estimate(equation) < sdre.ProjectionSolver().estimate(equation)
    monkeypatch.setattr("solvers.backends.projection.iteration.MAX_BASIS", 60)
    X = project(string).X
    with pytest.raises(
        sdre.RiccatiError, match=r"no mode .* was still .* lightly damped"
    ) as caught:
        X @ vector("rough", 600)
    assert caught.value.eigenvalue is None


def test_rounding_is_warned_of_with_the_error():
    matrices, y = changed(HEATERS, R=1e-12), vector("smooth", N)
    with pytest.warns(sdre.SdreWarning, match="estimated relative error"):
        project(matrices).X @ y


def test_bad_vectors_are_refused():
    with pytest.raises(sdre.InputError, match="finite"):
        project(solved("A chain of masses")[0]).X @ np.full(N, np.nan)


@pytest.mark.parametrize("backward", [False, True])
def test_a_sweep_solves_its_differential_equation(backward):
    """With forcing e⁻ᵗ, z′ = −3z + e⁻ᵗ gives (e⁻ᵗ − e⁻³ᵗ)/2, and the backward equation e⁻ᵗ/4."""
    poles = np.array([2.0, 1.5] * 12)

    def decay(rate):
        return np.hstack(Expansion(np.array([[-rate]]), np.ones((1, 1)), poles).terms)

    sweep = Expansion(-np.eye(1), np.ones((1, 1)), poles).sweep
    z, first = sweep(lambda j, r, _: r / (poles[j] + 3), lambda v: v, decay(1.0), backward)
    np.testing.assert_allclose(
        z, decay(1.0) / 4 if backward else (decay(1.0) - decay(3.0)) / 2, atol=1e-10
    )
    assert first.item() == pytest.approx(0.25 if backward else 0.0, abs=1e-10)
    assert norm(decay(1.0)) ** 2 == pytest.approx(0.5)
