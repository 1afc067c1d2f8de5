import numpy as np
import pytest

from solvers.matrices.hss.kernel import KernelLaplacian


def kernel(distance):
    return 1 / (1 + distance**2)


@pytest.mark.parametrize("spread", [0.0, 1e-13, 0.3, 1.5, 9.0, 200.0])
def test_products_and_the_tree_agree_with_the_entries(spread):
    points = np.sort(np.append(np.random.default_rng(0).random(299) * spread, 3 * spread))
    K = 0.5 * kernel(points[:, None] - points)
    exact, matrix = K - np.diag(K.sum(axis=1)), KernelLaplacian(kernel, points, 0.5)
    for ours in (matrix @ np.eye(300), matrix.T @ np.eye(300), (1.0 * matrix).toarray()):
        np.testing.assert_allclose(ours, exact, rtol=1e-11, atol=1e-11)
