"""What the estimates model, and how a backend yields once its work shows them to be wrong."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import sdre
from benchmarks import sparse_plants as plants
from benchmarks.problems import tridiagonal
from solvers.backends import auto
from solvers.backends.projection.basis import Basis
from solvers.backends.projection.convergence import Convergence
from solvers.backends.projection.system import Coordinates, OptimalitySystem
from solvers.backends.sparsity import peclet_number
from solvers.base import CostEstimate


def first_choice(matrices, products=5):
    equation = sdre.Equation(**matrices)
    equation.products = products
    return next(sdre.AutoSolver().survey(equation, {}))[0]


def periodic_flow(n, viscosity):
    shift = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    diffusion = viscosity * n**2 * (shift + shift.T - 2 * sp.eye_array(n))
    return sp.csr_array(diffusion - n / 2 * (shift - shift.T))


@pytest.mark.parametrize("viscosity", [1e-2, 1e-5])
@pytest.mark.parametrize("mass", [None, 1e-3])
def test_the_peclet_number_of_a_flow_is_found_in_any_numbering(viscosity, mass):
    n = 1000
    order = np.random.default_rng(0).permutation(n)
    A = (mass or 1.0) * periodic_flow(n, viscosity)[order][:, order]
    E = mass and mass * sp.eye_array(n)
    equation = sdre.Equation(A, B=np.eye(n, 1), Q=1.0, E=E)
    assert peclet_number(equation) == pytest.approx(1 / (2 * viscosity))


@pytest.mark.parametrize("top", ["I", "K"])
def test_hss_expects_high_ranks_of_waves_that_are_lightly_damped(top):
    waves, creep = (plants.elastic_rod(2400, top, 0.1, kelvin) for kelvin in (0.0, 0.01))
    seconds = [
        dict(sdre.AutoSolver().survey(sdre.Equation(**m), {}))["hss"].seconds
        for m in (waves, creep)
    ]
    assert seconds[0] > 100 * seconds[1]
    assert first_choice(waves) == "projection"


@pytest.mark.parametrize(("side", "backend"), [(10, "dense"), (16, "projection")])
def test_a_loop_counts_on_warm_starts(side, backend):
    matrices = plants.at_rest(sdre.Convection2D(side))
    assert [first_choice(matrices, uses) for uses in (1, 5)] == [backend, "dense"]


@pytest.mark.parametrize("next_fails", [False, True])
def test_hss_yields_at_ranks_beyond_its_estimate(monkeypatch, next_fails):
    def refuse(*_):
        raise sdre.RiccatiError("it stalled")

    n, seconds = 210, 0.065
    backends = {name: auto.BACKENDS[name] for name in ("hss", "projection")}
    monkeypatch.setattr(auto, "BACKENDS", backends)
    monkeypatch.setattr(auto, "OVERRUN", 1.0)
    monkeypatch.setattr(sdre.ProjectionSolver, "least_seconds", (seconds, 0.0))
    for backend in backends.values():
        monkeypatch.setattr(backend, "estimate", lambda *_: CostEstimate(seconds, "it suits"))
    if next_fails:
        monkeypatch.setattr(sdre.ProjectionSolver, "_solve", refuse)
    A, y = 100 * tridiagonal(n, 1.5, -2, 0.5), np.sin(np.arange(n) / 9)
    solution = sdre.solve_care(A, 1.0, 1.0)
    X = scipy.linalg.solve_continuous_are(A.toarray(), *[np.eye(n)] * 3)
    assert np.linalg.norm(solution.X @ y - X @ y) < 1e-7 * np.linalg.norm(X @ y)
    assert solution.solver == ("hss" if next_fails else "projection")
    assert "Krylov space above 24 columns" in solution.stats["reason"]


@pytest.mark.parametrize(("rate", "is_slow"), [(0.8, True), (0.6, False)])
def test_convergence_is_too_slow_if_the_steps_left_cannot_suffice(rate, is_slow):
    history = Convergence(1.0)
    history.estimates = list(rate ** np.arange(20))
    assert not history.has_failed and history.is_too_slow(1e-5) is is_slow


@pytest.mark.parametrize("offset", [0, 1])
def test_a_projection_follows_a_change_of_A(offset):
    first, rng = sdre.Equation(**plants.at_rest(sdre.FitzHughNagumo(30))), np.random.default_rng(0)
    coordinates = Coordinates(first)
    basis = Basis(before := OptimalitySystem(first, coordinates))
    basis.include(rng.standard_normal((60, 4)))
    change = sp.diags_array(1e-3 * rng.standard_normal(60 - offset), offsets=offset)
    basis.project(after := OptimalitySystem(first.with_A(first.A + change), coordinates))
    V = basis.V.times(np.eye(len(basis)))
    assert (after.diagonal_change(before) is None) == bool(offset)
    np.testing.assert_allclose(basis.a, V.T @ after.entries @ V, atol=1e-13 * after.speed)
