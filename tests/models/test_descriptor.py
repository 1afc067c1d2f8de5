"""E, S, C and D on models, against closed forms and SciPy."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from sdre import (
    Controller,
    DescriptorModel,
    InputError,
    LinearModel,
    Model,
    NonlinearModel,
    SdreWarning,
    simulate,
)

random = np.random.default_rng(0)
A, B, C, D = (random.standard_normal(shape) for shape in [(4, 4), (4, 2), (3, 4), (3, 2)])
E = np.eye(4) + 0.3 * random.standard_normal((4, 4))
S, Y = 0.1 * C.T @ D, random.standard_normal(4)


def control(A=A, Q=C.T @ C, R=np.eye(2), E=None, S=0 * S, y=Y):  # noqa: B008
    X = scipy.linalg.solve_continuous_are(A, B, Q, R, e=E, s=S, balanced=False)
    return pytest.approx(-np.linalg.solve(R, B.T @ X @ (y if E is None else E @ y) + S.T @ y))


def descriptor(**members):
    return type("Mine", (DescriptorModel,), {"A": A, "B": B, "R": 1.0} | members)()


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    "make",
    [
        lambda form: LinearModel(form(A), form(B), C=form(C), E=form(E), S=form(S)),
        lambda form: NonlinearModel(lambda y: A @ y, form(B), C.T @ C, E=form(E), S=form(S)),
        lambda form: descriptor(C=form(C), E=form(E), S=form(S)),
        lambda form: descriptor(C=lambda _, y: form(C), E=form(E), S=lambda _, y: form(S)),
    ],
)
def test_mass_matrix_and_cross_term(make, form):
    assert Controller(make(form))(Y) == control(E=E, S=S)


def test_costs_in_closed_form():
    run = simulate(LinearModel(-1, 1, 1, 1, E=10), [1.0], 150, uncontrolled=False)
    assert run.cost == pytest.approx(10 * (np.sqrt(2) - 1), rel=1e-5)
    run = simulate(LinearModel(-1, 1, C=1, D=1), [1.0], 15, uncontrolled=False)
    assert run.cost == pytest.approx(np.sqrt(10) - 3, rel=1e-5)


def test_a_set_point_with_a_mass_matrix():
    u = np.array([1.0, -2.0])
    target = np.linalg.solve(A, -B @ u)
    found = Controller(LinearModel(A, B, C=C, E=E, S=S), set_point=target)(Y)
    assert found - u == control(E=E, S=S, y=Y - target)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_feedthrough_follows_a_new_input_weight(form):
    model = LinearModel(A, B, C=form(C), D=form(D), R=0.0)
    controller = Controller(model)
    assert controller(Y) == control(R=D.T @ D, S=C.T @ D)
    model.R = 2.0
    assert controller(Y) == control(R=2 * np.eye(2) + D.T @ D, S=C.T @ D)


def test_a_statespace_with_feedthrough_is_warned_of_or_weighed():
    system = pytest.importorskip("control").ss(A, B, C, D)
    with pytest.warns(SdreWarning, match="feedthrough=True"):
        assert Controller(system)(Y) == control()
    with warnings.catch_warnings(action="error"):
        model = LinearModel.from_statespace(system, feedthrough=True)
        assert Controller(model)(Y) == control(R=np.eye(2) + D.T @ D, S=C.T @ D)
    with pytest.raises(InputError, match="cannot go with Q"):
        LinearModel.from_statespace(system, Q=1.0, feedthrough=True)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (Model, {}),
        (LinearModel, {"A": A, "B": B, "C": C}),
        (NonlinearModel, {"f": lambda y: A @ y, "B": B, "Q": C.T @ C}),
    ],
)
def test_a_subclass_may_use_the_new_names_for_its_own_parameters(base, arguments, early):
    own = {"E": 210e9, "S": 16.2, "C": 4.7e-6, "D": 0.3, "vectorized": "no"}

    class Beam(base):
        def __init__(self):
            vars(self).update(own if early else {})
            super().__init__(**arguments)
            vars(self).update({} if early else own)
            if base is Model:
                self.A, self.B, self.Q, self.R = A, B, C.T @ C, 1.0

    with warnings.catch_warnings(action="error"):
        assert Controller(Beam())(Y) == control()
    assert {name: getattr(Beam(), name) for name in own} == own


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, sp.csr_array])
def test_a_mass_matrix_that_is_not_read_is_warned_of(form):
    plain = type("Mine", (Model,), {"A": A, "B": B, "Q": C.T @ C, "R": 1.0})()
    for model in (plain, LinearModel(A, B, C=C)):
        model.E = form(E)
        with pytest.warns(SdreWarning, match=r"\.E is ignored.*DescriptorModel"):
            assert Controller(model)(Y) == control()


def test_assigning_outputs_is_warned_of():
    model = LinearModel(A, B, C=C)
    model.C = 2 * C
    with pytest.warns(SdreWarning, match="assigning C"):
        assert Controller(model)(Y) == control()


def test_the_state_weight_of_a_model_with_outputs_can_be_read_edited_and_replaced():
    model = pickle.loads(pickle.dumps(LinearModel(A, B, C=C)))
    np.testing.assert_allclose(model.Q, C.T @ C)
    controller = Controller(model)
    assert controller(Y) == control()
    model.Q *= 3
    assert Controller(model)(Y) == control(Q=3 * C.T @ C)
    model.Q = 2.0
    assert controller(Y) == control(Q=2 * np.eye(4))


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: descriptor(C=C, Q=1.0), "both Q and C"),
        (lambda: descriptor(), "must define Q"),
        (lambda: descriptor(Q=1.0, E=lambda _, y: E), "E must be a constant"),
        (lambda: descriptor(Q=1.0, E=np.zeros((4, 4))), "E is zero"),
        (lambda: descriptor(Q=1.0, S=C), "Mine.S .*shape"),
        (lambda: LinearModel(A, B, 1.0, D=D), "D needs C"),
        (lambda: LinearModel(A, B, C=C, D=D.T), r"D must .*\(3, 2\)"),
        (lambda: LinearModel(A, B, 1.0, E=np.eye(3)), "E must have 4 rows"),
    ],
)
def test_refusals(make, said):
    with pytest.raises(InputError, match=said):
        Controller(make())(Y)
