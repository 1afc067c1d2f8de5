"""Equations with a singular E, against SciPy on a basis of the constraints' null space."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.sections import flow
from sdre import AutoSolver, Equation, InputError, solve_care, solve_dare
from sdre.analysis import structure
from tests.constrained_plants import Oracle, dense, distance, enforced_heat, network, oseen


def transformed(plant, left, right):
    """The plant with its equations multiplied by `left`, for the states z of y = `right` z."""
    new = plant | {name: left @ plant[name] @ right for name in "AE"} | {"B": left @ plant["B"]}
    if "S" in plant:
        new["S"] = right.T @ plant["S"]
    return new | (
        {"C": plant["C"] @ right} if "C" in plant else {"Q": right.T @ plant["Q"] @ right}
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 99), st.booleans())
def test_index_one_with_a_feedthrough_in_any_units_and_order(dynamic, algebraic, seed, is_mixed):
    plant, size = network(dynamic, algebraic, seed=seed), dynamic + algebraic
    rng = np.random.default_rng(seed)
    left, right = (np.diag(10 ** rng.uniform(-4, 4, size))[rng.permutation(size)] for _ in "lr")
    if is_mixed:  # E then has neither a zero row nor a zero column.
        mix = np.linalg.qr(rng.standard_normal((2, size, size)))[0]
        left, right = left @ mix[0], mix[1] @ right
    oracle, new = Oracle(**plant), transformed(plant, left, right)
    solution, y = solve_care(**new), rng.standard_normal(size)
    assert distance(solution.K @ np.linalg.inv(right), oracle.K) < 1e-7
    momentum = left @ plant["E"] @ y
    assert momentum @ solution.X @ momentum == pytest.approx(oracle.cost(y), rel=1e-6)


def test_a_floating_capacitor():
    E = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 2]]) * 1e-6
    A = -np.array([[3.0, 0, -1], [0, 1, 0], [-1, 0, 1]]) * 1e-3
    plant = {"A": A, "B": np.array([[1e-3], [0], [0]]), "Q": np.eye(3), "R": np.eye(1), "E": E}
    assert distance(solve_care(**plant).K, Oracle(**plant).K) < 1e-9


@pytest.mark.parametrize("solver", ["dense", "projection"])
@pytest.mark.parametrize("is_driven", [False, True])
def test_dirichlet_rows_as_enforce_leaves_them(solver, is_driven):
    plant, wall = enforced_heat()
    plant["B"][wall[:6], 0] = is_driven
    assert distance(solve_care(**plant, solver=solver).K, Oracle(**plant).K) < 1e-7


def test_dirichlet_rows_leave_a_self_adjoint_plant_self_adjoint():
    plant, _ = enforced_heat(4)
    plant |= {"B": plant["E"], "R": 0.1 * plant["Q"]}
    assert distance(solve_care(**plant, solver="matrix_free").K, Oracle(**plant).K) < 1e-6


def test_an_input_on_every_state_and_so_on_the_wall():
    plant, _ = enforced_heat()
    plant |= {"B": plant["Q"], "R": 0.1 * plant["Q"]}
    assert distance(solve_care(**plant).K, Oracle(**plant).K) < 1e-7


def test_F_stands_for_inputs_that_stay_out_of_the_constraints():
    plant, _ = enforced_heat()
    given, y = {name: plant[name] for name in "AQE"}, np.cos(np.arange(len(plant["B"])))
    X = solve_care(**given, F=100 * plant["B"] @ plant["B"].T).X
    assert (plant["E"] @ y) @ X @ (plant["E"] @ y) == pytest.approx(Oracle(**plant).cost(y))
    with pytest.raises(InputError, match="give B and R"):
        solve_care(**given, F=1.0)


@pytest.mark.parametrize(
    ("solver", "cells", "is_closed", "enforce"),
    [("low_rank", 7, True, False), ("dense", 4, False, True), ("projection", 4, True, True)],
)
def test_a_flow_with_few_outputs(solver, cells, is_closed, enforce):
    plant, is_pressure = oseen(cells, is_closed, enforce)
    oracle = Oracle(**plant, is_pressure=is_pressure)
    assert np.linalg.eigvals(oracle.a).real.max() > 0
    assert distance(solve_care(**plant, solver=solver).K, oracle.K) < 1e-7


@pytest.mark.parametrize("solver", ["low_rank", "projection"])
def test_a_flow_in_other_units_with_equations_and_states_shuffled_apart(solver):
    plant, is_pressure = oseen(4, enforce=True)
    rng, size = np.random.default_rng(0), len(is_pressure)
    left = sp.diags_array(np.where(is_pressure, 1e-7, 1e3), format="csr")[rng.permutation(size)]
    right = sp.diags_array(np.where(is_pressure, 1e5, 1e-2), format="csr")[:, rng.permutation(size)]
    K = solve_care(**transformed(plant, left, right), solver=solver).K
    assert (
        distance(K @ np.linalg.inv(dense(right)), Oracle(**plant, is_pressure=is_pressure).K) < 1e-7
    )


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_flow_whose_walls_are_held_by_a_penalty(is_closed):
    plant, is_pressure = oseen(4, is_closed, enforce=True)
    K = solve_care(**flow.oseen(4, is_closed, "penalty")[0], solver="low_rank").K
    assert distance(K, Oracle(**plant, is_pressure=is_pressure).K) < 1e-7


def test_a_flow_with_the_whole_field_in_the_cost():
    plant, is_pressure = oseen(7)
    plant |= {"C": None, "Q": plant["E"]}
    K = solve_care(**plant, solver="projection").K
    assert distance(K, Oracle(**plant, is_pressure=is_pressure).K) < 1e-7


def test_a_cost_on_the_pressure():
    plant, is_pressure = oseen(4, is_closed=False)
    whole = plant | {"C": None, "Q": sp.eye_array(len(is_pressure))}
    assert distance(solve_care(**whole).K, Oracle(**whole, is_pressure=is_pressure).K) < 1e-7

    plant, is_pressure = oseen(4)
    plant["C"][0, np.flatnonzero(is_pressure)[[3, 17]]] = 1, -1
    K = solve_care(**plant, solver="low_rank").K
    assert distance(K, Oracle(**plant, is_pressure=is_pressure).K) < 1e-7
    plant["C"][0, -1] = 1
    with pytest.raises(InputError, match="level that the equations leave free"):
        solve_care(**plant)


def test_a_flow_that_is_driven_through_its_wall():
    for is_closed in (False, True):
        plant, is_pressure = oseen(4, is_closed, enforce=True)
        wall = np.flatnonzero((abs(plant["E"]).sum(axis=1) == 0) & ~is_pressure)
        plant["B"][wall[:9], 0] = 1
        if not is_closed:
            K = solve_care(**plant).K
            assert distance(K, Oracle(**plant, is_pressure=is_pressure).K) < 1e-7
            plant["C"][0, -1] = 1
        with pytest.raises(InputError, match="net inflow" if is_closed else "rate of change"):
            solve_care(**plant)


def test_a_stabilised_flow_is_of_index_one_with_a_free_level():
    plant, is_pressure = oseen(4)
    slopes = sp.csr_array(np.diff(np.eye(len(is_pressure))[is_pressure], axis=0))
    plant["A"] = plant["A"] + 0.01 * slopes.T @ slopes
    kept = np.eye(len(is_pressure))[:-1]  # The oracle fixes the last pressure.
    oracle = Oracle(**transformed(plant, kept, kept.T))
    assert distance(solve_care(**plant).K[:, :-1], oracle.K) < 1e-7


def test_a_guess_serves_when_the_constraints_have_changed():
    plant = network()
    equation = Equation(**plant)
    solution = AutoSolver().solve(equation)
    for row in (0, -1):
        plant["A"] = plant["A"] + 0.1 * (np.arange(8) == row % 8)[:, None]
        solution = AutoSolver().solve(equation.with_A(plant["A"]), solution)
        assert distance(solution.K, Oracle(**plant).K) < 1e-7
    assert distance(solve_care(**plant, guess=solution.X).K, solution.K) < 1e-7


@pytest.mark.parametrize("solver", ["dense", "low_rank", "projection"])
def test_a_solution_can_be_pickled(solver):
    solution = solve_care(**oseen(4)[0], solver=solver)
    again, y = pickle.loads(pickle.dumps(solution)), np.cos(np.arange(solution.X.shape[0]))
    assert distance(again.K, solution.K) < 1e-7 and distance(again.X @ y, solution.X @ y) < 1e-6


def test_a_higher_index_is_refused_by_name():
    # Two masses that a rod holds at one distance, and the force in that rod.
    A = np.zeros((5, 5))
    A[0, 2] = A[1, 3] = A[2, 4] = A[4, 0] = 1
    A[3, 4] = A[4, 1] = -1
    chain = {"A": np.eye(3), "E": np.diag([1.0, 1], 1)}
    for plant in ({"A": A, "E": np.diag([1.0, 1, 1, 1, 0])}, chain):
        with pytest.raises(InputError, match="higher index"):
            solve_care(**plant, B=np.eye(len(plant["A"]))[2], Q=1.0)


def test_what_needs_an_invertible_E_says_so():
    with pytest.raises(InputError, match="solve_dare does not take"):
        solve_dare(**network())
    with pytest.raises(InputError, match="structure does not take"):
        structure(Equation(**network()))


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_large_flow_takes_no_square_array(peak_bytes, is_whole):
    plant, is_pressure = oseen(21 if is_whole else 16, enforce=True)
    plant |= {"C": None, "Q": sp.diags_array(1e-3 * ~is_pressure)} if is_whole else {}
    peak = peak_bytes(lambda: solve_care(**plant, tol=1e-5).K)
    assert peak < 8 * len(is_pressure) ** 2 / 2


def test_many_inputs_that_move_every_algebraic_state_are_refused():
    E = sp.diags_array(1.0 * (np.arange(400) == 0))
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(400, 400))
    with pytest.raises(InputError, match="would take a full matrix"):
        solve_care(A, 1.0, 1.0, E=E)
