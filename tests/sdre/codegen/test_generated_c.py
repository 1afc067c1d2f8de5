"""The generated C agrees with the Python controller's plant, with closed forms and with SciPy."""

import math
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad_vec

pytest.importorskip("casadi")
import sdre
from models.evaluation.equilibria.targets import Target
from models.evaluation.plant import Plant
from sdre.codegen.tracing.elementary import ELEMENTARY
from sdre.codegen.tracing.plant import TracedPlant
from sdre.codegen.tracing.segments import SegmentMatrix
from sdre.codegen.tracing.traces import TracedFunction
from sdre.codegen.writing.deviation import add_deviation
from sdre.codegen.writing.mean_jacobian import add_mean_jacobian, nested_rules
from sdre.codegen.writing.source import CSource, constant_value
from solvers.matrices.convert import to_dense
from tests.sdre.codegen.compiling import compiled, needs_compiler

pytestmark = needs_compiler
EXAMPLES = Path(__file__).parents[3] / "examples"


def example(name):
    """The model and the first state that an example would simulate."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sdre, "simulate", lambda model, y0, *_, **__: (model, y0))
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))["run"]


class Arm(sdre.DescriptorModel):
    E = np.diag([1.0, 1, 2, 3])

    def mass(self, y):
        return np.array([[3 + 2 * np.cos(y[1]), 1 + np.cos(y[1])], [1 + np.cos(y[1]), 1]])

    def f(self, y, t):
        spin = np.sin(y[1]) * np.array([y[3] * (2 * y[2] + y[3]), -(y[2] ** 2)])
        return [*y[2:], *np.linalg.solve(self.mass(y), spin + (1 + t) * np.sin(y[:2].cumsum()))]

    def B(self, y):
        return np.vstack([np.zeros((2, 2)), np.linalg.inv(self.mass(y))])

    def C(self, y):
        return [1, np.cos(y[1]), 0, 0]

    def R(self, y):
        return 1 + y[0] ** 2

    def S(self, y):
        return 0.01 * self.B(y)


def second_order(M, **forces):
    def damping(y, t):
        return [[t, -np.sin(y[1]) * y[3]], [np.sin(y[1]) * y[2], 0.1]]

    return sdre.SecondOrderModel(M, damping, 2.0, [1, 0.5], np.eye(4), **forces)


PLANTS = {
    "van_der_pol": lambda: (sdre.VanDerPol(), None),
    "cart_pole": lambda: (sdre.CartPole(), None),
    "allen_cahn_1d": lambda: (sdre.AllenCahn1D(32, half_length=1.0), None),
    "allen_cahn_2d": lambda: (sdre.AllenCahn2D(4), None),
    "burgers": lambda: (sdre.Burgers(32), None),
    "convection": lambda: (sdre.Convection2D(5, sensors=True), None),
    "fitzhugh_nagumo": lambda: (sdre.FitzHughNagumo(16), None),
    "cucker_smale": lambda: (sdre.CuckerSmale(4), None),
    "linear": lambda: (sdre.LinearModel([[0, 1], [2, 3]], [0, 1], C=[1, 0], D=2.0), [1, 2]),
    "varying_mass": lambda: (second_order(Arm().mass, f=lambda y: np.sin(y[:2])), [1, -1, 0.5, 2]),
    "varying_mass_alone": lambda: (second_order(Arm().mass), [1, -1, 0.5, 2]),
    "constant_mass": lambda: (second_order(np.diag([2.0, 3]), f=[1, 0]), [1, -1, 0.5, 2]),
    "arm": lambda: (Arm(), [1, -1, 0.5, 2]),
    **{
        name: lambda name=name: example(name)
        for name in ("quadrotor", "reactor", "spacecraft", "output_feedback")
    },
}


def bound(name):
    model, y0 = PLANTS[name]()
    return Plant(model, np.array(model.y0 if y0 is None else y0, float))


def mean_in_c(matrix, folder, precision="double", optimisation="-O0"):
    source = CSource("demo", precision)
    name = add_mean_jacobian(source, "A", matrix)
    call = f"{name}({', '.join(f'x[{k}]' for k in range(len(matrix.inputs)))}, out)"
    return compiled(source, call, matrix.offset.shape, folder, optimisation)


def deviation_in_c(traced, folder, precision="double", optimisation="-O0"):
    source = CSource("demo", precision)
    call = f"{add_deviation(source, 'A', traced, traced.scale)}(x[0], x[1], x[2], x[3], out)"
    return compiled(source, call, (traced.size, traced.size), folder, optimisation)


def mean_of(function, size, folder, precision="double", scale=1.0):
    trace = TracedFunction(function, {"y": np.full(size, 0.7 * scale)})
    return mean_in_c(SegmentMatrix.of(trace, "y", scale), folder, precision)


@pytest.mark.parametrize("name", PLANTS)
def test_a_traced_plant_is_the_python_controllers(name, tmp_path):
    plant, random = bound(name), np.random.default_rng(1)
    traced, t = TracedPlant(plant), 0.4
    target = Target()
    y, target.y = plant.first.y + 0.1 * random.normal(size=(2, plant.size)) * (1 + plant.first.y)
    target.plant, target.u = plant, random.normal(size=plant.inputs)
    point = plant.at(y, t)

    def close(found, expected, tolerance=1e-12):
        expected = to_dense(expected)
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(), rtol=0)

    close(traced.f(y, t).full().ravel(), point.drift)
    for member in "BQRS":
        expected, function = getattr(point.coefficients, member), getattr(traced, member)
        assert (function is None) == (expected is None)
        if function is not None:
            close(function(y, t).full(), expected)
    assert np.array_equal(traced.E, None if plant.E is None else to_dense(plant.E))
    step = 1e-6 * random.normal(size=plant.size)
    change = plant.at(y + step, t).rhs(target.u) - plant.at(y - step, t).rhs(target.u)
    close(traced.jacobian(y, t, target.u).full() @ step, change / 2, 1e-6)

    deviation = deviation_in_c(traced, tmp_path)
    status, A = deviation(y, target.y, target.u, t)
    assert status == 0
    close(A, target.A(point), 1e-7)
    if plant.has_A:
        status, A = deviation(y, 0 * y, 0 * target.u, t)
        assert status == 0
        close(A, point.A)


def test_a_second_order_plant_keeps_its_stiffness_at_rest():
    model = sdre.SecondOrderModel(
        lambda y: 2 + y[0] ** 2, 1, 6, 1, np.eye(2), f=lambda y: y[0] ** 3
    )
    J = TracedPlant(Plant(model, np.ones(2))).jacobian([0, 0], 0, 0)
    assert J.full().tolist() == [[0, 1], [-3, -0.5]]


def test_a_refusal_points_to_the_members_own_line():
    noise = np.random.default_rng(0)
    model = sdre.SecondOrderModel(lambda y: 2 + noise.random(), 1, 6, 1, np.eye(2))
    with pytest.raises(sdre.PlantError, match=r"Model\.M cannot be traced.*noise\.random"):
        TracedPlant(Plant(model, np.ones(2)))


def test_a_weight_that_is_symmetric_only_at_the_first_state_is_refused():
    model = sdre.NonlinearModel(np.sin, 1, lambda y: [[9, y[0]], [0, 9]])
    with pytest.raises(sdre.InputError, match="Q must be symmetric"):
        TracedPlant(Plant(model, np.zeros(2)))


def test_single_precision_calls_no_double_routine_and_rests_at_the_target(tmp_path):
    traced = TracedPlant(bound("quadrotor"))
    single = deviation_in_c(traced, tmp_path, "single", "-O2")
    double = deviation_in_c(traced, tmp_path)
    random = np.random.default_rng(0)
    for size in [0, *np.logspace(-12, -0.5, 60)]:
        arguments = size * random.normal(size=12), np.zeros(12), random.normal(size=4), 0
        (status, A), (exact_status, exact) = single(*arguments), double(*arguments)
        assert status == exact_status == 0 and np.abs(A - exact).max() < 1e-4
    assert all(name.endswith("f") for name in routines(single))


def routines(function):
    lines = subprocess.run(["nm", "-u", function.path], capture_output=True, text=True).stdout
    names = [line.split()[-1].partition("@")[0] for line in lines.splitlines()]
    names = [name for name in names if not name.startswith("_")]
    assert names
    return names


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-13), ("single", 2e-5)])
def test_every_elementary_function_has_its_value_in_c(tmp_path, precision, tolerance):
    ufuncs = [
        getattr(np, name) for name in ELEMENTARY if isinstance(getattr(np, name, 0), np.ufunc)
    ]
    ufuncs = [f for f in ufuncs if not f.__name__.startswith(("bitwise", "invert"))]

    def function(y):
        return [f(y[0] + 1) if f is np.arccosh else f(*y[: f.nin]) for f in ufuncs]

    source = CSource("demo", precision)
    name = source.add_function("f", TracedFunction(function, {"y */ int": [0.3, 0.8]}).function)
    in_c = compiled(source, f"{name}(x[0], out), 0", len(ufuncs), tmp_path)
    for y in ([0.6, -0.25], [0.5, 0.5], [0.1, 2.0]):
        np.testing.assert_allclose(in_c(y)[1], np.array(function(y), float), rtol=tolerance)
    assert precision == "double" or all(name.endswith("f") for name in routines(in_c))


def test_constant_entries_are_written_apart(tmp_path):
    traced, source = TracedPlant(bound("van_der_pol")), CSource("demo")
    source.add_function("A", traced.A, split=True)
    call = "x[1][0] > 0 ? demo_A_constants(out) : (void)0, demo_A(x[0], x[1], out), 0"
    A = compiled(source, call, (2, 2), tmp_path)
    assert A([3, 0], 0)[1].tolist() == [[7, 7], [7, -16]]
    assert A([3, 0], 1)[1].tolist() == [[0, 1], [-1, -16]]
    assert constant_value(traced.A) is None and constant_value(traced.B).tolist() == [[0], [1]]


def test_names_and_constants_that_c_cannot_hold_are_refused():
    with pytest.raises(sdre.InputError, match="name in C"):
        CSource("a; b")
    with pytest.raises(sdre.InputError, match="too large for single"):
        CSource("a", "single").literal(1e40)
    with pytest.warns(sdre.SdreWarning, match="too small for single"):
        CSource("a", "single").literal(1e-50)


def test_the_rules_have_their_degrees():
    nodes, weights = nested_rules()
    for row, degree in zip(weights, (5, 11, 23), strict=True):
        moments = row @ np.polynomial.legendre.legvander(2 * nodes - 1, degree)
        np.testing.assert_allclose(moments, np.eye(degree + 1)[0], atol=1e-14)


KNOTS = np.linspace(-3, 3, 41)
HARD = {
    "table": lambda x: np.interp(x, KNOTS, np.cos(3 * KNOTS)),
    "dead_zone": lambda x: 0.0 if abs(x) < 0.01 else x - math.copysign(0.01, x),
    "friction": lambda x: np.tanh(1e4 * (x - 0.123)),
    "orifice": lambda x: np.sign(x) * np.sqrt(abs(x)),
    "rectified": lambda x: abs(np.sin(x)),
}


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize("name", HARD)
def test_kinks_and_steep_parts_are_integrated(name, unit, tmp_path):
    # Column 1 is not tested by M e = Δf, since that state does not move.
    g = HARD[name]
    mean = mean_of(lambda y: [g(y[0] / unit) * (1 + y[1] / unit)], 2, tmp_path, scale=unit)
    for start, end in [(0, 2.5), (-1.7, 0.9), (1, -1e-5), (0.3, 40)]:
        status, M = mean([end * unit, 0], [start * unit, 0])
        corners = [*KNOTS, -0.01, 0.01, 0.123, *np.pi * np.arange(13)]
        low, high = sorted([start, end])
        average = quad_vec(g, low, high, epsrel=1e-9, points=corners)[0] / (high - low)
        assert status == 0
        expected = [(g(end) - g(start)) / (end - start), average]
        np.testing.assert_allclose(
            M[0] * unit, expected, atol=1e-7 * np.abs(expected).sum(), rtol=0
        )


def test_a_state_that_rests_on_a_kink_gets_the_central_slope(tmp_path):
    def function(y):
        x, v = y[0], y[1]
        ratio = (math.exp(v) - 1) / v if v else 1.0
        drag = np.linalg.norm(y[1:]) * v
        return [x + (3 * v if v > 0 else v), x + drag, x * abs(v), math.tanh(1e4 * y[2]), ratio]

    status, M = mean_of(function, 3, tmp_path)([2, 0, 0], [0, 0, 0])
    assert status == 0
    np.testing.assert_allclose(M[:4], [[1, 2, 0], [1, 0, 0], [0, 0, 0], [0, 0, 1e4]], atol=1e-9)
    np.testing.assert_allclose(M[4], [0, 0.5, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("function", "good", "bad"),
    [
        (np.sin, 200.0, 1e5),
        (lambda y: y + (y > 2), 1.5, 3.0),
        (np.floor, 1.5, 3.5),
        (np.log, 1e-3, -1.0),
        (lambda y: 1 / y, 0.01, -1.0),
        (np.square, 1e30, np.nan),
    ],
)
def test_the_quadrature_is_right_or_says_that_it_failed(function, good, bad, tmp_path):
    mean = mean_of(function, 1, tmp_path)
    status, M = mean(good, 1.0)
    assert status == 0 and M[0, 0] == pytest.approx((function(good) - function(1.0)) / (good - 1))
    assert mean(bad, 1.0)[0] == 1
