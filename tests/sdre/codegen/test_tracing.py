"""Ordinary code is traced to its own values, and the rest is refused with its line."""

import functools
import importlib
import math
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("casadi")
import sdre
from sdre.codegen.tracing.traces import TracedFunction, TraceError
from tests.sdre.codegen.ordinary_code import ORDINARY, Child, M, branching

Y = np.array([0.3, -0.7, 1.1])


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
