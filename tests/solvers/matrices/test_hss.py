import gc
import weakref

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

from solvers.matrices.hss import HSSMatrix, ulv
from solvers.matrices.hss.kernel import kernel_matrix
from solvers.support.errors import InputError

sizes = st.integers(1, 70)
leaves = st.integers(1, 24)
ranks = st.integers(0, 3)
seeds = st.integers(0, 2**16)


def quasiseparable(n, lower, upper, seed):
    """Off-diagonal ranks `lower` and `upper`; zero gives blocks of rank 0."""
    rng = np.random.default_rng(seed)

    def low_rank(rank):
        return rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))

    return np.tril(low_rank(lower), -1) + np.triu(low_rank(upper), 1) + np.diag(rng.normal(size=n))


@st.composite
def matrices(draw, n=None, leaf_size=None):
    dense = quasiseparable(n or draw(sizes), draw(ranks), draw(ranks), draw(seeds))
    return HSSMatrix.from_dense(dense, leaf_size=leaf_size or draw(leaves)), dense


@st.composite
def pairs(draw):
    """Two matrices of one size, with the same partition or not."""
    n, leaf_size = draw(sizes), draw(st.none() | leaves)
    return *draw(matrices(n, leaf_size)), *draw(matrices(n, leaf_size))


def assert_close(actual, expected, tol=1e-11, scale=None):
    actual = actual.toarray() if isinstance(actual, HSSMatrix) else actual
    assert actual.shape == expected.shape
    assert norm(actual - expected) <= tol * (scale or norm(expected))


@given(sizes, ranks, ranks, leaves, seeds)
def test_from_dense_finds_the_rank(n, lower, upper, leaf_size, seed):
    dense = quasiseparable(n, lower, upper, seed)
    H = HSSMatrix.from_dense(dense, leaf_size=leaf_size)
    assert_close(H, dense, 1e-12)
    assert H.rank <= lower + upper


@given(sizes, st.floats(0, 0.3), leaves, seeds)
def test_from_sparse(n, density, leaf_size, seed):
    sparse = sp.random_array((n, n), density=density, rng=seed)
    assert_close(HSSMatrix.from_sparse(sparse, leaf_size=leaf_size), sparse.toarray())


@given(sizes, ranks, ranks, leaves, seeds)
def test_from_banded(n, lower, upper, leaf_size, seed):
    bands = np.random.default_rng(seed).standard_normal((lower + upper + 1, n))
    dense = np.zeros((n, n))
    for i, j in np.ndindex(n, n):
        if -upper <= i - j <= lower:
            dense[i, j] = bands[upper + i - j, j]
    H = HSSMatrix.from_banded(bands, lower, upper, leaf_size=leaf_size)
    assert_close(H, dense)
    assert H.rank <= lower + upper


@given(sizes, ranks, leaves, seeds)
def test_from_low_rank(n, rank, leaf_size, seed):
    rng = np.random.default_rng(seed)
    (U, V), d = rng.standard_normal((2, n, rank)), rng.standard_normal(n)
    H = HSSMatrix.from_low_rank(U, V, diagonal=d, leaf_size=leaf_size)
    assert_close(H, np.diag(d) + U @ V.T)
    assert H.rank <= rank


@given(sizes, ranks, ranks, leaves, seeds)
def test_from_products(n, lower, upper, leaf_size, seed):
    dense = quasiseparable(n, lower, upper, seed)
    H = HSSMatrix.from_products(aslinearoperator(dense), leaf_size=leaf_size, seed=seed)
    assert_close(H, dense, 1e-12)
    assert H.rank <= lower + upper


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("build", [HSSMatrix.from_dense, HSSMatrix.from_products])
def test_a_smooth_kernel_is_compressed_to_the_tolerance(build, tol):
    x = np.linspace(0, 100, 901)
    dense = 1 / (1 + np.abs(x[:, None] - x) ** 1.5)
    H = build(dense, tol=tol, leaf_size=40)
    assert_close(H, dense, tol)
    assert H.rank <= -4 * np.log10(tol)
    assert np.array_equal(H.toarray(), build(dense, tol=tol, leaf_size=40).toarray())


def test_from_products_raises_its_rank_guess():
    dense = quasiseparable(500, 45, 40, 0)
    H = HSSMatrix.from_products(aslinearoperator(dense), leaf_size=60)
    assert_close(H, dense, 1e-12)
    assert H.rank == 85


def test_only_a_symmetric_operator_may_lack_rmatvec():
    dense = quasiseparable(50, 1, 1, 0)
    symmetric = LinearOperator(dense.shape, lambda v: (dense + dense.T) @ v)
    assert_close(HSSMatrix.from_products(symmetric, leaf_size=8), dense + dense.T)
    with pytest.raises(InputError, match="rmatvec"):
        HSSMatrix.from_products(LinearOperator(dense.shape, lambda v: dense @ v))


@given(matrices(), st.integers(0, 4))
def test_products_with_vectors_and_blocks(matrix, columns):
    H, dense = matrix
    block = np.random.default_rng(0).standard_normal((len(dense), columns))
    vector = np.arange(len(dense)) + 1j
    assert_close(H @ block, dense @ block)
    assert_close(H @ vector, dense @ vector)
    assert_close(vector @ H, vector @ dense)
    assert_close(H.T, dense.T)


@given(pairs())
def test_sum_difference_and_multiples(pair):
    G, a, H, b = pair
    for actual, expected in [(G + H, a + b), (G - 2 * H, a - 2 * b), (-G / 4, -a / 4)]:
        assert isinstance(actual, HSSMatrix)
        assert_close(actual, expected, scale=norm(a) + norm(b))


@given(pairs())
def test_product(pair):
    G, a, H, b = pair
    assert isinstance(G @ H, HSSMatrix)
    assert_close(G @ H, a @ b, scale=norm(a) * norm(b))


@given(matrices(), ranks)
def test_updates(matrix, rank):
    H, dense = matrix
    U, V = np.random.default_rng(0).standard_normal((2, len(dense), rank))
    assert_close(H.add_low_rank(U, V), dense + U @ V.T)
    assert_close(H.add_diagonal(dense[0]), dense + np.diag(dense[0]))
    assert_close(H, dense)


@given(matrices(), matrices())
def test_join_then_add(first, second):
    joined = HSSMatrix.block_diag(first[0], second[0])
    dense = scipy.linalg.block_diag(first[1], second[1])
    assert_close(joined, dense)
    assert_close(joined + HSSMatrix.from_dense(dense.T, leaf_size=9), dense + dense.T)


@given(matrices().filter(lambda matrix: len(matrix[1]) > 1))
def test_split(matrix):
    first, second, upper, lower = matrix[0].split()
    blocks = [[first.toarray(), upper[0] @ upper[1].T], [lower[0] @ lower[1].T, second.toarray()]]
    assert_close(np.block(blocks), matrix[1])


@given(matrices(), st.sampled_from([0.3, 1e-2, 1e-10]))
def test_compress(matrix, tol):
    H, dense = matrix
    compressed = (H + H).compress(tol)
    assert_close(compressed, 2 * dense, tol)
    assert compressed.rank <= H.rank


@given(matrices(), st.booleans())
def test_ulv_is_backward_stable(matrix, transpose):
    H, dense = matrix
    H, dense = H.add_diagonal(5.0), dense + 5 * np.eye(len(dense))
    b = np.random.default_rng(0).standard_normal((len(dense), 2))
    x = H.ulv().solve(b, transpose=transpose)
    assert_close((dense.T if transpose else dense) @ x, b, scale=norm(dense) * norm(x))
    assert_close(H.solve(b[:, 0], transpose=transpose), x[:, 0], 1e-8)


def test_ulv_needs_no_regular_diagonal_block_but_refuses_a_singular_matrix():
    cycle = np.roll(np.eye(33), 1, axis=0)
    b = np.arange(33.0)
    assert_close(HSSMatrix.from_dense(cycle, leaf_size=4).solve(b), cycle.T @ b)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        HSSMatrix.from_dense(cycle - np.eye(33), leaf_size=4).ulv()


@given(matrices())
def test_definiteness_flips_at_the_least_eigenvalue(matrix):
    H, dense = matrix
    least = np.linalg.eigvalsh(dense + dense.T)[0] / 2
    assert H.add_diagonal(1e-6 - least).is_positive_definite()
    assert not H.add_diagonal(-1e-6 - least).is_positive_definite()


def test_scipy_takes_it_as_an_operator():
    dense = quasiseparable(60, 1, 1, 0) + 40 * np.eye(60)
    x, _ = gmres(HSSMatrix.from_dense(dense, leaf_size=8), np.ones(60), rtol=1e-12)
    assert_close(dense @ x, np.ones(60))


@pytest.mark.parametrize("build", [HSSMatrix.from_dense, HSSMatrix.from_products])
def test_a_full_rank_block_is_refused(build):
    with pytest.raises(np.linalg.LinAlgError, match="rank above"):
        build(np.random.default_rng(0).standard_normal((400, 400)), max_rank=10)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda H: HSSMatrix(np.eye(2)),
        lambda H: HSSMatrix.from_dense(np.ones((2, 3))),
        lambda H: HSSMatrix.from_dense([[np.nan]]),
        lambda H: HSSMatrix.from_dense(np.eye(2), leaf_size=0),
        lambda H: HSSMatrix.from_banded(np.ones((2, 5)), 1, 1),
        lambda H: H + HSSMatrix.from_dense(np.eye(2)),
        lambda H: H.solve(np.ones(2)),
        lambda H: H.add_diagonal(np.ones(2)),
        lambda H: H.add_low_rank(np.ones((3, 1)), np.ones((3, 2))),
        lambda H: H.compress(0),
    ],
)
def test_misuse_is_an_input_error(misuse):
    with pytest.raises(InputError):
        misuse(HSSMatrix.from_dense(np.eye(3)))


def test_storage_is_linear(peak_bytes):
    n = 20_000
    H = HSSMatrix.from_banded(np.outer([1, 4, 1], np.ones(n)), 1, 1, leaf_size=32)
    assert H.solve(np.ones(n))[n // 2] == pytest.approx(1 / 6)
    assert H.nbytes < 8 * n * 40
    assert peak_bytes(lambda: (H @ H).compress().ulv()) < 8 * n * 300


@given(st.integers(1, 900), st.sampled_from([0, 1e-9, 1, 7, 50, 1e3, 1e6]), st.booleans(), seeds)
def test_kernel_matrix_at_any_spread(n, spread, clumped, seed):
    rng = np.random.default_rng(seed)
    points = spread * rng.random(n)
    points = np.sort(np.round(points**3 / (1 + spread**2)) + rng.random(n) if clumped else points)
    H = kernel_matrix(lambda d: 1 / (1 + d * d), points)
    assert np.abs(H.toarray() - 1 / (1 + (points[:, None] - points) ** 2)).max() < 1e-10
    assert H.rank <= 70


def test_a_low_rank_update_leaves_no_factor_to_the_garbage_collector(request):
    H, U = HSSMatrix.from_dense(quasiseparable(40, 1, 2, 0), leaf_size=4), np.ones((40, 2))
    gc.disable()
    request.addfinalizer(gc.enable)
    kept = weakref.ref(U)
    H.add_low_rank(U, U)
    del U
    assert kept() is None


def test_a_transposed_solve_factorises_once(monkeypatch):
    dense, sizes, factorise = quasiseparable(40, 1, 2, 0) + 40 * np.eye(40), [], ulv._factorise
    monkeypatch.setattr(ulv, "_factorise", lambda n, s: sizes.append(n.size) or factorise(n, s))
    x = HSSMatrix.from_dense(dense, leaf_size=4).solve(dense.sum(axis=0), transpose=True)
    assert np.allclose(x, 1) and sizes.count(40) == 1
