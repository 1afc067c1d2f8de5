"""Equations that fool a norm, each with its exact X and the backends that must solve it."""

from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.problems import tridiagonal

N = 72
ONES = np.ones(N)
HEAT, DRIFT = tridiagonal(N, 1, -1.8, 1), tridiagonal(N, 3, -1, -1)
GENERAL = {"dense", "auto", "hss", "dissection", "users"}
BANDED = GENERAL | {"tink"}
SELF_ADJOINT = BANDED | {"matrix_free"}
THIN = {"dense", "auto", "low_rank"}


def dense(M):
    return M.toarray() if sp.issparse(M) else M


def diagonal(values):
    return sp.diags_array(values * ONES, format="csr")


def scipys(A, B, Q=None, C=None, R=None, E=None, S=None):
    R = np.eye(B.shape[1]) if R is None else R
    return scipy.linalg.solve_continuous_are(
        *map(dense, (A, B, C.T @ C if Q is None else Q, R, E, S))
    )


def plain(A):
    return {"A": A, "B": diagonal(1), "Q": diagonal(1)}


def thin(A):
    rng = np.random.default_rng(0)
    return {"A": A, "B": rng.standard_normal((N, 3)), "C": rng.standard_normal((4, N))}


def solved(matrices):
    return matrices, scipys(**matrices)


def in_units(case, d):
    """The case for the states y/d."""
    (matrices, X), D, inverse = case, diagonal(d), diagonal(1 / d)
    sides = {"A": (inverse, D), "E": (inverse, D), "Q": (D, D)}
    rescaled = {
        name: sides[name][0] @ M @ sides[name][1] for name, M in matrices.items() if name in sides
    }
    rescaled |= {
        name: L @ matrices[name] for name, L in (("B", inverse), ("S", D)) if name in matrices
    }
    if "C" in matrices:
        rescaled["C"] = matrices["C"] @ D
    return matrices | rescaled, X * np.outer(d, d)


def penalised(matrices, penalties):
    """With penalties at these states. The exact X is that of the others, and only they count."""
    kept = np.setdiff1d(np.arange(N), list(penalties))
    A = matrices["A"].tolil()
    for state, penalty in penalties.items():
        A[state, state] = -penalty
    inner = {name: dense(M) for name, M in matrices.items()}
    inner |= {name: inner[name][kept] for name in "ABEQS" if name in inner}
    inner |= {name: inner[name][:, kept] for name in "ACEQ" if name in inner}
    X = np.eye(N)
    X[np.ix_(kept, kept)] = scipys(**inner)
    return matrices | {"A": A.tocsr()}, X, kept


def modes(a, f, q, angle=0.0):
    """Scalar equations, with neighbours turned into each other by an angle."""
    a, f, q = a * ONES, f * ONES, q * ONES
    total = np.abs(a) + np.sqrt(a * a + f * q)
    x = np.where(a > 0, total / f, q / total)
    c, s = np.cos(angle), np.sin(angle)
    W = sp.kron(sp.eye_array(N // 2), [[c, -s], [s, c]], format="csr")
    A, Q, X = (W @ diagonal(values) @ W.T for values in (a, q, x))
    return {"A": A, "B": W @ diagonal(np.sqrt(f)), "Q": Q}, X.toarray()


def spectral(A, q):
    """F = I and Q = qI for the Neumann Laplacian times a factor, whose modes are cosines."""
    vectors = np.cos(np.pi * np.outer(np.arange(N) + 0.5, np.arange(N)) / N)
    vectors /= np.linalg.norm(vectors, axis=0)
    a = 4 * A * np.sin(np.pi * np.arange(N) / (2 * N)) ** 2
    slopes = sp.eye_array(N - 1, N, k=1) - sp.eye_array(N - 1, N)
    X = vectors * (q / (a + np.sqrt(a * a + q))) @ vectors.T
    return {"A": sp.csr_array(-A * slopes.T @ slopes), "B": diagonal(1), "Q": diagonal(q)}, X


def planted(A, x):
    """The Q for which a diagonal X solves the equation with F = I."""
    X = diagonal(x)
    return {"A": A, "B": diagonal(1), "Q": sp.csr_array(X @ X - A.T @ X - X @ A)}, X.toarray()


MASS = tridiagonal(N, 1, 4, 1) / 6
ELEMENTS = {"A": HEAT, "B": MASS, "Q": MASS, "R": MASS / 2, "E": MASS}
CROSS = plain(DRIFT) | {"S": diagonal(0.3), "E": diagonal(np.linspace(1, 2, N))}
STABLE = tridiagonal(N, 1.2, -2.1, 0.8)
FIELDS = sp.block_diag([tridiagonal(N // 2, 1, a, 1) for a in (-12, -2.01)], format="csr")
UNITS = {
    "random": 10.0 ** np.random.default_rng(0).uniform(-6, 6, N),
    "two fields": np.where(np.arange(N) < N // 2, 1e5, 1e-3),
    "one state": np.where(np.arange(N) == 30, 1e-7, 1.0),
    "graded": np.geomspace(1e-5, 1e5, N),
    "mild": np.where(np.arange(N) < N // 2, 25.0, 1.0),
}
PLANTS = {
    "heat": (lambda: solved(plain(HEAT)), SELF_ADJOINT),
    "drift": (lambda: solved(plain(DRIFT)), BANDED),
    "fields": (lambda: solved(plain(FIELDS)), SELF_ADJOINT),
    "half seen": (
        lambda: solved(plain(DRIFT - diagonal(2)) | {"Q": diagonal(np.arange(N) % 2 == 0)}),
        GENERAL,
    ),
    "thin": (lambda: solved(thin(STABLE)), THIN),
}
ENDS = {0: 1e30, N - 1: 1e30}
HALF = np.arange(N) < N // 2
# Each case, and the backends that must solve it without a word.
CASES = {
    **{
        f"{plant} in {units} units": (lambda b=build, d=d: in_units(b(), d), suited - {"users"})
        for plant, (build, suited) in PLANTS.items()
        for units, d in UNITS.items()
        if plant == "drift" or units in ("random", "two fields", "graded")
    },
    "E and S in random units": (
        lambda: in_units(solved(CROSS), UNITS["random"]),
        BANDED - {"users"},
    ),
    "penalty on drift": (lambda: penalised(plain(DRIFT), ENDS), BANDED),
    "penalty of 1e12": (lambda: penalised(plain(HEAT), {0: 1e12, N - 1: 1e12}), SELF_ADJOINT),
    "penalty of 1e8": (lambda: penalised(plain(HEAT), {0: 1e8}), {"dense", "auto"}),
    "unequal penalties": (
        lambda: penalised(plain(HEAT), {0: 1e30, 9: 1e13, 10: 1e20}),
        SELF_ADJOINT,
    ),
    "penalty, thin": (lambda: penalised(thin(STABLE), ENDS), THIN),
    "penalty, E and S": (lambda: penalised(CROSS, ENDS), BANDED),
    "penalty, elements": (lambda: penalised(ELEMENTS, ENDS), {"dense", "auto", "matrix_free"}),
    "penalty in random units": (
        lambda: (*in_units(penalised(plain(DRIFT), ENDS)[:2], UNITS["random"]), slice(1, -1)),
        BANDED - {"users"},
    ),
    "non-normal": (lambda: planted(tridiagonal(N, 0, -1, 30), 100.0), GENERAL - {"dissection"}),
    "non-normal, graded X": (
        lambda: planted(DRIFT, np.geomspace(20, 1e5, N)),
        BANDED - {"users", "dissection"},
    ),
    "one way": (lambda: solved(thin(tridiagonal(N, 0, -1, 0.99))), THIN),
    "stiff": (lambda: spectral(2.0**20, 1.0), GENERAL | {"matrix_free"}),
    "too stiff": (lambda: spectral(2.0**44, 1.0), set()),
    "tiny Q": (lambda: spectral(1.0, 1e-14), {"dense", "auto"}),
    "half stiff": (lambda: modes(np.where(HALF, -1e7, 0.5), 1, 1, 0.4), {"dense", "auto"}),
    "slow half": (
        lambda: modes(np.where(HALF, -1, -1e-6), 1, np.where(HALF, 1, 1e-12), 0.4),
        {"dense"},
    ),
    "slow, unseen mode": (
        lambda: modes(
            np.where(np.arange(N) == 7, -1e-5, -1), 1, np.where(np.arange(N) == 7, 1e-10, 1), 0.7
        ),
        {"dense", "auto"},
    ),
    "barely reached": (
        lambda: modes(1.0, np.where(np.arange(N) == 7, 1e-12, 1), 1),
        {"dense", "auto"},
    ),
}


@cache
def case(title):
    return CASES[title][0]()
