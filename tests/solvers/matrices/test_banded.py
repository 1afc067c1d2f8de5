import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

from solvers.matrices.banded import STRIP_ENTRIES, BandedMatrix
from solvers.matrices.factorisations.shifted import Pencil, factorise
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.spectrum import eigenvalue_floor, exceeds, gershgorin_bounds, lanczos_bounds


def band(dense, lower, upper=None):
    return np.triu(np.tril(dense, lower if upper is None else upper), -lower)


@st.composite
def matrices(draw, n=None):
    n, seed = n or draw(st.integers(1, 70)), draw(st.integers(0, 2**16))
    widths = draw(st.integers(0, 40)), draw(st.integers(0, 3))
    dense = band(np.random.default_rng(seed).standard_normal((n, n)), *widths)
    dense = dense.T if seed % 2 else dense
    return BandedMatrix.from_sparse(sp.csr_array(dense)), dense


pairs = st.integers(1, 70).flatmap(lambda n: st.tuples(matrices(n), matrices(n)))


@given(matrices(), st.integers(0, 5))
def test_conversions_and_products_with_blocks(matrix, columns):
    M, dense = matrix
    block = np.random.default_rng(0).standard_normal((len(dense), columns))
    assert np.array_equal(M.toarray(), dense)
    assert np.array_equal(M.T.toarray(), dense.T)
    assert_allclose(BandedMatrix.from_upper(M.folded()).toarray(), dense + dense.T)
    assert_allclose(M @ block, dense @ block, atol=1e-12)
    assert_allclose(M @ dense[0], dense @ dense[0], atol=1e-12)


@given(pairs, st.integers(0, 90))
def test_arithmetic(pair, bandwidth):
    (M, a), (N, b) = pair
    assert_allclose((M @ N).toarray(), a @ b, atol=1e-12)
    assert_allclose(M.multiply(N, bandwidth).toarray(), band(a @ b, bandwidth), atol=1e-12)
    assert_allclose((M - 2 * N).toarray(), a - 2 * b)
    assert M.inner(N) == pytest.approx(np.vdot(a, b))
    assert np.array_equal(M.toarray(), a)


@pytest.mark.parametrize(("left", "right", "kept"), [(40, 70, 110), (150, 3, 60), (2, 90, 200)])
def test_a_product_of_several_strips(left, right, kept):
    rng = np.random.default_rng(0)
    a, b = (band(rng.standard_normal((1501, 1501)), width) for width in (left, right))
    M, N = (BandedMatrix.from_sparse(sp.csr_array(dense)) for dense in (a, b))
    product = M.multiply(N, kept)
    assert product.diagonals.size > STRIP_ENTRIES
    assert_allclose(product.toarray(), band(a @ b, kept), atol=1e-11)


@given(matrices(), st.floats(0, 1))
def test_truncation_keeps_the_narrowest_band_within_the_error(matrix, fraction):
    M, dense = matrix
    error = fraction * norm(dense)
    cut = M.truncated(error)
    assert norm(cut.toarray() - dense) <= error * (1 + 1e-12)
    assert cut.bandwidth == 0 or norm(band(dense, cut.bandwidth - 1) - dense) > error * (1 - 1e-12)


@given(matrices(), st.sampled_from([np.array, sp.csr_array, HSSMatrix.from_dense, None]))
def test_solves_and_spectral_bounds_in_every_format(matrix, convert):
    dense = matrix[1] + matrix[1].T
    low, high = np.linalg.eigvalsh(dense)[[0, -1]]
    identity = np.eye(len(dense))

    def formatted(array):
        return convert(array) if convert else BandedMatrix.from_sparse(sp.csr_array(array))

    M = formatted(dense)
    assert exceeds(M, low - 1e-6)
    assert not exceeds(M, low + 1e-6)
    assert 0.25 - 1e-9 <= eigenvalue_floor(formatted(dense + (1 - low) * identity)) <= 1 + 1e-9
    assert eigenvalue_floor(formatted(dense - (1 + low) * identity)) == 0
    for bounds in (lanczos_bounds(M, 30), gershgorin_bounds(dense)):
        assert bounds[0] <= low + 1e-12
        assert bounds[1] >= high - 1e-12
    shifted = (high + 1) * identity - dense
    assert_allclose(Pencil(M).factor(high + 1).solve(shifted), identity, atol=1e-10)
    skewed = shifted + matrix[1] - matrix[1].T
    assert_allclose(factorise(formatted(skewed)).solve(skewed), identity, atol=1e-10)
