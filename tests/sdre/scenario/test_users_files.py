"""Scenarios give the cost of the clean files, from files as users have them."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import sdre

pytestmark = pytest.mark.filterwarnings("error")
A = np.array([[-1.0, 1, 0], [0, -2, 1], [0.5, 0, -3]])
B = np.array([[0.0], [0.5], [1.5]])
Y0 = np.array([1.0, 0, -1])
COST = pytest.approx(Y0 @ scipy.linalg.solve_continuous_are(A, B, np.eye(3), 1) @ Y0, rel=1e-5)


def cost(y0=Y0, **model):
    model = {"name": "linear", "A": A, "B": B, "Q": 1} | model
    return sdre.run({"model": model, "simulation": {"y0": y0, "t_final": 20}}).cost


@pytest.mark.parametrize("options", [{}, {"index": False}, {"header": False}])
def test_the_plant_s_sizes_settle_a_data_frame_s_numbering(here, options):
    pandas = pytest.importorskip("pandas")
    for name, matrix in {"A": A, "B": B, "y0": Y0}.items():
        pandas.DataFrame(matrix).to_csv(f"{name}.txt", **options)
    assert cost("y0.txt", A="A.txt", B="B.txt", R=[[1]]) == COST


def test_fields_of_a_struct(here):
    scipy.io.savemat("plant.mat", {"sys": {"a": A, "b": B}, "note": "text"})
    assert cost(A="plant.mat:sys.a", B="plant.mat:sys") == COST


def test_quoted_numbers(write):
    text = """
    model: {name: linear, A: [["-1", '1', 0], [0, -2, 1], ["5e-1", 0, -3]], B: [0, .5, 1.5], Q: "1"}
    simulation: {y0: ["1", "0", "-1"], t_final: "20", samples: "5", uncontrolled: "false"}
    """
    result = sdre.run(write("quoted.yaml", text))
    assert (result.cost, len(result.t), result.uncontrolled) == (COST, 5, None)


def test_a_plant_that_opens_its_own_file_still_gets_the_name(write):
    code = """
    import sdre
    def make(notes, label, A):
        assert (notes, label) == ("notes.txt", "007")
        return sdre.LinearModel(A, [0, 0.5, 1.5], 1)
    """
    write("own.py", code)
    np.savetxt("A.txt", A)
    model = {"name": "own.py:make", "notes": "notes.txt", "label": "007", "A": "A.txt"}
    assert sdre.run({"model": model, "simulation": {"y0": Y0, "t_final": 20}}).cost == COST


@pytest.mark.parametrize("member", ["", ":sys.A"])
def test_an_unused_mass_matrix_is_warned_of(here, member):
    def save(E):
        variables = {"A": A, "E": E}
        scipy.io.savemat("plant.mat", {"sys": variables} if member else variables)

    save(2 * np.eye(3))
    with pytest.warns(sdre.SdreWarning, match="also holds E"):
        assert cost(A=f"plant.mat{member}") == COST
    for harmless in (np.eye(3), 210e9, "steel"):
        save(harmless)
        assert cost(A=f"plant.mat{member}") == COST
