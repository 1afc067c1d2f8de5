"""Loops too large for a dense Jacobian: a mass matrix, few inputs, few sensors."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from sdre import InputError, Integral, LinearModel, Observer, simulate


def rod(n, mass=True):
    """Linear finite elements for an unstable rod with two heaters, and its three sensors."""
    h, x = 1 / (n + 1), np.arange(1, n + 1) / (n + 1)
    M = sp.diags_array([h / 6, 2 * h / 3, h / 6], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    M = M if mass else h * sp.eye_array(n, format="csr")
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * 0.1 / h + 1.5 * M
    B, C = (M @ np.exp(-(((x[:, None] - at) / 0.1) ** 2)) for at in ([0.3, 0.6], [0.2, 0.5, 0.9]))
    model = (
        LinearModel(A, B, C=10 * C.T, R=0.01, E=M)
        if mass
        else LinearModel(A / h, B / h, C=10 * C.T, R=0.01)
    )
    return model, np.sin(np.pi * x) + x * (1 - x) * np.cos(9 * x), 10 * C.T


def test_a_mass_matrix_and_an_exact_exponential_agree_with_scipy():
    model, y0, C = rod(40)
    E = model.E.toarray()
    X = scipy.linalg.solve_continuous_are(
        model.A.toarray(), model.B, C.T @ C, 0.01 * np.eye(2), e=E
    )
    for method in (None, "BDF", "Radau", "LSODA"):
        run = simulate(model, y0, 10, method=method, uncontrolled=False)
        assert run.cost == pytest.approx(y0 @ E @ X @ E @ y0, rel=1e-5)


@pytest.mark.parametrize("mass", [True, False])
@pytest.mark.parametrize("extra", ["none", "observer", "integral", "sampled observer"])
def test_the_sparse_loop_is_the_exact_one(mass, extra):
    model, y0, C = rod(210, mass)
    options = {"t_final": 1, "samples": 3, "uncontrolled": False, "solver": "dense"}
    if "observer" in extra:
        options["observer"] = Observer(C, model.E if mass else 1.0, 0.01)
    if extra == "integral":
        options |= {"integral": Integral(C[:1], 5), "disturbance": 0.3}
    if "sampled" in extra:
        options |= {"sample_period": 0.05, "t_final": 0.2}
    ours = simulate(model, y0, method="BDF", **options)
    exact = simulate(model, y0, method="Radau" if "sampled" in extra else None, **options)
    assert ours.cost == pytest.approx(exact.cost, rel=1e-5)
    np.testing.assert_allclose(ours.y, exact.y, atol=2e-5)


def test_iterated_newton_systems_give_the_exact_decay():
    # A mode of the 70² Laplacian, whose steps start well conditioned and end otherwise.
    n = 70
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * 20
    wave = np.sin(3 * np.pi * np.arange(1, n + 1) / (n + 1))
    rate = -160 * np.sin(1.5 * np.pi / (n + 1)) ** 2
    y0, model = np.kron(wave, wave), LinearModel(sp.kronsum(line, line), 1.0, 1.0)
    run = simulate(model, y0, 60, method="BDF", samples=13)
    assert run.cost == pytest.approx(y0 @ y0 * (rate + np.hypot(rate, 1)), rel=1e-5)
    np.testing.assert_allclose(run.uncontrolled.y, np.outer(y0, np.exp(rate * run.t)), atol=1e-5)


def test_a_large_loop_forms_no_square_array(peak_bytes):
    n = 4000
    model, y0, _ = rod(n)
    runs = []
    used = peak_bytes(lambda: runs.append(simulate(model, y0, 8, samples=3)))
    assert used < 8 * n**2 / 5
    assert np.abs(runs[0].y[:, -1]).max() < 1e-4 < np.abs(runs[0].uncontrolled.y[:, -1]).max()
    assert runs[0].summary()["riccati_solves"] == 1
    with pytest.raises(InputError, match=r"^method Radau.*use BDF"):
        simulate(model, y0, method="Radau")


@pytest.mark.parametrize("method", [None, "BDF"])
def test_a_penalty_row_is_a_fixed_state(method):
    def cost(n, penalty):
        A = sp.diags_array([3.0, -1.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
        if penalty:
            A[0, 0] = A[-1, -1] = -1e30
        return simulate(LinearModel(A, 1.0, 1.0), 1.0, 3, method=method, uncontrolled=False).cost

    assert cost(32, True) == pytest.approx(cost(30, False), rel=1e-5)
