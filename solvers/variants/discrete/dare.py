"""The discrete-time algebraic Riccati equation, solved through a continuous one."""

import time
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_discrete_are

from solvers.backends.dense.refinement import best_iterate, residual_goal
from solvers.backends.dense.solver import DenseSolver
from solvers.checks.accuracy import judge
from solvers.checks.residual import RESIDUAL_ROUNDING
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.convert import as_matrix, as_symmetric, to_dense
from solvers.matrices.lyapunov import solve_lyapunov
from solvers.matrices.operator import EPS, MatrixLike, norm, symmetric_part
from solvers.matrices.spectrum import exceeds
from solvers.support.arguments import check_tolerance, either_spelling
from solvers.support.errors import InputError, RiccatiError, StructureError
from solvers.transforms.dense_balancing import (
    BalancedPlant,
    balanced_arrays,
    require_dense,
    solve,
    without_cross_term,
)
from solvers.transforms.standard_form import with_mass
from solvers.variants.discrete.diagnosis import diagnose, require_stable
from solvers.variants.discrete.stage import Stage

# Above this size, a dense solve takes many minutes.
MAX_DARE_STATES = 3000


def solve_dare(
    A: MatrixLike,
    B: MatrixLike,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    *,
    C: MatrixLike | None = None,
    E: MatrixLike | None = None,
    S: MatrixLike | None = None,
    e: MatrixLike | None = None,
    s: MatrixLike | None = None,
    tol: float = 1e-8,
    guess: Solution | MatrixLike | None = None,
) -> Solution:
    """Solve AᵀXA − EᵀXE − (AᵀXB + S)(R + BᵀXB)⁻¹(BᵀXA + Sᵀ) + Q = 0 for the stabilising X.

    The solution's `K` is the gain of u = −Ky for the plant Ey⁺ = Ay + Bu. The method is dense, for
    up to 3000 states. A and R may be singular, but R + BᵀXB must be positive definite.

    Parameters
    ----------
    A : matrix, shape (n, n)
        The state matrix. Matrices take the same forms as in `solve_care`.
    B : matrix, shape (n, m)
        The input matrix. A vector is one input.
    Q : matrix, shape (n, n), optional
        The symmetric weight of the state. Give Q or C.
    R : matrix, shape (m, m), optional
        The symmetric weight of the input, by default the identity.
    C : matrix, shape (p, n), optional
        The outputs, in place of Q = CᵀC. A vector is one output.
    E : matrix, shape (n, n), optional
        An invertible mass matrix.
    S : matrix, shape (n, m), optional
        The cross term of the cost yᵀQy + 2yᵀSu + uᵀRu of one step.
    e, s : matrix, optional
        SciPy's spellings of E and S.
    tol : float, optional
        The largest residual accepted, relative to ‖Q‖_F, unless rounding alone exceeds it.
    guess : Solution or matrix of shape (n, n), optional
        The solution of a nearby equation, or its X, to start from.

    Returns
    -------
    Solution
        It has the arrays `X` of shape (n, n) and `K` of shape (m, n), and the `residual`.

    Raises
    ------
    RiccatiError
        If no X was found that meets the tolerance and stabilises.
    InputError
        If an argument is malformed.

    Examples
    --------
    For y⁺ = y + u with unit weights, X is the golden ratio:

    >>> import sdre
    >>> sdre.solve_dare([[1.0]], B=1.0, Q=1.0, R=1.0).X.round(4)
    array([[1.618]])
    """
    started = time.perf_counter()
    check_tolerance("tol", tol)
    E, S = either_spelling("E", E, e), either_spelling("S", S, s)
    if B is None:
        raise InputError("B is missing; call solve_dare(A, B, Q, R)")
    A = as_matrix(A, "A")
    size = A.shape[0]
    remedy = "reduce it, or use solve_care"
    require_dense(size, MAX_DARE_STATES, "solve_dare", remedy, StructureError)
    # R is checked apart, since it need not be definite here.
    coefficients = Coefficients(size, B=B, Q=Q, C=C, E=E, S=S)
    if coefficients.mass is not None:
        coefficients.mass.require_invertible("solve_dare")
    R = as_symmetric(1.0 if R is None else R, "R", coefficients.B.shape[1])
    W = coefficients.cost_matrix(R)
    plant = balanced_arrays(to_dense(A), to_dense(coefficients.B), W, coefficients.mass)
    stage = Stage(plant.A - np.eye(size), plant.B, plant.W)
    return solve_stage(plant, stage, tol, guess, started)


def solve_stage(
    plant: BalancedPlant,
    stage: Stage,
    tol: float,
    guess: Solution | MatrixLike | None,
    started: float,
) -> Solution:
    """The checked solution for a stage that repeats for ever. The stage is scaled like `plant`."""
    size, start = len(plant.A), None
    if guess is not None:
        X = as_matrix(guess.X if isinstance(guess, Solution) else guess, "guess", size)
        start = plant.weight(with_mass(to_dense(X), plant.mass))
    with np.errstate(all="ignore"):
        fault = None
        for method, first_P in (("midpoint", _by_midpoint), ("QZ", _by_qz)):
            try:
                P = first_P(stage, tol, start)
                goal = residual_goal(tol) * min(norm(stage.W[:size, :size]), norm(P))
                (P, K, residual), steps = best_iterate(_newton_hewer(stage, P), goal)
                require_stable(stage, K)
            except ValueError as error:  # LinAlgError and InputError are ValueErrors.
                fault = fault or diagnose(stage, error)
                # Where a mode is at fault, another method could only pass by rounding.
                if fault.eigenvalue is not None or first_P is _by_qz:
                    raise fault from None
            else:
                stats: dict[str, object] = {"method": method, "iterations": steps}
                break
        if not exceeds(stage.W[size:, size:] + stage.B.T @ P @ stage.B, 0.0):
            raise RiccatiError(
                "R + BᵀXB is not positive definite, so no input is the best; give every input a "
                "positive weight in R"
            )
        terms = _require_accurate(stage, P, K, residual, tol)
    both = plant.states[:, None] * plant.states
    scale = norm(stage.W[:size, :size] / both) or norm(terms / both) or 1.0
    stats["seconds"] = time.perf_counter() - started
    return plant.solution(P, K, norm(residual / both) / scale, stats)


def _by_midpoint(stage: Stage, tol: float, start: np.ndarray | None) -> np.ndarray:
    near = None if start is None else Solution(start, np.inf, "dense", {})
    equation = Equation(*without_cross_term(*_continuous(stage)))
    return to_dense(DenseSolver(tol=max(tol, 1e-8)).solve(equation, near).X)


def _by_qz(stage: Stage, *_: object) -> np.ndarray:
    """SciPy's method, which is slower, but does not square an ill-conditioned B."""
    size, W = len(stage.B), stage.W
    Q, R, S = W[:size, :size], W[size:, size:], W[:size, size:]
    return solve_discrete_are(np.eye(size) + stage.change, stage.B, Q, R, s=S)


def _continuous(stage: Stage) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and W of the continuous equation that has the same solution.

    With the midpoint m = (y + y⁺)/2, y⁺ᵀPy⁺ − yᵀPy = 2mᵀP(y⁺ − y), as if y⁺ − y were the rate of m.
    Its input is whatever leaves m unchanged, so that an eigenvalue −1 of A does no harm.
    """
    size = len(stage.B)
    rate = np.concatenate([stage.change, stage.B], axis=1)
    basis, triangle = np.linalg.qr((np.eye(*rate.shape) + rate / 2).T, mode="complete")
    basis[:, :size] = solve(triangle[:size], basis[:, :size].T).T
    rate = rate @ basis
    return rate[:, :size], rate[:, size:], symmetric_part(basis.T @ stage.W @ basis)


def _newton_hewer(
    stage: Stage, P: np.ndarray
) -> Iterator[tuple[float, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """P and the iterates after it: the norm of the residual, with P, its gain and its residual."""
    while True:
        K = stage.gain(P)
        residual = stage.increase(P, K)
        yield norm(residual), (P, K, residual)
        P = P + _stein(stage, K, residual)


def _stein(stage: Stage, K: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Solve MᵀDM − D + constant = 0 for the closed loop M, by its Cayley transform."""
    change, identity = stage.change - stage.B @ K, np.eye(len(constant))
    inverse = solve(identity + change / 2, identity)
    return solve_lyapunov(change @ inverse, inverse.T @ constant @ inverse)


def _require_accurate(
    stage: Stage, P: np.ndarray, K: np.ndarray, residual: np.ndarray, tol: float
) -> np.ndarray:
    """Refuse or warn of an inaccurate P. Returns the sizes of the residual's terms."""
    terms, size = stage.terms(P, K), len(P)
    constant = norm(stage.W[:size, :size])
    if not norm(residual) <= max(tol * constant, RESIDUAL_ROUNDING * norm(terms)):
        raise RiccatiError(
            f"the residual stalls at {norm(residual) / (constant or norm(terms)):.1e}, above tol; "
            "the equation is ill-conditioned, so rescale the states or raise tol"
        )
    # Where terms cancel, a small residual proves little. See how far their rounding moves P.
    decay = min(norm(stage.change - stage.B @ K), 1.0)
    if norm(residual) + EPS * norm(terms) > tol * min(constant, decay * norm(P)):
        signs = np.cos(np.add.outer(*[np.arange(size) ** 2.0] * 2))
        moved = max(norm(_stein(stage, K, part)) for part in (residual, EPS * terms * signs))
        cause, remedy = "the discrete equation is ill-conditioned", "add inputs, or sample faster"
        judge(moved / (norm(P) or 1.0), tol, cause, remedy, "discrete accuracy")
    return terms
