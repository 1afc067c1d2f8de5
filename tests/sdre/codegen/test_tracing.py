"""Ordinary code is traced to its own values, and the rest is refused with its line."""

import collections
import dataclasses
import enum
import functools
import importlib
import math
import subprocess
import sys
import threading
from math import atan2
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import sin, zeros
from scipy.interpolate import CubicSpline

pytest.importorskip("casadi")
import sdre
from sdre.codegen.tracing.traces import TracedFunction, TraceError

Y = np.array([0.3, -0.7, 1.1])
M = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
BUFFER = np.zeros(3)
SPARSE = sp.csr_array(M)
SPLINE = CubicSpline([-1, 0, 1, 2], [[0, 1], [1, 0], [4, 2], [2, 2]])


def assigned(y):
    A, copy = zeros((3, 3)), M.copy()
    A[0, 1], A[1] = math.cos(y[0]), y
    A[2, :2] += y[:2] ** 2
    copy[0, 0] *= float(y[1])
    np.fill_diagonal(A[1:, 1:], 5.0)
    BUFFER[:] = y
    y[y < 0] = 0
    return A + copy + np.eye(3) * BUFFER + y


def branching(y):
    total = 0
    for x in y:
        if x > 0.5 and not y[0] < -1:
            total += math.sqrt(x)
        elif x:
            total -= x if abs(x) < 2 else 1 / x
    return total


def local_imports(y):
    import math as m

    from numpy.linalg import solve

    return solve(M + np.diag(y**2), [m.exp(y[0]), 1, 2])


def newton(y):
    x = y[0]
    for _ in range(30):
        step = (x - 0.3 * math.sin(x) - y[0]) / (1 - 0.3 * math.cos(x))
        x -= step
        if abs(step) < 1e-14:
            break
    return x


class Side(enum.Enum):
    LEFT = -1


class Pair(NamedTuple):
    a: float
    b: float

    def angle(self):
        return atan2(self.a, self.b)


@dataclasses.dataclass(frozen=True, slots=True)
class Spring:
    k: float
    shape: object = math.tanh

    def __call__(self, x):
        return self.k * self.shape(x)


class Parent:
    def rate(self, y):
        return math.sin(y[0]) * self.gain

    @property
    def gain(self):
        return self.twice(2.0)

    @staticmethod
    def twice(x):
        return math.fabs(2 * x)


class Child(Parent):
    def __init__(self):
        self.parts, self.work = {"spring": Spring(3.0)}, np.zeros(2)
        self.log, self.side = collections.deque(maxlen=3), Side.LEFT

    @functools.cached_property
    def table(self):
        return np.ones(2)

    def rate(self, y):
        assert isinstance(self, Parent) and isinstance(y[0], float | int)
        self.work[0] = super().rate(y) + self.parts["spring"](y[1]) * self.side.value
        self.log.append(y[0])
        return self.work + Pair(y[1], y[2]).angle() + Spring(y[0])(y[2]) + self.table


@functools.lru_cache
def cached(x):
    return math.exp(-x * x)


def closure(gain, function=math.sin):
    return lambda y: gain * function(y[0])


def filled_sparse(y):
    A = sp.lil_array((3, 3))
    A[0, 1] = y[2]
    A.setdiag(y)
    return A.tocsr()


ORDINARY = [
    assigned,
    branching,
    local_imports,
    newton,
    filled_sparse,
    Child().rate,
    closure(2.0),
    functools.partial(lambda f, y, k: k * f(y[0]), math.cos, k=2),
    lambda y: cached(y[0]),
    lambda y: np.array([[sin(y[0]), 1], [0, y[1] * y[2]]], dtype=float),
    lambda y: np.asarray(y, float) @ M @ y.astype(np.float64) + y.dot(y) + np.dot(M, y),
    lambda y: np.block([[np.diag(y), np.outer(y, y)], [np.zeros((3, 3)), np.eye(3)]]),
    lambda y: np.cross(y, M @ y) + np.cross([1, 0, 2], y) + np.roll(y, 1) + np.cumsum(y),
    lambda y: np.where(y > 0, np.sqrt(np.abs(y)), -y) + np.where(y[0] < y[1], 1, y[2]),
    lambda y: np.clip(y, -0.5, [1, 2, 3]) + y.clip(0) + np.clip(y[0], None, y[1]),
    lambda y: np.maximum(y, 0) + np.minimum(y, y[::-1]) + np.max(y) + y.min() + np.mean(y),
    lambda y: np.sinc(y) + np.sinc(y / 20) + np.sign(y) + np.heaviside(y, 0.5) + np.cbrt(y),
    lambda y: np.linalg.solve([[0, y[0], 1], [y[1], 0, 2], [1, y[2], 0]], M),
    lambda y: np.linalg.inv(M + np.outer(y, y)) * np.linalg.det(np.outer(y, y) - M),
    lambda y: scipy.linalg.cho_solve(scipy.linalg.cho_factor(M + np.outer(y, y)), y),
    lambda y: [np.linalg.norm(y, order) for order in (None, 1, 3, np.inf)],
    lambda y: np.interp(y, [-1, 0, 0.5, 2], [3, 1, 2, -1]) + np.interp(y[0], [0, 1], y[1:], 5, 6),
    lambda y: np.interp(y, [0.5, 0, 1], [3, 1, 2], period=1.5),
    lambda y: SPLINE(y) + SPLINE(y[0], 1),
    lambda y: [
        max(y),
        min(y[0], 0, y[1]),
        abs(y[1]),
        sum(y),
        round(y[0], 1),
        int(y[2]),
        y[0] // 0.4,
    ],
    lambda y: (y + np.pi) % (2 * np.pi) + y % -0.8 + 2**y + y**-3 + np.floor(y) + np.round(y),
    lambda y: [
        math.hypot(*y),
        math.log(1 + y[0] ** 2, 3),
        math.copysign(y[0], y[1]),
        math.erf(y[2]),
    ],
    lambda y: np.arctan2(y, y[0]) + np.logaddexp(y, 1) + scipy.special.expit(y) + np.deg2rad(y),
    lambda y: np.select([(y > 0) & (y < 1), ~(y < 2)], [y, y**2], -1.0) * (y[0] > 0),
    lambda y: np.piecewise(y, [y < 0, y > 1], [lambda x: -x, 1.0, np.square]),
    lambda y: np.r_[y, 1.0, np.hstack([y[0], np.full(2, y[1])]), np.polyval([1, 2, 3], y)],
    lambda y: np.einsum("ij,j", M, y) + np.kron(y, y)[:3] + np.trace(np.outer(y, y)) + np.sort(y),
    lambda y: (
        np.vectorize(lambda x: math.exp(x) if x < 0 else 1 + x)(y) + np.pad(np.diff(y), (1, 0))
    ),
    lambda y: scipy.linalg.expm(M) @ y + np.linalg.eigvalsh(M) * y + np.gradient(y, 0.1),
    lambda y: np.divide(1, y, out=np.zeros_like(y), where=y > 0) + np.convolve(y, [1, 2], "same"),
    lambda y: [np.std(y), *divmod(y[0].real, 0.7), np.polynomial.Polynomial([1, 2])(y[1])],
    lambda y: SPARSE @ y + y @ SPARSE.T + sp.csr_matrix(M) * y,
    lambda y: 2 * SPARSE - sp.diags_array([y**2, y[1:]], offsets=[0, 1]) @ SPARSE,
    lambda y: sp.block_array([[sp.csr_array((y, ([0, 1, 2], [1, 2, 0]))), None], [None, SPARSE]]),
    lambda y: scipy.linalg.block_diag(y[0], np.outer(y, y)),
]


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value, float)


@pytest.mark.parametrize("function", ORDINARY)
def test_ordinary_code_is_traced_to_its_values(function):
    trace = TracedFunction(function, {"y": Y})
    for y in np.random.default_rng(5).normal(0, 1.5, (8, 3)):
        np.testing.assert_allclose(trace(y), dense(function(y.copy())), rtol=1e-10, atol=1e-12)


def test_a_true_plant_takes_time_inputs_and_parameters():
    model = sdre.CartPole()

    def rate(t, y, u, mass, J):
        return model.f(y) + model.B(y) @ u / mass + (t > 5) * J[0, 1]

    point = {"t": 0.0, "y": np.ones(4), "u": [1.0], "mass": 2.0, "J": M}
    arguments = 6.0, np.arange(4.0), np.array([-3.0]), 0.5, np.triu(M)
    np.testing.assert_allclose(
        TracedFunction(rate, point)(*arguments), rate(*arguments), rtol=1e-12
    )


@pytest.mark.parametrize("modules", [None, "numpy", "math"])
def test_lambdified_expressions_are_traced(modules):
    sympy = pytest.importorskip("sympy")
    a, b, c = x = sympy.symbols("a b c")
    corner = sympy.Piecewise((a**2, (a > 0) & (b < 1)), (sympy.sin(c), True))
    rows = [corner, sympy.Max(a, b) + abs(c) * sympy.sign(b), sympy.sqrt(1 + a**2) * sympy.exp(b)]
    function = sympy.lambdify(
        [x], rows if modules == "math" else sympy.Matrix(rows), modules, cse=True
    )
    expected = [row.subs({a: 2, b: -1, c: 3}) for row in rows]
    found = TracedFunction(function, {"y": Y})([2, -1, 3])
    np.testing.assert_allclose(found.ravel(), np.array(expected, float), rtol=1e-13)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.integers(0, 1000))
def test_solve_pivots_at_run_time(order, seed):
    A = (np.eye(4) + np.triu(np.random.default_rng(seed).normal(size=(4, 4)), 1))[order]
    np.testing.assert_allclose(A @ traced_inverse()(A), np.eye(4), atol=1e-12)


@functools.cache
def traced_inverse():
    return TracedFunction(np.linalg.inv, {"A": np.eye(4)})


def test_an_error_that_the_function_raises_becomes_nan():
    def guarded(y):
        if y[0] > 2:
            raise ValueError("out of range")
        return [y[0], 0]

    trace = TracedFunction(guarded, {"y": Y})
    assert trace([1, 0, 0]).tolist() == [1, 0] and np.isnan(trace([3, 0, 0])[0])


def endless(y):
    x = abs(y[0])
    while x > 1:
        x = x / 2
    return x


def swallowing(y):
    try:
        return scipy.special.j0(y[0])
    except Exception:
        return 0.0


CALLS = 0


def counting(y):
    global CALLS
    CALLS += 1
    return y * CALLS


def rounding_cache(y, memory={}):  # noqa: B006
    return memory.setdefault(round(y[0], 3), math.sin(y[0]))


@pytest.mark.parametrize(
    ("function", "line", "advice"),
    [
        (endless, "while x > 1", "fixed number of times"),
        (swallowing, "scipy.special.j0", "np.interp"),
        (lambda y: np.linalg.eigvalsh(np.diag(y)), "eigvalsh", "elementary functions"),
        (lambda y: [1.0, 2.0][int(y[0])], "int(y[0])", "np.interp"),
        (lambda y: (y[0] * 1j).imag, "1j", "real and imaginary"),
        (lambda y: y[y > 0], "y[y > 0]", "one shape"),
        (lambda y: sp.kron(sp.diags_array(y), np.diag(y)), "sp.kron", "linear"),
        (lambda y: y + 1e-6 * np.random.default_rng().random(), "random()", "different values"),
        (counting, "def counting", "variable that changes"),
        (rounding_cache, "def rounding_cache", "cache"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_line(function, line, advice):
    with pytest.raises(TraceError) as caught:
        TracedFunction(function, {"y": Y})
    reason, _, place = str(caught.value).partition(__file__)
    assert advice in reason and line in place


def test_too_many_paths_are_refused(monkeypatch):
    monkeypatch.setattr("sdre.codegen.tracing.scalars.MAX_PATHS", 4)
    with pytest.raises(TraceError, match=r"more than 4 paths.*np\.where.*x if x > 0"):
        TracedFunction(lambda y: [x if x > 0 else 0 for x in y], {"y": Y})


def test_a_later_check_sees_a_small_change_beside_a_penalty_row():
    gains = np.array([1e30, 1e-9, 1.0])
    trace = TracedFunction(lambda y: np.diag(gains * y), {"y": Y})
    gains[1] *= 1 + 1e-8
    with pytest.raises(TraceError, match=r"entry \[1, 1\]"):
        trace.check({"y": Y})


@pytest.mark.parametrize("fails", [False, True])
def test_other_modules_are_traced_and_never_changed(tmp_path, monkeypatch, fails):
    text = "import math\nimport numpy as np\nwork, last = np.zeros(1), None\n"
    text += "def drag(x):\n    global last\n    last = work[0] = math.tanh(x)\n    return work[0]\n"
    (tmp_path / "aerodynamics.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    helper = importlib.import_module("aerodynamics")
    del sys.modules["aerodynamics"]
    names, seen = set(vars(helper)), []

    child = Child()

    # Methods that are written in C reach the originals, even from within the trace.
    report, real = seen.append, vars(helper).get

    def function(y):
        value = helper.drag(y[0]) + child.rate(y)
        report((real("math"), type(real("last")), real("work").dtype))
        return scipy.special.j0(value) if fails else value

    if fails:
        with pytest.raises(TraceError):
            TracedFunction(function, {"y": Y})
    else:
        np.testing.assert_allclose(TracedFunction(function, {"y": Y})(2 * Y), function(2 * Y))
    assert len(seen) > 1 and set(seen) == {(math, float, np.dtype(float))}
    assert set(vars(helper)) == names
    assert child.work.dtype == float and all(isinstance(x, float) for x in child.log)


def test_threads_may_trace_and_call_at_once():
    found = []

    def work():
        found.append(TracedFunction(branching, {"y": Y})(Y) - branching(Y))

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    np.testing.assert_allclose(found, [0, 0, 0], atol=1e-14)


def test_without_casadi_the_message_names_the_extra():
    code = "import sys; sys.modules['casadi'] = None; import sdre.codegen.writing.source"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "InputError" in done.stderr and 'pip install ".[codegen]"' in done.stderr
