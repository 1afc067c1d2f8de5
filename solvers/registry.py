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

    Where Q is tiny beside the other terms, rounding alone keeps the residual above `tol`. The
    relative error of X is then estimated, as ``stats["error"]``. It is warned of above 100·`tol`,
    and refused above 0.1. An equation whose closed-loop poles span more than twelve decades may be
    refused although it has a solution.

    Pass the `Solution` itself as the guess, so that factorisations, shifts and bases are reused. A
    bare X or a pickled solution gives only a start for the iteration.

    Parameters
    ----------
    A : matrix, shape (n, n)
        The state matrix. Any matrix may be an array, a sparse matrix, an `HSSMatrix` or a
        `LinearOperator`. A scalar B, F, Q or R stands for that multiple of the identity.
    B : matrix, shape (n, m), optional
        The input matrix. A vector is one input. Give B or F.
    Q : matrix, shape (n, n), optional
        The symmetric weight of the state. Give Q or C.
    R : matrix, shape (m, m), optional
        The symmetric weight of the input, by default the identity.
    F : matrix, shape (n, n), optional
        The quadratic term itself, in place of B and R.
    C : matrix, shape (p, n), optional
        The outputs, in place of Q = CᵀC, which is then never formed. A vector is one output.
    E : matrix, shape (n, n), optional
        The mass matrix of E y′ = Ay + Bu. It may be singular, with constraints of index one or
        those of an incompressible flow. K then acts on states that obey them and depends on Ey
        alone, and the least cost from y is yᵀEᵀXEy.
    S : matrix, shape (n, m), optional
        The cross term of the cost yᵀQy + 2yᵀSu + uᵀRu.
    e, s : matrix, optional
        SciPy's spellings of E and S.
    solver : str or Solver, optional
        A backend's name, or a `Solver` object with its options.
    tol : float, optional
        The largest residual accepted, relative to ‖Q‖_F. By default the solver's own, 1e-8.
    guess : Solution or matrix of shape (n, n), optional
        The solution of a nearby equation, or its X, to start from.

    Returns
    -------
    Solution
        It has `X` of shape (n, n), the gain `K` of shape (m, n), and the `residual`.

    Raises
    ------
    RiccatiError
        If no X was found that meets the tolerance and stabilises.
    InputError
        If an argument is malformed.

    Examples
    --------
    The LQR gain of a double integrator is [1, √3]:

    >>> import sdre
    >>> solution = sdre.solve_care([[0, 1], [0, 0]], B=[0, 1], Q=1.0, R=1.0)
    >>> solution.K.round(4)
    array([[1.    , 1.7321]])
    """
    backend = get_solver(solver, tol)
    E, S = either_spelling("E", E, e), either_spelling("S", S, s)
    return solve_with(backend, Equation(A, F, Q, B=B, R=R, C=C, E=E, S=S), guess)
