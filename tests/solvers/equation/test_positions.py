"""A declared second-order form is reported for exactly as long as it holds."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import sdre
from solvers.transforms.scaling import choose_scaling, scaling_step
from solvers.transforms.standard_form import standard_form

N = 40
K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
EYE = sp.eye_array(N)
A = sp.block_array([[None, EYE], [-K, -0.1 * EYE]], format="csr")
PLANT = {"B": np.eye(2 * N)[:, N : N + 2], "Q": 1.0, "E": sp.block_diag([EYE, 3 * EYE])}


def test_positions_follow_the_equation():
    equation = sdre.Equation(A, **PLANT, S=0.1 * PLANT["B"], positions=N)
    stiffer = sp.block_array([[None, EYE], [-2 * K, -EYE]])
    assert equation.with_A(stiffer).positions == N
    assert standard_form(equation).positions == N
    assert pickle.loads(pickle.dumps(equation)).with_A(stiffer).positions == N
    assert sdre.Equation(A, **PLANT).positions is None


def test_positions_end_with_the_form():
    weights = sp.block_diag([1e8 * EYE, EYE])
    equation = sdre.Equation(A, **PLANT | {"Q": weights}, positions=N)
    assert equation.with_A(A - sp.eye_array(2 * N)).positions is None
    equation = equation.with_A(sp.block_array([[None, EYE], [-1e8 * K, -EYE]]))
    assert scaling_step(equation, choose_scaling(equation, None)).equation.positions is None


@pytest.mark.parametrize("change", [{"B": 1.0}, {"E": 2.0}, {"positions": N - 1}])
def test_a_false_declaration_is_refused(change):
    with pytest.raises(sdre.InputError, match="another form"):
        sdre.Equation(A, **PLANT | {"positions": N} | change)
