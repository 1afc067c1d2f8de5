import ctypes

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sdre
from benchmarks.problems import allen_cahn_test, banded_test, tridiagonal
from solvers.backends.dense.compiled import solve_compiled
from solvers.backends.matrix_free.chebyshev import Series
from solvers.backends.matrix_free.diagonals import Diagonals
from solvers.matrices import native
from solvers.matrices.banded import BandedMatrix
from solvers.matrices.native.kernels import Kernels
from solvers.matrices.spectrum import gershgorin_bounds

pytestmark = pytest.mark.skipif(native.compiled() is None, reason="the kernels are not in use")


@pytest.fixture(scope="module", autouse=True, params=[0, 1, 2])
def kernels(request):
    """Each build that this processor can run, in place of the fastest."""
    libraries = native.usable_libraries()
    if request.param >= len(libraries):
        pytest.skip("this processor has no such instructions")
    kernels = Kernels(ctypes.CDLL(libraries[request.param]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native.compiled(), "_c", kernels._c)
        yield kernels


def symmetric(size, offsets, seed):
    rng = np.random.default_rng(seed)
    upper = sum(sp.diags_array(rng.random(size - k), offsets=k) for k in offsets if k < size)
    return sp.csr_array(upper + upper.T)


@given(
    st.sampled_from([1, 2, 3, 50, 2500]),
    st.sets(st.integers(1, 900), max_size=4),
    st.integers(1, 9),
)
def test_a_series_of_diagonals_matches_numpy(size, offsets, degree):
    A, rng = symmetric(size, [0, *offsets], degree), np.random.default_rng(0)
    diagonals, block = Diagonals.of(A), rng.standard_normal((size, 2))
    low, high = gershgorin_bounds(A)
    assert_allclose(diagonals.bounds, (low, high))
    series = Series(rng.standard_normal(degree + 1), low / 2 - 1, high / 2, 0.0)
    expected = series.apply(A.__matmul__, 2.0, block)
    assert_allclose(diagonals.series(series, 2.0, block), expected, atol=1e-11)


@given(st.integers(2, 40), st.integers(1, 9))
def test_a_series_of_tridiagonal_solves_matches_numpy(size, degree):
    A, rng = symmetric(size, [0, 1], degree), np.random.default_rng(0)
    series, block = Series(rng.standard_normal(degree + 1), 0.0, 1.0, 0.0), rng.random((size, 1))
    inverse = np.linalg.inv(5 * np.eye(size) - A)
    expected = inverse @ series.apply(inverse.__matmul__, 1.0, block)
    assert_allclose(Diagonals.of(A).resolvent_series(series, 5.0, 1.0, block), expected, atol=1e-12)


@given(st.sampled_from([2, 9, 128, 600, 640]), *[st.integers(0, 11)] * 3)
def test_band_products_match_numpy(kernels, size, left, right, kept):
    def band(dense, width):
        return np.triu(np.tril(dense, width), -width)

    def stored(dense):
        return BandedMatrix.from_sparse(sp.csr_array(dense))

    a, b = np.random.default_rng(0).standard_normal((2, size, size))
    a, b, kept = band(a, left), band(b, right), min(kept, size - 1)
    product = kernels.band_product(stored(a).diagonals, stored(b).diagonals, kept)
    assert_allclose(product, stored(a @ b).resized(kept).diagonals, atol=1e-12)
    d, weights = band(b + b.T, kept), np.sqrt([[1]] + [[2]] * kept)
    upper, expected = (stored(M).resized(kept).diagonals[kept:] for M in (d, -a.T @ d - d @ a))
    image = kernels.lyapunov_product(stored(a.T).diagonals, stored(a).diagonals, weights * upper)
    assert_allclose(image, weights * expected, atol=1e-12)


@pytest.mark.parametrize("problem", [allen_cahn_test(300, 9), banded_test(300, 10), banded_test(5)])
def test_tink_takes_the_same_steps(problem, monkeypatch, assert_solves):
    fast = sdre.TinkSolver().solve(sdre.Equation(*problem))
    assert_solves(problem, fast)
    monkeypatch.setattr(BandedMatrix, "kernels_for", lambda *_: None)
    slow = sdre.TinkSolver().solve(sdre.Equation(*problem))
    assert_allclose(fast.stats["history"], slow.stats["history"], rtol=1e-3, atol=1e-14)
    assert fast.stats["inner_iterations"] == slow.stats["inner_iterations"]


@pytest.mark.parametrize("entry", [(3, 4), (4, 3), (0, 7), (7, 0)])
def test_one_unsymmetric_entry_is_seen(entry):
    A = symmetric(9, [0, 1], 0).tolil()
    A[entry] += 1e-13
    assert Diagonals.of(sp.csr_array(A)) is None
    assert Diagonals.of(symmetric(99, range(0, 90, 11), 0)) is None


@pytest.mark.parametrize("arguments", [(300, 27), (300, 0.1), (17, 1, 2)])
def test_matrix_free_gives_the_same_control(arguments, monkeypatch):
    A, F, Q = allen_cahn_test(*arguments)
    y = np.cos(np.arange(A.shape[0]))
    fast = sdre.solve_care(A, F=F, Q=Q, solver="matrix_free").X @ y
    with pytest.raises(sdre.StructureError, match="outside the bounds"):
        sdre.MatrixFreeSolver().solve(sdre.Equation(50 * A, F, Q, spectrum=(-1, 0))).X @ y
    monkeypatch.setattr(Diagonals, "of", lambda A: None)
    assert_allclose(fast, sdre.solve_care(A, F=F, Q=Q, solver="matrix_free").X @ y, atol=1e-12)


@pytest.mark.parametrize("size", [2, 3, 70, 71])
def test_matrix_free_with_a_mass_matrix_matches_scipy(size):
    A, M = (
        1e3 * tridiagonal(size, 1, -1.999, 1),
        tridiagonal(size, 1, 4, 1) + symmetric(size, [0, 1], 0) / 9,
    )
    solution = sdre.solve_care(A, M, M, M, E=M, solver="matrix_free")
    w, V = scipy.linalg.eigh(A.toarray(), M.toarray())
    assert_allclose(solution.X @ np.eye(size), V * (w + np.hypot(w, 1)) @ V.T, atol=1e-9)


@given(st.integers(1, 12), st.booleans(), st.sampled_from([0, 6]), st.integers(0, 99))
def test_the_compiled_warm_start_matches_scipy_in_any_units(size, is_definite, decades, seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((size, size)) / size, rng.standard_normal((size, size // 2 + 1))
    C = np.eye(size) if is_definite else rng.standard_normal((size // 2 + 1, size))
    R, d = np.eye(B.shape[1]), 10.0 ** rng.uniform(-decades, decades, size)
    near, X = (scipy.linalg.solve_continuous_are(M, B, C.T @ C, R) for M in (1.001 * A, A))
    equation = sdre.Equation(A * d / d[:, None], B=B / d[:, None], C=C * d)
    solution = solve_compiled(
        equation, sdre.Solution(near * np.outer(d, d), 0.0, "dense", {}), 1e-8
    )
    assert_allclose(solution.X / np.outer(d, d), X, atol=1e-8 * abs(X).max())
    assert_allclose(solution.K / d, B.T @ X, atol=1e-7 * abs(X).max())


@pytest.mark.parametrize(
    ("A", "B", "Q", "X"),
    [
        (1.0, 1.0, 1.0, [[1 - 2**0.5]]),  # The solution that does not stabilise.
        (-1.0, 1.0, -0.75, [[-1.5]]),
        (np.diag([0.0, -1]), 1.0, np.diag([0.0, 3]), np.diag([1e-9, 1])),  # Not detectable.
        (np.diag([1.0, -1]), [0, 1], np.diag([0.0, 3]), np.diag([1e-20, 1])),  # Not stabilisable.
        (1.0, 1.0, 1.0, [[0.1]]),  # A guess that does not stabilise.
        (1.0, 1.0, 1.0, [[np.nan]]),
    ],
)
def test_the_compiled_warm_start_certifies_nothing_else(A, B, Q, X):
    guess = sdre.Solution(np.array(X), 0.0, "dense", {})
    assert solve_compiled(sdre.Equation(A, B=B, Q=Q), guess, 1e-8) is None


def test_a_run_costs_the_same(monkeypatch):
    fast = sdre.simulate(sdre.CartPole(), t_final=1, uncontrolled=False).cost
    for module in ("auto", "dense.solver"):
        monkeypatch.setattr(f"solvers.backends.{module}.solve_compiled", lambda *_: None)
    slow = sdre.simulate(sdre.CartPole(), t_final=1, uncontrolled=False).cost
    assert fast == pytest.approx(slow, rel=1e-7)


def test_arrays_of_any_layout_are_taken_and_wrong_shapes_refused(kernels):
    band = BandedMatrix.from_sparse(symmetric(40, [0, 1, 2], 0)).diagonals
    frozen = band.copy()
    frozen.flags.writeable = False
    product = kernels.band_product(np.asfortranarray(band), frozen, 3)
    assert_allclose(product, kernels.band_product(band, band, 3))
    with pytest.raises(ValueError, match="do not fit"):
        kernels.band_product(band, band[:, 1:], 3)
    A = symmetric(9, [0, 2], 0)
    offsets, values, *_ = kernels.symmetric_diagonals(A.indptr.astype(int), A.indices, A.data, 3)
    assert offsets.tolist() == [0, 2] and np.array_equal(values[1, :-2], A.diagonal(2))
