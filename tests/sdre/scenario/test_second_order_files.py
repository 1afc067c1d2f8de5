"""A second-order model from a scenario gives the run that it gives from Python."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sdre

M, D, K = np.diag([1.0, 3.0]), np.diag([0.1, 0.2]), np.array([[2.0, -1], [-1, 1]])
RUN = {"y0": [1, 0, 0, 0], "t_final": 2}


@pytest.mark.parametrize(
    "keys",
    [
        "M: [1, 3], D: [0.1, 0.2], K: [[2, -1], [-1, 1]], B: [0, 1], Q: [4, 0, 0, 0]",
        "M: all.mat, D: all.mat, K: all.mat, B: all.mat, C: all.mat",
        "M: code.py:mass, D: D.csv, K: K.mtx, B: [0, 1], C: [2, 0, 0, 0]",
        "name: code.py:Named, M: [1, 3], D: D.csv, K: K.csv, B: B.csv, C: C.csv",
    ],
)
def test_matrices_from_anywhere(keys, tmp_path):
    matrices = {"M": sp.csc_array(M), "D": D, "K": K, "B": [[0], [1]], "C": [[2], [0], [0], [0]]}
    scipy.io.savemat(tmp_path / "all.mat", matrices)
    scipy.io.mmwrite(tmp_path / "K.mtx", sp.coo_array(K))
    name = "" if "name" in keys else "name: second_order, "
    files = {
        "D.csv": "0.1,0\n0,0.2\n",
        "K.csv": ",b,a\nb,1,-1\na,-1,2\n",
        "B.csv": "b,1\na,0\n",
        "C.csv": "vb,va,b,a\n0,0,0,2\n",
        "code.py": "import sdre\nmass = lambda y: [[1, 0], [0, 3]]\n"
        "spring = lambda y: -y[:2] ** 3\n"
        "class Named(sdre.SecondOrderModel):\n    state_names = ['a', 'b', 'va', 'vb']\n",
        "plant.yaml": f"model: {{{name}{keys}, f: code.py:spring}}\nsimulation: {RUN}\n",
    }
    for file, text in files.items():
        (tmp_path / file).write_text(text)
    model = sdre.SecondOrderModel(M, D, K, [0, 1], C=[2, 0, 0, 0], f=lambda y: -(y[:2] ** 3))
    run = sdre.run(tmp_path / "plant.yaml")
    assert run.y[:, -1] == pytest.approx(sdre.simulate(model, **RUN).y[:, -1], abs=1e-4)
