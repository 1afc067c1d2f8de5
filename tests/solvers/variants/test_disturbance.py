import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import sdre
from solvers.variants.discrete.hold import solve_held

pytestmark = pytest.mark.filterwarnings("ignore:the cost does not see")

DISTURBANCES = {
    "constant": np.zeros((1, 1)),
    "ramp": np.eye(2, k=1),
    "sinusoid": np.array([[0.0, 2], [-2, 0]]),
    "all": scipy.linalg.block_diag(np.eye(2, k=1), [[0, 2], [-2, 0]]),
}
CART = np.array([[0.0, 1], [0, -0.5]]), np.array([[0.0], [1]]), np.diag([0.0, 4])
PLANTS = {"lag": (np.array([[-0.1]]), np.array([[0.1]]), np.array([[100.0]])), "cart": CART}


def disturbed(plant, disturbance):
    """x′ = Ax + B(u + d), with the cost xᵀQx + (u + d)²."""
    (A, B, Q), D = PLANTS[plant], DISTURBANCES[disturbance]
    S = np.r_[np.zeros(len(A)), np.arange(len(D)) % 2 == 0][:, None]
    B = np.r_[B, np.zeros((len(D), 1))]
    return scipy.linalg.block_diag(A, D) + B @ S.T, B, np.pad(Q, (0, len(D))) + S @ S.T, S


def long_horizon(A, B, Q, S, period):
    """The first gain of a long horizon, from Van Loan's exponential and the Riccati recursion."""
    size = len(A)
    Z, W = np.block([[A, B], [np.zeros((1, size + 1))]]), np.block([[Q, S], [S.T, np.eye(1)]])
    flow = scipy.linalg.expm(np.block([[-Z.T, W], [0 * Z, Z]]) * period)[:, size + 1 :]
    M, W, P = flow[size + 1 : -1], flow[size + 1 :].T @ flow[: size + 1], 0 * A
    for _ in range(int(30 / period) + 60):
        H = W + M.T @ P @ M
        K = H[size:, :size] / H[size, size]
        P = H[:size, :size] - H[:size, size:] @ K
        P = (P + P.T) / 2
    return K


@pytest.mark.parametrize("period", [0.02, 1.0, np.pi, 10.0])
@pytest.mark.parametrize("disturbance", DISTURBANCES)
@pytest.mark.parametrize("plant", PLANTS)
def test_a_disturbance_gets_the_gain_of_a_long_horizon_in_any_form(plant, disturbance, period):
    A, B, Q, S = disturbed(plant, disturbance)
    K, size, rng = long_horizon(A, B, Q, S, period), len(A), np.random.default_rng(0)
    units = np.diag(10.0 ** rng.uniform(-4, 4, size))[rng.permutation(size)]
    turned = np.linalg.qr(rng.standard_normal((size, size)))[0]
    for T, E in ((np.eye(size), None), (units, None), (turned, np.eye(size) + 0.1)):
        left = np.linalg.inv(T) if E is None else E @ np.linalg.inv(T)
        equation = sdre.Equation(left @ A @ T, B=left @ B, Q=T.T @ Q @ T, S=T.T @ S, E=E)
        assert_allclose(solve_held(equation, period).K @ np.linalg.inv(T), K, atol=1e-6)


@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_a_very_short_period_cancels_the_disturbance(disturbance):
    A, B, Q, S = disturbed("lag", disturbance)
    K = solve_held(sdre.Equation(A, B=B, Q=Q, S=S), 1e-9).K
    assert_allclose(K[0], np.r_[101**0.5 - 1, S[1:, 0]], atol=1e-6)


@pytest.mark.parametrize("period", [1e-6, 0.5, 1e3])
def test_a_constant_disturbance_is_cancelled_at_no_cost(period):
    A, B, Q, S = disturbed("lag", "constant")
    alone = solve_held(sdre.Equation(-0.1, B=0.1, Q=100.0), period)
    with pytest.warns(sdre.SdreWarning, match="imaginary axis"):
        solution = solve_held(sdre.Equation(A, B=B, Q=Q, S=S), period)
    assert_allclose(solution.K, np.c_[alone.K, 1.0], rtol=1e-8)
    assert_allclose(solution.X, np.pad(alone.X, (0, 1)), atol=1e-7)


@pytest.mark.parametrize("period", [1e-7, 1e-5, 1e-3, 0.3])
@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_hidden_modes_within_reach_are_not_made_to_grow(disturbance, period):
    A, B, Q, S = disturbed("lag", disturbance)
    reach = np.r_[0.0, np.ones(len(A) - 1)][:, None]
    A, B = A + reach @ S.T, B + reach
    K = solve_held(sdre.Equation(A, B=B, Q=Q, S=S), period).K
    M = scipy.linalg.expm(np.block([[A, B], [np.zeros((1, len(A) + 1))]]) * period)[:-1]
    assert abs(np.linalg.eigvals(M[:, :-1] - M[:, -1:] @ K)).max() < 1 + 1e-9
    if period < 0.01:
        assert_allclose(K[0], np.r_[101**0.5 - 1, S[1:, 0]], atol=30 * period**0.5)


@pytest.mark.parametrize("reach", [0.0, 1.0])
def test_a_plant_whose_every_motion_is_free(reach):
    solution = solve_held(sdre.Equation(reach, B=reach, Q=1.0, S=1.0), 0.1)
    assert_allclose([solution.K[0, 0], solution.X[0, 0]], [1, 0], atol=1e-9)


def test_a_disturbance_that_the_cost_sees_is_still_refused():
    A, B, Q, S = disturbed("lag", "constant")
    with pytest.raises(sdre.RiccatiError, match="not stabilisable"):
        solve_held(sdre.Equation(A, B=B, Q=Q, S=S / 2), 0.1)


@pytest.mark.parametrize("period", [0.05, 5.0])
def test_a_controller_and_a_run_cancel_a_constant_disturbance(period):
    A, B, Q, S = disturbed("lag", "constant")
    model, options = sdre.LinearModel(A, B, Q, S=S), {"sample_period": period, "discrete": True}
    assert_allclose(sdre.Controller(model, **options)(np.array([0.0, 1])), [-1.0])
    run = sdre.simulate(model, y0=[1.0, 2], t_final=60, **options)
    assert_allclose(run.y[:, -1], [0, 2], atol=1e-6)


@pytest.mark.parametrize("disturbance", ["ramp", "sinusoid"])
def test_a_run_rejects_a_moving_disturbance_but_for_its_ripple(disturbance):
    A, B, Q, S = disturbed("lag", disturbance)
    options = {"t_final": 20, "sample_period": 0.05, "discrete": True}
    run = sdre.simulate(sdre.LinearModel(A, B, Q, S=S), y0=[1.0, 2, 1], **options)
    assert abs(run.y[0, -10:]).max() < 2e-4
