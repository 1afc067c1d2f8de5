"""The whole loop at its target: its poles, and the warning that precedes an unstable run."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm, solve_continuous_are

import sdre
from sdre import Controller, Integral, LinearModel, Observer, SdreWarning, linearise, simulate

pytestmark = pytest.mark.filterwarnings("error::sdre.SdreWarning")

A, B, C = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
Q, R = np.diag([100, 1.0]), 1e-4
K = B.T @ solve_continuous_are(A, B, Q, [[R]]) / R
TOO_SLOW = r"pole radius is 1\.21\. .*feedback gain is .*discrete=True, or a shorter period"


def mass(units=(1, 1)):
    T = np.diag(units)
    return LinearModel(T @ A / units, T @ B, Q / np.outer(units, units), R)


def held(A, B, K, h):
    """The eigenvalues of one period."""
    n = len(A)
    flow = expm(h * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))[:n]
    return np.linalg.eigvals(flow[:, :n] - flow[:, n:] @ K)


class Swinging(sdre.Model):
    B, Q, R, state_size = B, Q, R, 2

    def A(self, y):
        return [[0, 1], [1e-3 * np.sin(y[0]) / y[0], 0]]  # Undefined at the target itself.


@pytest.mark.parametrize(
    "model",
    [
        mass(),
        mass((1e6, 1e-5)),
        sdre.NonlinearModel(lambda y: [y[1], y[0] ** 3], B, Q, R),
        Swinging(),
    ],
)
def test_a_period_too_long_for_the_gain_is_warned_of_before_the_run(model):
    with pytest.warns(SdreWarning, match=TOO_SLOW):
        run = simulate(model, [0.1, 0.1], 0.1, sample_period=0.02, uncontrolled=False)
    assert len(run.warnings) == 1
    with pytest.raises(SdreWarning, match=TOO_SLOW):
        Controller(model, sample_period=0.02)([0.1, 0.1])
    for remedy in ({"sample_period": 0.02, "discrete": True}, {"sample_period": 0.01}):
        assert linearise(model, **remedy).is_stable


def test_the_check_leaves_the_run_as_it_is():
    control, y = Controller(sdre.VanDerPol(), sample_period=0.01), np.array([1.0, 2.0])
    u = control(y)
    np.testing.assert_allclose(-control.solution.K @ y, u)
    np.testing.assert_allclose(u, Controller(sdre.VanDerPol())(y))


def test_check_fails_on_an_unstable_loop(cli, write):
    warnings.simplefilter("always")
    model = "model: {name: linear, A: [[0, 1], [0, 0]], B: [0, 1], Q: [100, 1], R: 1e-4}\n"
    write("mass.yaml", model + "simulation: {y0: [1, 0], sample_period: 0.02}")
    ended = cli("check mass.yaml")
    assert ended.status == 1 and "unstable: its pole radius is 1.21" in ended.out
    assert "discrete=True" in ended.err
    ended = cli("check mass.yaml --set simulation.discrete=true")
    assert ended.status == 0 and "Loop:       stable" in ended.out


def test_an_observer_too_quick_for_its_samples_is_named_and_the_limits_are_not():
    options = {"observer": Observer(C, np.diag([0, 1.0]), 2e-10), "sample_period": 0.02}
    model = LinearModel(A, B, 1.0)
    with pytest.warns(SdreWarning, match="observer's gain is too high.*discrete=True") as caught:
        simulate(model, [1, 0], 2, limits=10, uncontrolled=False, **options)
    assert len(caught) == 1
    run = simulate(model, [1, 0], 2, limits=10, uncontrolled=False, discrete=True, **options)
    np.testing.assert_allclose(run.estimate[:, -1], run.y[:, -1], atol=1e-6)
    control = Controller(model, observer=options["observer"])
    control([1], 0.0), control([1], 0.02)
    with pytest.warns(SdreWarning, match="observer's gain is too high for a period of 0.02"):
        control([1], 0.04)


@pytest.mark.parametrize("period", [0.5, 2, 5, 8])
@pytest.mark.parametrize("more", [{}, {"observer": Observer(C)}, {"terminal_weight": 1.0}])
def test_a_discrete_design_with_an_integral_stabilises_its_plant(period, more):
    model = LinearModel([[0, 1], [-1, -0.02]], B, 1.0)
    options = {"integral": Integral(C), "sample_period": period, "discrete": True} | more
    run = simulate(model, [1, 0], 100 * period, uncontrolled=False, **options)
    assert abs(run.y[:, 90]).max() < 1e-4
    assert linearise(model, t_final=100 * period, **options).is_stable


def lagging(t, y, u):
    return [y[1], y[2], 5 * (u[0] - y[2])]


LAG = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -5.0]]), np.array([[0], [0], [5.0]])


@pytest.mark.parametrize("kind", ["function", "model", "nlsys"])
def test_a_true_plant_that_the_gain_destabilises_is_named(kind):
    plant = lagging if kind == "function" else LinearModel(*LAG, 1.0)
    if kind == "nlsys":
        control = pytest.importorskip("control")
        plant = control.nlsys(lambda t, y, u, _: lagging(t, y, u), states=3, inputs=1)
    poles = np.linalg.eigvals(LAG[0] - LAG[1] @ np.c_[K, 0])
    loop = linearise(mass(), plant=plant, y0=np.ones(3) if kind == "function" else None)
    np.testing.assert_allclose(np.sort_complex(loop.poles), np.sort_complex(poles), rtol=1e-7)
    with pytest.warns(SdreWarning, match="stable on the model, so the true plant is at fault"):
        run = simulate(mass(), [1, 0, 0], 0.5, plant=plant)
    expected = expm(0.5 * (LAG[0] - LAG[1] @ np.c_[K, 0]))[:, 0]
    np.testing.assert_allclose(run.y[:, -1], expected, rtol=1e-4)


def test_further_states_are_at_rest_where_the_plant_is_linearised():
    model = LinearModel([[-1]], 1, 3)

    def cubed(t, y, u):
        return [y[1] ** 3 / 4 - y[0], 4 * (u[0] - y[1])]

    loop = linearise(model, y0=[0, 0], set_point=2, plant=cubed)
    np.testing.assert_allclose(np.poly(loop.poles), np.poly([[-1, 3], [-4, -4]]), rtol=1e-7)


def test_a_fixed_gain_that_does_not_suit_a_later_target_is_named():
    model = sdre.NonlinearModel(lambda y: y**3, 1.0, 1.0)
    options = {"set_point": {"times": [0, 1], "values": [[0], [1]]}, "fixed_gain": True}
    assert linearise(model, y0=[0], t=1, **options).poles == pytest.approx([2], rel=1e-6)
    with pytest.warns(SdreWarning, match="frozen at t = 1: .* 2. The gain is fixed at the first"):
        simulate(model, [0], 1, uncontrolled=False, **options)


def test_a_mode_that_the_cost_leaves_alone_is_not_called_unstable():
    T = np.array([[1, 2, 0.5], [0.3, 1, 1], [1, -1, 2]])
    chain, seen = T @ np.diag([1.0, 0], 1) @ np.linalg.inv(T), np.linalg.inv(T)[2]
    model = LinearModel(chain, T[:, 1:], C=seen)
    with pytest.warns(SdreWarning, match="strong solution"):
        run = simulate(model, [1, 1, 1], 1, sample_period=0.1)
        loop = linearise(model, sample_period=0.1)
    assert len(run.warnings) == 1 and "marginally stable" in repr(loop) and not loop.is_stable


def test_the_gains_and_the_state_space_are_those_of_lqg():
    pytest.importorskip("control")
    loop = linearise(mass(), observer=Observer(C, 2.0, 0.1))
    L = solve_continuous_are(A.T, C.T, 2 * np.eye(2), [[0.1]]) @ C.T / 0.1
    system = loop.to_statespace()
    for found, expected in (
        (loop.K, K),
        (loop.L, L),
        (system.A, np.block([[A, -B @ K], [L @ C, A - B @ K - L @ C]])),
        (system.B, np.vstack([B, 0 * B])),
        (system.C, np.block([[np.eye(2, 4)], [0 * K, -K]])),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    sampled = linearise(mass(), sample_period=0.02)
    assert sampled.L is None and sampled.to_statespace().dt == 0.02
    for poles in (sampled.poles, sampled.to_statespace().poles()):
        np.testing.assert_allclose(np.sort(poles), np.sort(held(A, B, K, 0.02)))


@pytest.mark.parametrize("period", [None, 0.02])
def test_the_plot_shows_the_poles(period):
    from matplotlib import pyplot

    loop = linearise(mass(), sample_period=period)
    axes = loop.plot().axes[0]
    np.testing.assert_array_equal(axes.lines[-1].get_xdata(), loop.poles.real)
    assert ("unstable" in axes.get_title()) == bool(period)
    pyplot.close("all")


def test_a_misspelt_option_is_refused():
    with pytest.raises(sdre.InputError, match="did you mean 'sample_period'"):
        linearise(mass(), sampleperiod=0.1)


@pytest.mark.parametrize("period", [None, 0.1])
@pytest.mark.parametrize("has_mass", [False, True])
def test_penalty_rows_do_not_hide_the_other_poles(period, has_mass):
    A = 3 * np.eye(12, k=-1) - np.eye(12) - np.eye(12, k=1)
    E = np.eye(12) + has_mass * (np.eye(12, k=1) + np.eye(12, k=-1)) / 6
    inner = LinearModel(A[1:-1, 1:-1], 1.0, 1.0, E=E[1:-1, 1:-1])
    A[0, 0] = A[-1, -1] = -1e30
    loop = linearise(LinearModel(A, 1.0, 1.0, E=E), sample_period=period)
    expected = linearise(inner, sample_period=period).poles
    np.testing.assert_allclose(np.poly(loop.poles[:10]), np.poly(expected), rtol=1e-6)
    assert loop.is_stable and len(loop.poles) == 12


def rod(n, R, reaction=0.0, penalty=False):
    """Heat in a rod with one heater, which the cost watches."""
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2 / 10
    A = A + reaction * sp.eye_array(n) - sp.diags_array(1e30 * penalty * (np.arange(n) == 0))
    heater = 1.0 * (np.abs(np.arange(n) / n - 0.4) < 0.2)
    return LinearModel(A.tocsr(), heater, R=R, C=heater / n)


@pytest.mark.parametrize("penalty", [False, True])
def test_a_large_sampled_loop_is_checked_without_a_dense_matrix(penalty, peak_bytes):
    small = linearise(rod(100, 1e-4), sample_period=0.1).poles[0]
    model, loops = rod(5000, 1e-4, penalty=penalty), []
    assert peak_bytes(lambda: loops.append(linearise(model, sample_period=0.1))) < 5000**2
    assert loops[0].poles[0] == pytest.approx(small, rel=0.05) and abs(small) > 1.5
    assert loops[0].is_stable is False
    with pytest.raises(SdreWarning, match=r"feedback gain is too high.*a shorter sample_period"):
        Controller(model, sample_period=0.1)(np.ones(5000))
    assert Controller(model, sample_period=1e-3)(np.ones(5000)) < 0


@pytest.mark.parametrize("period", [None, 0.01])
def test_the_rightmost_pole_of_a_large_true_plant_is_found(period):
    model, true = rod(400, 1.0), rod(400, 1.0, reaction=2.0)
    gain = sdre.solve_care(model.A, model.B, C=model.C).K
    pole = np.linalg.eigvals(true.A - true.B @ gain).real.max()
    measure = f"pole is {pole:.3f}" if period is None else f"radius is {np.exp(pole * period):.5f}"
    with pytest.warns(SdreWarning, match=f"{measure[:-1]}.*true plant is at fault"):
        simulate(model, np.ones(400), 0.01, plant=true, sample_period=period)


def test_a_large_loop_that_cannot_be_checked_says_so():
    model = rod(700, 1.0)

    def mixing(t, y, u):
        return model.A @ y + model.B @ u + 3 * (y[::-1] - y) * np.linspace(0, 1e4, 700) + y.mean()

    with pytest.warns(SdreWarning, match="stability of the loop at its target was not checked"):
        simulate(model, np.ones(700), 1e-6, plant=mixing, uncontrolled=False)


@pytest.mark.parametrize("set_point", [None, lambda t: [0.1 * t, 0]])
def test_a_slow_mode_that_the_design_leaves_alone_is_blamed_on_no_option(set_point):
    model = sdre.NonlinearModel(lambda y: [-y[0], 1e-10 * y[1]], [1, 0], np.diag([1.0, 0]))
    with pytest.warns(SdreWarning, match="strong solution"):
        run = simulate(model, [1, 1], 0.2, set_point=set_point, sample_period=0.1)
    assert not any("unstable" in text for text in run.warnings)
