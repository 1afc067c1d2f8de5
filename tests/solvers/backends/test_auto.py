import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.problems import (
    allen_cahn_test,
    banded_test,
    heated_flow,
    quasiseparable_test,
    tridiagonal,
    unstructured_test,
)
from solvers.backends.auto import AutoSolver
from solvers.backends.sparsity import describe, peclet_number
from solvers.equation.equation import Equation
from solvers.registry import solve_care
from solvers.support.errors import RiccatiError, StructureError

N = 300
WIND = tridiagonal(26, 1.5, -2, 0.5)
# Not stiff, but so near to undamped that X is far from banded.
WAVES = (
    tridiagonal(600, -1, 0, 1) @ tridiagonal(600, 0, 1, 0),
    1.0,
    tridiagonal(600, 0.5, 1.0001, 0.5),
)


@pytest.mark.parametrize(
    ("problem", "backend", "reason"),
    [
        (banded_test(20), "dense", "small"),
        (allen_cahn_test(N, 1), "matrix_free", "self-adjoint"),
        (banded_test(N, 10), "tink", "not stiff"),
        ((100 * tridiagonal(N, 1.5, -2, 0.5), 1.0, 1.0), "hss", "would be wide"),
        (quasiseparable_test(2, 600), "hss", "low rank"),
        ((sp.kronsum(WIND, WIND), 1.0, 1.0), "dissection", "sparse"),
        (unstructured_test(600), "dense", "hss needs quasiseparable"),
        (WAVES, "hss", "outgrows max_bandwidth"),
    ],
)
def test_the_choice_and_its_reason(problem, backend, reason, assert_solves):
    solution = AutoSolver().solve(Equation(*problem))
    assert_solves(problem, solution)
    assert solution.solver == backend
    assert reason in solution.stats["reason"]


def test_the_choice_is_kept_until_it_fails():
    first = AutoSolver().solve(Equation(*banded_test(N)))
    second = AutoSolver().solve(Equation(*banded_test(N, 10)), first)
    third = AutoSolver().solve(Equation(*banded_test(N)), second)
    assert [s.solver for s in (first, second, third)] == ["matrix_free", "tink", "tink"]
    assert third.stats["reason"] == second.stats["reason"]


def test_a_named_backend_is_never_swapped():
    A, F, Q = banded_test(N, 10)
    with pytest.raises(StructureError, match="matrix_free needs"):
        solve_care(A, F=F, Q=Q, solver="matrix_free")


def test_an_unsolvable_equation_gets_the_dense_diagnosis():
    with pytest.raises(RiccatiError, match="not stabilisable") as caught:
        solve_care(sp.eye_array(N), sp.eye_array(N, N - 1), 1.0)
    assert caught.value.eigenvalue == 1


def test_a_large_equation_is_not_handed_to_dense_unasked():
    with pytest.raises(RiccatiError, match="only if you name it"):
        solve_care(sp.random_array((6000, 6000), density=1e-3, rng=0), 1.0, 1.0)


def first_choice(equation, products):
    equation.products = products
    return next(AutoSolver().survey(equation, {}))[0]


def test_one_product_is_weighed_against_a_whole_X():
    A, B, C, R = heated_flow(100)
    everywhere, patches = Equation(A, B=1.0, Q=1.0), Equation(A, B=B, Q=1.0, R=R)
    assert [first_choice(everywhere, uses) for uses in (1, 1000)] == ["projection", "dissection"]
    assert [first_choice(patches, uses) for uses in (1, 1000)] == ["projection", "projection"]
    assert first_choice(Equation(A, B=B, C=C, R=R), 1) == "low_rank"


def test_a_delay_chain_is_known_to_cost_hss_more_than_diffusion():
    n = 1600
    inflow = {"B": n * np.eye(n, 1), "Q": 1 / n}
    delay, heat = (Equation(n * tridiagonal(n, 1, -1 - k, k), **inflow) for k in (0, 1))
    assert [peclet_number(each) for each in (delay, heat)] == pytest.approx([n, 0], rel=1e-2)
    assert first_choice(delay, 1000) == "projection"
    # A feedback of rate 4 on every state absorbs the pulse after a quarter of the way.
    assert peclet_number(Equation(delay.A, B=4.0, Q=1.0)) == pytest.approx(n / 4, rel=1e-2)


@pytest.mark.parametrize(("anchor", "suits"), [(0.0, False), (4.0, True)])
def test_tink_is_not_tried_on_a_string_with_slow_long_waves(anchor, suits):
    eye = sp.eye_array(N)
    Q = sp.block_diag([tridiagonal(N, -1, 2 + anchor, -1), eye])
    platoon = Equation(sp.eye_array(2 * N, k=N), B=sp.eye_array(2 * N, N, k=-N), Q=Q)
    assert ("tink" in dict(AutoSolver().survey(platoon, {}))) is suits


def test_a_tree_has_no_narrow_band_but_sparse_factors():
    children = np.arange(1, 8000)
    tree = sp.csr_array((np.ones(7999), (children, (children - 1) // 2)), shape=(8000, 8000))
    assert first_choice(Equation(tree - sp.eye_array(8000), B=1.0, Q=1.0), 1) == "projection"


def test_no_small_equation_waits_for_other_backends():
    declined = {}
    assert next(AutoSolver().survey(Equation(*banded_test(20)), declined))[0] == "dense"
    assert not declined


def test_describe():
    line = describe(Equation(tridiagonal(N, 1, -2, 1), 1.0, np.ones((N, N))))
    assert "A banded (bandwidth 1), F diagonal, Q dense" in line


@pytest.mark.parametrize("E", [None, tridiagonal(N, 0.1, 1, 0.1)], ids=["plain", "mass"])
def test_a_dirichlet_penalty_is_not_described_as_stiffness(E):
    A = sp.csr_array(tridiagonal(N, 1, -2, 1))
    walls = sp.diags_array(np.r_[1e30, np.zeros(N - 2), 1e30])
    free, held = (describe(Equation(M, B=1.0, Q=1.0, E=E)) for M in (A, A - walls))
    assert held.startswith(f"n = {N}; ") and "2 penalised states eliminated" in held
    assert float(held.split()[-1]) == pytest.approx(float(free.split()[-1]), rel=0.1)
