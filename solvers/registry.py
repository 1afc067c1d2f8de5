"""Backends by name, and the one-call interface."""

import copy
from typing import Any

from solvers.actuation import Actuation
from solvers.arguments import check_choice, check_tolerance
from solvers.auto import BACKENDS, AutoSolver
from solvers.base import Solver
from solvers.equation import Equation
from solvers.errors import InputError
from solvers.matrices.convert import as_matrix
from solvers.solution import Solution

SOLVERS: dict[str, type[Solver]] = {**BACKENDS, AutoSolver.name: AutoSolver}


def get_solver(solver: str | Solver, tol: float | None = None) -> Solver:
    """The solver of that name, or the object itself; `tol` replaces its tolerance in a copy."""
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise InputError(f"solver must be an instance: write {solver.__name__}()")
    if not isinstance(solver, Solver):
        check_choice("solver", solver, SOLVERS)
        solver = SOLVERS[solver]()
    if tol is not None:
        check_tolerance("tol", tol)
        # A user's subclass may have a constructor of its own, which rules out dataclasses.replace.
        solver = copy.copy(solver)
        object.__setattr__(solver, "tol", tol)
    return solver


def solve_care(
    A: Any,
    B: Any = None,
    Q: Any = None,
    R: Any = None,
    *,
    F: Any = None,
    solver: str | Solver = "auto",
    tol: float | None = None,
    guess: Any = None,
) -> Solution:
    """Solve AᵀX + XA − XFX + Q = 0, with F = B R⁻¹ Bᵀ, for the X that makes A − FX stable.

    Parameters
    ----------
    A, B, Q, R
        Arrays, sparse matrices, HSS matrices or operators. A scalar B, Q or R stands for that
        multiple of the identity, and a vector B for one input. R defaults to the identity.
    F
        The quadratic term itself, in place of B and R.
    solver
        A backend's name, or a `Solver` object with its options.
    tol
        The largest ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F accepted. By default the solver's own, 1e-8.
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
    if Q is None:
        raise InputError("Q is missing; call solve_care(A, B, Q, R) or solve_care(A, F=F, Q=Q)")
    if (B is None) == (F is None) or (F is not None and R is not None):
        raise InputError("give either B and R, or F = B R⁻¹ Bᵀ in their place")
    A = as_matrix(A, "A")
    if F is None:
        F = Actuation(B, 1.0 if R is None else R, A.shape[0]).F
    return backend.solve(Equation(A, F, Q), guess)
