import numpy as np
import pytest
import scipy.linalg

from sdre.analysis import structure
from solvers.equation.equation import Equation

N = 60


def band(rng, lower, upper):
    return np.triu(np.tril(rng.standard_normal((N, N)), upper), -lower)


def with_growth(A, growth):
    return A + (growth - np.linalg.eigvalsh(A + A.T)[-1] / 2) * np.eye(N)


def plant(kind, rng):
    """A, B and Q, and the bounds that should apply."""
    M, root = band(rng, 1, 1), band(rng, 1, 0)
    Q, identity = root @ root.T + 0.1 * np.eye(N), rng.uniform(0.1, 10) * np.eye(N)
    diagonal = np.diag(rng.uniform(1, 3, N))
    coupled = np.eye(N) + 0.1 * band(rng, 1, 0)
    symmetric, skewed = with_growth(M + M.T, -1), with_growth(band(rng, 2, 1), -4)
    return {
        "symmetric": (symmetric, identity, Q, {"interval", "closed_loop"}),
        "unstable": (with_growth(M + M.T, 2), identity, Q, {"closed_loop"}),
        "skewed": (skewed, identity, Q, {"disc", "closed_loop"}),
        "scaled": (
            diagonal @ symmetric @ np.linalg.inv(diagonal),
            diagonal,
            Q,
            {"weighted", "closed_loop"},
        ),
        "coupled": (skewed, coupled, Q, {"weighted", "closed_loop"}),
        "one input": (skewed, rng.standard_normal((N, 1)), Q, {"few_inputs"}),
        # X is close to a Cauchy matrix, whose rank far exceeds those of A, F and Q together.
        "cauchy": (-np.diag(np.logspace(-2, 0, N)), np.eye(N, 1), np.ones((N, N)), {"few_inputs"}),
    }[kind]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "kind", ["symmetric", "unstable", "skewed", "scaled", "coupled", "one input", "cauchy"]
)
def test_every_bound_holds_for_scipys_solution(kind, seed):
    A, B, Q, expected = plant(kind, np.random.default_rng(seed))
    X = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))
    norm = np.linalg.norm(X, 2)
    report = structure(Equation(A, B @ B.T, Q))

    assert set(report.singular_value_bounds) == expected
    assert report.norm == pytest.approx(norm) and norm <= report.norm_bound
    assert report.tensor_train_rank <= report.tensor_train_bound
    for cut in range(1, N):
        values = scipy.linalg.svdvals(X[cut:, :cut]) / norm
        for bound in report.singular_value_bounds.values():
            assert np.all(values <= bound[: len(values)] + 1e-12)
    assert (report.entry_bound is not None) == (kind in ("symmetric", "unstable", "scaled"))
    if report.entry_bound is not None:
        distance = np.abs(np.subtract.outer(range(N), range(N)))
        assert np.all(np.abs(X) / np.abs(X).max() <= report.entry_bound[distance] + 1e-12)


def test_the_bounds_are_close_where_they_can_be():
    # X = √Q, so each degree of the polynomial reaches exactly one more diagonal.
    Q = 2.5 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)
    report = structure(Equation(np.zeros((N, N)), 1.0, Q))
    assert report.norm_bound == pytest.approx(report.norm)
    ratios = report.entry_bound[1:20] / report.entries[1:20]
    assert np.all((ratios > 1) & (ratios < 6))
    assert 0 <= report.summary()["rank_bounds"]["closed_loop"] - report.ranks["X"] <= 2


@pytest.mark.parametrize(
    ("A", "F", "Q", "name", "reason"),
    [
        (np.diag([-1.0, 0.5]), 1, 1, "interval", "A is not stable: it has the eigenvalue 0.5"),
        ([[-1, 1], [1, -1]], 1, 1, "interval", "it has the eigenvalue 0"),
        ([[-1, 6], [0, -1]], 1, 1, "disc", "leaves the left half-plane: it reaches 2"),
        ([[-1, 1], [0, -1]], np.diag([1, 100]), 1, "weighted", "range of L⁻¹AL"),
        (-np.eye(2), 1, np.diag([1, -0.1]), "norm", "Q is not positive semidefinite"),
        ([[0, 1], [0, 0]], np.diag([0, 1]), 1, "norm", "F is singular"),
    ],
)
def test_a_failed_assumption_is_named(A, F, Q, name, reason):
    report = structure(Equation(A, F, Q))
    assert reason in report.not_applicable[name]
    assert name not in report.singular_value_bounds
