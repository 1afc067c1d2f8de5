import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sdre


def problem(seed):
    rng = np.random.default_rng(seed)
    size, inputs = rng.integers(1, 9), rng.integers(1, 4)
    root = rng.standard_normal((size + inputs,) * 2)
    W = root @ root.T + 0.1 * np.eye(size + inputs)
    A, B = rng.standard_normal((size, size)) / size**0.5, rng.standard_normal((size, inputs))
    E = np.eye(size) + 0.1 * rng.standard_normal((size, size))
    if seed % 3 == 0:
        A[:, 0] = 0
    return A, B, W[:size, :size], W[size:, size:], E, W[:size, size:]


@pytest.mark.parametrize("seed", range(30))
def test_it_agrees_with_scipy(seed):
    A, B, Q, R, E, S = problem(seed)
    X = scipy.linalg.solve_discrete_are(A, B, Q, R, e=E, s=S, balanced=False)
    solution = sdre.solve_dare(A, B, Q, R, E=E, S=S)
    assert_allclose(solution.X, X, atol=1e-8 * abs(X).max())
    assert_allclose(solution.K, np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + S.T), atol=1e-7)
    assert solution.residual <= 1e-8
    warm = sdre.solve_dare(A, B, Q, R, e=E, s=S, guess=solution)
    assert_allclose(warm.X, X, atol=1e-8 * abs(X).max())


@pytest.mark.parametrize("seed", range(12))
def test_the_answer_does_not_depend_on_units(seed):
    A, B, Q, R, _, S = problem(seed)
    rng = np.random.default_rng(seed)
    d, e = 10.0 ** rng.uniform(-7, 7, len(A)), 10.0 ** rng.uniform(-7, 7, len(R))
    X = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    solution = sdre.solve_dare(
        A * d / d[:, None],
        B * e / d[:, None],
        Q * np.outer(d, d),
        R * np.outer(e, e),
        S=S * np.outer(d, e),
    )
    assert_allclose(solution.X / np.outer(d, d), X, atol=1e-8 * abs(X).max())


@pytest.mark.parametrize("a", [0.0, -1.0, 1.0, 1e-9, 0.5, -3.0, 1e4])
@pytest.mark.parametrize("r", [0.0, 1.0, 1e6])
def test_a_scalar_equation_has_its_closed_form(a, r):
    half = (1 + r * (a * a - 1)) / 2
    root = np.sqrt(half**2 + r)
    X = half + root if half > 0 else r / (root - half)
    assert_allclose(sdre.solve_dare(a, 1.0, 1.0, r).X, [[X]], rtol=1e-8)


def test_many_unstable_modes_behind_one_input():
    rng = np.random.default_rng(0)
    for _ in range(12):
        A, B = 1.5 * rng.standard_normal((9, 9)), rng.standard_normal((9, 1))
        X = scipy.linalg.solve_discrete_are(A, B, np.eye(9), 1.0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sdre.SdreWarning)
            assert_allclose(sdre.solve_dare(A, B, 1.0).X, X, atol=1e-3 * abs(X).max())


def test_delays_and_modes_that_the_cost_does_not_see():
    delay = sdre.solve_dare(np.eye(3, k=1), [0, 0, 1], C=[1, 0, 0])
    assert_allclose(delay.X, np.eye(3), atol=1e-12)
    assert_allclose(sdre.solve_dare(2.0, 1.0, 0.0, 1.0).X, [[3.0]])
    assert_allclose(sdre.solve_dare(0.5, 1.0, 0.0, 1.0).X, [[0.0]], atol=1e-14)


@pytest.mark.parametrize("mode", [2.0, 1.0, -1.0, -1.5])
def test_a_mode_out_of_reach_is_named(mode):
    with pytest.raises(sdre.RiccatiError, match="not stabilisable") as caught:
        sdre.solve_dare(np.diag([mode, 0.5]), [0, 1], np.eye(2), 1.0)
    assert caught.value.eigenvalue == pytest.approx(mode)


@pytest.mark.parametrize("angle", [0.0, 1.0, np.pi])
@pytest.mark.parametrize("seed", range(4))
def test_an_unseen_mode_on_the_circle_is_named(angle, seed):
    rng = np.random.default_rng(seed)
    cos, sin = np.cos(angle), np.sin(angle)
    A = scipy.linalg.block_diag([[cos, sin], [-sin, cos]], 0.5)
    T = np.linalg.qr(rng.standard_normal((3, 3)))[0] if seed else np.eye(3)
    with pytest.raises(sdre.RiccatiError, match="unit circle") as caught:
        sdre.solve_dare(T @ A @ T.T, rng.standard_normal((3, 2)), C=T[:, 2])
    assert caught.value.eigenvalue == pytest.approx(complex(cos, sin), abs=1e-6)


def test_bad_input_is_refused():
    with pytest.raises(sdre.RiccatiError, match="R \\+ BᵀXB"):
        sdre.solve_dare(0.5, [[1.0, 0.0]], 1.0, np.diag([1.0, 0.0]))
    with pytest.raises(sdre.RiccatiError, match="R \\+ BᵀXB"):
        sdre.solve_dare(0.1, 1.0, 1.0, -9.0)
    with pytest.raises(sdre.InputError, match="only one"):
        sdre.solve_dare(0.5, 1.0, 1.0, 1.0, S=0.1, s=0.1)
    with pytest.raises(sdre.StructureError, match="up to 3000 states"):
        sdre.solve_dare(sp.eye_array(10**5), np.ones(10**5), 1.0, 1.0)
