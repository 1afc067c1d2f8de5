"""Labels, diagonals and methods mean in a scenario what the user meant by them."""

import numpy as np
import pytest
from scipy.integrate import OdeSolver
from scipy.linalg import solve_continuous_are

import sdre
from sdre.scenario.options import options_of

HOUSE = """
    import numpy as np
    import sdre

    class House(sdre.Model):
        A, B, R = np.array([[-1.0, 1.0], [0.5, -2.0]]), np.eye(2), 1.0

        def __init__(self, Q=1.0):
            self.Q, self.state_names, self.input_names = Q, ["wall", "room"], ["heater", "fan"]

    def own_diagonal(Q: list):
        return House(np.diag(Q))
"""
LINEAR = {"name": "linear", "A": [[0, 1], [0, 0]], "B": [[1, 0], [0, 1]], "Q": 1}


def run(model, **simulation):
    simulation = {"y0": [1, 2], "t_final": 1, "samples": 3, "uncontrolled": False} | simulation
    return sdre.run({"model": model, "simulation": simulation})


def test_files_follow_the_models_names(write):
    write("house.py", HOUSE)
    write("plan.csv", "t,room,wall\n0,20,15\n1,22,16\n")
    write("start.csv", "room,19\nwall,14\n")
    write("Q.csv", "room,wall\n100,0\n0,1\n")
    write("high.csv", "fan,heater\n90,6\n")
    files = {"y0": "start.csv", "set_point": {"table": "plan.csv"}, "limits": {"high": "high.csv"}}
    ours = run({"name": "house.py:House", "Q": "Q.csv"}, **files)
    assert ours.reference[:, -1].tolist() == [16, 22] and ours.y[:, 0].tolist() == [14, 19]
    typed = run(
        {"name": "house.py:House", "Q": [[1, 0], [0, 100]]},
        y0=[14, 19],
        set_point={"table": [[0, 15, 20], [1, 16, 22]]},
        limits={"high": [6, 90]},
    )
    assert ours.cost == pytest.approx(typed.cost, rel=1e-9)


@pytest.mark.parametrize("name", ["linear", "house.py:House", "house.py:own_diagonal"])
def test_a_list_is_the_diagonal_of_Q(write, name):
    write("house.py", HOUSE)
    A = [[-1, 1], [0.5, -2]]
    model = (LINEAR | {"A": A} if name == "linear" else {"name": name}) | {"Q": [100, 1]}
    X = solve_continuous_are(A, np.eye(2), np.diag([100, 1]), np.eye(2))
    np.testing.assert_allclose(run(model).u[:, 0], -X @ [1, 2], rtol=1e-6)


@pytest.mark.parametrize(
    "given",
    [
        lambda weight: (LINEAR | {"R": weight}, {}),
        lambda weight: (LINEAR | {"E": weight}, {}),
        lambda weight: (LINEAR, {"terminal_weight": weight}),
        lambda weight: (LINEAR, {"integral": {"C": LINEAR["B"], "weight": weight}}),
        lambda weight: (LINEAR, {"observer": {"C": LINEAR["B"], "W": weight}}),
        lambda weight: (LINEAR, {"observer": {"C": LINEAR["B"], "V": weight}}),
    ],
)
def test_a_list_is_the_diagonal_of_any_weight(given):
    costs = [run(model, **rest).cost for model, rest in map(given, ([3, 0.5], [[3, 0], [0, 0.5]]))]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_the_name_of_a_method_passes_where_a_class_may_stand():
    def simulate(method: str | type[OdeSolver] | None = None): ...

    assert options_of(simulate)["method"].convert("scipy.BDF", []) == "scipy.BDF"


def test_a_nonlinear_models_matrices_may_be_named_in_python(here):
    (here / "parts.py").write_text("E, PATTERN = [[2.0]], [[True]]\ndef f(y): return y\n")
    model = {"name": "sdre:NonlinearModel", "f": "parts.py:f", "B": 1, "Q": 3}
    model |= {"E": "parts.py:E", "sparsity": "parts.py:PATTERN"}
    run = sdre.run({"model": model, "simulation": {"y0": [1], "t_final": 2}})
    # 2y′ = y + u, whose gain is 1 + √(1 + 3).
    assert run.y[0, -1] == pytest.approx(np.exp(-2), rel=1e-5)
