"""Plants with a singular E, and an oracle that removes their constraints by dense algebra."""

import numpy as np
import pytest
import scipy.linalg

from benchmarks.sections import flow


def network(dynamic=5, algebraic=3, inputs=2, seed=0):
    """Index one. The inputs enter the constraints, and the cost weighs every state."""
    rng, size = np.random.default_rng(seed), dynamic + algebraic
    E = np.diag(np.r_[rng.uniform(1, 2, dynamic), np.zeros(algebraic)])
    A = rng.standard_normal((size, size)) - 3 * np.diag(E.diagonal() == 0)
    B, S = rng.standard_normal((2, size, inputs))
    return {"A": A, "B": B, "Q": np.eye(size), "R": np.eye(inputs), "E": E, "S": 0.1 * S}


def enforced_heat(refinements=3):
    """An unstable plate with two heaters, its Dirichlet rows as `enforce` leaves them."""
    skfem = pytest.importorskip("skfem")
    from skfem.models.poisson import laplace, mass

    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
    M, wall = mass.assemble(basis), basis.get_dofs().all()
    A, E = skfem.enforce(3 * M - 0.1 * laplace.assemble(basis), M, D=wall)
    patches = np.column_stack([np.hypot(*(basis.doflocs - c)) < 0.25 for c in (0.3, 0.6)])
    return {"A": A, "B": E @ patches, "Q": M, "R": 0.01 * np.eye(2), "E": E}, wall


def oseen(cells, is_closed=True, enforce=False):
    pytest.importorskip("skfem")
    return flow.oseen(cells, is_closed, "enforce" if enforce else "condense")


def dense(matrix):
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


class Oracle:
    """The plant x′ = ax + bu on a null-space basis, with y = Vx + Wu, and SciPy's gain u = −kx."""

    def __init__(self, A, B, R, E, Q=None, C=None, S=None, is_pressure=None):
        A, B, R, E = map(dense, (A, B, R, E))
        Q = dense(C).T @ dense(C) if Q is None else dense(Q)
        S, size = np.zeros(B.shape) if S is None else S, len(A)
        is_pressure = np.zeros(size, bool) if is_pressure is None else is_pressure
        null, G = scipy.linalg.null_space(E.T).T, A[:, is_pressure]
        # Test functions that are orthogonal to the constraints' rows and to every gradient.
        tests = scipy.linalg.null_space(np.vstack([null, G.T]), 1e-10).T
        constraints = np.vstack([null @ A, np.eye(size)[is_pressure]])
        V = scipy.linalg.null_space(constraints, 1e-10)
        jumps = np.vstack([0 * tests @ B, -null @ B, 0 * B[is_pressure]])
        W = np.linalg.lstsq(np.vstack([tests @ E, constraints]), jumps, 1e-10)[0]
        self.coordinates = np.linalg.solve(tests @ E @ V, tests @ E)
        self.a, self.b = (np.linalg.solve(tests @ E @ V, tests @ M) for M in (A @ V, B + A @ W))
        if is_pressure.any():
            for part, force, rate in ((V, A @ V, self.a), (W, B + A @ W, self.b)):
                part[is_pressure] = np.linalg.lstsq(G, E @ V @ rate - force, 1e-10)[0]
        q, s, r = V.T @ Q @ V, V.T @ (S + Q @ W), R + W.T @ Q @ W + W.T @ S + S.T @ W
        self.x = scipy.linalg.solve_continuous_are(
            self.a, self.b, (q + q.T) / 2, (r + r.T) / 2, s=s
        )
        self.V, self.W, self.k = V, W, np.linalg.solve(r, self.b.T @ self.x + s.T)
        self.K = self.k @ self.coordinates

    def cost(self, y):
        return (self.coordinates @ y) @ self.x @ (self.coordinates @ y)

    def closed_loop(self, y0, t):
        x = scipy.linalg.expm(t * (self.a - self.b @ self.k)) @ self.coordinates @ y0
        return (self.V - self.W @ self.k) @ x


def distance(found, expected):
    return np.linalg.norm(dense(found) - expected) / np.linalg.norm(expected)
