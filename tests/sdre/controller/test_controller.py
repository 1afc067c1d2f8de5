import inspect
from dataclasses import fields

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from sdre import (
    AllenCahn1D,
    CartPole,
    Controller,
    DenseSolver,
    InputError,
    LinearModel,
    Model,
    NonlinearModel,
    RiccatiError,
    VanDerPol,
    simulate,
)
from sdre.controller.design import Design
from sdre.simulation.options import Options


def lqr(A, B, Q, R):
    return np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R))


class Varying(Model):
    """Every matrix depends on the state, and comes in the format asked for."""

    def __init__(self, form):
        self.form = form

    def A(self, y):
        return self.form(np.array([[y[1], 1.0], [np.sin(y[0]), -1.0]]))

    def B(self, y):
        return self.form(np.array([[1.0, y[0]], [0.0, 2.0]]))

    def Q(self, y):
        return self.form(np.diag(1 + y**2))

    def R(self, y):
        return self.form(np.array([[2 + y[0] ** 2, 1.0], [1.0, 3.0]]))


@pytest.mark.parametrize(
    "form", [np.asarray, np.ndarray.tolist, sp.coo_matrix, sp.csr_array, aslinearoperator]
)
def test_state_dependent_matrices_in_any_format(form):
    control, plain = Controller(Varying(form)), Varying(np.asarray)
    for y in np.random.default_rng(0).standard_normal((4, 2)):
        expected = -lqr(plain.A(y), plain.B(y), plain.Q(y), plain.R(y)) @ y
        np.testing.assert_allclose(control(y), expected, rtol=1e-7)


def test_a_model_may_refill_one_buffer_write_into_y_and_have_a_parameter_f():
    class Untidy(Model):
        B, Q, R, f = 1.0, 1.0, 1.0, 0.3
        buffer = np.zeros((1, 1))

        def A(self, y):
            y **= 2
            self.buffer[:] = y
            return self.buffer

    control = Controller(Untidy())
    for value in (2.0, 3.0):
        y = np.array([value])
        assert control(y)[0] == pytest.approx(-(value**2 + np.sqrt(value**4 + 1)) * value)
        assert y[0] == value


def test_each_solve_starts_from_the_last():
    guesses = []

    class Watching(DenseSolver):
        def _solve(self, equation, guess):
            guesses.append(guess)
            return super()._solve(equation, guess)

    control = Controller(VanDerPol(), Watching())
    control([1.0, 0.0])
    first = control.solution
    control([1.1, 0.0])
    assert guesses == [None, first]


def test_a_weight_that_is_replaced_takes_effect():
    model = LinearModel(0.0, 1.0, 1.0)
    control = Controller(model)
    assert control(1.0) == pytest.approx([-1])
    model.Q = 9.0
    assert control(1.0) == pytest.approx([-3])


def test_fixed_gain_is_the_lqr_gain_at_the_equilibrium():
    model, y, rest = CartPole(), np.array([1.0, 0.8, -1.0, 2.0]), np.zeros(4)
    K = lqr(model.A(rest), model.B(rest), np.eye(4), [[model.R]])
    np.testing.assert_allclose(Controller(model, fixed_gain=True)(y), -K @ y, rtol=1e-8)


@pytest.mark.parametrize("from_f", [False, True])
def test_set_point_uses_the_exact_factorisation_of_the_deviation(from_f):
    model = AllenCahn1D(30, half_length=1, sigma=0.01)
    y, target = model.y0, np.linspace(0.2, 0.7, 30)
    plant = NonlinearModel(model.f, 1.0, model.Q, model.R) if from_f else model
    for fixed, at in ((False, y), (True, target)):
        A = model.A(np.zeros(30)).toarray() - np.diag(at**2 + at * target + target**2)
        K = lqr(A, np.eye(30), model.Q * np.eye(30), model.R * np.eye(30))
        control = Controller(plant, set_point=target, fixed_gain=fixed)
        np.testing.assert_allclose(control(y), -model.f(target) - K @ (y - target), atol=1e-7)


@pytest.mark.parametrize("from_f", [False, True])
def test_set_point_with_a_state_dependent_input_matrix(from_f):
    class Bilinear(Model):
        Q = R = 1.0

        def A(self, y):
            return -1.0

        def B(self, y):
            return 1 + y

    # u* = 1/2 holds y* = 1, and then e′ = −e/2 + (1 + y)(u − u*).
    model = NonlinearModel(np.negative, Bilinear().B, 1.0) if from_f else Bilinear()
    gain = (-0.5 + np.sqrt(0.25 + 16)) / 4
    assert Controller(model, set_point=1)([3.0]) == pytest.approx([0.5 - 2 * gain])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_set_point_that_the_inputs_cannot_hold_is_refused(form):
    model = LinearModel([[0, 1], [-2, 0]], form([[0.0], [4.0]]), 1.0)
    assert Controller(model, set_point=[3, 0])([3, 0]) == pytest.approx([1.5])
    with pytest.raises(InputError, match=r"^set_point cannot be held.*y\[0\]"):
        Controller(model, set_point=[3, 1e-4])([0, 0])
    with pytest.raises(InputError, match=r"^limits are too tight.*1\.5"):
        Controller(model, set_point=[3, 0], limits=1)([0, 0])


@pytest.mark.parametrize(
    ("limits", "expected"),
    [(2, [-2, 2]), ((-1, None), [-1, 5]), (([-3, -1], [0, 4]), [-3, 4]), ((-np.inf, 0), [-5, 0])],
)
def test_limits(limits, expected):
    control = Controller(LinearModel(np.zeros((2, 2)), 1.0, 1.0), limits=limits)
    np.testing.assert_allclose(control([5, -5]), expected)


@pytest.mark.parametrize("limits", [-1, (1, -1), "ab", "1", (0, 1, 2), ([1, 2], 3), np.nan, True])
def test_bad_limits(limits):
    with pytest.raises(InputError, match=r"^limits "):
        Controller(VanDerPol(), limits=limits)([1, 1])


def test_hold_gain_keeps_the_last_good_gain_until_a_solve_succeeds():
    model = NonlinearModel(lambda y: y, lambda y: float(y[0] > 0), 3.0)
    with pytest.raises(RiccatiError, match="not stabilisable"):
        Controller(model, hold_gain=True)([-1.0])
    control = Controller(model, hold_gain=True)
    assert [control([y])[0] for y in (1, -2, -3, 2)] == pytest.approx([-3, 6, 9, -6])
    assert control.held_gains == 2


@pytest.mark.parametrize("y", [[1, 2, 3], [1, np.nan], "ab", [[1, 2], [3, 4]], [1j, 0]])
def test_a_bad_state_is_refused(y):
    with pytest.raises(InputError, match=r"^y "):
        Controller(VanDerPol())(y)


def test_a_statespace_is_a_plant():
    control = pytest.importorskip("control")
    system = control.ss([[0, 1], [2, -1]], [[0], [1]], [[1, 0]], 0, states=["x", "v"])
    K = lqr(system.A, system.B, system.C.T @ system.C, np.eye(1))
    np.testing.assert_allclose(Controller(system)([1, 2]), -K @ [1, 2])
    assert simulate(system, [1, 0], 1).layout["state_names"] == ["x", "v"]
    weighted = LinearModel.from_statespace(system, Q=2.0, R=3.0)
    K = lqr(system.A, system.B, 2 * np.eye(2), 3 * np.eye(1))
    np.testing.assert_allclose(Controller(weighted)([1, 2]), -K @ [1, 2])
    with pytest.raises(InputError, match="discrete-time"):
        Controller(system.sample(0.1))


def test_a_controller_runs_inside_interconnect():
    control = pytest.importorskip("control")
    model = VanDerPol()
    plant = control.nlsys(
        lambda t, y, u, params: model.f(y) + np.array([0, u[0]]), states=2, inputs=1, outputs=2
    )
    loop = control.interconnect(
        [plant, Controller(model).to_iosystem()], inplist=[], outlist=["y[0]", "y[1]"]
    )
    run = simulate(model, t_final=3, uncontrolled=False)
    theirs = control.input_output_response(
        loop, run.t, 0, list(model.y0), solve_ivp_kwargs={"rtol": 1e-7, "atol": 1e-9}
    )
    np.testing.assert_allclose(theirs.outputs, run.y, atol=2e-5)


def test_every_option_of_a_controller_is_one_of_a_simulation_and_is_stored():
    of_controller, of_run = (set(inspect.signature(f).parameters) for f in (Controller, simulate))
    assert of_controller <= of_run
    of_controller -= {"compiled"}  # It chooses how the design is run.
    # A parameter without a field would be ignored in silence.
    assert [of_controller, of_run] == [{f.name for f in fields(kind)} for kind in (Design, Options)]
