"""The Hautus test by sparse solves, on a rod whose modes are sines."""

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.problems import tridiagonal
from solvers.checks.hautus import hautus_test
from solvers.matrices.factorisations.balanced import BalancedPencil

N = 201
POLES = 45 - (2 * (N + 1) * np.sin(np.pi * np.arange(1, 4) / (2 * N + 2))) ** 2


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("decades", [0, 4])
def test_a_heater_in_the_middle_controls_only_the_even_modes(convert, decades):
    rng = np.random.default_rng(0)
    d = 10 ** rng.uniform(-decades, decades, N)
    A = tridiagonal(N, 1, -2, 1) * (N + 1) ** 2 + 45 * sp.eye_array(N)
    plant = BalancedPencil(sp.csr_array(sp.diags_array(1 / d) @ A @ sp.diags_array(d)), None)
    B, start = convert(np.eye(N)[:, [N // 2]]), d[:, None] * rng.standard_normal((N, 1))
    first, second, stable = (hautus_test(plant, B, pole + 0.5, start) for pole in POLES)
    assert [first.pole, second.pole] == pytest.approx(POLES[:2], rel=1e-9)
    assert (first.is_controllable, second.is_controllable, stable) == (True, False, None)
