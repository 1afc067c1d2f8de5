"""Backends by name, and the one-call interface."""

from solvers.backends.auto import BACKENDS, AutoSolver
from solvers.base import Solver, solve_with
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution
from solvers.matrices.operator import MatrixLike
from solvers.support.arguments import check_choice, either_spelling
from solvers.support.errors import InputError

SOLVERS: dict[str, type[Solver]] = {**BACKENDS, AutoSolver.name: AutoSolver}


def get_solver(solver: str | Solver, tol: float | None = None) -> Solver:
    """The solver of that name, or the object itself; `tol` replaces its tolerance in a copy."""
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise InputError(f"solver must be an instance: write {solver.__name__}()")
    if not isinstance(solver, Solver):
        check_choice("solver", solver, SOLVERS)
        solver = SOLVERS[solver]()
    return solver if tol is None else solver.with_tol(tol)


def solve_care(
    A: MatrixLike,
    B: MatrixLike | None = None,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    *,
    F: MatrixLike | None = None,
    C: MatrixLike | None = None,
    E: MatrixLike | None = None,
    S: MatrixLike | None = None,
    e: MatrixLike | None = None,
    s: MatrixLike | None = None,
    solver: str | Solver = "auto",
    tol: float | None = None,
    guess: Solution | MatrixLike | None = None,
) -> Solution:
    """Solve AᵀXE + EᵀXA − (EᵀXB + S) R⁻¹ (BᵀXE + Sᵀ) + Q = 0 for the stabilising X.

    Without E and S, that is AᵀX + XA − XFX + Q = 0, with F = B R⁻¹ Bᵀ. The control is u = −Ky,
    with the solution's `K`.

    Parameters
    ----------
    A, B, Q, R
        Arrays, sparse matrices, HSS matrices or operators. A scalar B, Q or R stands for that
        multiple of the identity, and a vector B for one input. R defaults to the identity.
    F
        The quadratic term itself, in place of B and R.
    C
        The outputs, in place of Q = CᵀC, which is then never formed. A vector is one output.
    E, S
        The mass matrix of E y′ = Ay + Bu, and the cross term of the cost yᵀQy + 2yᵀSu + uᵀRu.
        SciPy's spellings `e` and `s` work too. E may be singular, with constraints of index one
        or those of an incompressible flow. K then acts on states that obey them and depends on Ey
        alone, and the least cost from y is yᵀEᵀXEy.
    solver
        A backend's name, or a `Solver` object with its options.
    tol
        The largest residual accepted, relative to ‖Q‖_F. By default the solver's own, 1e-8.
    guess
        The solution of a nearby equation, or its X, to start from.

    Raises
    ------
    RiccatiError
        If no X was found that meets the tolerance and stabilises.
    InputError
        If an argument is malformed.
    """
    backend = get_solver(solver, tol)
    E, S = either_spelling("E", E, e), either_spelling("S", S, s)
    return solve_with(backend, Equation(A, F, Q, B=B, R=R, C=C, E=E, S=S), guess)
