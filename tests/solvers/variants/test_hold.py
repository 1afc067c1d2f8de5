import re
import warnings

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp

import sdre
from solvers.variants.discrete.hold import solve_held
from solvers.variants.horizon import Horizon

A = np.array([[0.0, 1, 0], [2, -0.3, 1], [0, 0.5, -4]])
B = np.array([[0.0, 0.2], [1, 0], [0.5, 1]])
E = np.array([[2.0, 0.3, 0], [0, 1, 0.1], [0.2, 0, 0.5]])
Q, R, S = np.diag([3.0, 1, 2]), np.array([[1, 0.2], [0.2, 0.5]]), 0.1 * np.ones((3, 2))
TERMINAL = np.diag([5.0, 0, 1])
EQUATION = sdre.Equation(E @ A, B=E @ B, Q=Q, R=R, S=S, E=E)


def solve_horizon(equation, terminal, remaining, period=None):
    terminal = terminal if np.ndim(terminal) else terminal * np.eye(equation.size)
    return Horizon(terminal, period, 1e-8).solve(equation, remaining)


def sampled(period):
    """The plant and its cost over one period, by quadrature."""
    Z, W = np.block([[A, B], [np.zeros((2, 5))]]), np.block([[Q, S], [S.T, R]])

    def cost(t):
        return scipy.linalg.expm(Z * t).T @ W @ scipy.linalg.expm(Z * t)

    M, W = scipy.linalg.expm(Z * period), quad_vec(cost, 0, period, epsrel=1e-13)[0]
    return M[:3, :3], M[:3, 3:], W[:3, :3], W[3:, 3:], W[:3, 3:]


def step(P, Ad, Bd, Qd, Rd, Sd):
    K = np.linalg.solve(Rd + Bd.T @ P @ Bd, Bd.T @ P @ Ad + Sd.T)
    return Qd + Ad.T @ P @ Ad - (Ad.T @ P @ Bd + Sd) @ K, K


@pytest.mark.parametrize("period", [0.01, 0.3, 3.0])
def test_the_held_design_agrees_with_quadrature_and_scipy(period):
    *stage, cross = sampled(period)
    P = scipy.linalg.solve_discrete_are(*stage, s=cross)
    solution = solve_held(EQUATION, period)
    assert_allclose(E.T @ solution.X @ E, P, rtol=1e-8)
    assert_allclose(solution.K, step(P, *stage, cross)[1], rtol=1e-7)


def test_a_very_short_period_gives_the_continuous_design():
    X = scipy.linalg.solve_continuous_are(E @ A, E @ B, Q, R, e=E, s=S)
    assert_allclose(solve_held(EQUATION, 1e-12).X, X, rtol=1e-8)


@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_a_penalty_row_is_as_if_its_state_were_absent(penalty):
    stiff = A.copy()
    stiff[2, 2] = -penalty
    whole = sdre.Equation(stiff, B=B, Q=Q, R=R)
    rest = sdre.Equation(A[:2, :2], B=B[:2], Q=Q[:2, :2], R=R)
    assert_allclose(solve_held(whole, 0.5).K[:, :2], solve_held(rest, 0.5).K, rtol=1e-8)
    for period in (None, 0.4):
        K = solve_horizon(whole, 1.0, 1.3, period).K
        assert_allclose(K[:, :2], solve_horizon(rest, 1.0, 1.3, period).K, rtol=1e-8)


def test_a_long_period_of_a_stiff_stable_plant():
    rates = np.array([1e-2, 1.0, 1e8])
    solution = solve_held(sdre.Equation(np.diag(-rates), B=np.zeros(3), Q=1.0), 1e4)
    assert_allclose(solution.X.diagonal(), 0.5 / rates, rtol=1e-10)


def test_what_cannot_be_held_is_refused_by_its_cause():
    with pytest.raises(sdre.RiccatiError, match=r"not stabilisable.*eigenvalue 2;"):
        solve_held(sdre.Equation(np.diag([2.0, -1]), B=[0, 1], Q=1.0), 0.1)
    with pytest.raises(sdre.RiccatiError, match="shorter sample_period"):
        solve_held(sdre.Equation([[0, 1], [-1, 0]], B=[0, 1], Q=1.0), 2 * np.pi)
    for period in (20.0, 30.0, 60.0, 1e4):
        with pytest.raises(sdre.RiccatiError, match="shorter sample_period"):
            solve_held(sdre.Equation(1.0, B=1.0, Q=1.0), period)


def test_a_horizon_follows_the_differential_equation_in_any_order():
    def rate(_, entries):
        P = entries.reshape(3, 3)
        return (A.T @ P + P @ A + Q - (P @ B + S) @ np.linalg.solve(R, B.T @ P + S.T)).ravel()

    exact = solve_ivp(
        rate, (0, 40), TERMINAL.ravel(), "DOP853", dense_output=True, rtol=1e-12, atol=1e-13
    ).sol
    horizon = Horizon(TERMINAL, None, 1e-8)
    for remaining in [1e-7, 3.0, 0.0, 40.0, *np.random.default_rng(0).uniform(0, 4, 60)]:
        P, solution = exact(remaining).reshape(3, 3), horizon.solve(EQUATION, remaining)
        assert_allclose(E.T @ solution.X @ E, P, atol=1e-8)
        assert_allclose(solution.K, np.linalg.solve(R, B.T @ P + S.T), atol=1e-8)
        assert solution.residual < 1e-12


@pytest.mark.parametrize("last", [0.0, 0.07])
def test_a_held_horizon_follows_the_recursion(last):
    stage = sampled(0.2)
    P, K = step(TERMINAL, *sampled(last or 0.2))
    horizon = Horizon(TERMINAL, 0.2, 1e-8)
    for count in range(12):
        solution = horizon.solve(EQUATION, (last or 0.2) + 0.2 * count)
        assert_allclose(E.T @ solution.X @ E, P, atol=1e-9)
        assert_allclose(solution.K, K, atol=1e-9)
        P, K = step(P, *stage)


@pytest.mark.parametrize("remaining", [0.5, 30.0, 1e9])
@pytest.mark.parametrize("terminal", [1e-6, 1.0, 1e10])
def test_a_long_horizon_with_unstable_modes_that_only_the_end_sees(remaining, terminal):
    rates = np.array([3.0, 0.5, 0.0])
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    if remaining > 80:
        rates[2] = -1.0
    fading = np.exp(np.minimum(-2 * rates * remaining, 600))
    reach = np.where(rates == 0, remaining, (1 - fading) / np.where(rates == 0, 1, 2 * rates))
    P = T @ np.diag(1 / (fading / terminal + reach)) @ T.T
    equation = sdre.Equation(T @ np.diag(rates) @ T.T, B=1.0, Q=0.0)
    assert_allclose(solve_horizon(equation, terminal, remaining).X, P, atol=1e-8 * abs(P).max())


def test_a_horizon_refuses_a_cost_without_a_minimum():
    gaining = sdre.Equation(0.0, B=1.0, Q=-1.0)
    assert_allclose(solve_horizon(gaining, 0.0, 1.5).X, [[-np.tan(1.5)]])
    assert_allclose(solve_horizon(gaining, 1.0, 2.0).X, [[np.tan(np.pi / 4 - 2)]])
    with pytest.raises(sdre.RiccatiError, match="no minimum"):
        solve_horizon(gaining, 0.0, 3.3)
    with pytest.raises(sdre.InputError, match="semidefinite"):
        solve_horizon(gaining, -1.0, 1.0)
    with pytest.raises(sdre.RiccatiError, match="beyond double precision"):
        solve_horizon(sdre.Equation(1.0, B=0.0, Q=1.0), 1.0, 1e4)


def scalar_gain(remaining, period):
    """For y′ = −y + u, with Q = R = 1 and no terminal weight."""
    if period is None:
        return 1 / (1 + 2**0.5 / np.tanh(2**0.5 * remaining))
    a, half = np.exp(-period), (1 - np.exp(-2 * period)) / 2
    stage = np.reshape([a, 1 - a, half, 2 * (period - 1 + a) + half, 1 - a - half], (5, 1, 1))
    P = np.zeros((1, 1))
    for _ in range(round(remaining / period)):
        P, K = step(P, *stage)
    return K.item()


# The first mode's rate, input, weight and terminal weight. It adds nothing to the gain.
HIDDEN_MODES = {
    "uncontrollable": lambda remaining: (1, 0, 1, 0),
    "unobservable": lambda remaining: (1, 1, 0, 0),
    "uncontrollable, with a heavy terminal weight": lambda remaining: (0, 0, 1, 7.0**remaining),
}


@pytest.mark.parametrize("period", [None, 0.5])
@pytest.mark.parametrize("kind", HIDDEN_MODES)
@pytest.mark.parametrize("angle", [0.0, 0.3, 0.7, 2.0])
def test_a_hidden_mode_leaves_the_gain_right_or_truly_warned_of(angle, kind, period):
    T = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    # Beyond these times, the rounding of Q makes an unobservable mode observable.
    for remaining in [2, 6, 8, 10, 12, 14, 17, 20] + [30, 60] * (kind != "unobservable"):
        rate, effect, weight, terminal = HIDDEN_MODES[kind](remaining)
        A, Q, end = (T * d @ T.T for d in ([rate, -1], [weight, 1], [terminal, 0]))
        equation = sdre.Equation(A, B=T @ [effect, 1], Q=(Q + Q.T) / 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                K = solve_horizon(equation, (end + end.T) / 2, remaining, period).K
            except sdre.RiccatiError:
                assert angle and remaining > 8
                continue
        stated = [float(re.search(r"up to (\S+)", str(each.message))[1]) for each in caught]
        error = np.linalg.norm(K / scalar_gain(remaining, period) - T[:, 1])
        assert error <= 3 * max(stated, default=1e-6)
        assert not stated or (angle and remaining > 6)
