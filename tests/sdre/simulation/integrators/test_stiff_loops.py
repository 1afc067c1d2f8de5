"""Stiff loops just too large for a dense Jacobian take few steps, and give the exact cost."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from sdre import Controller, DescriptorModel, LinearModel, simulate

N, LAG, MOST_CALLS = 204, 1e4, 8192 + 4000
X = np.arange(1, N + 1) / (N + 1)
Y0, ONE = np.sin(np.pi * X), np.eye(N)
A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(N, N), format="csr") * 0.1 * N**2
E = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(N, N), format="csr") / (6 * N)
# For B = Q = 1 and R = 0.01.
RATES, MODES = np.linalg.eigh(A.toarray())
K = MODES * (RATES + np.hypot(RATES, 10)) @ MODES.T


def exact_cost(M, weight, extra):
    x, W = np.pad(Y0, (0, extra)), np.pad(weight, (0, extra))
    P, last = scipy.linalg.solve_continuous_lyapunov(M.T, -W), scipy.linalg.expm(M) @ x
    return pytest.approx(x @ P @ x - last @ P @ last, rel=1e-5)


def cost_with(model, function, extra):
    calls = iter(range(MOST_CALLS))

    def plant(t, y, u):
        next(calls)
        return function(y[:N], y[N:], u)

    y0 = np.pad(Y0, (0, extra))
    return simulate(model, y0, 1, plant=plant, method="BDF", uncontrolled=False).cost


def test_a_function_that_is_stiffer_than_its_model_and_has_a_lag():
    b = (abs(X - 0.3) < 0.1)[:, None] * 1.0
    a = np.linalg.solve(E.toarray(), A.toarray() / N)
    k = b.T @ scipy.linalg.solve_continuous_are(a, b, ONE, 1)
    model = LinearModel(A / N, E @ b, 1, E=E)
    cost = cost_with(model, lambda y, v, u: np.append(3 * (a @ y) + b @ v, LAG * (u - v)), 1)
    assert cost == exact_cost(np.block([[3 * a, b], [-LAG * k, -LAG]]), ONE + k.T @ k, 1)


def test_a_lag_on_each_of_many_inputs():
    model = LinearModel(A, 1, 1, 0.01)
    cost = cost_with(model, lambda y, v, u: np.append(A @ y + v, LAG * (u - v)), N)
    M = np.block([[A.toarray(), ONE], [-LAG * K, -LAG * ONE]])
    assert cost == exact_cost(M, ONE + 0.01 * K @ K, N)


def test_many_precise_sensors():
    model, observer = LinearModel(A, 1, 1, 0.01), {"C": sp.eye_array(N), "V": 1e-9}
    calls = iter(range(MOST_CALLS))
    run = simulate(
        model,
        Y0,
        1,
        observer=observer,
        method="BDF",
        uncontrolled=False,
        disturbance=lambda t: 0.0 * next(calls),
    )
    # Y0 is the slowest mode, and so the loop has two states.
    a = RATES[-1]
    k, gain = a + np.hypot(a, 10), a + np.hypot(a, 1e9**0.5)
    M = np.array([[a, -k], [gain, a - k - gain]])
    P = scipy.linalg.solve_continuous_lyapunov(M.T, -np.diag([1, 0.01 * k**2]))
    assert run.cost == pytest.approx(P[0, 0] * (Y0 @ Y0), rel=1e-5)


def test_a_small_nonlinear_rod_with_one_heater_gets_low_rank():
    x = np.linspace(0, 1, 300)
    mass = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(300, 300)) / 6

    class Rod(DescriptorModel):
        E, B, C, R = mass, 1.0 * (abs(x - 0.3) < 0.1), (abs(x - 0.7) < 0.1) / 60, 0.1

        def A(self, y):
            return 6e4 * (mass - sp.eye_array(300)) + mass @ sp.diags_array(2 - y**2)

    control = Controller(Rod())
    control(np.sin(np.pi * x))
    assert control.solution.solver == "low_rank"
