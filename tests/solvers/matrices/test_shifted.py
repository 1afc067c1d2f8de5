import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.factorisations import layout
from solvers.matrices.factorisations.shifted import Pencil, factorise
from solvers.matrices.hss import HSSMatrix
from solvers.support.errors import SingularError, StructureError


def line(size, skew=0.0):
    return sp.diags_array(
        [1 + skew, -2.0, 1 - skew], offsets=[-1, 0, 1], shape=(size, size)
    ).tocsr()


def star(size, skew):
    hub = sp.lil_array((size, size))
    hub[0, 1:], hub[1:, 0] = (1 + skew) / size, 1 / size
    return (line(size, skew) + hub - sp.eye_array(size)).tocsr()


def second_order(size, skew):
    identity = sp.eye_array(size // 2)
    return sp.block_array([[None, identity], [line(size // 2, skew), -0.1 * identity]]).tocsr()


KINDS = {
    "small": lambda skew: line(5, skew),
    "diagonal": lambda skew: sp.diags_array(-np.arange(1.0, 61)).tocsr(),
    "tridiagonal": lambda skew: line(60, skew),
    "band": lambda skew: sp.csr_array(sp.kronsum(line(4, skew), line(16))),
    "cube": lambda skew: sp.csr_array(sp.kronsum(sp.kronsum(line(7, skew), line(7)), line(7))),
    "star": lambda skew: star(150, skew),
    "second order": lambda skew: second_order(80, skew),
}
SHIFTS = [0.7, 0.3 + 2j, -0.61803 + 1e-3j]


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from([0.0, 0.4]),
    st.sampled_from(SHIFTS),
    st.sampled_from(["plain", "units", "rows", "penalty"]),
    st.tuples(*[st.booleans()] * 5),
    st.integers(0, 99),
)
def test_solves_match_numpy_in_any_numbering_and_units(kind, skew, shift, scaling, flags, seed):
    has_mass, shuffled, transpose, is_complex, as_array = flags
    rng = np.random.default_rng(seed)
    A = KINDS[kind](skew).toarray()
    size = len(A)
    E = np.eye(size) + (0.1 * line(size).toarray() if has_mass else 0)
    if scaling == "penalty":
        A[2, 2] = -1e30
    if shuffled:
        order = rng.permutation(size)
        A, E = A[order][:, order], E[order][:, order]
    columns = 10.0 ** rng.uniform(-8, 8, size) if scaling == "units" else np.ones(size)
    rows = 10.0 ** rng.uniform(-12, 12, size) if scaling == "rows" and has_mass else 1 / columns
    block = rng.standard_normal((size, 2)) * (1 + 2j if is_complex else 1)
    M = shift * E - A
    expected = np.linalg.solve(M.T if transpose else M, block)

    form = np.asarray if as_array else sp.csr_array
    A, E = (form(rows[:, None] * matrix * columns) for matrix in (A, E))
    before, after = (columns, rows) if transpose else (rows, columns)
    given_block = before[:, None] * block
    factor = Pencil(A, E if has_mass else None).factor(shift)
    answer = factor.solve(given_block, transpose)
    assert_allclose(after[:, None] * answer, expected, atol=1e-9 * abs(expected).max())
    assert_allclose(
        after * factor.solve(given_block[:, 0], transpose),
        after * answer[:, 0],
        atol=1e-9 * abs(expected).max(),
    )
    assert np.array_equal(given_block, before[:, None] * block)


@pytest.mark.parametrize("kind", ["small", "tridiagonal", "band", "cube"])
@pytest.mark.parametrize("diagonal", [0.0, 1e-13])
def test_a_useless_diagonal_is_not_pivoted_on(kind, diagonal):
    A = KINDS[kind](0.4)
    identity = sp.eye_array(A.shape[0])
    M = sp.block_array([[diagonal * identity, A - identity], [A.T - identity, diagonal * identity]])
    x = np.random.default_rng(0).standard_normal(M.shape[0])
    assert_allclose(factorise(M).solve(M @ x), x, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_singular_matrix_is_refused(kind, entry):
    M = KINDS[kind](0.0).toarray()
    M[3], M[:, 3] = 0, 0
    M[3, 3] = entry
    with pytest.raises(SingularError):
        factorise(sp.csr_array(-M))


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("offset", [1.0, 1j, 1e-10])
def test_a_low_rank_update_is_accurate_even_beside_an_eigenvalue(transpose, offset):
    rng = np.random.default_rng(1)
    A = line(60)
    shift = np.linalg.eigvalsh(A.toarray())[-1] + offset
    U, V, block = rng.standard_normal((3, 60, 3))
    M = shift * np.eye(60) - A + U @ V.T
    expected = np.linalg.solve(M.T if transpose else M, block)
    answer = Pencil(A).factor(shift).updated(sp.csr_array(U), V).solve(block, transpose)
    assert_allclose(answer, expected, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("form", [BandedMatrix.from_sparse, HSSMatrix.from_sparse])
def test_band_and_hss_matrices_are_taken_as_they_are(form):
    A, x = line(300, 0.3), np.linspace(1, 2, 300)
    assert_allclose(Pencil(form(A)).factor(2.0).solve(2 * x - A.T @ x, transpose=True), x)
    with pytest.raises(StructureError, match="entries"):
        factorise(aslinearoperator(A))


def test_the_ordering_is_found_once_for_a_pattern(monkeypatch):
    calls, search = [], layout.minimum_degree
    monkeypatch.setattr(layout, "minimum_degree", lambda graph: calls.append(1) or search(graph))
    A, x = KINDS["cube"](0.2), np.linspace(1, 2, 343)
    pencil = Pencil(A)
    for other, searches in [(A, 1), (3 * A, 1), (A + sp.eye_array(343, k=100), 2)]:
        pencil = pencil.with_A(other)
        assert_allclose(pencil.factor(2.0).solve(2 * x - other @ x), x)
        assert len(calls) == searches


def test_the_latest_factors_are_kept_within_the_budget():
    A = line(100)
    pencil = Pencil(A, budget=2.5 * factorise(-A).nbytes)
    first, second = pencil.factor(1.0), pencil.factor(2.0)
    assert pencil.factor(1.0) is first
    pencil.factor(3.0)
    assert pencil.factor(1.0) is first
    assert pencil.factor(2.0) is not second
    assert pickle.loads(pickle.dumps(pencil)).budget == pencil.budget
    forgetful = Pencil(A, budget=0)
    assert forgetful.factor(1.0) is not forgetful.factor(1.0)


def test_several_factors_are_right():
    A, x = sp.csr_array(sp.kronsum(line(50, 0.2), line(50))), np.linspace(1, 2, 2500)
    shifts = [1.0, 2 + 1j, 1.0, 5.0]
    for shift, factor in zip(shifts, map(Pencil(A).factor, shifts), strict=True):
        assert_allclose(factor.solve(shift * x - A @ x), x)
    with pytest.raises(SingularError):
        Pencil(sp.eye_array(2500)).factor(1.0)


def test_a_program_that_holds_factors_exits_cleanly_on_all_cores():
    program = (
        "import sdre; plant = sdre.Convection2D(50, sensors=True); "
        "kept = [sdre.Controller(plant, name) for name in ('low_rank', 'projection')]; "
        "[control(plant.y0) for control in kept]"
    )
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    root = Path(__file__).parents[3]
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, cwd=root, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_shuffled_line_is_solved_as_a_band():
    size = 20_000
    order = np.random.default_rng(0).permutation(size)
    A = line(size)[order][:, order]
    tracemalloc.start()
    factor = Pencil(A).factor(1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert factor.nbytes == 16 * size
    assert peak < 500 * size
