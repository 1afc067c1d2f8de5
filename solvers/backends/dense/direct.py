"""Three direct methods for a first X. Each raises `LinAlgError` where it breaks down."""

import numpy as np
import scipy.linalg

from solvers.checks.componentwise import DenseEquation
from solvers.equation.arithmetic import joined
from solvers.matrices.operator import EPS, norm, symmetric_part

# Entries that differ by this fraction count as equal, for the closed form.
ENTRY_ROUNDING = 1e-13
# Each doubling squares the error, so this many resolve poles as slow as rounding allows.
MAX_DOUBLINGS = 50
# The closed form's own cheap refinements converge linearly. Newton–Kleinman takes over after these.
CLOSED_FORM_REFINEMENTS = 4


def has_closed_form(A: np.ndarray, F: np.ndarray) -> bool:
    """Whether A is symmetric and F a positive multiple of I, to the rounding of each entry."""
    f = F[0, 0]
    if not (f > 0 and np.abs(F - f * np.eye(len(F))).max() <= ENTRY_ROUNDING * f):
        return False
    roots = np.sqrt(np.abs(A.diagonal()))
    return bool((np.abs(A - A.T) <= ENTRY_ROUNDING * (np.abs(A) + np.outer(roots, roots))).all())


def closed_form(A: np.ndarray, f: float, Q: np.ndarray, goal: float) -> np.ndarray:
    """X = (A + √(A² + fQ)) / f, for a symmetric A and F = fI, to a residual norm of `goal`."""
    if np.count_nonzero(Q) == len(Q) and Q[0, 0] > 0 and np.all(Q.diagonal() == Q[0, 0]):
        values, vectors = np.linalg.eigh(A)
        root = vectors * np.sqrt(scalar_solution(values, f * Q[0, 0]) / f)
        return root @ root.T
    squares, vectors = np.linalg.eigh(A @ A.T + f * Q)
    if squares[0] <= EPS * squares[-1]:
        raise np.linalg.LinAlgError("A² + fQ is not positive definite")
    roots = np.sqrt(squares)
    half = vectors * np.sqrt(roots)
    X = symmetric_part(A + half @ half.T) / f
    # Squaring A and cancelling it again loses digits. The closed loop is −√(A² + fQ), whose
    # eigenvectors are at hand, so Newton steps win them back for a few products each.
    for _ in range(CLOSED_FORM_REFINEMENTS):
        R = symmetric_part((2 * A - f * X) @ X) + Q
        if norm(R) <= goal:
            break
        step = (vectors.T @ R @ vectors) / np.add.outer(roots, roots)
        X += symmetric_part(vectors @ step @ vectors.T)
    return X


def scalar_solution(a: np.ndarray, c: float | np.ndarray) -> np.ndarray:
    """a + √(a² + c) for c > 0, without cancellation where a ≪ 0."""
    total = np.abs(a) + np.sqrt(a * a + c)
    return np.where(a > 0, total, c / total)


def doubling(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, shift: float = 0.0, most: int = MAX_DOUBLINGS
) -> tuple[np.ndarray, int]:
    """The structure-preserving doubling algorithm (Chu, Fan and Lin). Returns X and the steps.

    E tends to zero only if the limit stabilises. That needs (A, Q) detectable.
    """
    identity = np.eye(len(A))
    # Somewhat under the root mean square of the closed-loop poles, and unlikely to hit one of A's.
    shift = shift or 0.577 * ((norm(A) ** 2 + abs(np.vdot(F, Q))) / len(A)) ** 0.5 or 1.0
    shifted = A - shift * identity
    inverse = np.linalg.inv(shifted)
    coupling = inverse @ F
    W = 2 * shift * np.linalg.inv(shifted.T + Q @ coupling)
    E, G, X = identity + W.T, symmetric_part(coupling @ W), symmetric_part(W @ Q @ inverse)
    for step in range(1, most + 1):
        M = np.linalg.inv(identity + G @ X)
        ME = M @ E
        X = X + symmetric_part(ME.T @ (X @ E))
        squared = E @ ME
        remaining = norm(squared)
        if remaining**2 <= EPS:
            return X, step
        if not remaining < 1 / EPS**2:
            break
        E, G = squared, G + symmetric_part(E @ (M @ G) @ E.T)
    raise np.linalg.LinAlgError("doubling did not converge")


def hamiltonian(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    return joined(A, -F, -Q, -A.T)


def schur_method(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Laub's method: X from the stable invariant subspace of the balanced Hamiltonian."""
    size, given = len(A), DenseEquation(A, F, Q)
    d = given.balancing()
    _, vectors, stable = scipy.linalg.schur(hamiltonian(*given.scaled(d).AFQ), sort="lhp")
    if stable != size:
        raise np.linalg.LinAlgError("the Hamiltonian has eigenvalues on the imaginary axis")
    X = np.linalg.solve(vectors[:size, :size].T, vectors[size:, :size].T)
    return symmetric_part(X) / np.outer(d, d)
