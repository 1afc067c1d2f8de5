import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# Made absolute now, since tests change the working directory.
DATA = Path(os.environ["SDRE_DATA"]).resolve() if os.environ.get("SDRE_DATA") else None


@pytest.fixture
def outside_data():
    """The folder of benchmark collections, which are not ours to ship."""
    if DATA is None or not DATA.is_dir():
        pytest.skip("SDRE_DATA names no folder with the CAREX and SLICOT collections")
    return DATA


@pytest.fixture
def assert_solves():
    """Check a solution with dense arithmetic of the test's own: residual, symmetry, stability."""

    def dense(matrix, n):
        if np.isscalar(matrix):
            return matrix * np.eye(n)
        return matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(n)

    def check(problem, solution, tol=1e-8):
        n = solution.X.shape[0]
        A, F, Q, X = (dense(matrix, n) for matrix in (*problem, solution.X))
        residual = np.linalg.norm(A.T @ X + X @ A - X @ F @ X + Q) / np.linalg.norm(Q)
        assert residual <= tol
        assert residual / 3 - 1e-12 <= solution.residual <= tol
        assert np.linalg.norm(X - X.T) <= tol * np.linalg.norm(X)
        assert np.linalg.eigvals(A - F @ X).real.max() < 0
        return X

    return check


@pytest.fixture
def peak_bytes():
    """The most memory that a function holds at once."""

    def measure(function):
        tracemalloc.start()
        try:
            function()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return measure
