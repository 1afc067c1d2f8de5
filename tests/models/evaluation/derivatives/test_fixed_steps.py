"""Differences with given steps, against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp

from models.evaluation.derivatives.fixed_steps import directional_derivative, one_sided_jacobian
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from sdre import PlantError


def squares(y):
    """It is defined for y[0] ≤ 1 ≤ y[1] only."""
    if y[0] > 1 or y[1] < 1:
        raise PlantError("outside the domain")
    return np.array([y[0] ** 2, y[1] ** 2, y[0] * y[1]])


def test_each_column_steps_into_the_domain():
    field, pattern = VectorField(squares, height=3), JacobianPattern(2, height=3)
    J = one_sided_jacobian(field, np.ones(2), np.full(2, 1e-7), pattern)
    np.testing.assert_allclose(J, [[2, 0], [0, 2], [1, 1]], atol=1e-6)


def test_a_trace_state_gets_a_shorter_step():
    y, pattern = np.array([1.0, 1e-10]), JacobianPattern(2, sp.eye_array(2))
    J = one_sided_jacobian(VectorField(np.square), y, np.full(2, 1e-7), pattern)
    np.testing.assert_allclose(J.diagonal(), 2 * y, rtol=1e-2)


@pytest.mark.parametrize(("y", "error"), [([0.5, 2], 1e-10), ([1, 2], 1e-3), ([0.5, 1], 1e-3)])
def test_a_directional_derivative_is_central_wherever_it_can_be(y, error):
    found = directional_derivative(squares, np.array(y, float), np.ones(2), 1e-4)
    np.testing.assert_allclose(found, [2 * y[0], 2 * y[1], y[0] + y[1]], rtol=error)
